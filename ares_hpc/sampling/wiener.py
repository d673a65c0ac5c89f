"""The data covariance C = 1 + A S Aᵀ at one profile of the spectrum: its solves, and the fields made from them.

A draw of the field is s = s* + S Aᵀ C⁻¹(d − d*), where s* ~ N(0, S) and d* = A s* + n*. It is built up as the whitened
spectrum ξ = S^−½ F s, so S is never inverted.
"""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ares_hpc.errors import AresError
from ares_hpc.mesh.observed import Operator
from ares_hpc.mesh.random import Streams
from ares_hpc.model import terms
from ares_hpc.model.forward import Forward
from ares_hpc.model.signal import Signal
from ares_hpc.sampling.solver import conjugate_gradients

MAX_ITERATIONS = 3000
RESTARTS = 4


class Unconverged(AresError):
    """A solve did not reach its error bound, so its result must not be used."""


class Power(NamedTuple):
    """Of a vector v: each term's vᵀQv e^θ as (pair, shell), and their total, vᵀ(C − 1)v, with the modes in no shell."""

    terms: np.ndarray
    total: float


class Wiener:
    """`outside` is the profile of the modes in no shell. `effort` counts solver work.

    `in_double` makes the same operator in double precision, and is None if this one is.
    """

    def __init__(
        self,
        signal: Signal,
        forward: Forward,
        profile: np.ndarray,
        outside: np.ndarray,
        preconditioner: Callable[[Forward, np.ndarray], Operator],
        effort: Counter,
        in_double: Callable[[], "Wiener"] | None,
    ) -> None:
        self.signal, self.forward, self.profile, self.effort = signal, forward, profile, effort
        self._make_preconditioner, self._in_double = preconditioner, in_double
        self.mesh, self.space = signal.mesh, forward.space
        self._whole = np.ascontiguousarray(np.column_stack([profile, outside]))
        self.variance = signal.variance(profile[0])
        self.gains = [signal.shells.expand(row, np.ones_like(signal.shape)) for row in self._whole[1:]]
        self._kept: tuple[np.ndarray, list[np.ndarray], Power] | None = None

    def solve(self, right: np.ndarray, target: float, guess: np.ndarray | None = None) -> np.ndarray:
        """C⁻¹ right, with a squared residual of at most `target`.

        C ≥ 1, so the target bounds the squared error in the norm of C, and that of the field in the norm of its
        posterior precision. What single precision cannot finish goes on in double. Rounding that result raises its
        residual, but adds only about 10⁻¹⁵ |C| |x|² to that error.
        """
        solution = np.zeros_like(right) if guess is None else guess.copy()
        self.effort["solves"] += 1
        if self._refine(solution, right, right.copy() if guess is None else self._residual(right, solution), target):
            return solution
        if not np.isfinite(self.profile).all():
            raise Unconverged("the model of the spectrum has no finite power here. Check any theory.model.")
        if self._in_double:
            double = self._in_double()
            before, finite = double.mesh.transforms, math.isfinite(self.space.dot(solution, solution))
            solution[:] = double.solve(right.astype(float), target, solution.astype(float) if finite else None)
            self.mesh.transforms += double.mesh.transforms - before
            return solution
        if not math.isfinite(self.space.dot(data := self.forward.d, data)):
            raise Unconverged("the counts are not finite in units of their noise. Check the response and the weights.")
        if not math.isfinite(self.space.dot(self._excess(data, np.empty_like(data)), data)):
            raise Unconverged("the survey's response to the field is not finite. Check the selection and the spectrum.")
        peak = 1 + self.forward.peak_weight * self.signal.peak_variance(self.monopole)
        raise Unconverged(
            f"the Wiener solve did not reach its squared residual of {target:.3g} even in double precision, so no "
            f"sample was made from it. The largest signal-to-noise ratio of a mode is about {peak:.3g}. Check the mean "
            "density, the response and the units of the reference spectrum, or raise sampler.tolerance."
        )

    def iterate(self, solution: np.ndarray, residual: np.ndarray, target: float, limit: int) -> list[float]:
        history = conjugate_gradients(self.space, self._excess, self._precondition, solution, residual, target, limit)
        self.effort["iterations"] += len(history) - 1
        return history

    def modes(self, vector: np.ndarray) -> np.ndarray:
        """Aᵀ vector."""
        return self.forward.combine(self.forward.to_channels(vector), self.gains)

    def power(self, channels: Sequence[np.ndarray], others: Sequence[np.ndarray] | None = None) -> Power:
        """The power of a vector, from its `Forward.to_channels`; or its cross power with another."""
        shells, shape, second = self.signal.shells, self.signal.shape, others or channels
        sums = []
        for i, j in zip(*terms.pairs(len(channels)), strict=True):
            sums.append(shells.products(channels[i], second[j], shape))
            if i != j:
                sums[-1] = sums[-1] + (shells.products(channels[j], second[i], shape) if others else sums[-1])
        parts = np.exp(self._whole[0]) * np.array(sums)
        total = np.sum(parts * terms.coefficients(self._whole, self._whole[0]))
        return Power(parts[:, :-1], float(total))

    def keep(self, vector: np.ndarray) -> Power:
        """The vector's power. What that took is kept for `absorb`."""
        channels = self.forward.to_channels(vector)
        self._kept = vector, channels, self.power(channels)
        return self._kept[2]

    def absorb(self, white: np.ndarray, vector: np.ndarray, sign: float) -> Power:
        """`constrain` a field by a vector, and return its power."""
        if not (self._kept and self._kept[0] is vector):
            self.keep(vector)
        assert self._kept
        (_, channels, power), self._kept = self._kept, None
        self.constrain(white, self.forward.combine(channels, self.gains), sign)
        return power

    def misfit(self, solution: np.ndarray, power: Power) -> float:
        """½ dᵀC⁻¹d from x ≈ C⁻¹d and its power, as xᵀd − ½ xᵀCx. That errs by under half the squared residual."""
        dot = self.space.dot
        return dot(solution, self.forward.d) - (dot(solution, solution) + power.total) / 2

    def view(self, modes: np.ndarray) -> np.ndarray:
        """A field as the catalogues see it."""
        return self.forward.view(self.forward.distribute(modes, self.gains))

    def mock(self, streams: Streams, noise: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The whitened spectrum of s*, and d*. The noise is Gaussian unless it is given."""
        white = streams.white_modes(self.mesh)
        if noise is None:
            noise = streams.normals("noise", self.mesh, self.space.start, self.space.stop)
        return white, self.forward.from_channels(self.forward.distribute(self.coloured(white), self.gains)) + noise

    def constrain(self, white: np.ndarray, modes: np.ndarray, sign: float = 1.0) -> None:
        """Add ± S Aᵀy to the field whose whitened spectrum is `white`, given `modes` = Aᵀy."""
        self.mesh.backend.add_filtered(white, modes, self.variance, sign)

    def coloured(self, white: np.ndarray) -> np.ndarray:
        """S^½ white: the spectrum of the field."""
        modes = np.zeros_like(white)
        self.constrain(modes, white)
        return modes

    def _refine(self, solution: np.ndarray, right: np.ndarray, residual: np.ndarray, target: float) -> bool:
        """Improve a solution in place, and say whether it is on target.

        The residual that the iteration carries drifts from the true one by rounding. Where that could matter, the true
        one is computed, and the iteration restarts from it.
        """
        for _ in range(RESTARTS):
            history = self.iterate(solution, residual, target, MAX_ITERATIONS)
            if not history[-1] <= target:
                break
            room = math.sqrt(target) - math.sqrt(history[-1])
            if len(history) == 1 or self.mesh.team.broadcast(self._drift(solution, history) < room):
                return True
            residual[:] = self._residual(right, solution)
        return False

    def _residual(self, right: np.ndarray, solution: np.ndarray) -> np.ndarray:
        residual = self._excess(solution, np.empty_like(right))
        residual += solution
        return np.subtract(right, residual, out=residual)

    def _excess(self, vector: np.ndarray, out: np.ndarray) -> np.ndarray:
        return self.forward.excess(vector, self.variance, self.gains, out)

    def _precondition(self, vector: np.ndarray, out: np.ndarray) -> np.ndarray:
        return self.forward.through(self._preconditioner, vector, out)

    @cached_property
    def monopole(self) -> np.ndarray:
        """The θ of the isotropic model that is closest to this one."""
        return terms.monopole(self.profile, self.forward.responses)

    @cached_property
    def _preconditioner(self) -> Operator:
        return self._make_preconditioner(self.forward, self.monopole)

    @cached_property
    def _noise_gain(self) -> float:
        """How much C raises rounding errors. They are spread over all modes, so they meet the rms of S."""
        variance = self.signal.variance(self.monopole).ravel() if self.gains else self.variance.ravel()
        squares = float(self.mesh.team.sum(self.mesh.backend.dot(variance, variance)))
        return 1 + self.forward.peak_weight * math.sqrt(2 * squares / self.mesh.box.size)

    def _drift(self, solution: np.ndarray, history: list[float]) -> float:
        """A generous estimate of how far rounding has moved the carried residual from the true one."""
        rounding, size = float(np.finfo(self.mesh.real).eps), math.sqrt(self.space.dot(solution, solution))
        return rounding * (3 * self._noise_gain * size + 10 * math.sqrt(max(history)))
