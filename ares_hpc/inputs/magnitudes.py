"""Between apparent and absolute magnitudes. Absolute ones are M − 5 log10 h, as distances are in Mpc/h."""

from functools import lru_cache
from pathlib import Path

import numpy as np

from ares_hpc.config.catalog import CatalogSettings
from ares_hpc.config.in_memory import Source
from ares_hpc.inputs.table import open_table
from ares_hpc.inputs.table.curves import read_curve
from ares_hpc.theory.cosmology import Cosmology

_EDGE_WIDTH, _EDGE_SHARE, _STRAYS = 0.1, 0.04, 0.01
"""A cut shows as a faint edge: so many magnitudes hold this share of the galaxies, and only strays lie beyond."""


def faint_edge(magnitudes: np.ndarray) -> float | None:
    """The magnitude at which a sample was cut, if it was."""
    edge = float(np.quantile(magnitudes, 1 - _STRAYS))
    sharp = np.mean(magnitudes > edge - _EDGE_WIDTH) > _STRAYS + _EDGE_SHARE
    # One value for most galaxies is a mock's placeholder, and no luminosity function.
    return edge if sharp and np.median(magnitudes) < edge else None


def distance_modulus(settings: CatalogSettings, cosmology: Cosmology, r: np.ndarray) -> np.ndarray:
    """`m − M = 5 log10 D_L + 25 + K(z)` at comoving distances r. Cuts and selections share it, so that they agree."""
    z = cosmology.redshift(r)
    with np.errstate(divide="ignore"):
        return 5 * np.log10((1 + z) * cosmology.transverse_distance(r)) + 25 + k_correction(settings, z)


def k_correction(settings: CatalogSettings, z: np.ndarray) -> np.ndarray:
    """K(z): zero, a polynomial with the constant term first, or a table that is constant beyond its ends."""
    source = settings.k_correction
    if isinstance(source, Source):
        modified = source.stat().st_mtime_ns if isinstance(source, Path) and source.exists() else None
        return np.interp(z, *_k_table(source, modified))
    return np.polynomial.polynomial.polyval(z, source or (0.0,))


@lru_cache(maxsize=16)
def _k_table(path: Source, modified: int | None) -> tuple[np.ndarray, np.ndarray]:
    """The table's z and K. The time of its last change is only there to keep the cache fresh."""
    names = {"z": ("z", "redshift"), "K": ("k", "kcorr", "k_corr", "k_correction", "ke")}
    z, correction = read_curve(open_table(path), names, "Name them z and K in a header line.")
    return z, correction
