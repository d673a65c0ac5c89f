"""The move of the nuisance parameters in a run with `[primordial]`, which takes f_NL and the growth rate along.

With the spectrum given, the bias, the noise, f_NL and the growth rate are tied to each other, and none is degenerate
with a rescaling of the field. So this move holds the auxiliary vector z ~ N(0, C⁻¹), as the spectrum's does, and not a
fluctuation of the field. z is held in units of the counts, so in those of the noise it goes as the noise's rms, and

    U(φ, θ) = ½ dᵀC⁻¹d + ½ zᵀCz − ln prior(φ) − ln prior(θ).

The marginalised modes have a z but no datum, and each adds −½ ln of the noise's amplitude.
"""

import copy
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ares_hpc.mesh.random import Streams
from ares_hpc.model import terms
from ares_hpc.model.counts import Contrast
from ares_hpc.model.primordial import Amplitude
from ares_hpc.model.stacked import Stacked
from ares_hpc.sampling.curvature import Deal
from ares_hpc.sampling.hamiltonian import HeldMass, Mass, Point
from ares_hpc.sampling.model import Model
from ares_hpc.sampling.nuisance_move import NuisanceMove, conditional_mean
from ares_hpc.sampling.pace import DURATION, WIDE_JITTER
from ares_hpc.sampling.spectrum_move import SpectrumMove
from ares_hpc.sampling.state import State
from ares_hpc.sampling.wiener import Power

# The draws of z for each row of the mass matrix, and the squared residual of each, per datum.
PROBES, PROBE_ACCURACY = 8, 1e-4


class JointMove(NuisanceMove):
    """A position is φ, then the changes of the `joint` entries of θ, and then ℓ if any bin is free."""

    duration = DURATION - WIDE_JITTER, DURATION + WIDE_JITTER

    def curvature(self, deal: Deal) -> Mass:
        """Twice the Fisher matrix, which is the covariance of U's gradient over z, and the priors.

        The Hessian at one z is too noisy along f_NL, which a few modes measure. It serves only for the mean counts.
        """
        model, theta, count = self.model, self.state.theta, len(self.state.phi)

        def gradient(probe: int) -> np.ndarray:
            other = copy.copy(self)
            other._hold(self._streams.within(f"probe {probe}"), PROBE_ACCURACY * model.space.total)
            return other.evaluate(self.start.position, self.start.solution).gradient

        of_mean = {
            place
            for each in model.counts.predictions(self.state.phi)
            for place, slope in each.slopes()
            if slope.mean is not None
        }
        probes = range(PROBES * (len(self.scales) - len(of_mean) + 2))
        priors = model.spectrum.block_matrix([block.curvature(own) for block, own in model.spectrum.split(theta)])
        matrix = 2 * np.atleast_2d(np.cov(np.transpose(deal(gradient, probes))))
        matrix[:count, :count] += np.diag(model.counts.prior_width**-2.0)
        matrix[count:, count:] += self._directions @ priors @ self._directions.T
        if places := sorted(of_mean):
            matrix[places, :] = matrix[:, places] = 0
            matrix[np.ix_(places, places)] = super().curvature(deal).matrix[np.ix_(places, places)]
        return Mass(matrix)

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
        by_phi = counts.gradient(phi, fields[0]) + phi / counts.prior_width**2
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
        self._streams, self._auxiliary = streams, wiener.solve(wiener.mock(streams)[1], target)
        for rows, each in zip(wiener.forward.rows, self.model.counts.predictions(self.state.phi), strict=True):
            self._auxiliary[rows] /= each.noise**0.5


def remaining_move(model: Model, state: State, auxiliary: Power, offset: float, target: float) -> SpectrumMove:
    """The spectrum's move, which leaves f_NL to the joint one. On the few modes that measure it, no surrogate is good.

    No shift of the power can stand for a change of f_NL, the bias or the noise. So the surrogate is centred on the
    state's, and one solve gives its gradient there. The free bins of its centre follow `offset`. It depends on nothing
    that moves, so paths stay reversible.
    """
    assert state.spectrum_tuning
    surrogate, spectrum = state.spectrum_tuning.surrogate, model.spectrum
    assert spectrum.level is not None
    (block, span), moving = spectrum.block(Amplitude), np.ones(spectrum.size, bool)
    centre, moving[span] = surrogate.centre.reshape(spectrum.shape).copy(), False
    centre[0] += spectrum.profile(offset * spectrum.level)[0]
    present = spectrum.profile(state.theta)
    centre[block.rows], centre[0, block.shells] = present[block.rows], present[0, block.shells]
    wiener = model.wiener_at(model.mesh.team.broadcast(centre), state.phi, state.tilt)
    power = wiener.power(wiener.forward.to_channels(wiener.solve(wiener.forward.d, target, state.solution)))
    surrogate = replace(surrogate, centre=centre.ravel(), pull=power.terms.ravel() / 2)
    move = SpectrumMove(model, state, auxiliary, offset, target, surrogate)
    move.mass = HeldMass(move.mass.matrix, moving)
    return move
