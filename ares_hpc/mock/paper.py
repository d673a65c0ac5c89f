"""The survey of the mock in Jasche et al. (2010). The paper only pictures its mask; this cap resembles it."""

from collections.abc import Callable

import numpy as np

from ares_hpc.config.box import PAPER_COSMOLOGY, CosmologySettings
from ares_hpc.config.sky import MaskSettings
from ares_hpc.theory.spectra import Spectrum, eisenstein_hu

CELLS, LENGTH, DENSITY = 64, 1500.0, 8e-3
COSMOLOGY = CosmologySettings(**PAPER_COSMOLOGY)
MASK = MaskSettings(lon=(110.0, 260.0), lat=(0.0, 65.0))


def paper_spectrum() -> Spectrum:
    return eisenstein_hu(COSMOLOGY, wiggles=True)


def paper_response() -> Callable[[np.ndarray], np.ndarray]:
    """Mask × selection as a function of positions (n, 3)."""
    from ares_hpc.inputs.masks.cuts import LonLatBox
    from ares_hpc.inputs.selection.formulas import paper_selection

    assert MASK.lon and MASK.lat
    mask, selection = LonLatBox(MASK.lon, MASK.lat, "equatorial"), paper_selection()

    def response(position: np.ndarray) -> np.ndarray:
        r = np.sqrt(np.einsum("ni,ni->n", position, position))
        inside = np.flatnonzero(mask(position / np.maximum(r, 1e-30)[:, None]))
        values = np.zeros(len(r))
        values[inside] = selection(r[inside])
        return values

    return response
