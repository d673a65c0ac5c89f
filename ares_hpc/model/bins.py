"""The bins of the power spectrum."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ares_hpc.config.limits import MAX_BINS
from ares_hpc.config.spectrum import DEFAULT_LOG_BINS, SpectrumSettings
from ares_hpc.errors import InputError
from ares_hpc.mesh.box import Box

Function = Callable[[np.ndarray], np.ndarray]

# The cube's corner is a single mode, whose power has no moments. Bins of one width end in a bin of at least this many.
CORNER_MODES = 6
# Wavenumbers that agree this closely are equal, so that rounding never splits a shell that lies on an edge.
ROUNDING = 1e-11
# A thin shell spans this many h/Mpc, a twelfth of a baryon wiggle, but no less and no more than these shares of k.
THIN_WIDTH, THIN_SHARES = 0.005, (0.0125, 0.04)


@dataclass(frozen=True)
class Bins:
    """The non-empty bins `k_low ≤ |k| < k_high`, with the mean |k| and mean reference power of their modes.

    `n_modes` counts the wavevectors of the full cube.
    """

    box: Box
    k_low: np.ndarray
    k_high: np.ndarray
    k: np.ndarray
    n_modes: np.ndarray
    reference: np.ndarray

    def __len__(self) -> int:
        return len(self.k)

    @property
    def edges(self) -> np.ndarray:
        """One more edge than there are bins. Each empty bin is joined to the one below."""
        return np.append(self.k_low, self.k_high[-1])

    def index(self, k: np.ndarray) -> np.ndarray:
        """The bin of each of the box's wavenumbers, or `len(self)` where it has none."""
        return _index(self.edges, k)

    def average(self, spectrum: Function) -> np.ndarray:
        """The mean of a function of |k| over each bin's modes."""
        return _sums(self.box, self.edges, [spectrum])[0] / self.n_modes

    def split(self, cuts: ArrayLike, reference: Function) -> "Bins":
        """These bins, cut at further wavenumbers. Pieces without a mode are left out."""
        cuts = np.asarray(cuts, dtype=float)
        edges = np.union1d([self.k_low, self.k_high], cuts[(cuts > self.k_low[0]) & (cuts < self.k_high[-1])])
        return _filled(self.box, edges, *_sums(self.box, edges, [np.ones_like, lambda k: k, reference]))

    def thin(self, count: int, reference: Function) -> "Bins":
        """These bins with the first `count` cut into shells, across each of which a theory hardly changes."""
        cuts = []
        for low, high in zip(self.k_low[:count], np.minimum(self.k_high[:count], self.box.k_corner), strict=True):
            k = np.geomspace(max(low, 0.999 * self.box.k_fundamental), high, 65)
            steps = np.append(0, np.cumsum(np.diff(k) / np.clip(THIN_WIDTH, *np.outer(THIN_SHARES, k[1:]))))
            cuts += list(np.interp(np.linspace(0, steps[-1], int(max(steps[-1], 0)) + 2)[1:-1], steps, k))
        return self.split(cuts, reference)


def make_bins(box: Box, settings: SpectrumSettings, reference: Function) -> Bins:
    edges = _edges(box, settings)
    count, k, power = _sums(box, edges, [np.ones_like, lambda k: k, reference])
    if not count.any():
        raise InputError(
            f"[spectrum]: no mode of the box lies between the bin edges {edges[0]:g} and {edges[-1]:g}. Its "
            f"wavenumbers run from {box.k_fundamental:.4g} to {box.k_corner:.4g} h/Mpc: choose bins in that range."
        )
    if settings.binning == "linear" and not (settings.edges or settings.bins or settings.k_max):
        enough = np.cumsum(count[::-1])[::-1] >= min(CORNER_MODES, count.sum())
        last = np.flatnonzero((count > 0) & enough)[-1]
        for sums in (count, k, power):
            sums[last], sums[last + 1 :] = sums[last:].sum(), 0
        edges[last + 1] = edges[-1]
    return _filled(box, edges, count, k, power)


def _filled(box: Box, edges: np.ndarray, count: np.ndarray, k: np.ndarray, power: np.ndarray) -> Bins:
    """The bins that have modes, from their sums of 1, k and the reference."""
    full = count > 0
    count = count[full]
    return Bins(box, edges[:-1][full], edges[1:][full], k[full] / count, count.astype(np.int64), power[full] / count)


def _edges(box: Box, settings: SpectrumSettings) -> np.ndarray:
    if settings.edges is not None:
        return np.array(settings.edges, dtype=float)
    fundamental = box.k_fundamental
    low = fundamental / 2 if settings.k_min is None else settings.k_min
    high = box.k_corner * (1 + 1e-6) if settings.k_max is None else settings.k_max
    if low >= high:
        raise InputError(
            f"spectrum.k_min and k_max leave the empty range {low:g} to {high:g} h/Mpc. "
            f"The box's wavenumbers run from {fundamental:.4g} to {box.k_corner:.4g}: choose a range within them."
        )
    if settings.binning == "distinct":
        return _distinct_edges(box, low, high)
    if settings.binning == "log":
        return np.geomspace(max(low, min(0.999 * fundamental, high / 2)), high, (settings.bins or DEFAULT_LOG_BINS) + 1)
    if settings.bins is not None:
        return np.linspace(low, high, settings.bins + 1)
    width = settings.bin_width or fundamental
    count = int(np.ceil((high - low) / width - 1e-9))
    _require_few(count, "Raise spectrum.bin_width.")
    edges = low + width * np.arange(count + 1)
    return edges if settings.k_max is None else np.minimum(edges, high)


def _distinct_edges(box: Box, low: float, high: float) -> np.ndarray:
    values = np.empty(0)
    for k, _ in _octant(box):
        nudged = k * (1 + ROUNDING)
        values = np.union1d(values, k[(nudged >= low) & (nudged < high)])
        values = values[np.diff(values, prepend=0) > 100 * ROUNDING * values]
        _require_few(len(values), 'Lower spectrum.k_max, or use binning = "linear".')
    return np.concatenate([[low], (values[1:] + values[:-1]) / 2, [high]])


def _require_few(count: int, cure: str) -> None:
    if count > MAX_BINS:
        raise InputError(f"[spectrum] asks for more than {MAX_BINS:,} bins, which is the limit. {cure}")


def _index(edges: np.ndarray, k: np.ndarray) -> np.ndarray:
    index = np.searchsorted(edges, k * (1 + ROUNDING), side="right") - 1
    return np.where((index < 0) | (k == 0), len(edges) - 1, index)


def _sums(box: Box, edges: np.ndarray, functions: list[Function]) -> np.ndarray:
    sums = np.zeros((len(functions), len(edges)))
    for k, copies in _octant(box):
        index = _index(edges, k)
        for total, function in zip(sums, functions, strict=True):
            total += np.bincount(index, copies * function(k), len(edges))
    return sums[:, :-1]


def _octant(box: Box) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Plane by plane, every non-zero |k| of one octant, and the number of wavevectors that it stands for."""
    (k_x, n_x), (k_y, n_y) = (np.unique(np.abs(box.wavenumbers(axis)), return_counts=True) for axis in (0, 1))
    across = (k_y[:, None] ** 2 + box.wavenumbers(2) ** 2).ravel()
    copies = (n_y[:, None] * box.mode_weights()).ravel()
    for along, count in zip(k_x, n_x, strict=True):
        first = int(along == 0)
        yield np.sqrt(along**2 + across[first:]), count * copies[first:]
