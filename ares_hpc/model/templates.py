"""Linear templates of any kind, and their marginalisation.

Let a catalogue's mean be known only up to a factor 1 + Σ c_i T_i. Under a flat prior, integrating the coefficients out
is the same as multiplying the whitened data by the projection 1 − U (UᵀU)⁻¹ Uᵀ, where U holds the templates times the
mean over the noise. The constant is not projected out, since it belongs to the mean density.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from types import ModuleType

import numpy as np

from ares_hpc.mesh.team import Team, to_host

# Combinations that the voxels see less than this, relative to each template alone, are not templates.
RANK_TOLERANCE = 1e-6


class Templates(ABC):
    """Some columns of U, on this rank's voxels of one catalogue. The coefficients `constant` give T = 1.

    They, and `gram`, are on the host. All other arrays belong to the back end's module `xp`.
    """

    constant: np.ndarray
    xp: ModuleType = np

    @abstractmethod
    def products(self, vector: np.ndarray) -> np.ndarray:
        """Uᵀ vector over this rank's voxels, in double precision."""

    @abstractmethod
    def subtract(self, coefficients: np.ndarray, vector: np.ndarray) -> None:
        """vector −= U coefficients."""

    def gram(self, other: "Templates", size: int) -> np.ndarray:
        """Uᵀ times the `other`'s U, over this rank's `size` voxels."""
        columns = []
        for unit in self.xp.eye(len(other.constant)):
            other.subtract(-unit, column := self.xp.zeros(size))
            columns.append(self.products(column))
        return to_host(np.column_stack(columns))


class Marginalisation:
    """The joint projection for all `kinds` of templates of a catalogue, which has `size` voxels on this rank.

    Templates may be collinear. `rank` is the number of independent ones that are removed. It is collective.
    """

    def __init__(self, team: Team, kinds: Sequence[Templates], size: int) -> None:
        self._team, self._kinds = team, kinds
        ends = np.cumsum([len(kind.constant) for kind in kinds])
        self._spans = [slice(end - len(kind.constant), end) for kind, end in zip(kinds, ends, strict=True)]
        gram = team.sum(np.block([[kind.gram(other, size) for other in kinds] for kind in kinds]))
        norms = np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1.0))
        scale = np.outer(norms, norms)
        inverse = np.linalg.pinv(gram / scale, RANK_TOLERANCE, hermitian=True) / scale
        constant = np.pad(kinds[0].constant, (0, ends[-1] - ends[0]))
        inverse = team.broadcast(inverse - np.outer(constant, constant) / (constant @ gram @ constant))
        self._inverse, self.rank = kinds[0].xp.asarray(inverse), round(np.sum(inverse * gram))

    def remove(self, vector: np.ndarray) -> np.ndarray:
        """Project the templates out of a contiguous whitened vector, in place."""
        products = np.concatenate([kind.products(vector) for kind in self._kinds])
        coefficients = self._inverse @ self._team.sum_in_place(products)
        for kind, span in zip(self._kinds, self._spans, strict=True):
            kind.subtract(coefficients[span], vector)
        return vector
