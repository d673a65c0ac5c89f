"""Shells of distance and patches of sky that each hold an equal share of a response."""

from collections.abc import Callable, Sequence

import numpy as np

from ares_hpc.survey.fit.points import Points

SHELLS, PATCHES = 16, 32

_SPLITS = PATCHES.bit_length() - 1
_GUIDES = 20_000
_CHUNK = 2**17


class Cells:
    """Arrays over cells are (shell, patch). The sky is halved again and again across its longest direction.

    So patches 2n and 2n + 1 are neighbours, and so are those pairs in pairs. `edges` has the shells' ends in Mpc/h.
    """

    def __init__(self, response: Points) -> None:
        guides = response.some(_GUIDES)
        distance, direction, weight = guides.distance, guides.direction, guides.weights
        self.edges = np.array([distance.min(), *_quantiles(distance, weight, SHELLS), distance.max()])
        self._normals, self._levels = np.zeros((PATCHES, 3)), np.zeros(PATCHES)
        node = np.ones(len(guides), dtype=int)
        for parent in range(1, PATCHES):
            mine = np.flatnonzero(node == parent)
            if len(mine):
                own, share = direction[mine], weight[mine] / weight[mine].sum()
                spread = own - share @ own
                normal = np.linalg.eigh((share * spread.T) @ spread)[1][:, -1]
                self._normals[parent] = normal * np.sign(normal[np.abs(normal).argmax()])
                height = own @ self._normals[parent]
                self._levels[parent] = _quantiles(height, share, 2)[0]
                node[mine] = 2 * parent + (height > self._levels[parent])

    def index(self, points: Points) -> np.ndarray:
        """The flat index of each point's cell."""
        direction, node = points.direction, np.ones(len(points), dtype=int)
        for _ in range(_SPLITS):
            node = 2 * node + (np.einsum("ni,ni->n", direction, self._normals[node]) > self._levels[node])
        return np.searchsorted(self.edges[1:-1], points.distance) * PATCHES + node - PATCHES

    def sums(self, points: Points, terms: Callable[[Points, slice], Sequence[np.ndarray]]) -> np.ndarray:
        """The sums (term, shell, patch) of `terms(part, rows)`, which is given a part of the points at a time."""
        total = np.zeros(1)
        for start in range(0, len(points), _CHUNK):
            rows = slice(start, start + _CHUNK)
            index = self.index(points[rows])
            total = total + np.array([tally(index, term) for term in terms(points[rows], rows)])
        return total


def tally(index: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The sums over cells of values whose cells are known."""
    return np.bincount(index, values, SHELLS * PATCHES).reshape(SHELLS, PATCHES)


def merged(values: np.ndarray, shells: int, patches: int) -> np.ndarray:
    """Sums over neighbouring cells, in the last two axes, which leave so many shells and patches."""
    return values.reshape(*values.shape[:-2], shells, SHELLS // shells, patches, PATCHES // patches).sum(axis=(-3, -1))


def _quantiles(values: np.ndarray, weight: np.ndarray, parts: int) -> np.ndarray:
    """Where to cut into equal parts: just past a value, so that voxels at one distance stay together."""
    order = np.argsort(values)
    below = np.cumsum(weight[order])
    cuts = values[order[np.searchsorted(below, below[-1] * np.arange(1, parts) / parts)]]
    return cuts + 1e-9 * np.abs(values).max()
