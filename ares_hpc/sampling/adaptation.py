"""How warm-up adapts the paths' step sizes to what each path shows, and pools those of several chains."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ares_hpc.sampling.hamiltonian import Path, Point
from ares_hpc.sampling.spectrum_move import SpectrumMove
from ares_hpc.sampling.state import State, Tally, Tuning

TARGET_ACCEPTANCE = 0.8
# Paths go without kicks if the surrogate's error alone would let this many pass. That saves a solve, but the rejections
# fall in runs, where the surrogate is worst, so they cost more than their share.
UNKICKED_ACCEPTANCE = 0.85
SEGMENTS, SUBSTEP, STEP_SIZE = (1.01, 32.0), (0.004, 0.2), (0.01, 1.2)
SUBSTEP_ERROR = 0.15
UNSTEERED_SEGMENTS = 16.0


def adapt_nuisance(state: State, path: Path) -> State:
    assert state.nuisance_tuning is not None
    size = state.nuisance_tuning.step_size * math.exp(_rate(state) * (path.acceptance - TARGET_ACCEPTANCE))
    return replace(state, nuisance_tuning=replace(state.nuisance_tuning, step_size=float(np.clip(size, *STEP_SIZE))))


def adapt_spectrum(state: State, move: SpectrumMove, start: Point, path: Path) -> State:
    """Shorten the substeps if they lose energy, and otherwise let the acceptance set the number of solves.

    A path that met a wall, or a surrogate that misleads, says nothing about either, and changes the kind of move.
    """
    tuning, rate = move.tuning, _rate(state)
    blocked, failed, misleads = move.team.broadcast((path.blocked, move.failed, move.misleads(start)))
    if blocked:
        walled = failed if tuning.walled is None else failed | tuning.walled
        return replace(state, spectrum_tuning=replace(tuning, walled=walled))
    if misleads:
        return replace(state, spectrum_tuning=replace(tuning, steered=False, segments=UNSTEERED_SEGMENTS))
    coarse = move.substep_error > SUBSTEP_ERROR
    substep = tuning.substep * math.exp(rate * (0.1 - coarse))
    segments = tuning.segments
    if move.substep_error < 1:
        segments *= math.exp(rate * (TARGET_ACCEPTANCE - path.acceptance))
    unkicked = 0.0 if path.end is None else _acceptance(move.unmodelled(path.end) - move.unmodelled(start))
    tally = replace(state.tally, unkicked_acceptance=state.tally.unkicked_acceptance + unkicked)
    segments, substep = float(np.clip(segments, *SEGMENTS)), float(np.clip(substep, *SUBSTEP))
    return replace(state, tally=tally, spectrum_tuning=replace(tuning, segments=segments, substep=substep))


def choose_kicks(state: State) -> State:
    if state.spectrum_tuning is None:
        return state
    kicks = not state.tally.unkicked_acceptance / state.tally.count > UNKICKED_ACCEPTANCE
    return replace(state, spectrum_tuning=replace(state.spectrum_tuning, kicks=kicks))


def pooled(states: list[State]) -> State:
    """The first state, with the sum of all tallies and the geometric mean of the step sizes.

    A wall that one chain has met holds for all, and so does a surrogate that has misled one.
    """

    def mean(records: list[Any], *names: str) -> Any:
        if records[0] is None:
            return None
        means = {name: float(np.exp(np.mean([np.log(getattr(each, name)) for each in records]))) for name in names}
        return replace(records[0], **means)

    paths = [state.spectrum_tuning for state in states if state.spectrum_tuning]
    walls = [each.walled for each in paths if each.walled is not None]
    spectrum = mean([each for each in paths if not each.steered] or paths or [None], "segments", "substep")
    tuning = Tuning(
        states[0].tilt,
        replace(spectrum, walled=np.any(walls, axis=0)) if walls else spectrum,
        mean([state.nuisance_tuning for state in states], "step_size"),
    )
    sums: Any = map(sum, zip(*(vars(state.tally).values() for state in states), strict=True))
    return replace(states[0].tuned(tuning), tally=Tally(*sums))


def _rate(state: State) -> float:
    return 1 / math.sqrt(state.tally.count + 3)


def _acceptance(energy_error: float) -> float:
    """The mean acceptance of a path and its reverse, weighted by how often each is proposed."""
    return 2 / (1 + math.exp(min(abs(energy_error), 50.0)))
