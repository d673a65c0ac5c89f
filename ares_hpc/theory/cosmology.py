"""Distances and linear growth in an expanding universe with curvature and evolving dark energy."""

import math
from functools import cached_property
from typing import Any

import numpy as np
import scipy  # It loads a submodule at its first use, so runs that need none stay small.
from numpy.typing import ArrayLike

from ares_hpc.config.box import CosmologySettings
from ares_hpc.errors import InputError

SPEED_OF_LIGHT = 299_792.458
"""In km/s."""

_HUBBLE_DISTANCE = SPEED_OF_LIGHT / 100
_LAST_REDSHIFT = 1000.0


class Cosmology:
    """Lengths are in Mpc/h. Distances are tabulated against ln(1 + z), up to z = 1000."""

    def __init__(self, settings: CosmologySettings) -> None:
        self.settings = settings
        nodes, step = np.linspace(0, np.log1p(_LAST_REDSHIFT), 2 * 16384 + 1, retstep=True)
        self._log_stretch, stretch = nodes[::2], np.exp(nodes)
        expansion = sum(_densities(settings, stretch))
        if np.min(expansion) <= 0:
            raise InputError("cosmology: this universe has no big bang. Check omega_m, omega_k, w and wprime.")
        slope = _HUBBLE_DISTANCE * stretch / np.sqrt(expansion)
        # Simpson's rule. Importing SciPy's would take longer than reading a million galaxies.
        self._distance = np.append(0, np.cumsum(slope[:-2:2] + 4 * slope[1::2] + slope[2::2]) * step / 3)
        # Interpolating r / ln(1 + z), not r, keeps the relative error small for the nearest galaxies too.
        self._ratio = np.concatenate([slope[:1], self._distance[1:] / self._log_stretch[1:]])
        self._ratio_steps = np.diff(self._ratio, append=self._ratio[-1])

    def hubble(self, z: ArrayLike) -> np.ndarray:
        """H(z) in km/s per Mpc/h, so 100 today."""
        return 100 * np.sqrt(sum(_densities(self.settings, 1 + np.asarray(z, dtype=float))))

    def distance(self, z: ArrayLike) -> np.ndarray:
        """The comoving distance along the line of sight."""
        log_stretch = np.log1p(np.asarray(z, dtype=float))
        # The nodes are even, so they need no search.
        place = np.fmin(np.fmax(log_stretch / self._log_stretch[1], 0), len(self._ratio) - 1)
        node = place.astype(np.intp)
        return log_stretch * (self._ratio[node] + (place - node) * self._ratio_steps[node])

    def redshift(self, r: ArrayLike) -> np.ndarray:
        """The inverse of `distance`. It stays at 1000 beyond the table."""
        held = np.minimum(np.asarray(r, dtype=float), self._distance[-1])
        return np.expm1(held / np.interp(held, self._distance, self._ratio))

    def transverse_distance(self, r: ArrayLike) -> np.ndarray:
        """The comoving length that subtends a radian at the comoving distance r. Without curvature it is r."""
        return _transverse(self.settings, np.asarray(r, dtype=float))

    def growth(self, z: ArrayLike) -> np.ndarray:
        """D(z) / D(0) of the linear growing mode."""
        return np.exp(np.interp(np.log1p(np.asarray(z, dtype=float)), *self._growth_table[:2]))

    def growth_rate(self, z: ArrayLike) -> np.ndarray:
        """f = d ln D / d ln a of the linear growing mode."""
        return np.interp(np.log1p(np.asarray(z, dtype=float)), *self._growth_table[::2])

    @cached_property
    def _growth_table(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        nodes = self._log_stretch[::8]
        return nodes, *linear_growth(self.settings, nodes)


def linear_growth(settings: CosmologySettings, log_stretch: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """ln D and f at rising values of ln(1 + z). D is 1 at the first.

    It solves df / d ln a = 1.5 Ω_m(a) − f² − (2 + d ln H / d ln a) f, forward from f = 1 in the matter era.
    """

    def change(state: np.ndarray, log_a: float) -> tuple[float, float]:
        a, rate = math.exp(log_a), state.item(1)
        matter, radiation, curvature, dark = _densities(settings, 1 / a)
        total, w = matter + radiation + curvature + dark, settings.w + settings.wprime * (1 - a)
        drag = 2 - (3 * matter + 4 * radiation + 2 * curvature + 3 * (1 + w) * dark) / (2 * total)
        return rate, 1.5 * matter / total - rate**2 - drag * rate

    log_a = -np.append(log_stretch, np.log1p(_LAST_REDSHIFT))[::-1]
    log_growth, rate = scipy.integrate.odeint(change, (0, 1), log_a, rtol=1e-7, atol=1e-7)[:0:-1].T
    return log_growth - log_growth[0], rate


def volume_distance(settings: CosmologySettings, redshift: float) -> float:
    """D_V / z, where D_V = (D_M² cz / H)^⅓. Lengths that were measured at this redshift scale with it."""

    def slope(z: Any) -> Any:
        return _HUBBLE_DISTANCE / np.sqrt(sum(_densities(settings, 1 + z)))

    if redshift == 0:
        return _HUBBLE_DISTANCE
    across = _transverse(settings, scipy.integrate.fixed_quad(slope, 0, redshift, n=16)[0]) / redshift
    return float(np.cbrt(across**2 * slope(redshift)))


def _transverse(settings: CosmologySettings, r: np.ndarray) -> np.ndarray:
    if settings.omega_k == 0:
        return r
    radius = _HUBBLE_DISTANCE / np.sqrt(abs(settings.omega_k))
    return radius * (np.sinh if settings.omega_k > 0 else np.sin)(r / radius)


def _densities(s: CosmologySettings, stretch: Any) -> tuple[Any, Any, Any, Any]:
    """Matter, radiation, curvature and dark energy at 1 + z = `stretch`, over today's critical density."""
    dark = s.omega_q * stretch ** (3 * (1 + s.w + s.wprime)) * math.e ** (-3 * s.wprime * (1 - 1 / stretch))
    return s.omega_m * stretch**3, s.omega_r * stretch**4, s.omega_k * stretch**2, dark
