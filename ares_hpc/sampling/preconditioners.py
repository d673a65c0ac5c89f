"""Two rough inverses of 1 + a S a on the observed voxels. Warm-up picks the quicker; neither affects the posterior."""

import math
from functools import cached_property

import numpy as np

from ares_hpc.mesh import multigrid
from ares_hpc.mesh.observed import Observed, Operator
from ares_hpc.model.forward import Forward
from ares_hpc.model.signal import Signal

# The stencil's gradient term at the median mode, as a share of that mode's 1/S.
STIFFNESS = 0.5
# The stencil's mass and stiffness are rounded to powers of these, so that one cycle serves many solves.
GRAINS = np.array([2.0, 1.1])


class Preconditioners:
    """A `tilt` holds the logarithms of factors: two on the filter's t and S*, or one on multigrid's stiffness.

    None is multigrid as it comes.
    """

    def __init__(self, signal: Signal, observed: Observed) -> None:
        self._signal, self._observed = signal, observed
        self._latest: tuple[np.ndarray, list[float], Operator] | None = None
        self.local = multigrid.suits(signal.mesh)
        # Before tuning. The filter is exact for a uniform survey, and multigrid is never far from its best.
        self.first_tilt = None if self.local and observed.total < signal.mesh.box.size else np.zeros(2)

    def make(self, forward: Forward, theta: np.ndarray, tilt: np.ndarray | None) -> Operator:
        if tilt is not None and len(tilt) == 2:
            return self._filter(forward, theta, tilt)
        if self.local:
            return self._multigrid(forward, theta, STIFFNESS * (1 if tilt is None else math.exp(tilt[0])))
        return self._filter(forward, theta, np.zeros(2))

    def _filter(self, forward: Forward, theta: np.ndarray, tilt: np.ndarray) -> Operator:
        """v (1 + tS)⁻¹ v, with v² = 1 / (1 + w S*). It knows the spectrum well, and the survey's edges poorly.

        It is scaled so that the median mode meets v² alone. Stacked data need that: what `a` does not explain passes
        with a gain of 1, and in its rounding errors a far smaller gain would be lost.
        """
        median, t = self._signal.median_variance(theta), forward.typical_weight * math.exp(tilt[0])
        weight, damping = 1 / np.sqrt(1 + median * math.exp(tilt[1]) * forward.a**2), self._signal.variance(theta)
        damping *= t
        damping += 1
        np.divide(1 + t * median, damping, out=damping)
        return lambda vector, out: self._observed.convolve(vector, weight, damping, out)

    def _multigrid(self, forward: Forward, theta: np.ndarray, share: float) -> Operator:
        """S⁻¹ is taken for a mass and a Laplacian. That knows the survey well, and the spectrum roughly."""
        signal = self._signal
        wanted = 1 / signal.peak_variance(theta), share / max(signal.median_variance(theta), 1e-20)
        powers = signal.mesh.team.broadcast(np.rint(np.log(wanted) / np.log(GRAINS)).tolist())
        if not (self._latest and self._latest[0] is forward.a and self._latest[1] == powers):
            self._latest, axes = None, signal.mesh.box.spacing**-2.0
            mass, stiffness = GRAINS**powers
            cycle = multigrid.Multigrid(self._levels, forward.a, mass, stiffness * axes / (2 * axes.sum()))
            self._latest = forward.a, powers, cycle
        return self._latest[2]

    @cached_property
    def _levels(self) -> multigrid.Levels:
        return multigrid.Levels(self._observed)
