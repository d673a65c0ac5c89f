"""Warm-up: a search for the mode, and then updates of the tuning, as the schedule says. After it, nothing changes.

Chains that share their warm-up pool their running means at each update, and all take the one tuning that comes of it.
Many chains see in a few steps what one sees in a hundred. A chain on its own makes the same updates from its own means.
"""

from dataclasses import replace

import numpy as np

from ares_hpc.config.sampling import SamplerSettings
from ares_hpc.mesh.random import Streams
from ares_hpc.sampling.adaptation import choose_kicks, pooled
from ares_hpc.sampling.approach import approach_spectrum
from ares_hpc.sampling.curvature import Deal, gain_information, in_turn
from ares_hpc.sampling.inheritance import Inheritance
from ares_hpc.sampling.moves import FieldDraw, Moves
from ares_hpc.sampling.schedule import ROUNDS, build_schedule
from ares_hpc.sampling.search import approach_nuisance, tune_preconditioner
from ares_hpc.sampling.state import Arrays, NuisanceTuning, State, Tally, Tuning
from ares_hpc.sampling.tuning import fit_spectrum

# The searches solve this many times less accurately than the moves.
SLACK = 10.0
# Fewer draws than this neither give a new centre nor decide on the kicks.
LEAST_DRAWS = 8


class Warmup:
    """`earlier` is as for `Sampler`."""

    def __init__(self, moves: Moves, settings: SamplerSettings, earlier: Arrays | None = None) -> None:
        self.model, self.moves, self.rough = moves.model, moves, Moves(moves.model, settings, SLACK)
        self.shared, self.collapsed = settings.shared, settings.method == "collapsed"
        self.nuisance = len(self.model.counts.start) > 0
        self.inheritance = Inheritance(self.model, earlier or {}, self.collapsed)
        # Parameters that change C pull against the spectrum, and need more rounds. An earlier run gives a close start.
        self._coupled = self.nuisance and not self.model.counts.fixed_gain
        rounds = ROUNDS * (2 if self._coupled else 1) // (2 if earlier else 1)
        as_in_the_paper = not (self.collapsed or self.nuisance or self.shared)
        self.schedule = build_schedule(settings.warmup, 0 if as_in_the_paper else rounds)

    def start(self, theta: np.ndarray, chain: int) -> State:
        theta, phi = self.inheritance.start(theta), self.model.counts.start
        return State(chain, 0, theta, phi, self._empty_tally(), self.inheritance.tilt)

    def search(self, state: State, streams: Streams, rounds: range) -> tuple[State, FieldDraw]:
        """Some rounds of the search, and a field drawn at the state before them."""
        draws = []
        for number in rounds:
            state, draw = self._round(state, streams.within(f"round {number}"), number)
            draws.append(draw)
        return state, draws[0]

    def prepare(self, state: State, streams: Streams) -> State:
        """Whatever is due before a step that is not part of the search."""
        schedule, streams = self.schedule, streams.within("warm-up")
        update = schedule.updates.get(state.step)
        if not self.shared and (update == "first fit" or (update and state.tally.count >= LEAST_DRAWS)):
            state = self.adopt(state, self.update([state], streams))
        if self._lacks_tuning(state):  # The warm-up is too short for an update, or began under another schedule.
            state, _ = self.search(state, streams, range(schedule.rounds))
            return self.moves.solved(self.adopt(state, self._first_fit(state, streams, in_turn)))
        return self.moves.solved(state) if update == "first fit" and schedule.rounds else state

    def update(self, states: list[State], streams: Streams, deal: Deal = in_turn) -> Tuning:
        """One tuning from the states of chains at a step of the schedule's `updates`."""
        state, inherited = pooled(states), self.inheritance.tuning
        update = self.schedule.updates[state.step]
        if update == "first fit" or self._lacks_tuning(state):
            return inherited or self._first_fit(state, streams, deal)
        if state.tally.count < LEAST_DRAWS:
            return state.tuning
        state = choose_kicks(state)
        good = inherited and state.spectrum_tuning and not state.spectrum_tuning.kicks
        return state.tuning if update == "freeze" or good else self._fit(self._centre(state), streams, deal)

    def adopt(self, state: State, tuning: Tuning) -> State:
        return replace(state.tuned(tuning), tally=self._empty_tally())

    def counted(self, state: State) -> State:
        """The state, with its parameters added to its running means."""
        tally = state.tally
        amplitude, phi = tally.amplitude + self.model.spectrum.summand(state.theta), tally.phi + state.phi
        return replace(state, tally=replace(tally, count=tally.count + 1, amplitude=amplitude, phi=phi))

    def _lacks_tuning(self, state: State) -> bool:
        return (self.collapsed and not state.spectrum_tuning) or (self.nuisance and not state.nuisance_tuning)

    def _empty_tally(self) -> Tally:
        return Tally(0, np.zeros(self.model.spectrum.size), np.zeros_like(self.model.counts.start), 0.0)

    def _round(self, state: State, streams: Streams, number: int) -> tuple[State, FieldDraw]:
        state = self.rough.solved(state)
        collapse, draw = self.rough.collapse(state, streams, keep=False)
        measured = gain_information(self.rough.wiener(state), collapse.solution)
        theta = approach_spectrum(self.model, state.theta, collapse.data_power, collapse.auxiliary_power, measured)
        state = replace(state, theta=theta)
        if self._coupled and number == self.schedule.rounds // 2:
            state = self._fit_nuisance(state, streams.within("fit"), in_turn)
        if self.nuisance:
            state = approach_nuisance(self.rough, state, streams)
        return self.counted(state) if number in self.schedule.averaged else state, draw

    def _centre(self, state: State) -> State:
        """The state at its running means, if it has any and no theory has a hole there."""
        tally, spectrum = state.tally, self.model.spectrum
        if not tally.count:
            return state
        theta = spectrum.centre(tally.amplitude / tally.count)
        defined = self.model.mesh.team.broadcast(np.isfinite(spectrum.profile(theta)).all())
        return replace(state, theta=theta if defined else state.theta, phi=tally.phi / tally.count)

    def _first_fit(self, state: State, streams: Streams, deal: Deal) -> Tuning:
        centre = self._centre(state)
        (tilt,) = deal(lambda state: tune_preconditioner(self.rough, state, streams).tilt, [centre])
        return self._fit(replace(centre, tilt=tilt), streams.within("fit"), deal)

    def _fit(self, centre: State, streams: Streams, deal: Deal) -> Tuning:
        """Fit the surrogate and the mass matrices."""
        if self.nuisance:
            centre = self._fit_nuisance(centre, streams, deal)
        if self.collapsed:
            centre = replace(centre, spectrum_tuning=fit_spectrum(self.moves, centre, deal))
        return centre.tuning

    def _fit_nuisance(self, state: State, streams: Streams, deal: Deal) -> State:
        step_size = 0.7 if state.nuisance_tuning is None else state.nuisance_tuning.step_size
        mass = self.moves.nuisance_move(state, streams).curvature(deal)
        return replace(state, nuisance_tuning=NuisanceTuning(mass, step_size))
