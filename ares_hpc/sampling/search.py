"""Warm-up's searches: for the best nuisance parameters, and for the best preconditioner. Neither is a valid move."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ares_hpc.mesh.random import Streams
from ares_hpc.sampling.moves import Moves
from ares_hpc.sampling.state import State
from ares_hpc.sampling.wiener import MAX_ITERATIONS

# The largest change of ln λ or ln b, or of α in prior widths, in one step.
MAX_NUISANCE_STEP = 0.4
# Changes of (ln t, ln S*) to try, each for as long as it helps. Lowering t while raising S* helps most surveys most.
TILTS = math.log(2) * np.array([[-1.0, 1.0], [1.0, -1.0], [-1.0, 0.0], [1.0, 0.0], [0.0, 1.0], [0.0, -1.0]])
STIFFENINGS = math.log(1.5) * np.array([[1.0], [-1.0]])
# The mean of both preconditioners does best with a cycle that expects about twice the power.
MIXED = np.log([1.0, 1.0, 0.5])
MAX_TILT = math.log(300)
# The time of a multigrid cycle, in transforms, and the most by which tuning is expected to shorten the filter's solves.
CYCLE_COST, TUNING_GAIN = 0.8, 1.5


def approach_nuisance(moves: Moves, state: State, streams: Streams) -> State:
    """A step towards the best φ: with the curvature given a field at first, and the full one once that is known."""
    if moves.model.density and state.solution is not None:
        return replace(state, phi=moves.model.density.approach(state.phi, state.solution))
    move = moves.nuisance_move(state, streams, held=state.nuisance_tuning is None)
    if state.nuisance_tuning is None:
        information = moves.model.counts.information(state.phi, move.field())
        step = -np.linalg.solve(information + np.diag(move.scales**-2.0), move.start.gradient)
    else:
        step = -state.nuisance_tuning.mass.velocity(move.start.gradient)
    change, amplitude = move.split(step / max(1.0, np.abs(step / move.scales).max() / MAX_NUISANCE_STEP))
    theta = np.clip(move.theta(amplitude), moves.model.spectrum.low, moves.model.spectrum.high)
    return replace(state, theta=theta, phi=state.phi + change, solution=move.start.solution)


def tune_preconditioner(moves: Moves, state: State, streams: Streams) -> State:
    """Find the preconditioner that solves a mock with the least work. Work is counted, never timed."""
    mesh, mock = moves.model.mesh, moves.wiener(state).mock(streams)[1]

    def iterations(tilt: np.ndarray | None, limit: float) -> float:
        wiener = moves.wiener(replace(state, tilt=tilt))
        history = wiener.iterate(np.zeros_like(mock), mock.copy(), moves.field_target, math.ceil(limit))
        if not history[-1] <= moves.field_target:
            return math.inf
        if len(history) == 1 or history[-1] == 0:
            return len(history) - 1
        spare = math.log(moves.field_target / history[-1]) / math.log(history[-2] / history[-1])
        return mesh.team.broadcast(len(history) - 1 - spare)

    stiffness, rival = None, math.inf  # the iterations with the filter that take as long as multigrid's
    if moves.model.preconditioners.local:
        before, cycles = mesh.transforms, iterations(None, MAX_ITERATIONS)
        if 0 < cycles < math.inf:
            each = (mesh.transforms - before) / math.ceil(cycles)
            if moves.model.spectrum.gains:  # The operator is then so dear that a tenth fewer iterations repay a search.
                stiffness, cycles = _best_tilt(iterations, np.zeros(1), STIFFENINGS, math.inf)
            rival = cycles * (each + CYCLE_COST) / (each + 2)
            if moves.model.spectrum.gains:  # It also repays the use of both.
                dearer = 1 + CYCLE_COST / (each + 2)
                mixed, both = _best_tilt(iterations, MIXED, np.pad(STIFFENINGS, ((0, 0), (2, 0))), TUNING_GAIN * cycles)
                stiffness, rival = (mixed, dearer * both) if dearer * both < rival else (stiffness, rival)
    start = state.tilt if state.tilt is not None and len(state.tilt) == 2 else np.zeros(2)
    tilt, best = _best_tilt(iterations, start, TILTS, TUNING_GAIN * rival)
    return replace(state, tilt=stiffness if rival < best else tilt)


def _best_tilt(
    iterations: Callable[[np.ndarray, float], float], tilt: np.ndarray, changes: np.ndarray, limit: float
) -> tuple[np.ndarray, float]:
    """The best tilt along pairs of opposite changes, and its iterations. It is given up if it starts above `limit`."""
    best = iterations(tilt, min(limit, MAX_ITERATIONS))
    if best > limit:
        return tilt, best
    for pair in changes.reshape(-1, 2, len(tilt)):
        before = best
        for change in pair:
            while best > 2 and np.abs(tilt + change).max() < MAX_TILT:
                trial = iterations(tilt + change, min(best, MAX_ITERATIONS))
                if not trial < 0.99 * best:
                    break
                tilt, best = tilt + change, trial
            if best < before:
                break
    return tilt, best
