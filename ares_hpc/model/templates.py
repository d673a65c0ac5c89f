"""Linear templates of any kind, and their marginalisation.

Let a catalogue's mean be known only up to a factor 1 + Σ c_i T_i, and let U hold the templates times the mean over the
noise. If the c_i have normal priors of precision L, integrating them out turns the whitened noise's precision into
1 − U (UᵀU + L)⁻¹ Uᵀ. Data and model are multiplied by its square root W, which is a projection if the priors are flat.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from itertools import combinations_with_replacement
from types import ModuleType

import numpy as np

from ares_hpc.mesh.mesh import Mesh
from ares_hpc.mesh.team import Team, to_host

# Combinations that the voxels see less than this, relative to each template alone, are not templates.
RANK_TOLERANCE = 1e-6


class Templates(ABC):
    """Some columns of U, on this rank's voxels of one catalogue. `precision` is L, and 0 for a flat prior.

    If they span T = 1, which belongs to the mean density and is kept, `constant` has its coefficients, and else zeros.
    Those two, and `gram`, are on the host. All other arrays belong to the back end's module `xp`.
    """

    constant: np.ndarray
    precision: np.ndarray | float = 0.0
    xp: ModuleType = np

    @abstractmethod
    def products(self, vector: np.ndarray) -> np.ndarray:
        """Uᵀ vector over this rank's voxels, in double precision."""

    @abstractmethod
    def subtract(self, coefficients: np.ndarray, vector: np.ndarray) -> None:
        """vector −= U coefficients."""

    def gram(self, other: "Templates", size: int) -> np.ndarray:
        """Uᵀ times the `other`'s U, over this rank's `size` voxels."""
        if len(other.constant) > len(self.constant):
            return Templates.gram(other, self, size).T
        columns = []
        for unit in self.xp.eye(len(other.constant)):
            other.subtract(-unit, column := self.xp.zeros(size))
            columns.append(self.products(column))
        return to_host(np.column_stack(columns))


class Columns(Templates):
    """Columns of U that are given in full, as the `rows` of a matrix."""

    def __init__(self, mesh: Mesh, rows: np.ndarray) -> None:
        self._rows, self.constant, self.xp = mesh.placed(rows), np.zeros(len(rows)), mesh.xp

    def products(self, vector: np.ndarray) -> np.ndarray:
        return self._rows @ vector

    def subtract(self, coefficients: np.ndarray, vector: np.ndarray) -> None:
        vector -= coefficients @ self._rows


class Hats(Templates):
    """`count` functions that are linear between knots, and add up to 1. `weight` is the mean over the noise.

    A voxel lies on each of some `lines`, given by the knot before it, and its shares of that knot and of the next.
    """

    def __init__(self, mesh: Mesh, weight: np.ndarray, lines: Sequence[Sequence[np.ndarray]], count: int) -> None:
        self.constant, self.xp, self._backend = np.ones(count), mesh.xp, mesh.backend
        self._lines = [
            (*((weight * mesh.placed(share)).astype(mesh.real) for share in shares), mesh.placed(knot.astype(np.int32)))
            for knot, *shares in lines
        ]

    def products(self, vector: np.ndarray) -> np.ndarray:
        count = len(self.constant)
        first, *more = (self._backend.spread_to_knots(vector, *line, count) for line in self._as(vector.dtype))
        return sum(more, first)

    def subtract(self, coefficients: np.ndarray, vector: np.ndarray) -> None:
        for line in self._as(vector.dtype):
            self._backend.subtract_knots(coefficients, *line, vector)

    def gram(self, other: Templates, size: int) -> np.ndarray:
        if other is not self:
            return super().gram(other, size)
        count, lines = len(self.constant), self._as(np.dtype(float))
        terms = [term for lower, upper, knot in lines for term in ((knot, lower), (knot + 1, upper))]
        sums = (self._backend.sums(count * i + j, a * b, count**2) for i, a in terms for j, b in terms)
        return to_host(sum(sums)).reshape(count, count)

    def _as(self, real: np.dtype) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        return [(a.astype(real, copy=False), b.astype(real, copy=False), knot) for a, b, knot in self._lines]


class Marginalisation:
    """W for all `kinds` of templates of a catalogue, which has `size` voxels on this rank. It is collective.

    Templates may be collinear. `rank` is the number of independent ones with a flat prior.
    `inverse` is (UᵀU + L)⁻¹, over the `spans` of the kinds.
    """

    def __init__(self, team: Team, kinds: Sequence[Templates], size: int) -> None:
        self._team, self.kinds = team, kinds
        ends = np.cumsum([len(kind.constant) for kind in kinds])
        self.spans = [slice(end - len(kind.constant), end) for kind, end in zip(kinds, ends, strict=True)]
        gram = np.zeros((ends[-1], ends[-1]))
        for i, j in combinations_with_replacement(range(len(kinds)), 2):
            gram[self.spans[i], self.spans[j]] = block = team.sum(kinds[i].gram(kinds[j], size))
            gram[self.spans[j], self.spans[i]] = block.T
        basis, kept = team.on_root(lambda: self._principal(gram))
        self.rank = int(np.sum(kept == 0))
        self.inverse = self._root = kinds[0].xp.asarray(basis @ basis.T)
        if kept.any():
            self._root = kinds[0].xp.asarray(basis / (1 + np.sqrt(kept)) @ basis.T)

    def remove(self, vector: np.ndarray, twice: bool = False) -> np.ndarray:
        """Multiply a contiguous whitened vector by W, or by W², in place."""
        coefficients = (self.inverse if twice else self._root) @ self.products(vector)
        for kind, span in zip(self.kinds, self.spans, strict=True):
            kind.subtract(coefficients[span], vector)
        return vector

    def products(self, vector: np.ndarray) -> np.ndarray:
        return self._team.sum_in_place(np.concatenate([kind.products(vector) for kind in self.kinds]))

    def _principal(self, gram: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Z, for which Zᵀ(UᵀU + L)Z = 1 and ZᵀLZ is diagonal, and that diagonal: the share of each datum that is kept.

        The templates that span the constant are first taken less their `means`.
        """
        precision = np.concatenate([np.broadcast_to(kind.precision, kind.constant.shape) for kind in self.kinds])
        norms = np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram) + precision, np.inf))
        constant, means = np.zeros((2, len(gram)))
        spanning = [(kind, span) for kind, span in zip(self.kinds, self.spans, strict=True) if kind.constant.any()]
        if spanning:
            constant[spanning[0][1]] = spanning[0][0].constant
            for _, span in spanning:
                means[span] = gram[span] @ constant / (constant @ gram @ constant)
        for _ in range(2):
            gram = (gram - np.outer(gram @ constant, means)).T
        values, vectors = np.linalg.eigh((gram + np.diag(precision)) / np.outer(norms, norms))
        seen = values > RANK_TOLERANCE
        basis, kept = vectors[:, seen] / np.outer(norms, np.sqrt(values[seen])), np.zeros(seen.sum())
        if precision.any():
            kept, rotation = np.linalg.eigh(basis.T * precision @ basis)
            basis = basis @ rotation
        return basis - np.outer(constant, means @ basis), np.where(kept > 1e-12, kept, 0.0)
