"""The collapsed move: Hamiltonian Monte Carlo on the spectrum's θ, with the field integrated out.

Given the auxiliary vector z ~ N(0, C⁻¹), the potential is U(θ) = D + ½ zᵀCz − ln prior(θ), where D = ½ dᵀC⁻¹d.
zᵀCz is linear in the coefficients of C's terms, so only D needs solves. Between solves a path follows U with the
surrogate in D's place, in many small substeps; at each solve the difference between the two kicks it.
"""

import math
from dataclasses import replace

import numpy as np

from ares_hpc.model import terms
from ares_hpc.model.block import Place
from ares_hpc.model.free_bins import FreeBins
from ares_hpc.sampling.density import DensitySurrogate
from ares_hpc.sampling.guesses import Guesses
from ares_hpc.sampling.hamiltonian import DIVERGENCE, HeldMass, Path, Point, diagonal, times, travel
from ares_hpc.sampling.model import Model
from ares_hpc.sampling.pace import DURATION
from ares_hpc.sampling.slices import sweep
from ares_hpc.sampling.state import SpectrumTuning, State
from ares_hpc.sampling.surrogate import Surrogate
from ares_hpc.sampling.wiener import Power, Unconverged, Wiener

# A bin may have a plateau if its θ has less curvature than this. A jump redraws at most so many of them.
PLATEAU_CURVATURE, JUMP_BINS, JUMP_CANDIDATES = 60.0, 32, 64


class SpectrumMove:
    """One move from `state`. `auxiliary` is the power of z there, and `offset` shifts the surrogate and the charts.

    A `surrogate` replaces the tuning's, and is not shifted. For warm-up, `substep_error` is the largest error in a
    flow's energy, and `failed` marks the entries of θ whose block had no profile somewhere.
    Solves start from the `guesses`, if there are any, and `latest` is the operator of the last one.
    """

    guesses: Guesses | None = None
    latest: Wiener | None = None

    def __init__(
        self,
        model: Model,
        state: State,
        auxiliary: Power,
        offset: float,
        target: float,
        surrogate: Surrogate | None = None,
    ) -> None:
        assert state.spectrum_tuning is not None
        self.model, self.spectrum, self.team, self.state = model, model.spectrum, model.mesh.team, state
        self.tuning: SpectrumTuning = state.spectrum_tuning
        self.surrogate = surrogate or self.tuning.surrogate
        self.auxiliary, self.target = auxiliary.terms / 2, target
        self.charts = [block.chart(self.tuning.chart, offset) for block in self.spectrum.blocks]
        self._shear = self.tuning.chart.get("shear")
        self.substep_error, self.failed = 0.0, np.zeros(self.spectrum.size, bool)
        self.mass, self._walled = self.tuning.mass, self.tuning.walled
        if self._walled is not None:
            self._walled = np.pad(self._walled, (0, len(self.mass.matrix) - self.spectrum.size))
            self.mass = HeldMass(self.mass.matrix, ~self._walled)
        self._base = self.spectrum.profile(state.theta)[0]
        self._offset = (0.0 if surrogate else offset) * (np.arange(self.spectrum.shape[0]) == 0)[:, None]
        self._density = model.density if state.carries_phi else None
        self._centre, self._of_phi = self.surrogate.centre.reshape(self.spectrum.shape), self.tuning.density
        if self._density and not self._of_phi:
            mass = diagonal(self.tuning.mass.matrix)[-1]
            self._of_phi = DensitySurrogate.of_format_2(self.tuning.phi[0], mass, self.spectrum.shape)

    def position(self, theta: np.ndarray, phi: np.ndarray) -> np.ndarray:
        spans = zip(self.charts, self.spectrum.spans, strict=True)
        theta = theta if self._shear is None else theta - self._shear @ theta
        return np.concatenate([*(chart.position(theta[span]) for chart, span in spans), phi if self._density else []])

    def phi(self, position: np.ndarray) -> np.ndarray:
        return position[self.spectrum.size :] if self._density else self.state.phi

    def theta(self, position: np.ndarray) -> np.ndarray:
        return self._places(position)[1]

    def point(self, position: np.ndarray, misfit: float, power: Power, solution: np.ndarray) -> Point:
        """The point at a position, given D, x and the power of x there."""
        places, theta = self._places(position)
        profile = self.spectrum.profile(theta)
        exact = terms.pull_back(profile, profile[0], -power.terms / 2)
        by_profile, by_phi = self._modelled_gradient(position, profile)
        unmodelled = self.spectrum.pull_back(theta, exact - by_profile)
        potential, gradient = misfit + self._known(places, theta, profile), self._in_chart(places, unmodelled)
        if self._density:
            phi = self.phi(position)
            potential += self._density.prior(phi)
            gradient = np.append(gradient, self._density.gradient(phi, solution) - by_phi)
        if not self.tuning.steered:
            gradient += self._cheap_gradient(position)
        return Point(position, potential, gradient, solution)

    def advance(self, start: Point, generator: np.random.Generator) -> tuple[Point, Path]:
        """Where the whole move ends, and its path, or its slices if those move everything."""
        proposals = [] if self._walled is not None and self._walled.all() else [self.propose]
        proposals += [] if self._walled is None else [self.slide]
        paths = []
        for propose in proposals:
            paths.append(propose(start, generator))
            start = paths[-1].settle(start, generator, self.team)
        return self.jump(start, generator), paths[0]

    def propose(self, start: Point, generator: np.random.Generator) -> Path:
        momentum, jitter = self.mass.momentum(generator), self.tuning.jitter
        path = self.travel(start, momentum, generator.uniform(DURATION - jitter, DURATION + jitter))
        return replace(path, blocked=bool(self.failed.any()))

    def travel(self, start: Point, momentum: np.ndarray, duration: float) -> Path:
        flow = self._flow if self.tuning.steered else self._drift
        segments = math.ceil(self.tuning.segments) if self.tuning.kicks or not self.tuning.steered else 0
        return travel(self.team, start, momentum, self.mass, self._evaluate, flow, duration, segments)

    def slide(self, start: Point, generator: np.random.Generator) -> Path:
        """Slices in the cheap potential. They are reversible, so a test on the surrogate's error makes them exact."""
        assert self._walled is not None
        with np.errstate(all="ignore"):
            position = self.team.broadcast(
                sweep(self._cheap, start.position, self.mass.matrix, self._walled, generator)
            )
        still = np.zeros_like(position)
        try:
            if self.team.broadcast(self.spectrum.allows(self.theta(position))):
                end = self._evaluate(position, start.solution)
                return Path(end, still, self.unmodelled(end) - self.unmodelled(start))
        except Unconverged:
            pass
        return Path(None, still, DIVERGENCE)

    def misleads(self, point: Point) -> bool:
        """Whether the surrogate errs by far more than the whole force that it stands for."""
        whole = point.gradient + self._cheap_gradient(point.position)
        return self.tuning.steered and self.mass.energy(point.gradient) > self.mass.energy(whole) + DIVERGENCE

    def jump(self, start: Point, generator: np.random.Generator) -> Point:
        """Under a bounded power-law prior, let weak bins jump between their peak and the plateau at low power.

        No one mass suits both, so paths cross over slowly. Here each bin in a random order picks among its present
        value and candidates spread over its whole range, by their cheap potential. That sweep is reversible, so one
        solve and a test on what the surrogate misses make it exact.
        """
        for block, span in zip(self.spectrum.blocks, self.spectrum.spans, strict=True):
            if isinstance(block, FreeBins) and block.bounded:
                start = self._jump(block, span, start, generator)
        return start

    def unmodelled(self, point: Point) -> float:
        """D less its surrogate."""
        return point.potential - self._cheap(point.position)

    def _jump(self, bins: FreeBins, span: slice, start: Point, generator: np.random.Generator) -> Point:
        surrogate, theta = self.surrogate, self.theta(start.position)
        weak = self.team.broadcast(np.flatnonzero(surrogate.own_curvature[bins.shells] < PLATEAU_CURVATURE))
        if not weak.size:
            return start
        for number in generator.permutation(weak)[:JUMP_BINS]:
            shell, profile = bins.shells.start + number, self.spectrum.profile(theta)
            values = generator.uniform(bins.low[number], bins.high[number], JUMP_CANDIDATES)
            values[0] = theta[span][number]
            change, shifted = values - values[0], profile - self._offset
            potential = surrogate.along(shifted, shell, shifted[0, shell] + change)
            potential += self.auxiliary[:, shell] @ terms.coefficients(profile, self._base)[:, shell] * np.exp(change)
            potential += bins.slope[number] * values
            theta[span][number] = values[np.argmin(potential - generator.gumbel(size=JUMP_CANDIDATES))]
        try:
            end = self._evaluate(self.team.broadcast(self.position(theta, self.phi(start.position))), start.solution)
        except Unconverged:
            return start
        # The sweep did not know how the bins bear on φ.
        before, after = (
            self.unmodelled(each) + self._phi_potential(each.position, self._profile(self.theta(each.position)))
            for each in (start, end)
        )
        return end if self.team.broadcast(generator.exponential() > after - before) else start

    def _evaluate(self, position: np.ndarray, guess: np.ndarray) -> Point:
        self.latest = None
        wiener = self.model.wiener(self.theta(position), self.phi(position), self.state.tilt)
        solution = wiener.solve(wiener.forward.d, self.target, self.guesses(wiener) if self.guesses else guess)
        power, self.latest = wiener.keep(solution), wiener
        return self.point(position, wiener.misfit(solution, power), power, solution)

    def _flow(self, position: np.ndarray, momentum: np.ndarray, time: float) -> tuple[np.ndarray, np.ndarray] | None:
        """Leapfrog in the cheap potential. A flow that breaks down is dropped before it can cost a solve."""
        mass, count = self.mass, math.ceil(time / self.tuning.substep)
        step = time / count
        with np.errstate(all="ignore"):
            before = self._cheap(position) + mass.energy(momentum)
            position = position + step / 2 * mass.velocity(momentum)
            for left in reversed(range(count)):
                momentum = momentum - step * self._cheap_gradient(position)
                position = position + (step if left else step / 2) * mass.velocity(momentum)
            error = abs(self._cheap(position) + mass.energy(momentum) - before)
        self.substep_error = max(self.substep_error, error if error < DIVERGENCE else DIVERGENCE)
        allowed = error < DIVERGENCE and self.spectrum.allows(self.theta(position))
        return (position, momentum) if allowed else None

    def _drift(self, position: np.ndarray, momentum: np.ndarray, time: float) -> tuple[np.ndarray, np.ndarray] | None:
        position = position + time * self.mass.velocity(momentum)
        with np.errstate(all="ignore"):
            allowed = math.isfinite(self._cheap(position)) and self.spectrum.allows(self.theta(position))
        return (position, momentum) if allowed else None

    def _profile(self, theta: np.ndarray) -> np.ndarray:
        """The profile. Blocks that have none at a finite θ are noted."""
        profile = self.spectrum.profile(theta)
        if math.isnan(profile.sum()) and np.isfinite(theta).all():
            for block, span in zip(self.spectrum.blocks, self.spectrum.spans, strict=True):
                block.add_profile(theta[span], own := np.zeros_like(profile))
                self.failed[span] |= np.isnan(own).any()
        return profile

    def _places(self, position: np.ndarray) -> tuple[list[Place], np.ndarray]:
        """Each block's place in its chart, and θ."""
        places = [chart.place(position[span]) for chart, span in zip(self.charts, self.spectrum.spans, strict=True)]
        theta = np.concatenate([place.theta for place in places])
        return places, theta if self._shear is None else theta + self._shear @ theta

    def _in_chart(self, places: list[Place], gradient: np.ndarray, volume: float = 0.0) -> np.ndarray:
        """A gradient by θ as one by the position, plus `volume` times that of ln |dθ/dy|."""
        spans = zip(places, self.spectrum.spans, strict=True)
        gradient = gradient if self._shear is None else gradient + gradient @ self._shear
        return np.concatenate([times(p.tangent.T, gradient[span]) + volume * p.volume_gradient for p, span in spans])

    def _known(self, places: list[Place], theta: np.ndarray, profile: np.ndarray) -> float:
        """The auxiliary term, and the prior as a density in the position."""
        auxiliary = np.vdot(self.auxiliary, terms.coefficients(profile, self._base))
        return float(auxiliary + self.spectrum.potential(theta) - sum(place.log_volume for place in places))

    def _cheap(self, position: np.ndarray) -> float:
        places, theta = self._places(position)
        profile = self._profile(theta)
        of_phi = self._phi_potential(position, profile)
        return self.surrogate.value(profile - self._offset) + self._known(places, theta, profile) + of_phi

    def _cheap_gradient(self, position: np.ndarray) -> np.ndarray:
        places, theta = self._places(position)
        profile = self._profile(theta)
        force, by_phi = self._modelled_gradient(position, profile)
        force += terms.pull_back(profile, self._base, self.auxiliary)
        gradient = self._in_chart(places, self.spectrum.pull_back(theta, force) + self.spectrum.gradient(theta), -1.0)
        return np.concatenate([gradient, by_phi])

    def _phi_potential(self, position: np.ndarray, profile: np.ndarray) -> float:
        return self._of_phi.value(profile - self._centre, position[-1]) if self._of_phi else 0.0

    def _modelled_gradient(self, position: np.ndarray, profile: np.ndarray) -> tuple[np.ndarray, list[float]]:
        """That of the surrogates by the profile, and by a φ that moves on this path."""
        force = self.surrogate.gradient(profile - self._offset)
        if not self._of_phi:
            return force, []
        by_profile, by_phi = self._of_phi.gradient(profile - self._centre, position[-1])
        return force + by_profile, [by_phi]
