"""The data covariance C = 1 + a S a at one spectrum: its solves, and the fields made from them.

Vectors live on the observed voxels. A draw of the field is s = s* + S a C⁻¹(d − d*), where s* ~ N(0, S) and
d* = a s* + n*. It is built up as the whitened spectrum ξ = S^−½ F s, so S is never inverted.
"""

import math
from collections import Counter
from functools import cached_property

import numpy as np

from ares_hpc.errors import AresError
from ares_hpc.mesh.observed import Observed
from ares_hpc.mesh.random import Streams
from ares_hpc.model.likelihood import Data
from ares_hpc.model.signal import Signal
from ares_hpc.sampling.solver import conjugate_gradients

MAX_ITERATIONS = 3000
RESTARTS = 4


class Unconverged(AresError):
    """A solve did not reach its error bound, so its result must not be used."""


class Wiener:
    """`tilt` holds the logarithms of two factors on the preconditioner's t and S*. `effort` counts solver work."""

    def __init__(
        self, signal: Signal, observed: Observed, data: Data, theta: np.ndarray, tilt: np.ndarray, effort: Counter
    ) -> None:
        self.signal, self.observed, self.data = signal, observed, data
        self.theta, self.tilt, self.effort = theta, tilt, effort
        self.mesh = signal.mesh
        self.variance = signal.variance(theta)

    def solve(self, right: np.ndarray, target: float, guess: np.ndarray | None = None) -> np.ndarray:
        """C⁻¹ right, with a squared residual of at most `target`.

        C ≥ 1, so the target bounds the squared error in the norm of C, and that of the field in the norm of its
        posterior precision. The residual that the iteration carries drifts from the true one by rounding. Where that
        could matter, the true one is computed, and the iteration restarts from it.
        """
        solution = np.zeros_like(right) if guess is None else guess.copy()
        residual = right.copy() if guess is None else self._residual(right, solution)
        self.effort["solves"] += 1
        for _ in range(RESTARTS):
            history = self.iterate(solution, residual, target, MAX_ITERATIONS)
            if not history[-1] <= target:
                break
            if len(history) == 1 or self._drift(solution, history) < math.sqrt(target) - math.sqrt(history[-1]):
                return solution
            residual = self._residual(right, solution)
        cure = 'Set sampler.precision = "double"' if self.mesh.real == np.float32 else "Raise sampler.tolerance"
        raise Unconverged(
            f"the Wiener solve did not reach its squared residual of {target:.3g}, so no sample was made from it. The "
            f"largest signal-to-noise ratio of a mode is about {self._norm:.3g}. {cure}, or check the mean density, "
            "the response and the units of the reference spectrum."
        )

    def iterate(self, solution: np.ndarray, residual: np.ndarray, target: float, limit: int) -> list[float]:
        history = conjugate_gradients(
            self.observed, self._excess, self._precondition, solution, residual, target, limit
        )
        self.effort["iterations"] += len(history) - 1
        return history

    def modes(self, vector: np.ndarray) -> np.ndarray:
        """F(a vector)."""
        return self.observed.to_modes(vector, self.data.a)

    def shell_power(self, modes: np.ndarray, other: np.ndarray | None = None) -> np.ndarray:
        """q_m = Σ S |modes|² over each shell, or the cross power with `other`."""
        products = self.signal.shells.products(modes, modes if other is None else other, self.signal.shape)
        return self.signal.amplitudes(self.theta) * products

    def misfit(self, solution: np.ndarray, power: np.ndarray) -> float:
        """½ dᵀC⁻¹d from x ≈ C⁻¹d and its shell power, as xᵀd − ½ xᵀCx. That errs by under half the squared residual."""
        dot = self.observed.dot
        return dot(solution, self.data.d) - (dot(solution, solution) + float(power.sum())) / 2

    def mock(self, streams: Streams, noise: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The whitened spectrum of s*, and d*. The noise is Gaussian unless it is given."""
        white = streams.white_modes(self.mesh)
        if noise is None:
            noise = streams.normals("noise", self.mesh, self.observed.start, self.observed.stop)
        return white, self.observed.from_modes(self.coloured(white), self.data.a) + noise

    def constrain(self, white: np.ndarray, modes: np.ndarray, sign: float = 1.0) -> None:
        """Add ± S a y to the field whose whitened spectrum is `white`, given `modes` = F(a y)."""
        flat = self.mesh.flat
        self.mesh.kernels.add_filtered(flat(white), flat(modes), self.variance.reshape(-1), sign)

    def coloured(self, white: np.ndarray) -> np.ndarray:
        """S^½ white: the spectrum of the field."""
        modes = np.zeros_like(white)
        self.constrain(modes, white)
        return modes

    def _residual(self, right: np.ndarray, solution: np.ndarray) -> np.ndarray:
        residual = self._excess(solution, np.empty_like(right))
        residual += solution
        return np.subtract(right, residual, out=residual)

    def _excess(self, vector: np.ndarray, out: np.ndarray) -> np.ndarray:
        return self.observed.convolve(vector, self.data.a, self.variance, out)

    def _precondition(self, vector: np.ndarray, out: np.ndarray) -> np.ndarray:
        return self.observed.convolve(vector, *self._preconditioner, out)

    @cached_property
    def _preconditioner(self) -> tuple[np.ndarray, np.ndarray]:
        """v and the filter of v (1 + tS)⁻¹ v, with v² = 1 / (1 + w S*). It is exact for a uniform survey."""
        t = self.data.typical_weight * math.exp(self.tilt[0])
        typical = self.signal.median_variance(self.theta) * math.exp(self.tilt[1])
        damping = self.variance * t
        damping += 1
        return 1 / np.sqrt(1 + typical * self.data.a**2), np.reciprocal(damping, out=damping)

    @cached_property
    def _norm(self) -> float:
        return 1 + self.data.peak_weight * self.signal.peak_variance(self.theta)

    def _drift(self, solution: np.ndarray, history: list[float]) -> float:
        """An estimate of how far rounding has moved the carried residual from the true one."""
        rounding = float(np.finfo(self.mesh.real).eps)
        return rounding * (self._norm * math.sqrt(self.observed.dot(solution, solution)) + 10 * math.sqrt(max(history)))
