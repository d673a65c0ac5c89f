"""Selections from lists of points: counted from randoms, or averaged from a column that gives each point's n(z)."""

import numpy as np
from ducc0.healpix import Healpix_Base

from ares_hpc.errors import InputError
from ares_hpc.inputs.selection.curve import Selection

_FINE_SHELLS = 256
_PER_SHELL, _VALUES_PER_SHELL = 400, 10
# Numbers of patches and of shells: to see small regions, and to see large ones that differ in a thin tail.
_DIVISIONS, _PER_CELL = ((48, 6), (6, 24)), 25
_STRAY_SHARE, _STRAY_GAP = 0.005, 50  # of all points; in mean spacings of the ten before
_SIGMAS, _TOLERATED = 5.0, 0.02


def randoms_selection(source: str, distances: np.ndarray, weights: np.ndarray | None) -> Selection:
    """The density of the randoms in shells, scaled to a peak of 1.

    Randoms do not cluster, so all their radial features belong to the selection and none is smoothed away. Shells are
    only widened until they hold `_PER_SHELL` points.
    """
    if len(distances) < 2 * _PER_SHELL or not np.ptp(distances) > 0:
        raise InputError(
            f"{source} leaves {len(distances)} randoms after the cuts: a selection needs at least {2 * _PER_SHELL}, "
            "spread in distance"
        )
    near, far = -_last_before_strays(-distances), _last_before_strays(distances)
    kept = (distances >= near) & (distances <= far)
    distances, weights = distances[kept], None if weights is None else weights[kept]
    edges = _edges(distances, _PER_SHELL)
    density = np.histogram(distances, edges, weights=weights)[0] / np.diff(edges**3)
    centres = 0.75 * np.diff(edges**4) / np.diff(edges**3)
    return _tabulated(f"{len(distances):,} randoms of {source}", edges, centres, density / density.max())


def column_selection(source: str, distances: np.ndarray, densities: np.ndarray) -> Selection:
    """The mean in thin shells of the density that each point states, from the nearest point to the farthest."""
    if not len(distances) or not np.ptp(distances) > 0:
        raise InputError(f"{source}: the cuts and the mask leave no rows at different distances. Check them")
    edges = _edges(distances, _VALUES_PER_SHELL)
    counts, r, density = (np.histogram(distances, edges, weights=summed)[0] for summed in (None, distances, densities))
    return _tabulated(source, edges, r / counts, density / counts)


def depth_variation(directions: np.ndarray, distances: np.ndarray, weights: np.ndarray | None) -> float:
    """The rms share by which randoms depart from a function of direction times one of distance.

    It is 0 unless a χ² test on patches and shells of equal counts finds more than `_TOLERATED`, at `_SIGMAS`.
    """
    weights = np.ones(len(distances)) if weights is None else weights
    pixels = np.asarray(Healpix_Base(256, "NEST").vec2pix(directions))
    return max(_variation(pixels, distances, weights, *division) for division in _DIVISIONS)


def _variation(pixels: np.ndarray, distances: np.ndarray, weights: np.ndarray, patches: int, shells: int) -> float:
    patches = min(patches, len(distances) // (shells * _PER_CELL))
    if patches < 2:
        return 0.0
    cells = _rank(pixels, patches) * shells + _rank(distances, shells)
    sums, squares = (np.bincount(cells, w, patches * shells).reshape(-1, shells) for w in (weights, weights**2))
    sums, squares = (table[sums.any(axis=1)][:, sums.any(axis=0)] for table in (sums, squares))
    expected, spread = (np.outer(table.sum(axis=1), table.sum(axis=0)) / table.sum() for table in (sums, squares))
    chi2, freedom = np.sum((sums - expected) ** 2 / spread), max((len(sums) - 1) * (sums.shape[1] - 1), 1)
    sigmas = (np.cbrt(chi2 / freedom) - 1 + 2 / (9 * freedom)) / np.sqrt(2 / (9 * freedom))  # Wilson and Hilferty
    share = float(np.sqrt(max(chi2 - freedom, 0) / np.sum(expected**2 / spread)))
    return share if sigmas > _SIGMAS and share > _TOLERATED else 0.0


def _last_before_strays(distances: np.ndarray) -> float:
    """The greatest distance, but for a few points beyond a wide gap, which would stretch the last shell over it."""
    values = np.unique(distances)
    beyond = np.arange(min(int(_STRAY_SHARE * len(distances)), _PER_SHELL, len(values) - 11), 0, -1)
    last = len(values) - 1 - beyond
    wide = values[last + 1] - values[last] > _STRAY_GAP * (values[last] - values[last - 10]) / 10
    for candidate in values[last[wide]]:
        if np.count_nonzero(distances > candidate) <= _STRAY_SHARE * len(distances):
            return float(candidate)
    return float(values[-1])


def _rank(values: np.ndarray, groups: int) -> np.ndarray:
    return np.searchsorted(np.quantile(values, np.arange(1, groups) / groups), values)


def _tabulated(source: str, edges: np.ndarray, centres: np.ndarray, values: np.ndarray) -> Selection:
    return Selection.tabulated(source, np.concatenate([edges[:1], centres, edges[-1:]]), np.pad(values, 1, "edge"))


def _edges(distances: np.ndarray, least: int) -> np.ndarray:
    counts, fine = np.histogram(distances, _FINE_SHELLS)
    below = np.append(0, np.cumsum(counts))
    kept = [0]
    for edge in range(1, _FINE_SHELLS):
        if min(below[edge] - below[kept[-1]], below[-1] - below[edge]) >= least:
            kept.append(edge)
    return fine[[*kept, _FINE_SHELLS]]
