"""One warm-up for all chains. They search and adapt apart, and meet three times to pool what they have learnt.

At the first two meetings everything is fitted once, at the mean of all chains, with the solves dealt out. The last
fixes the paths' steps. Many chains see in a few steps what one sees in a hundred, so this warm-up is short.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from ares_hpc.config.sampling import SamplerSettings
from ares_hpc.mesh.random import Streams
from ares_hpc.model.block import inside
from ares_hpc.sampling.curvature import Deal
from ares_hpc.sampling.moves import FieldDraw, Moves
from ares_hpc.sampling.search import tune_preconditioner
from ares_hpc.sampling.state import Arrays, State, Tally, Tuning, unflatten
from ares_hpc.sampling.warmup import MIN_DRAWS_TO_REFIT, ROUNDS, ROUNDS_AVERAGED, Warmup

FIRST_SEGMENTS = 2.0


class SharedWarmup(Warmup):
    """The search has only the rounds that fit into a third of the warm-up. `earlier` is as for `Sampler`."""

    def __init__(self, moves: Moves, settings: SamplerSettings, earlier: Arrays | None) -> None:
        super().__init__(moves, settings)
        self._earlier = earlier or {}
        self._inherited = self._inherit()
        self._rounds_a_step = max(self.rounds // ROUNDS, 1)
        self.search_steps = min(ROUNDS, self.steps // 3)
        if self.search_steps:
            self.meetings = tuple(sorted({self.search_steps, (self.search_steps + self.steps) // 2, self.steps - 1}))

    def start(self, theta: np.ndarray, chain: int) -> State:
        """An earlier run's spectrum stands in for the reference."""
        state, earlier, spectrum = super().start(theta, chain), self._earlier, self.moves.model.spectrum
        if earlier and spectrum.free:
            power = np.interp(np.log(spectrum.bins.k), np.log(earlier["k"]), np.log(earlier["power"]), np.nan, np.nan)
            shift = np.nan_to_num(power - np.log(spectrum.bins.reference))
            state = replace(state, theta=inside(theta + shift, spectrum.low, spectrum.high))
        elif self._inherited:
            state = replace(state, theta=np.clip(earlier["theta"], spectrum.low, spectrum.high))
        return replace(state, tilt=earlier.get("tilt", state.tilt))

    def adapts(self, state: State) -> bool:
        return bool(self.meetings) and state.step < self.meetings[-1]

    def search(self, state: State, streams: Streams, number: int) -> tuple[State, FieldDraw]:
        for own in range(self._rounds_a_step):
            due = number == self.search_steps // 2 and own == 0 and not self.moves.model.counts.fixed_gain
            state, draw = self._approach(state, streams.within(f"round {own}"), fit_nuisance=due)
        settled = number >= max(self.search_steps - ROUNDS_AVERAGED, self.search_steps // 2)
        return self._count(state) if settled else state, draw

    def prepare(self, state: State, streams: Streams) -> State:
        """A warm-up that is too short for a meeting leaves each chain to fit at its start."""
        if state.step != self.search_steps:
            return state
        state = self.moves.solved(state)
        return state if self.meetings else self._fit(self._count(state), streams.within("fit"))

    def finish_step(self, state: State) -> State:
        return self._count(state) if self.adapts(state) else state

    def confer(self, states: list[State], streams: Streams, deal: Deal) -> Tuning:
        tallies = [vars(state.tally).values() for state in states]
        pooled = replace(states[0], tally=Tally(*map(sum, zip(*tallies, strict=True))))  # type: ignore[arg-type]
        if pooled.step == self.meetings[0]:
            return self._inherited or self._first_fit(pooled, streams, deal)
        pooled = self._choose_kicks(pooled.tuned(_mean_steps([state.tuning for state in states])))
        good = self._inherited and pooled.spectrum_tuning and not pooled.spectrum_tuning.kicks
        if pooled.step == self.meetings[-1] or pooled.tally.count < MIN_DRAWS_TO_REFIT or good:
            return pooled.tuning
        return self._fit(pooled, streams, deal).tuning

    def _first_fit(self, pooled: State, streams: Streams, deal: Deal) -> Tuning:
        (tilt,) = deal(lambda state: tune_preconditioner(self.rough, state, streams).tilt, [self._centre(pooled)])
        tuning = self._fit(replace(pooled, tilt=tilt), streams.within("fit"), deal).tuning
        paths = tuning.spectrum_tuning
        return replace(tuning, spectrum_tuning=paths and replace(paths, segments=FIRST_SEGMENTS))

    def _inherit(self) -> Tuning | None:
        """The earlier run's whole tuning, if it had this model's bins and parameters."""
        earlier, model = self._earlier, self.moves.model
        shapes = [earlier[name].shape for name in ("k", "theta", "phi") if name in earlier]
        if shapes != [model.bins.k.shape, (model.spectrum.size,), model.counts.start.shape]:
            return None
        tuning = unflatten(Tuning, dict(earlier))
        if (tuning.spectrum_tuning is None) == self.collapsed or not np.allclose(earlier["k"], model.bins.k):
            return None
        if paths := tuning.spectrum_tuning:
            try:
                for block in model.spectrum.blocks:
                    block.chart(paths.chart, 0.0)
            except KeyError:
                return None
            rider = len(paths.mass.matrix) > model.spectrum.size
            if paths.surrogate.centre.size != np.prod(model.spectrum.shape) or (rider and not model.density):
                return None
        return tuning


def _mean_steps(tunings: list[Tuning]) -> Tuning:
    """The tuning that all chains have, with the geometric mean of the steps that each has adapted.

    A wall that one chain has met holds for all, and so does a surrogate that has misled one.
    """

    def pooled(records: list[Any], *names: str) -> Any:
        if records[0] is None:
            return None
        means = {name: float(np.exp(np.mean([np.log(getattr(each, name)) for each in records]))) for name in names}
        return replace(records[0], **means)

    paths = [tuning.spectrum_tuning for tuning in tunings if tuning.spectrum_tuning]
    walls = [each.walled for each in paths if each.walled is not None]
    spectrum = pooled([each for each in paths if not each.steered] or paths or [None], "segments", "substep")
    return Tuning(
        tunings[0].tilt,
        replace(spectrum, walled=np.any(walls, axis=0)) if walls else spectrum,
        pooled([tuning.nuisance_tuning for tuning in tunings], "step_size"),
    )
