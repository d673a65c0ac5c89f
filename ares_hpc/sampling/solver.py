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
    """
    backend, team = space.mesh.backend, space.mesh.team
    history = [team.sum_or_stop(backend.dot(residual, residual))]
    direction, work = np.zeros_like(residual), np.empty_like(residual)
    previous = math.inf
    while history[-1] > target and len(history) <= limit:
        alignment = space.dot(precondition(residual, work), residual)
        backend.scale_and_add(direction, alignment / previous, work)
        curvature = float(team.sum(backend.add_and_dot(excess(direction, work), direction)))
        if not (0 < curvature < math.inf and 0 < alignment < math.inf):
            return [*history, math.nan]
        history.append(team.sum_or_stop(backend.descend(solution, direction, residual, work, alignment / curvature)))
        previous = alignment
    return history
