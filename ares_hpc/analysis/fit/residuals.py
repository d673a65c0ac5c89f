"""A tracer's counts by shell and sky patch, against those of its replicas."""

from dataclasses import dataclass

import numpy as np

from ares_hpc.analysis.fit.coarse import CoarseTracer
from ares_hpc.survey.fit.cells import Cells, merged, tally
from ares_hpc.survey.fit.comparison import DIVISIONS, MARGIN, excess, scores


@dataclass(frozen=True)
class Residuals:
    """`found` and `expected` are counts as (set, shell, patch): set 0 is the data, and the others are replicas.

    A sampled mean density is matched to each set's total, and marginalised radial modes to each of its shells.
    `edges` has the shells' ends in Mpc/h.
    """

    edges: np.ndarray
    found: np.ndarray
    expected: np.ndarray
    radial: bool

    def contrast(self, shells: int, patches: int) -> np.ndarray:
        """found / expected − 1 as (set, shell, patch), in a division of the cells. NaN where nothing is expected."""
        found, expected = merged(self.found, shells, patches), merged(self.expected, shells, patches)
        return np.divide(found, expected, out=np.full_like(found, np.nan), where=expected > 0) - 1

    def scores(self, shells: int, patches: int) -> np.ndarray:
        """The data's residuals, in standard deviations of the replicas'."""
        if patches == 1 and not self.radial:
            return np.zeros((shells, 1))
        found, expected = merged(self.found, shells, patches), merged(self.expected, shells, patches)
        variance = np.square(found[1:] - expected[1:]).mean(axis=0)
        # A region that holds the whole survey is matched exactly.
        return scores(found[0], expected[0], np.where(variance > (1e-9 * expected[0]) ** 2, variance, 0))

    def worst(self) -> tuple[float, tuple[int, int]]:
        """The largest χ² over its limit, and the division that has it."""
        return max((excess(self.scores(*division)) / MARGIN, division) for division in DIVISIONS)


class ResidualSums:
    """Add the data first, and then each replica."""

    def __init__(self, tracer: CoarseTracer) -> None:
        self._tracer, response = tracer, tracer.points()[1]
        self._cells = Cells(response)
        self._index = self._cells.index(response)
        self._mean, self._sets = tally(self._index, tracer.mean), list[np.ndarray]()

    def add(self, counts: np.ndarray) -> None:
        self._sets.append(tally(self._index, counts))

    def residuals(self) -> Residuals:
        found, radial = np.array(self._sets), not self._tracer.marginalised
        expected = np.broadcast_to(self._mean, found.shape)
        if self._tracer.model.sample_density or not radial:
            axes = (1, 2) if radial else (2,)
            total = expected.sum(axis=axes, keepdims=True)
            expected = expected * found.sum(axis=axes, keepdims=True) / np.where(total > 0, total, 1)
        return Residuals(self._cells.edges, found, expected, radial)
