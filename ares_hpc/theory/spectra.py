"""Power spectra as functions of k. k is in h/Mpc and P in (Mpc/h)³."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ares_hpc.config.box import CosmologySettings
from ares_hpc.theory.transfer_functions import with_wiggles, without_wiggles


@dataclass(frozen=True, eq=False)
class Spectrum:
    """A positive function tabulated at rising k: a power law between the points, continued beyond the ends."""

    k: np.ndarray
    power: np.ndarray

    def __call__(self, k: ArrayLike) -> np.ndarray:
        x, log_k, log_power = np.log(np.asarray(k, dtype=float)), np.log(self.k), np.log(self.power)
        y = np.interp(x, log_k, log_power)
        for end, inner, beyond in ((0, 1, np.minimum), (-1, -2, np.maximum)):
            slope = (log_power[end] - log_power[inner]) / (log_k[end] - log_k[inner])
            y = y + slope * beyond(x - log_k[end], 0)
        return np.exp(y)

    def sigma8(self) -> float:
        """The rms of the field in spheres of radius 8 Mpc/h."""
        k = np.geomspace(1e-4, 1e2, 6001)
        x = 8 * k
        window = 3 * (np.sin(x) - x * np.cos(x)) / x**3
        return math.sqrt(np.trapezoid(k**3 * self(k) * window**2, np.log(k)) / (2 * math.pi**2))


def eisenstein_hu(cosmology: CosmologySettings, wiggles: bool) -> Spectrum:
    """The linear spectrum today. Each of the two forms is normalised to the cosmology's σ8."""
    k = np.geomspace(1e-5, 1e3, 4001)
    shape = k**cosmology.n_s * (with_wiggles if wiggles else without_wiggles)(k, cosmology) ** 2
    return Spectrum(k, shape * (cosmology.sigma8 / Spectrum(k, shape).sigma8()) ** 2)
