"""Hamiltonian paths, and the test that makes them exact."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ares_hpc.mesh.team import Team
from ares_hpc.sampling.wiener import Unconverged

# A path has diverged if one segment changes the energy by more than this. Its reverse then diverges too, so
# stopping there keeps detailed balance.
DIVERGENCE = 50.0


@dataclass(frozen=True)
class Mass:
    """A mass matrix, or its diagonal."""

    matrix: np.ndarray

    @cached_property
    def _root(self) -> np.ndarray:
        return np.linalg.cholesky(self.matrix) if self.matrix.ndim == 2 else np.sqrt(self.matrix)

    @cached_property
    def _inverse(self) -> np.ndarray:
        return np.linalg.inv(self.matrix) if self.matrix.ndim == 2 else 1 / self.matrix

    def joined(self, own: np.ndarray) -> "Mass":
        """With one more parameter, whose mass is its own."""
        if self.matrix.ndim == 1:
            return Mass(np.append(self.matrix, own))
        matrix = np.pad(self.matrix, (0, 1))
        matrix[-1:, -1:] = own
        return Mass(matrix)

    def momentum(self, generator: np.random.Generator) -> np.ndarray:
        return times(self._root, generator.standard_normal(len(self.matrix)))

    def velocity(self, momentum: np.ndarray) -> np.ndarray:
        return times(self._inverse, momentum)

    def energy(self, momentum: np.ndarray) -> float:
        return float(momentum @ self.velocity(momentum)) / 2


@dataclass(frozen=True)
class HeldMass(Mass):
    """A mass matrix under which only the `moving` entries move."""

    moving: np.ndarray

    @cached_property
    def _root(self) -> np.ndarray:
        return self._of_moving(np.linalg.cholesky)

    @cached_property
    def _inverse(self) -> np.ndarray:
        return self._of_moving(np.linalg.inv)

    def _of_moving(self, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        result, block = np.zeros_like(self.matrix), np.ix_(self.moving, self.moving)
        result[block] = function(self.matrix[block])
        return result


def times(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """The product with a matrix, which may be given by its diagonal."""
    return matrix @ vector if matrix.ndim == 2 else matrix * vector


def diagonal(matrix: np.ndarray) -> np.ndarray:
    return np.diag(matrix) if matrix.ndim == 2 else matrix


@dataclass(frozen=True)
class Point:
    """A position, its exact potential, the gradient that kicks the momentum there, and its x = C⁻¹d."""

    position: np.ndarray
    potential: float
    gradient: np.ndarray
    solution: np.ndarray


@dataclass(frozen=True)
class Path:
    """Where a path ended, and its change of energy. One that diverged ends nowhere.

    So does one that was `blocked` by a region where the prior is zero, which is an ordinary rejection.
    """

    end: Point | None
    momentum: np.ndarray
    energy_error: float
    blocked: bool = False

    @property
    def acceptance(self) -> float:
        return 0.0 if self.end is None else math.exp(-max(self.energy_error, 0.0))

    def settle(self, start: Point, generator: np.random.Generator, team: Team) -> Point:
        """The Metropolis test: the path's end, or else its start."""
        accepted = team.broadcast(generator.random() < self.acceptance)
        return self.end if accepted and self.end is not None else start


Evaluate = Callable[[np.ndarray, np.ndarray], Point]
Flow = Callable[[np.ndarray, np.ndarray, float], tuple[np.ndarray, np.ndarray] | None]


def travel(
    team: Team,
    start: Point,
    momentum: np.ndarray,
    mass: Mass,
    evaluate: Evaluate,
    flow: Flow,
    duration: float,
    segments: int,
) -> Path:
    """Half a kick, a flow and half a kick, `segments` times over, or one flow without kicks if `segments` is 0.

    `flow(position, momentum, time)` is reversible and keeps volume, or gives None where it breaks down.
    `evaluate(position, guess)` costs one solve. The team's first rank decides where the path goes.
    """
    segments = team.broadcast(segments)
    point, time = start, duration / max(segments, 1)
    kick = time / 2 if segments else 0.0
    initial = energy = start.potential + mass.energy(momentum)
    for _ in range(max(segments, 1)):
        moved = team.broadcast(flow(point.position, momentum - kick * point.gradient, time))
        if moved is None:
            return Path(None, momentum, DIVERGENCE)
        try:
            point = evaluate(moved[0], point.solution)
        except Unconverged:
            return Path(None, momentum, DIVERGENCE)
        momentum = moved[1] - kick * point.gradient
        before, energy = energy, point.potential + mass.energy(momentum)
        if not team.broadcast(abs(energy - before) < DIVERGENCE):
            return Path(None, momentum, DIVERGENCE)
    return Path(point, momentum, energy - initial)


def positive_definite(matrix: np.ndarray, floor: float) -> np.ndarray:
    """A symmetric matrix with each eigenvalue replaced by its size, or by `floor` if that is larger."""
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    return (vectors * np.maximum(np.abs(values), floor)) @ vectors.T
