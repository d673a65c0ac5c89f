"""Two rough inverses of 1 + a S a on the observed voxels. Neither affects the posterior.

Warm-up picks the quicker, or their mean: they err in different places, which makes it better than either.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ares_hpc.mesh import multigrid
from ares_hpc.mesh.observed import Observed, Operator
from ares_hpc.model.distortion import Distorted
from ares_hpc.model.forward import Forward
from ares_hpc.model.signal import Signal

# The stencil's gradient term at the median mode, as a share of that mode's 1/S.
STIFFNESS = 0.5
# The stencil's mass and stiffness are rounded to powers of these, so that one cycle serves many solves.
GRAINS = np.array([2.0, 1.1])


class Preconditioners:
    """A `tilt` holds the logarithms of factors: two on the filter's t and S*, or one on multigrid's stiffness.

    Three stand for the mean of both: the filter's two, and one on multigrid's mass and stiffness.
    None is multigrid as it comes.
    """

    def __init__(self, signal: Signal, observed: Observed) -> None:
        self._signal, self._observed = signal, observed
        self._latest: tuple[np.ndarray, list[float], Operator] | None = None
        self._mean_cosines: np.ndarray | None = None
        self.local = multigrid.suits(signal.mesh)
        # Before tuning. The filter is exact for a uniform survey, and multigrid is never far from its best.
        self.first_tilt = None if self.local and observed.total < signal.mesh.box.size else np.zeros(2)

    def make(
        self, forward: Forward, theta: np.ndarray, tilt: np.ndarray | None, gains: Sequence[np.ndarray] = ()
    ) -> Operator:
        """`theta` is the monopole of a profile, and `gains` are its further rows."""
        if tilt is None or len(tilt) == 1:
            if self.local:
                return self._multigrid(forward, theta, 1.0, 1.0 if tilt is None else math.exp(tilt[0]))
            tilt = np.zeros(2)
        smooth = self._filter(forward, theta, tilt, gains)
        if len(tilt) == 2 or not self.local:
            return smooth
        cycle = self._multigrid(forward, theta, math.exp(tilt[2]), math.exp(tilt[2]))

        def mean(vector: np.ndarray, out: np.ndarray) -> np.ndarray:
            smooth(vector, out)
            out += cycle(vector, np.empty_like(out))
            out *= 0.5
            return out

        return mean

    def _filter(self, forward: Forward, theta: np.ndarray, tilt: np.ndarray, gains: Sequence[np.ndarray]) -> Operator:
        """v (1 + tS)⁻¹ v, with v² = 1 / (1 + w S*). It knows the spectrum well, and the survey's edges poorly.

        It is scaled so that the median mode meets v² alone. Stacked data need that: what `a` does not explain passes
        with a gain of 1, and in its rounding errors a far smaller gain would be lost.
        """
        median, t = self._signal.median_variance(theta), forward.typical_weight * math.exp(tilt[0])
        weight, damping = 1 / np.sqrt(1 + median * math.exp(tilt[1]) * forward.a**2), self._signal.variance(theta)
        if gains and isinstance(forward, Distorted):  # A line in μ² stands for the logarithm of (1 + βμ²)².
            beta = np.append(gains[0], 0) / forward.typical_bias
            slope = 2 * beta * (1 + beta / 3) / (1 + 2 * beta / 3 + beta**2 / 5)
            damping *= np.exp(self._signal.shells.expand(slope, self._anisotropy(forward)))
        damping *= t
        damping += 1
        np.divide(1 + t * median, damping, out=damping)
        return lambda vector, out: self._observed.convolve(vector, weight, damping, out)

    def _anisotropy(self, forward: Distorted) -> np.ndarray:
        """For each mode, the mean of μ² − ⅓ over the survey. A wave at Nyquist has no sign."""
        if self._mean_cosines is None:
            mesh, box, moments = self._signal.mesh, self._signal.mesh.box, np.zeros((3, 3))
            for voxels in np.array_split(self._observed.voxels, 16):  # All at once would set the run's peak of memory.
                x = np.array([box.centres(axis)[at] for axis, at in enumerate(np.unravel_index(voxels, box.cells))])
                moments += x / np.maximum((x**2).sum(axis=0), 1e-30) @ x.T
            moments = mesh.team.sum(moments) / self._observed.total
            excess = np.empty(mesh.modes_shape, mesh.real)
            for row, (k_y, k_x, k_z) in zip(excess, mesh.wavevectors(), strict=True):
                k = np.array(np.broadcast_arrays(k_x, k_y, k_z))
                odd = k * (np.abs(k) < 0.999999 * np.pi / box.spacing[:, None, None])
                along = (odd * np.tensordot(moments, odd, 1) + np.diag(moments)[:, None, None] * (k**2 - odd**2)).sum(0)
                row[:] = along / np.maximum((k**2).sum(axis=0), 1e-30) - 1 / 3
            self._mean_cosines = mesh.placed(excess) * (1 if forward.flow_filter is None else forward.flow_filter)
        return self._mean_cosines

    def _multigrid(self, forward: Forward, theta: np.ndarray, heavier: float, stiffer: float) -> Operator:
        """S⁻¹ is taken for a mass and a Laplacian. That knows the survey well, and the spectrum roughly."""
        signal = self._signal
        wanted = heavier / signal.peak_variance(theta), stiffer * STIFFNESS / max(signal.median_variance(theta), 1e-20)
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
