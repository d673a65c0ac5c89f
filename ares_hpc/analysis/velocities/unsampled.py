"""Coherent motions that no field sample holds: a Gaussian potential flow for each range of scales."""

from functools import cached_property

import numpy as np
from scipy.special import spherical_jn

WAVENUMBERS = np.geomspace(1e-4, 10, 1024)

_SEPARATIONS = 4 * np.sinh(np.linspace(0, 8, 500))
_PAIRS = 1 << 19
_WAVES = 1000


class Motions:
    """An isotropic flow. `power` is what each of `WAVENUMBERS` adds to the variance of a component, in (km/s)²."""

    def __init__(self, power: np.ndarray) -> None:
        self.power, self.variance = power, float(power.sum())

    def along(self, separation: np.ndarray) -> np.ndarray:
        """The covariance of the components along the line between two points."""
        return np.interp(separation, _SEPARATIONS, self._correlations[0], right=0)

    def across(self, separation: np.ndarray) -> np.ndarray:
        return np.interp(separation, _SEPARATIONS, self._correlations[1], right=0)

    def covariance(self, direction: np.ndarray, distance: np.ndarray) -> np.ndarray:
        """Between the radial velocities of objects (Górski 1988)."""
        result, step = np.empty((len(distance),) * 2), _PAIRS // (len(distance) + 1) + 1
        for start in range(0, len(distance), step):
            rows = slice(start, start + step)
            cosine, r = direction[rows] @ direction.T, distance[rows, None]
            squared = np.maximum(r**2 + distance**2 - 2 * r * distance * cosine, 1e-6)
            along, across = self.along(np.sqrt(squared)), self.across(np.sqrt(squared))
            projections = (r - distance * cosine) * (r * cosine - distance) / squared
            result[rows] = across * cosine + (along - across) * projections
        return result

    def covariance_of_sums(self, direction: np.ndarray, distance: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Wᵀ C W for weights (object, sum), from a fixed set of plane waves, so in a time linear in the objects."""
        levels = (np.arange(_WAVES) + 0.5) / _WAVES
        k = np.interp(levels * self.variance, np.cumsum(self.power), WAVENUMBERS).astype("f4")
        heading = np.random.default_rng(0).standard_normal((3, _WAVES))
        heading /= np.linalg.norm(heading, axis=0)
        sums = np.zeros((2, weights.shape[1], _WAVES))
        for start in range(0, len(distance), _PAIRS // _WAVES):
            rows = slice(start, start + _PAIRS // _WAVES)
            cosine = (direction[rows] @ heading).astype("f4")
            phase = cosine * k * distance[rows, None].astype("f4")
            sums += [weights[rows].T @ (cosine * wave(phase)) for wave in (np.cos, np.sin)]
        return 3 * self.variance / _WAVES * np.einsum("paw,pbw->ab", sums, sums)

    @cached_property
    def _correlations(self) -> tuple[np.ndarray, np.ndarray]:
        held = self.power > 0
        x = np.maximum(np.outer(_SEPARATIONS, WAVENUMBERS[held]), 1e-4)
        across = 3 * spherical_jn(1, x) / x @ self.power[held]
        return 3 * np.sinc(x / np.pi) @ self.power[held] - 2 * across, across


def top_hat(x: np.ndarray) -> np.ndarray:
    """The transform of a sphere, at x = kR."""
    x = np.maximum(x, 1e-4)
    return 3 * spherical_jn(1, x) / x
