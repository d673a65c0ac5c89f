"""What lies inside the voxels, measured on tiles of the survey with a finer lattice.

The counts in a voxel hold the mean of R δ over it. Two things that the grid cannot show then shape their spectrum:

- The galaxies' power beyond the Nyquist wavenumber, which is aliased. Its run with k is fitted to the galaxies' own.
- Edges, holes and gradients of R. The model has the mean of R times the mean of δ, which lacks the power that they
  scatter. The ratio of the two expected powers is computed exactly on the finer lattice, for any kind of response.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from ducc0 import fft
from numpy.typing import ArrayLike

from ares_hpc.mesh.box import Box
from ares_hpc.mesh.window import VoxelWindow
from ares_hpc.survey.data import SubVoxel
from ares_hpc.theory.spectra import Spectrum

FINER, TILE, PADDED = 3, 16, 24
"""The cells along a voxel's side, and the voxels along a tile's, without and with its empty margin."""
MOST_TILES = 32
FITTED = (0.45, 2.0)
"""In units of the Nyquist wavenumber: the highest resolved bins, and nearly all the power that is aliased into them."""
TILT_WIDTH, BEND_WIDTH = 0.7, 0.5
"""The prior on the first two derivatives of ln(P / reference) by ln k, which rules where shot noise hides the power."""
_TYPICAL = 0.6
"""Voxels are weighted as the posterior weights them at this share of the Nyquist wavenumber."""
_BANDS, _LEAST_ERROR = 10, 0.01


@dataclass(frozen=True)
class Source:
    """One catalogue. `galaxies()` gives their positions in voxels from the box's corner, and their weights.

    `response` takes points (n, 3) in Mpc/h.
    """

    galaxies: Callable[[], tuple[np.ndarray, np.ndarray]]
    response: Callable[[np.ndarray], np.ndarray]


def measure_sub_voxel(
    box: Box, sources: Sequence[Source], reference: Spectrum, poll: Callable[[], None], given: float = 0.0
) -> SubVoxel:
    """All catalogues count as one, since they share the field. Up to k = `given` the reference has the right shape."""
    tiles, lattice = _Tiles(box, sources, reference, poll), _Lattice(box)
    level, spectrum = _fit_spectrum(tiles, lattice, reference, given)
    return SubVoxel(spectrum, _edge_factor(tiles, lattice, spectrum, level))


class _Tiles:
    """Cubes of cells: the galaxies' `counts`, and the counts `expected` without clustering.

    `squares` sums the squared weights in each voxel. A large survey is sampled, and a tile stands for `multiplicity`.
    """

    def __init__(self, box: Box, sources: Sequence[Source], reference: Spectrum, poll: Callable[[], None]) -> None:
        self.box, self.poll, self._shape = box, poll, tuple(-(-cells // TILE) for cells in box.cells)
        chosen, self.multiplicity = self._choose(sources, self.voxel_variance(reference))
        place = np.full(np.prod(self._shape), len(chosen))
        place[chosen] = np.arange(len(chosen))
        corners = TILE * np.column_stack(np.unravel_index(chosen, self._shape))
        shape = (len(chosen), *(FINER * TILE,) * 3)
        self.counts, self.expected, squares = np.zeros((3, *shape), np.float32)
        for source in sources:
            cells, weights = source.galaxies()
            tile = place[self._tile(cells)]
            cells, weights, tile = (each[tile < len(chosen)] for each in (cells, weights / weights.mean(), tile))
            index = (tile, *((FINER * cells).astype(int) % (FINER * TILE)).T)
            np.add.at(self.counts, index, weights.astype(np.float32))
            np.add.at(squares, index, np.square(weights, dtype=np.float32))
            response = np.array([self._evaluate(source.response, corner) for corner in corners])
            self.expected += response * np.float32(weights.sum() / (response.sum(dtype=float) or np.inf))
        self.squares = _by_voxel(squares).sum(axis=(-3, -2, -1))

    def voxel_variance(self, spectrum: Spectrum) -> float:
        """The variance of a typical mode, in the unit in which the shot noise of n galaxies a voxel is 1 / n."""
        k = _TYPICAL * self.box.k_nyquist
        return float(spectrum(k)) / self.box.voxel_volume

    def _tile(self, cells: np.ndarray) -> np.ndarray:
        return np.ravel_multi_index(tuple((cells // TILE).astype(int).T), self._shape, "clip")

    def _choose(self, sources: Sequence[Source], variance: float) -> tuple[np.ndarray, np.ndarray]:
        """Systematic sampling, in proportion to what a tile tells about the power."""
        tiles = (self._tile(each.galaxies()[0]) for each in sources)
        numbers = np.sum([np.bincount(tile, minlength=np.prod(self._shape)) for tile in tiles], axis=0)
        filled = np.flatnonzero(numbers)
        if len(filled) <= MOST_TILES:
            return filled, np.ones(len(filled))
        signal = numbers * variance / TILE**3
        worth = signal / (1 + signal)
        marks = (np.arange(MOST_TILES) + 0.5) / MOST_TILES * worth.sum()
        chosen, times = np.unique(np.searchsorted(np.cumsum(worth), marks), return_counts=True)
        return chosen, times / worth[chosen]

    def _evaluate(self, response: Callable[[np.ndarray], np.ndarray], corner: np.ndarray) -> np.ndarray:
        self.poll()
        box, values = self.box, np.zeros((FINER * TILE,) * 3, np.float32)
        sizes = FINER * np.minimum(TILE, box.cells - corner)
        cells = corner + (np.indices(sizes.tolist()).reshape(3, -1).T + 0.5) / FINER
        values[tuple(map(slice, sizes))] = response(box.corner + cells * box.spacing).reshape(sizes)
        return values


class _Lattice:
    """The periodic cube of cells on which a tile is transformed."""

    def __init__(self, box: Box) -> None:
        self.coarse = Box((PADDED,) * 3, tuple(PADDED * box.spacing), box.corner)
        self.fine = Box((FINER * PADDED,) * 3, self.coarse.length, box.corner)

    def correlation(self, spectrum: Spectrum) -> np.ndarray:
        """ξ between the means over two cells, by their separation."""
        box, k = self.fine, _lengths(self.fine)
        window, k_x, k_z = VoxelWindow(box, spectrum), box.wavenumbers(0)[:, None], box.wavenumbers(2)
        squared, images = np.stack([window.row(k_y, k_x, k_z) for k_y in box.wavenumbers(1)], axis=2)
        power = squared * (spectrum(np.maximum(k, box.k_fundamental / 2)) + images)
        return np.fft.irfftn(power, box.cells, (0, 1, 2)) / box.voxel_volume


def _fit_spectrum(tiles: _Tiles, lattice: _Lattice, reference: Spectrum, given: float) -> tuple[float, Spectrum]:
    """The galaxies' power over the reference at typical scales, and the reference bent to the shape of that power.

    It is an FKP estimate, which is compared with the reference seen through the same window.
    """
    box, variance = lattice.fine, tiles.voxel_variance(reference)
    found, window, noise, volume = 0.0, 0.0, 0.0, np.zeros(2)
    for counts, expected, squares, times in zip(
        tiles.counts, tiles.expected, tiles.squares, tiles.multiplicity, strict=True
    ):
        tiles.poll()
        # A weight by the voxel's densest cell keeps the slivers, which the cells render poorly, from standing out.
        densest = FINER**3 * _by_voxel(expected).max(axis=(-3, -2, -1))
        weight = (densest > 0) / (1 + np.float32(variance) * densest)
        spread = np.kron(weight, np.ones((FINER,) * 3, np.float32))
        found += times * _power(spread * (counts - expected), box.cells)
        window += times * _power(spread * expected, box.cells)
        noise += times * float(np.sum(weight**2 * squares))
        gain = np.square(spread * expected, dtype=float)
        volume += times * gain.sum(), times**2 * np.sum(gain**2)
    if not volume[1] > 0:
        return 1.0, reference
    seen = np.fft.rfftn(np.fft.irfftn(window, box.cells, (0, 1, 2)) * lattice.correlation(reference)).real
    nyquist = tiles.box.k_nyquist
    edges = np.geomspace(*FITTED, _BANDS + 1)
    modes, (x, found, seen) = _bands(
        box, nyquist * edges, [np.log(np.maximum(_lengths(box) / nyquist, 1e-9)), found, seen]
    )
    least = np.log(np.clip(given / nyquist, *FITTED))
    x = np.maximum(x, least)
    independent = modes * volume[0] ** 2 / volume[1] / box.size
    ratio, error = (found - noise) / seen, np.maximum(found, noise) / seen * np.sqrt(2 / independent + _LEAST_ERROR**2)

    steps = np.linspace(-3.5, 3.5, 71)
    tilts, bends = (each.ravel() for each in np.meshgrid(TILT_WIDTH * steps, BEND_WIDTH * steps))
    shapes = np.exp(np.outer(tilts, x) + np.outer(bends, x**2 / 2)) / error
    levels = np.maximum(shapes @ (ratio / error), 0) / np.sum(shapes**2, axis=1)
    misfit = np.sum((levels[:, None] * shapes - ratio / error) ** 2, axis=1) + (tilts / TILT_WIDTH) ** 2
    misfit += (bends / BEND_WIDTH) ** 2
    chances = np.exp((misfit.min() - misfit) / 2)
    tilt, bend, level = (np.average(each, weights=chances) for each in (tilts, bends, levels))
    k = np.union1d(reference.k, nyquist * np.geomspace(*FITTED, 32))
    x, typical = np.maximum(np.log(np.clip(k / nyquist, *FITTED)), least), max(np.log(_TYPICAL), least)
    bent = tilt * (x - typical) + bend * (x**2 - typical**2) / 2
    return float(level * np.exp(tilt * typical + bend * typical**2 / 2)), Spectrum(k, reference(k) * np.exp(bent))


def _edge_factor(tiles: _Tiles, lattice: _Lattice, spectrum: Spectrum, level: float) -> Spectrum:
    """The expected power of the voxels' means of R δ, over that of their means of R times their means of δ.

    The posterior weights a voxel by 1 / (1 + n S), where S is the variance of the modes in question. So the ratio is
    computed for the S of the Nyquist wavenumber and for the largest S, and interpolated between them.
    """
    box, offsets = lattice.coarse, np.arange(1 - FINER, FINER)
    edges = np.append(np.arange(0.5, 0.8 * PADDED) * box.k_fundamental, np.inf)
    # Arrays over pairs of cells have three axes for the lag between their voxels, and three for the offset within them.
    apart = (FINER * np.arange(PADDED)[:, None] + offsets) % (FINER * PADDED)
    correlation = lattice.correlation(spectrum)[
        apart[:, None, None, :, None, None], apart[None, :, None, None, :, None], apart[None, None, :, None, None, :]
    ]
    even = (FINER - np.abs(offsets)) / FINER**2
    between_voxels = correlation @ even @ even @ even
    k, counted = _bands(box, edges, [_lengths(box), np.fft.rfftn(between_voxels).real])[1]

    def excess(variance: np.float32) -> np.ndarray:
        power = np.zeros(1)
        for expected, times in zip(map(_by_voxel, tiles.expected), tiles.multiplicity, strict=True):
            tiles.poll()
            weighted = expected / (1 + variance * expected.sum(axis=(3, 4, 5), keepdims=True))
            power = power + times * _power(weighted, correlation.shape)
        pairs = np.fft.fftshift(np.fft.irfftn(power, correlation.shape, range(6)), axes=(3, 4, 5))
        sums = np.sum(pairs * correlation, axis=(3, 4, 5)), pairs.sum(axis=(3, 4, 5)) * between_voxels
        true, modelled = _bands(box, edges, [np.fft.rfftn(each).real for each in sums])[1]
        return np.divide(true - modelled, modelled, out=np.zeros_like(k), where=modelled > 0)

    least, most = np.interp(box.k_nyquist, k, counted), 1.001 * counted.max()
    low, high = (excess(np.float32(level * each)) for each in (least, most))
    between = low + (high - low) * np.log(np.maximum(counted / least, 1)) / np.log(most / least)
    # Cells resolve this share of the variance that an edge or a gradient has within a voxel.
    factor = np.maximum(1 + between / (1 - FINER**-2), 0.5)
    return Spectrum(np.r_[k[0] / 2, k, 2 * k[-1]], np.r_[factor[0], factor, factor[-1]])


def _by_voxel(cells: np.ndarray) -> np.ndarray:
    """Cubes of cells, with three axes for the voxel and then three for the place in it."""
    split = cells.reshape(*cells.shape[:-3], *(TILE, FINER) * 3)
    return np.moveaxis(split, (-5, -3), (-3, -2))


def _power(values: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """|FFT|² of an array that is padded with zeros to `shape`. Each axis is padded only when its turn comes."""
    modes = values
    for axis in reversed(range(len(shape))):
        modes = np.pad(modes, [(0, (size - modes.shape[n]) * (n == axis)) for n, size in enumerate(shape)])
        modes = fft.c2c(modes, axes=(axis,), out=modes) if np.iscomplexobj(modes) else fft.r2c(modes, axes=(axis,))
    return np.asarray(modes.real**2 + modes.imag**2, float)


def _lengths(box: Box) -> np.ndarray:
    return np.sqrt(sum(k**2 for k in np.ix_(*map(box.wavenumbers, range(3)))))


def _bands(box: Box, edges: np.ndarray, quantities: Sequence[ArrayLike]) -> tuple[np.ndarray, np.ndarray]:
    """The number of wavevectors between the edges, and each quantity's mean over them. Empty bands are left out."""
    k = _lengths(box)
    band, copies = np.digitize(k, edges).ravel(), np.broadcast_to(box.mode_weights(), k.shape).ravel()
    terms = [copies, *(copies * np.ravel(each) for each in quantities)]
    sums = np.array([np.bincount(band, each, len(edges) + 1)[1:-1] for each in terms])
    sums = sums[:, sums[0] > 0]
    return sums[0], sums[1:] / sums[0]
