"""Preconditioned conjugate gradients."""

import math

import numpy as np

from ares_hpc.mesh.observed import Operator, Space


def conjugate_gradients(
    space: Space,
    excess: Operator,
    precondition: Operator,
    solution: np.ndarray,
    residual: np.ndarray,
    target: float,
    limit: int,
) -> list[float]:
    """Improve `solution` of (1 + excess) x = b, and its `residual`, in place, until the squared residual is on target.

    Returns the squared residual before each iteration and after the last, which is above the target, or NaN, if
    `limit` iterations were not enough. Raises `Interrupted` when the team is asked to stop.
    Only that residual comes to the host, so a GPU pauses once an iteration, and stops at the same one as a CPU.
    """
    backend, team = space.mesh.backend, space.mesh.team
    history = [team.sum_or_stop(backend.dot(residual, residual))]
    direction, work = np.zeros_like(residual), np.empty_like(residual)
    previous = math.inf
    while history[-1] > target and len(history) <= limit:
        alignment = team.sum_in_place(backend.dot(precondition(residual, work), residual))
        backend.scale_and_add(direction, alignment / previous, work)
        curvature = team.sum_in_place(backend.add_and_dot(excess(direction, work), direction))
        step = backend.step_length(alignment, curvature)
        history.append(team.sum_or_stop(backend.descend(solution, direction, residual, work, step)))
        previous = alignment
    return history
