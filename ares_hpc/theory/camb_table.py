"""CAMB's transfer function of the cold dark matter and baryons, interpolated over a prior.

With massless neutrinos and k in 1/Mpc, it depends only on Ωm h² and the baryon fraction. Its ratio to Eisenstein and
Hu's fit is close to 1 and, at a fixed phase of the baryon wiggles, changes slowly with both. So a few runs suffice.
The package holds a table for the usual cosmologies, which `python -m bench.cosmology.table` makes.
"""

import itertools
import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np
from numpy.polynomial import chebyshev

from ares_hpc.config.box import CosmologySettings
from ares_hpc.errors import InputError
from ares_hpc.theory.transfer_functions import sound_horizon, with_wiggles

logger = logging.getLogger(__name__)

TOLERANCE = 0.003
"""The largest relative error in P at the cosmologies that are checked."""
NODES = (3, 5, 9)
# The places of those cosmologies in the square that holds the prior. No table has a node there.
CHECKS = ((0.6, 0.6), (-0.85, 0.3), (0.25, -0.85), (-0.5, -0.5))
# k times the sound horizon. The ratio is held constant beyond the ends.
PHASES = np.concatenate([np.geomspace(0.01, 2, 60), np.arange(2.1, 70, 0.1), np.geomspace(70, 300, 20)])
HELIUM = 0.245
PACKAGED = Path(__file__).with_suffix(".npz")


@dataclass(frozen=True, eq=False)
class CambTable:
    """`series` (order, order, phase) holds Chebyshev coefficients of the ratio's logarithm, over `middle` ± `half`."""

    middle: np.ndarray
    half: np.ndarray
    series: np.ndarray
    t_cmb: float
    error: float = math.nan

    def __call__(self, k: np.ndarray, cosmology: CosmologySettings) -> np.ndarray:
        place = (_coordinates(cosmology) - self.middle) / np.maximum(self.half, 1e-9)
        ratio = np.interp(k * sound_horizon(cosmology), PHASES, self.log_ratio(place))
        return with_wiggles(k, cosmology) * np.exp(ratio)

    def log_ratio(self, place: np.ndarray) -> np.ndarray:
        angles = np.arccos(np.clip(place, -1, 1))
        first, second = (np.cos(angles[axis] * np.arange(self.series.shape[axis])) for axis in (0, 1))
        return second @ np.tensordot(first, self.series, 1)

    def covers(self, cosmology: CosmologySettings) -> bool:
        """The usual roundings of the CMB's temperature count as equal."""
        inside = np.abs(_coordinates(cosmology) - self.middle) <= self.half + 1e-9
        return bool(inside.all()) and math.isclose(cosmology.t_cmb, self.t_cmb, rel_tol=0.002)


def camb_transfer(corners: Sequence[CosmologySettings]) -> CambTable:
    """The package's table if it covers these cosmologies. Otherwise CAMB is run."""
    with np.load(PACKAGED) as arrays:
        table = CambTable(**arrays)
    return table if all(map(table.covers, corners)) else tabulate(tuple(corners))


@cache
def tabulate(corners: tuple[CosmologySettings, ...]) -> CambTable:
    """The smallest table over these cosmologies that passes the checks. Every process makes the same one."""
    points = np.array([_coordinates(corner) for corner in corners])
    middle, half = (points.max(axis=0) + points.min(axis=0)) / 2, np.ptp(points, axis=0) / 2
    half[half < 1e-9] = 0

    def exact(place: tuple[float, ...]) -> np.ndarray:
        log_matter, share = (middle + half * np.round(place, 12)).tolist()
        return _log_ratio(math.exp(log_matter), share, corners[0].t_cmb)

    for count in NODES:
        nodes = [chebyshev.chebpts2(count) if width else np.zeros(1) for width in half]
        values = np.reshape([exact(place) for place in itertools.product(*nodes)], (*map(len, nodes), -1))
        first, second = (np.linalg.inv(chebyshev.chebvander(axis, len(axis) - 1)) for axis in nodes)
        table = CambTable(middle, half, np.einsum("ai,bj,ijk->abk", first, second, values), corners[0].t_cmb)
        error = max(2 * np.abs(table.log_ratio(np.array(place)) - exact(place)).max() for place in CHECKS)
        if error < TOLERANCE:
            logger.info("CAMB is interpolated between %d cosmologies, to %.2f%% in P", values[..., 0].size, 100 * error)
            return replace(table, error=error)
    raise InputError(
        f"theory.parameters: over these ranges CAMB can only be interpolated to {error:.1%} in P, and "
        f"{TOLERANCE:.1%} is needed. Narrow the ranges of omega_m, h and the baryons."
    )


def _coordinates(cosmology: CosmologySettings) -> np.ndarray:
    return np.array([math.log(cosmology.omega_m * cosmology.h**2), cosmology.omega_b / cosmology.omega_m])


@cache
def _log_ratio(matter: float, share: float, t_cmb: float) -> np.ndarray:
    """ln(T_CAMB / T_fit) at `PHASES`, for Ωm h² and the baryon fraction. It is 0 at the first."""
    try:
        import camb
    except ImportError as error:
        raise InputError(
            "[theory]: omega_m h^2, the baryon fraction or t_cmb lies outside the built-in table of CAMB's spectra, "
            f"so CAMB must be run ({error}). Install it: pip install camb"
        ) from None
    from scipy.interpolate import CubicSpline

    h = max(0.7, math.sqrt(matter))
    cosmology = CosmologySettings(omega_m=matter / h**2, omega_b=share * matter / h**2, h=h, t_cmb=t_cmb)
    k = PHASES / sound_horizon(cosmology)
    try:
        settings = camb.CAMBparams(WantCls=False, Want_CMB=False, DoLensing=False)
        settings.set_cosmology(
            H0=100 * h, ombh2=share * matter, omch2=(1 - share) * matter, mnu=0, TCMB=t_cmb, YHe=HELIUM
        )
        settings.set_matter_power(redshifts=[0.0], kmax=1.05 * h * k[-1], silent=True)
        found = camb.get_transfer_functions(settings).get_matter_transfer_data()
    except (camb.CAMBError, camb.CAMBValueError) as error:
        raise InputError(
            f"theory.parameters: CAMB fails at omega_m h^2 = {matter:.3g} with a baryon fraction of {share:.3g} "
            f"({error}). Narrow the ranges of omega_m, h and the baryons."
        ) from None
    their_k, theirs = (found.transfer_z(name).astype(float) for name in ("k/h", "delta_nonu"))
    ratio = CubicSpline(np.log(their_k), np.log(theirs))(np.log(k)) - np.log(with_wiggles(k, cosmology))
    return ratio - ratio[0]
