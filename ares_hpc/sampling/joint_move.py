"""The move of the nuisance parameters in a run with `[primordial]`, which takes f_NL and the growth rate along.

With the spectrum given, the bias, the noise, f_NL and the growth rate are tied to each other, and none is degenerate
with a rescaling of the field. So this move holds the auxiliary vector z ~ N(0, C⁻¹), as the spectrum's does, and not a
fluctuation of the field. z is held in units of the counts, so in those of the noise it goes as the noise's rms, and

    U(φ, θ) = ½ dᵀC⁻¹d + ½ zᵀCz − ln prior(φ) − ln prior(θ).

The marginalised modes have a z but no datum, and each adds −½ ln of the noise's amplitude.
"""

from collections.abc import Iterable

import numpy as np

from ares_hpc.mesh.random import Streams
from ares_hpc.model import terms
from ares_hpc.model.counts import Contrast
from ares_hpc.model.stacked import Stacked
from ares_hpc.sampling.hamiltonian import Point
from ares_hpc.sampling.nuisance_move import NuisanceMove, conditional_mean


class JointMove(NuisanceMove):
    """A position is φ, then the changes of the `joint` entries of θ, and then ℓ if any bin is free."""

    def evaluate(self, position: np.ndarray, guess: np.ndarray | None, target: float | None = None) -> Point:
        phi, along = self.split(position)
        model, counts, theta = self.model, self.model.counts, self.theta(along)
        wiener = model.wiener(theta, phi, self.state.tilt)
        forward, solution = wiener.forward, wiener.solve(wiener.forward.d, target or self.target, guess)
        assert isinstance(forward, Stacked)
        noises = np.array([each.noise for each in counts.predictions(phi)])
        auxiliary = self._auxiliary.copy()
        for rows, noise in zip(forward.rows, noises.tolist(), strict=True):
            auxiliary[rows] *= noise**0.5
        powers, fields = [], []
        for vector in solution, auxiliary:
            channels = forward.to_channels(vector)
            powers.append(wiener.power(channels))
            fields.append(forward.contrasts(conditional_mean(wiener, vector, channels)))
        nothing = [(model.mesh.xp.zeros(1), 0.0)] * len(noises)
        by_phi = counts.gradient(phi, fields[0], nothing) + phi / counts.prior_width**2
        by_phi += counts.auxiliary_gradient(phi, (auxiliary[rows] for rows in forward.rows), fields[1])
        force = terms.pull_back(wiener.profile, wiener.profile[0], (powers[1].terms - powers[0].terms) / 2)
        by_theta = model.spectrum.pull_back(theta, force) + model.spectrum.gradient(theta)

        voxels = model.mesh.team.sum([len(tracer.voxels) for tracer in counts.survey.tracers])
        twice = model.space.dot(auxiliary, auxiliary) + powers[1].total + forward.scatter - voxels @ np.log(noises)
        potential = wiener.misfit(solution, powers[0]) + (twice + np.sum((phi / counts.prior_width) ** 2)) / 2
        potential += model.spectrum.potential(theta)
        return Point(position, float(potential), np.append(by_phi, self._directions @ by_theta), solution)

    def field(self) -> Iterable[Contrast]:
        """The search wants the curvature of U, which is twice that given the field's mean."""
        wiener = self.model.wiener(self.state.theta, self.state.phi, self.state.tilt)
        return wiener.forward.contrasts(2**0.5 * conditional_mean(wiener, self.start.solution))

    def _free_directions(self) -> np.ndarray:
        spectrum = self.model.spectrum
        return np.vstack([np.eye(spectrum.size)[spectrum.joint], super()._free_directions()])

    def _hold(self, streams: Streams, target: float) -> None:
        wiener = self.model.wiener(self.state.theta, self.state.phi, self.state.tilt)
        assert isinstance(wiener.forward, Stacked)
        self._auxiliary = wiener.solve(wiener.mock(streams)[1], target)
        for rows, each in zip(wiener.forward.rows, self.model.counts.predictions(self.state.phi), strict=True):
            self._auxiliary[rows] /= each.noise**0.5
