"""The mean density of a lone catalogue. It shifts the data and leaves C alone, so the spectrum's path moves it."""

import copy
from dataclasses import dataclass

import numpy as np

from ares_hpc.model import terms
from ares_hpc.model.forward import Forward
from ares_hpc.sampling.wiener import Wiener

# The squared residual of the solve for the surrogate, relative to the square of its source.
ACCURACY = 1e-9


@dataclass(frozen=True)
class DensitySurrogate:
    """What φ adds to the spectrum's surrogate: ½ b e (e − 2m), with e = exp(φ − centre) − 1, and a prior's `precision`.

    That is exact at one profile. As that changes by Δ, m = `best` + `shift`·Δ and b = `curvature` e^(`growth`·Δ).
    """

    centre: float
    curvature: float
    best: float
    shift: np.ndarray
    growth: np.ndarray
    precision: float
    exponential: bool = True

    @classmethod
    def of_format_2(cls, centre: float, mass: float, shape: tuple[int, int]) -> "DensitySurrogate":
        """The parabola in φ that steers the chains of such a checkpoint."""
        return cls(centre, mass / 2.4, 0.0, np.zeros(shape), np.zeros(shape), 0.0, exponential=False)

    def value(self, change: np.ndarray, phi: float) -> float:
        e, b, m = self._at(change, phi)
        return (b * e * (e - 2 * m) + self.precision * phi**2) / 2

    def gradient(self, change: np.ndarray, phi: float) -> tuple[np.ndarray, float]:
        """By the profile, and by φ."""
        e, b, m = self._at(change, phi)
        by_phi = b * (e - m) * (1 + e * self.exponential) + self.precision * phi
        return b * e * (e / 2 - m) * self.growth - b * e * self.shift, by_phi

    def _at(self, change: np.ndarray, phi: float) -> tuple[float, float, float]:
        e = np.expm1(phi - self.centre) if self.exponential else phi - self.centre
        return e, self.curvature * np.exp(np.vdot(self.growth, change)), self.best + np.vdot(self.shift, change)


class LoneDensity:
    """With φ = ln(λ / λ_start), the data are d(0) − (e^φ − 1) u. `start` is the operator at φ = 0."""

    def __init__(self, start: Forward) -> None:
        self._start, self._precision = start, start.counts.prior_width**-2.0
        self._u = start.reduce(each.mean for each in start.counts.predictions(start.phi)).astype(start.mesh.real)

    def forward(self, phi: np.ndarray) -> Forward:
        moved = copy.copy(self._start)
        moved.phi, moved.d = phi, self._start.d - float(np.expm1(phi[0])) * self._u
        return moved

    def source(self, phi: np.ndarray) -> np.ndarray:
        """Minus the derivative of the data by φ."""
        return float(np.exp(phi[0])) * self._u

    def surrogate(self, wiener: Wiener, solution: np.ndarray) -> DensitySurrogate:
        """About the operator's profile and φ, given x = C⁻¹d there. It takes one solve."""
        forward, profile, dot = wiener.forward, wiener.profile, wiener.space.dot
        u = self.source(forward.phi)
        response = wiener.solve(u, ACCURACY * dot(u, u))
        channels, curvature = forward.to_channels(response), dot(u, response)
        own, cross = (
            -terms.pull_back(profile, profile[0], power.terms) / curvature
            for power in (wiener.power(channels), wiener.power(channels, forward.to_channels(solution)))
        )
        best = dot(u, solution) / curvature
        return DensitySurrogate(forward.phi[0], curvature, best, cross - best * own, own, self._precision[0])

    def approach(self, phi: np.ndarray, solution: np.ndarray) -> np.ndarray:
        """A step towards the best φ, given x = C⁻¹d. It takes the curvature at C = 1, so it never overshoots."""
        u = self.source(phi)
        return phi - self.gradient(phi, solution) / (self._start.space.dot(u, u) + self._precision)

    def prior(self, phi: np.ndarray) -> float:
        return float(self._precision @ phi**2) / 2

    def gradient(self, phi: np.ndarray, solution: np.ndarray) -> np.ndarray:
        """That of D − ln prior, given x = C⁻¹d."""
        return self._precision * phi - np.exp(phi) * self._start.space.dot(solution, self._u)
