"""The schedule of warm-up: what is searched for, fitted and adapted at which step. After it, nothing changes."""

import math
from dataclasses import replace

import numpy as np

from ares_hpc.config.sampling import SamplerSettings
from ares_hpc.mesh.random import Streams
from ares_hpc.sampling.approach import approach_spectrum
from ares_hpc.sampling.curvature import Deal, gain_information, in_turn
from ares_hpc.sampling.hamiltonian import Path, Point
from ares_hpc.sampling.moves import FieldDraw, Moves
from ares_hpc.sampling.search import approach_nuisance, tune_preconditioner
from ares_hpc.sampling.spectrum_move import SpectrumMove
from ares_hpc.sampling.state import NuisanceTuning, State, Tally
from ares_hpc.sampling.tuning import fit_spectrum

# Rounds of the search for the mode. The last few are averaged into the first centre of the surrogate.
ROUNDS, ROUNDS_WITH_NUISANCE, ROUNDS_AVERAGED = 8, 16, 4
# The searches solve this many times less accurately than the moves.
SLACK = 10.0
# The shares of warm-up after which all is fitted again, each time at the mean of the draws since the last fit.
REFITS = (0.3, 0.6)
MIN_DRAWS_TO_REFIT = 8
# Gibbs tunes its preconditioner once it has burnt in.
GIBBS_TUNING_STEP = 40
TARGET_ACCEPTANCE = 0.8
# Paths go without kicks if the surrogate's error alone would let this many pass. That saves a solve, but the rejections
# fall in runs, where the surrogate is worst, so they cost more than their share.
UNKICKED_ACCEPTANCE = 0.85
SEGMENTS, SUBSTEP, STEP_SIZE = (1.01, 32.0), (0.004, 0.2), (0.01, 1.2)
SUBSTEP_ERROR = 0.15
UNSTEERED_SEGMENTS = 16.0


class Warmup:
    """The warm-up of a chain on its own."""

    def __init__(self, moves: Moves, settings: SamplerSettings) -> None:
        self.moves = moves
        self.rough = Moves(moves.model, settings, SLACK)
        self.steps = settings.warmup
        self.collapsed = settings.method == "collapsed"
        self.nuisance = len(moves.model.counts.start) > 0
        self.rounds = ROUNDS if self.collapsed or self.nuisance else 0
        if self.nuisance and not moves.model.counts.fixed_gain:
            self.rounds = ROUNDS_WITH_NUISANCE
        # Each of these first steps is one round of the search. A short warm-up does the other rounds in one go.
        self.search_steps = min(self.rounds, self.steps // 3)
        self.meetings: tuple[int, ...] = ()

    def start(self, theta: np.ndarray, chain: int) -> State:
        model = self.moves.model
        return State(chain, 0, theta, model.counts.start, self.empty_tally(), model.preconditioners.first_tilt)

    def adapts(self, state: State) -> bool:
        return state.step < self.steps

    def empty_tally(self) -> Tally:
        model = self.moves.model
        return Tally(0, np.zeros(model.spectrum.size), np.zeros_like(model.counts.start), 0.0)

    def search(self, state: State, streams: Streams, number: int) -> tuple[State, FieldDraw]:
        """One round of the search, and a field drawn at the state before it."""
        state, draw = self._approach(state, streams, fit_nuisance=number == self.rounds // 2)
        if number == 1:
            state = tune_preconditioner(self.rough, state, streams.within("tune"))
        return self._count(state) if number >= self.rounds - ROUNDS_AVERAGED else state, draw

    def prepare(self, state: State, streams: Streams) -> State:
        """Whatever is due before a step that is not a round of the search."""
        if state.step == self.search_steps and self.rounds:
            for number in range(self.search_steps, self.rounds):
                state, _ = self.search(state, streams.within(f"round {number}"), number)
            return self._fit(self.moves.solved(state), streams.within("fit"))
        if state.step >= self.steps:
            return state
        if not self.rounds:
            due = state.step == min(GIBBS_TUNING_STEP, self.steps - 1)
            return tune_preconditioner(self.rough, state, streams.within("tune")) if due else state
        due = any(state.step == round(share * self.steps) for share in REFITS)
        return self._fit(state, streams.within("fit")) if due and state.tally.count >= MIN_DRAWS_TO_REFIT else state

    def learn_nuisance(self, state: State, path: Path) -> State:
        assert state.nuisance_tuning is not None
        size = state.nuisance_tuning.step_size * math.exp(self._gain(state) * (path.acceptance - TARGET_ACCEPTANCE))
        return replace(
            state, nuisance_tuning=replace(state.nuisance_tuning, step_size=float(np.clip(size, *STEP_SIZE)))
        )

    def learn_spectrum(self, state: State, move: SpectrumMove, start: Point, path: Path) -> State:
        """Shorten the substeps if they lose energy, and otherwise let the acceptance set the number of solves.

        A path that met a wall, or a surrogate that misleads, says nothing about either, and changes the kind of move.
        """
        tuning, gain = move.tuning, self._gain(state)
        blocked, failed, misleads = move.team.broadcast((path.blocked, move.failed, move.misleads(start)))
        if blocked:
            walled = failed if tuning.walled is None else failed | tuning.walled
            return replace(state, spectrum_tuning=replace(tuning, walled=walled))
        if misleads:
            return replace(state, spectrum_tuning=replace(tuning, steered=False, segments=UNSTEERED_SEGMENTS))
        coarse = move.substep_error > SUBSTEP_ERROR
        substep = tuning.substep * math.exp(gain * (0.1 - coarse))
        segments = tuning.segments
        if move.substep_error < 1:
            segments *= math.exp(gain * (TARGET_ACCEPTANCE - path.acceptance))
        unkicked = 0.0 if path.end is None else _acceptance(move.unmodelled(path.end) - move.unmodelled(start))
        tally = replace(state.tally, unkicked_acceptance=state.tally.unkicked_acceptance + unkicked)
        segments, substep = float(np.clip(segments, *SEGMENTS)), float(np.clip(substep, *SUBSTEP))
        return replace(state, tally=tally, spectrum_tuning=replace(tuning, segments=segments, substep=substep))

    def finish_step(self, state: State) -> State:
        if not (self.adapts(state) and self.rounds):
            return state
        state = self._count(state)
        return self._choose_kicks(state) if state.step == self.steps - 1 else state

    def _approach(self, state: State, streams: Streams, fit_nuisance: bool) -> tuple[State, FieldDraw]:
        model, state = self.moves.model, self.rough.solved(state)
        collapse, draw = self.rough.collapse(state, streams, keep=False)
        measured = gain_information(self.rough.wiener(state), collapse.solution)
        theta = approach_spectrum(model, state.theta, collapse.data_power, collapse.auxiliary_power, measured)
        state = replace(state, theta=theta)
        if self.nuisance:
            if fit_nuisance:
                state = self._fit_nuisance(state, streams.within("fit"))
            state = approach_nuisance(self.rough, state, streams)
        return state, draw

    def _choose_kicks(self, state: State) -> State:
        if state.spectrum_tuning is None or state.tally.count < MIN_DRAWS_TO_REFIT:
            return state
        kicks = not state.tally.unkicked_acceptance / state.tally.count > UNKICKED_ACCEPTANCE
        return replace(state, spectrum_tuning=replace(state.spectrum_tuning, kicks=kicks))

    def _gain(self, state: State) -> float:
        return 1 / math.sqrt(state.tally.count + 3)

    def _count(self, state: State) -> State:
        tally = state.tally
        amplitude, phi = tally.amplitude + self.moves.model.spectrum.summand(state.theta), tally.phi + state.phi
        return replace(state, tally=replace(tally, count=tally.count + 1, amplitude=amplitude, phi=phi))

    def _centre(self, state: State) -> State:
        """The state at its tally's mean, unless a theory has a hole there."""
        tally, spectrum = state.tally, self.moves.model.spectrum
        theta = spectrum.centre(tally.amplitude / tally.count)
        defined = self.moves.model.mesh.team.broadcast(np.isfinite(spectrum.profile(theta)).all())
        return replace(state, theta=theta if defined else state.theta, phi=tally.phi / tally.count)

    def _fit(self, state: State, streams: Streams, deal: Deal = in_turn) -> State:
        """Fit the surrogate and the mass matrices at the centre."""
        centre = self._centre(state)
        if self.nuisance:
            centre = self._fit_nuisance(centre, streams, deal)
            state = replace(state, nuisance_tuning=centre.nuisance_tuning)
        if self.collapsed:
            state = replace(state, spectrum_tuning=fit_spectrum(self.moves, centre, deal))
        return replace(state, tally=self.empty_tally())

    def _fit_nuisance(self, state: State, streams: Streams, deal: Deal = in_turn) -> State:
        step_size = 0.7 if state.nuisance_tuning is None else state.nuisance_tuning.step_size
        mass = self.moves.nuisance_move(state, streams).curvature(deal)
        return replace(state, nuisance_tuning=NuisanceTuning(mass, step_size))


def _acceptance(energy_error: float) -> float:
    """The mean acceptance of a path and its reverse, weighted by how often each is proposed."""
    return 2 / (1 + math.exp(min(abs(energy_error), 50.0)))
