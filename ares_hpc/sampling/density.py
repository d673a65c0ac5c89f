"""The mean density of a lone catalogue. It shifts the data and leaves C alone, so the spectrum's path moves it."""

import copy

import numpy as np

from ares_hpc.model.forward import Forward

# Its mass over its curvature. No auxiliary vector holds it back, so a path should take it a quarter of a period only.
HEAVINESS = 2.4


class LoneDensity:
    """With φ = ln(λ / λ_start), the data are d(0) − (e^φ − 1) u. `start` is the operator at φ = 0."""

    def __init__(self, start: Forward) -> None:
        self._start, self._precision = start, start.counts.prior_width**-2.0
        self._u = start.reduce(each.mean for each in start.counts.predictions(start.phi)).astype(start.mesh.real)

    def forward(self, phi: np.ndarray) -> Forward:
        moved = copy.copy(self._start)
        moved.phi, moved.d = phi, self._start.d - float(np.expm1(phi[0])) * self._u
        return moved

    def prior(self, phi: np.ndarray) -> float:
        return float(self._precision @ phi**2) / 2

    def gradient(self, phi: np.ndarray, solution: np.ndarray) -> np.ndarray:
        """That of D − ln prior, given x = C⁻¹d."""
        return self._precision * phi - np.exp(phi) * self._start.space.dot(solution, self._u)
