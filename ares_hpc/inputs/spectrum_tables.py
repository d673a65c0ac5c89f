"""The reference spectrum, and other functions of k, from tables. k is in h/Mpc and P in (Mpc/h)³."""

import logging
import re
from pathlib import Path

import numpy as np

from ares_hpc.config import Config
from ares_hpc.config.box import CosmologySettings
from ares_hpc.config.checks import nearest
from ares_hpc.config.in_memory import Source
from ares_hpc.errors import InputError
from ares_hpc.inputs.table import Table, open_table
from ares_hpc.inputs.table.curves import read_curve
from ares_hpc.mesh.box import Box
from ares_hpc.theory.camb_table import camb_transfer
from ares_hpc.theory.spectra import Spectrum, eisenstein_hu

logger = logging.getLogger(__name__)

_K_NAMES = ("k", "k/h", "kh", "k_h", "wavenumber")
_POWER_NAMES = ("p", "pk", "p_k", "power")
_HUBBLE_UNIT = r"km\W*s(ec)?\W*(-1)?\W*mpc"
_UNIT_PATTERNS = {
    "h/Mpc": r"(?<![a-z])(h\s*/\s*mpc|h[\s*]*mpc\W*-1|mpc\W*-1\W*h|k/h|mpc\s*/\s*h)(?![a-z])",
    "1/Mpc": r"(1\s*/\s*mpc|(?<![h\s*])[\s*]*mpc\W*-1)(?![a-z]|\s*/?\s*h\b)",
}


def reference_spectrum(config: Config) -> Spectrum:
    """The spectrum that `spectrum.reference` names. For a table, the σ8 that it implies is logged."""
    settings = config.spectrum
    path = settings.reference
    if path == "camb":
        k, own = np.geomspace(1e-5, 1e3, 4001), config.cosmology
        shape = k**own.n_s * camb_transfer([own])(k, own) ** 2
        return Spectrum(k, shape * (own.sigma8 / Spectrum(k, shape).sigma8()) ** 2)
    if not isinstance(path, Source):
        return eisenstein_hu(config.cosmology, wiggles=path == "eisenstein_hu")
    if (
        isinstance(path, Path)
        and not path.exists()
        and (word := nearest(path.name, ("no_wiggle", "eisenstein_hu", "camb")))
    ):
        raise InputError(f'{path}: no such file. Did you mean spectrum.reference = "{word}"?')
    table = open_table(path)
    cure = "Choose with spectrum.reference_columns = [k, P]."
    spectrum = _positive_curve(table, {"k": _K_NAMES, "P": _POWER_NAMES}, cure, settings.reference_columns)
    stated = _header_units(table)
    if settings.reference_units and stated not in (None, settings.reference_units):
        logger.warning("%s: the header says %s, but reference_units says otherwise and is followed", path, stated)
    units = settings.reference_units or stated
    if units == "1/Mpc":
        spectrum = _in_h_units(spectrum, config.cosmology.h)
    _report_amplitude(path, spectrum, units, config.cosmology)
    _report_coverage(path, spectrum, config)
    return spectrum


def scale_bias(config: Config) -> Spectrum | None:
    """B(k), which multiplies the field before the catalogues see it. It is constant beyond its table."""
    if config.spectrum.scale_bias is None:
        return None
    names = {"k": _K_NAMES, "B": ("b", "bk", "b_k", "bias")}
    bias = _positive_curve(open_table(config.spectrum.scale_bias), names, "Name them k and bias in a header line.")
    return Spectrum(np.concatenate([bias.k[:1] / 2, bias.k, bias.k[-1:] * 2]), np.pad(bias.power, 1, "edge"))


def prior_shells(path: Source) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Another experiment's shells: their k, their summed power σ and their number of modes, by rising k."""
    names = {"k": _K_NAMES, "sigma": ("sigma", "sigma_m"), "n_modes": ("n_modes", "nmodes", "modes", "n_m", "n")}
    cure = "Name them k, sigma and n_modes in a header line."
    k, sigma, n_modes = read_curve(open_table(path), names, cure, positive=True, min_rows=1)
    return k, sigma, n_modes


def _positive_curve(
    table: Table, names: dict[str, tuple[str, ...]], cure: str, columns: tuple[str | int, ...] | None = None
) -> Spectrum:
    return Spectrum(*read_curve(table, names, cure, columns, positive=True))


def _header_units(table: Table) -> str | None:
    """The unit of k that the table states: beside its columns' names, or else anywhere above the data."""
    for lines in ((*table.names, *table.units), table.comments):
        text = re.sub(_HUBBLE_UNIT, "", " ; ".join(("", *lines)).lower())
        found = [units for units, pattern in _UNIT_PATTERNS.items() if re.search(pattern, text)]
        if len(found) == 1:
            return found[0]
        if found:
            logger.warning("%s: the header has units both with and without h. Check reference_units.", table.path)
            break
    return None


def _in_h_units(spectrum: Spectrum, h: float) -> Spectrum:
    return Spectrum(spectrum.k / h, spectrum.power * h**3)


def _report_amplitude(path: Source, spectrum: Spectrum, units: str | None, cosmology: CosmologySettings) -> None:
    sigma8 = spectrum.sigma8()
    read_as = units or "h/Mpc (assumed)"
    logger.info("%s: k in %s; implies sigma8 = %.3f (cosmology: %g)", path.name, read_as, sigma8, cosmology.sigma8)
    if not 0.05 < sigma8 < 5:
        logger.warning("%s implies sigma8 = %.3g. Check that it holds P(k), and in which units.", path, sigma8)
    elif units is None and abs(sigma8 / cosmology.sigma8 - 1) > 0.15:
        other = _in_h_units(spectrum, cosmology.h).sigma8()
        if abs(other / cosmology.sigma8 - 1) < 0.05:
            message = "%s implies sigma8 = %.3f, but %.3f if k is in 1/Mpc. Say which with spectrum.reference_units."
            logger.warning(message, path, sigma8, other)


def _report_coverage(path: Source, spectrum: Spectrum, config: Config) -> None:
    box = Box.of(config.box)
    if spectrum.k[0] > 1.01 * box.k_fundamental or spectrum.k[-1] < 0.99 * box.k_corner:
        message = "%s covers k = %.3g to %.3g h/Mpc, the box %.3g to %.3g: the rest is continued as a power law"
        logger.warning(message, path, spectrum.k[0], spectrum.k[-1], box.k_fundamental, box.k_corner)
