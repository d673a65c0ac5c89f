"""The primordial potential of a mock's field, which modulates the number of galaxies if f_NL is not zero."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import fft

from ares_hpc.mesh.box import Box
from ares_hpc.theory.cosmology import Cosmology
from ares_hpc.theory.transfer_functions import with_wiggles

_HUBBLE_LENGTH, _EARLY = 2997.92458, 20.0


def potential(box: Box, matter: np.ndarray, cosmology: Cosmology, redshift: float) -> np.ndarray:
    """Bardeen's potential in the matter era, from the matter's contrast at a redshift, by Poisson's equation.

    The transfer function is Eisenstein and Hu's, as the mocks' spectrum is.
    """
    x, y, z = np.ix_(*(box.wavenumbers(axis).astype(np.float32) for axis in range(3)))
    k, nodes = np.sqrt(x**2 + y**2 + z**2), np.geomspace(box.k_fundamental, box.k_corner, 2000)
    scale_factor = cosmology.growth(redshift) / cosmology.growth(_EARLY) / (1 + _EARLY)
    source = 1.5 * cosmology.settings.omega_m / (scale_factor * with_wiggles(nodes, cosmology.settings))
    modes = fft.rfftn(matter)
    for row, own in zip(modes, k, strict=True):
        row *= np.interp(own, nodes, source) / (_HUBBLE_LENGTH * np.where(own > 0, own, np.inf)) ** 2
    return fft.irfftn(modes, box.cells)


def response_to(
    phi: np.ndarray | None, f_nl: float | None, bias: np.ndarray | float, response: float
) -> np.ndarray | float:
    """The term b_φ f_NL φ of a tracer's contrast, with b_φ = 2 δ_c (b − p).

    As a factor on the density it would also raise the bias, since φ follows the peaks of a lognormal field.
    """
    return 0.0 if phi is None or not f_nl else 2 * 1.686 * (bias - response) * f_nl * phi


def with_primordial(table: dict[str, Any], responses: Sequence[float], redshift: float) -> None:
    """Make a mock's config sample f_NL and every bias."""
    table["primordial"] = {"f_nl": "sample", "redshift": redshift}
    table["spectrum"] = {"reference": "eisenstein_hu"}
    for catalog, response in zip(table["catalog"], responses, strict=True):
        catalog.update(bias="sample", png_response=response)
