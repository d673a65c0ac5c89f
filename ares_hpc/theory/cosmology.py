"""Distances and linear growth in an expanding universe with curvature and evolving dark energy."""

from functools import cached_property

import numpy as np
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
        expansion = self._expansion_squared(np.exp(nodes))
        if expansion.min() <= 0:
            raise InputError("cosmology: this universe has no big bang. Check omega_m, omega_k, w and wprime.")
        slope = _HUBBLE_DISTANCE * np.exp(nodes) / np.sqrt(expansion)
        simpson = (slope[:-2:2] + 4 * slope[1::2] + slope[2::2]) * step / 3
        self._log_stretch = nodes[::2]
        self._distance = np.concatenate([[0], np.cumsum(simpson)])
        # Interpolating r / ln(1 + z), not r, keeps the relative error small for the nearest galaxies too.
        self._ratio = np.concatenate([slope[:1], self._distance[1:] / self._log_stretch[1:]])
        self._ratio_steps = np.diff(self._ratio, append=self._ratio[-1])

    def hubble(self, z: ArrayLike) -> np.ndarray:
        """H(z) in km/s per Mpc/h, so 100 today."""
        return 100 * np.sqrt(self._expansion_squared(1 + np.asarray(z, dtype=float)))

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
        r = np.asarray(r, dtype=float)
        if self.settings.omega_k == 0:
            return r
        radius = _HUBBLE_DISTANCE / np.sqrt(abs(self.settings.omega_k))
        return radius * (np.sinh if self.settings.omega_k > 0 else np.sin)(r / radius)

    def growth_rate(self, z: ArrayLike) -> np.ndarray:
        """f = d ln D / d ln a of the linear growing mode."""
        return np.interp(np.log1p(np.asarray(z, dtype=float)), *self._growth_table)

    def _densities(self, stretch: np.ndarray) -> tuple[np.ndarray, ...]:
        """Matter, radiation, curvature and dark energy at 1 + z = `stretch`, over today's critical density."""
        s = self.settings
        dark = s.omega_q * stretch ** (3 * (1 + s.w + s.wprime)) * np.exp(-3 * s.wprime * (1 - 1 / stretch))
        return s.omega_m * stretch**3, s.omega_r * stretch**4, s.omega_k * stretch**2, dark

    def _expansion_squared(self, stretch: np.ndarray) -> np.ndarray:
        return np.sum(self._densities(stretch), axis=0)

    @cached_property
    def _growth_table(self) -> tuple[np.ndarray, np.ndarray]:
        """Solve `df/d ln a = 1.5 Ω_m(a) − f² − (2 + d ln H/d ln a) f` by Runge-Kutta, forward from the matter era."""
        nodes, step = np.linspace(np.log1p(_LAST_REDSHIFT), 0, 2 * 2048 + 1, retstep=True)
        matter, radiation, curvature, dark = self._densities(np.exp(nodes))
        total = matter + radiation + curvature + dark
        w = self.settings.w + self.settings.wprime * (1 - np.exp(-nodes))
        source = 1.5 * matter / total
        drag = 2 - (3 * matter + 4 * radiation + 2 * curvature + 3 * (1 + w) * dark) / (2 * total)

        def change(node: int, rate: float) -> float:
            return -2 * step * (source[node] - rate**2 - drag[node] * rate)

        rates = [1.0]
        for node in range(0, len(nodes) - 1, 2):
            first = change(node, rates[-1])
            second = change(node + 1, rates[-1] + first / 2)
            third = change(node + 1, rates[-1] + second / 2)
            fourth = change(node + 2, rates[-1] + third)
            rates.append(rates[-1] + (first + 2 * second + 2 * third + fourth) / 6)
        return nodes[::-2].copy(), np.array(rates[::-1])
