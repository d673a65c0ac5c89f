"""Hamiltonian Monte Carlo on the mean densities, biases and foregrounds, with the field's mean integrated out.

Given a field these parameters are pinned far more tightly than by the data, so Gibbs would crawl. Here only the
fluctuation y = s − (Wiener mean) is held, and the Wiener mean follows φ. The overall log amplitude ℓ of the binned
spectrum moves too, since it is nearly degenerate with the biases; y scales with it. Drawing y cancels det C, leaving

    U(φ, ℓ) = ½ scatter(φ) + ½ dᵀC⁻¹d + ½ |A(φ) (e^(ℓ/2) y_binned + y_rest)|² − ln prior(φ) − ln prior(θ + ℓ).
"""

import math
from collections.abc import Iterable

import numpy as np

from ares_hpc.mesh.random import Streams
from ares_hpc.model import terms
from ares_hpc.model.counts import Contrast
from ares_hpc.sampling.curvature import Deal
from ares_hpc.sampling.hamiltonian import Mass, Path, Point, positive_definite, travel
from ares_hpc.sampling.model import Model
from ares_hpc.sampling.state import NuisanceTuning, State
from ares_hpc.sampling.wiener import Wiener

DURATION = (0.45 * math.pi, 0.8 * math.pi)
MAX_SEGMENTS = 40
# The change in ln λ, ln b, ℓ, or α in units of its prior width, over which the curvature is measured.
DIFFERENCE = 0.03
# No path goes further from the start than this many prior widths: the prior there is e^-200.
REACH = 20.0


class NuisanceMove:
    """One move from `state`. A position is φ followed by ℓ, which starts at 0. `targets` are for y and for energies.

    ℓ is left out if it is `held`, or if the model of the spectrum has no such direction. Where C does not depend on
    φ, neither ℓ nor y is needed, and U is almost quadratic: one leapfrog step then makes a path.
    """

    duration = DURATION

    def __init__(self, model: Model, state: State, streams: Streams, targets: tuple[float, float], held: bool) -> None:
        self.model, self.state, self.target = model, state, targets[1]
        self._linear = model.counts.fixed_gain
        self._directions = self._free_directions()[: 0 if held or self._linear else None]
        along = np.zeros(len(self._directions))
        self.scales = np.append(model.counts.prior_width, along + 1)
        self._hold(streams, targets[0])
        self.start = self.evaluate(np.append(state.phi, along), state.solution)

    def theta(self, along: np.ndarray) -> np.ndarray:
        return self.state.theta + along @ self._directions

    def split(self, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """φ, and the steps along the directions in which θ moves."""
        count = len(self.state.phi)
        return position[:count], position[count:]

    def propose(self, tuning: NuisanceTuning, generator: np.random.Generator) -> Path:
        mass = Mass(tuning.mass.matrix[: len(self.scales), : len(self.scales)])

        def drift(position: np.ndarray, momentum: np.ndarray, time: float) -> tuple[np.ndarray, np.ndarray] | None:
            position = position + time * mass.velocity(momentum)
            return (position, momentum) if np.all(np.abs(position) < REACH * self.scales) else None

        momentum, duration = mass.momentum(generator), generator.uniform(*self.duration)
        segments = 1 if self._linear else min(math.ceil(duration / tuning.step_size), MAX_SEGMENTS)
        duration = min(duration, segments * tuning.step_size)
        return travel(self.model.mesh.team, self.start, momentum, mass, self.evaluate, drift, duration, segments)

    def field(self) -> Iterable[Contrast]:
        """A draw of the field at the start, as each catalogue sees it."""
        wiener = self.model.wiener(self.state.theta, self.state.phi, self.state.tilt)
        return wiener.forward.contrasts(conditional_mean(wiener, self.start.solution) + self._binned + self._rest)

    def curvature(self, deal: Deal) -> Mass:
        """The Hessian of U, from differences of its gradient.

        They are taken along the principal axes of the mean counts. Along each α alone, their errors would swamp the
        prior, which is all that holds some combinations of collinear templates.
        """
        (axes,) = deal(lambda phi: self.model.mesh.team.broadcast(self._axes(phi)), [self.state.phi])

        def row(step: np.ndarray) -> np.ndarray:
            above, below = (
                self.evaluate(self.start.position + sign * step, self.start.solution, self.target / 10).gradient
                for sign in (1, -1)
            )
            return (above - below) / 2

        rows = np.array(deal(row, list(axes * self.scales))) * self.scales
        return Mass(positive_definite(np.linalg.solve(axes, rows), 1.0) / np.outer(self.scales, self.scales))

    def evaluate(self, position: np.ndarray, guess: np.ndarray | None, target: float | None = None) -> Point:
        phi, along = self.split(position)
        model, theta = self.model, self.theta(along)
        wiener = model.wiener(theta, phi, self.state.tilt)
        forward, solution = wiener.forward, wiener.solve(wiener.forward.d, target or self.target, guess)
        channels = forward.to_channels(solution)
        power, precision, spread, binned_spread = wiener.power(channels), model.counts.prior_width**-2.0, 0.0, 0.0
        if model.density:  # This needs x alone. The mean field can magnify the solve's error, and spoil the curvature.
            by_phi = model.density.gradient(phi, solution)
        else:
            mean = conditional_mean(wiener, solution, channels)
            del channels
            fluctuation = math.exp(along.sum() / 2) * model.mesh.xp.asarray(self._binned)
            seen = seen_binned = forward.observe(fluctuation)
            if np.ndim(self._rest):
                fluctuation += self._rest
                seen = forward.observe(fluctuation)
            spread, binned_spread = model.mesh.team.sum([seen @ seen, seen @ seen_binned])
            del seen, seen_binned
            by_phi = model.counts.gradient(phi, forward.contrasts(mean), forward.contrasts(fluctuation))
            by_phi += precision * phi

        potential = wiener.misfit(solution, power) + (forward.scatter + spread + precision @ phi**2) / 2
        binned_power = terms.pull_back(wiener.profile, wiener.profile[0], power.terms)[0].sum()
        by_amplitude = (binned_spread - binned_power) / 2 + self._directions @ model.spectrum.gradient(theta)
        potential += model.spectrum.potential(theta)
        return Point(position, float(potential), np.append(by_phi, by_amplitude), solution)

    def _axes(self, phi: np.ndarray) -> np.ndarray:
        """Orthogonal steps, as rows and in prior widths, none of which changes the mean counts by over `DIFFERENCE`."""
        counts = self.model.counts
        information = counts.information(phi, [(self.model.mesh.xp.zeros(1), 0.0)] * len(counts.where))
        whole = self.model.mesh.team.sum(sum(each.mean @ each.weigh(each.mean) for each in counts.predictions(phi)))
        values, vectors = np.linalg.eigh(information * np.outer(counts.prior_width, counts.prior_width) / whole)
        axes = np.eye(len(self.scales))
        axes[: len(phi), : len(phi)] = (vectors / np.sqrt(np.maximum(values, 1))).T
        return DIFFERENCE * axes

    def _free_directions(self) -> np.ndarray:
        """As rows."""
        level = self.model.spectrum.level
        return level[None] if level is not None and level.any() else np.zeros((0, self.model.spectrum.size))

    def _hold(self, streams: Streams, target: float) -> None:
        """Draw what the move holds fixed."""
        self._binned, self._rest = self._fluctuation(streams, target)

    def _fluctuation(self, streams: Streams, target: float) -> tuple[np.ndarray | float, np.ndarray | float]:
        """The view of y = s* − S AᵀC⁻¹d*: its part in the bins, and the rest."""
        model, signal = self.model, self.model.signal
        if self._linear:
            return 0.0, 0.0
        wiener = model.wiener(self.state.theta, self.state.phi, self.state.tilt)
        white, mock = wiener.mock(streams)
        wiener.constrain(white, wiener.modes(wiener.solve(mock, target)), -1.0)
        modes = wiener.coloured(white)
        whole = wiener.view(modes).astype(float)
        if signal.n_modes[-1] == 0:
            return whole, 0.0
        signal.shells.clear(modes)
        rest = wiener.view(modes)
        return whole - rest, rest


def conditional_mean(wiener: Wiener, solution: np.ndarray, channels: list[np.ndarray] | None = None) -> np.ndarray:
    """The view of the field's mean given the data, S Aᵀx, whose noiseless data are d − x. `channels` are x's.

    A `Stacked` operator never uses d here, so it may be given any vector as x.
    """
    forward = wiener.forward
    if (view := forward.unobserve(forward.d - solution)) is not None:
        return view
    modes = forward.combine(channels or forward.to_channels(solution), wiener.gains)
    return wiener.view(wiener.mesh.backend.multiply(modes, wiener.variance))
