"""One pass over the randoms, in any number of pieces, and all that is kept of it."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from ares_hpc.errors import InputError
from ares_hpc.inputs.catalog import Galaxies
from ares_hpc.inputs.frames import SQUARE_DEGREES
from ares_hpc.inputs.randoms import Portion, Randoms
from ares_hpc.mesh.box import Box
from ares_hpc.survey.fit import Points
from ares_hpc.survey.gridding.log import TracerLog
from ares_hpc.survey.noise import Weighting
from ares_hpc.survey.randoms.density import RandomDensity, shell_centres
from ares_hpc.survey.randoms.histogram import Histogram

MIN_RANDOMS = 100
FEW_PER_GALAXY = 2.0

_BATCH = 2**21
_SUBSAMPLE, _LEAST_SUBSAMPLE = 800_000, 20_000


@dataclass(frozen=True)
class PieceSums:
    """A piece's packed histogram, the fate of its rows, and every `stride`th random in the box as (x, y, z, weight)."""

    histogram: dict[str, np.ndarray]
    rows: int
    dropped: Counter[str]
    weight_inside: float
    stride: int
    subsample: np.ndarray


def read_piece(
    box: Box, randoms: Randoms, piece: Portion, deposit: Callable[[np.ndarray, np.ndarray], None]
) -> PieceSums:
    """`deposit` takes each batch of randoms inside the box: their positions in voxels from its corner, and weights."""
    histogram, rows, dropped, weight_inside = Histogram(box), 0, Counter[str](), 0.0

    def inside(block: Galaxies) -> tuple[np.ndarray, np.ndarray]:
        nonlocal rows, weight_inside
        weight = np.ones(len(block.distance)) if block.weight is None else block.weight
        histogram.add(block.position, block.distance, weight)
        cells = (block.position - box.corner) / box.spacing
        within = np.all((cells >= 0) & (cells < box.cells), axis=1)
        dropped.update({reason: int(number) for reason, number in block.dropped.items()})
        if not within.all():
            dropped["outside the box"] += len(within) - int(within.sum())
            cells, weight = cells[within], weight[within]
        rows, weight_inside = rows + int(block.rows), weight_inside + float(weight.sum())
        return cells, weight

    most = max(_SUBSAMPLE // len(randoms.pieces), _LEAST_SUBSAMPLE)
    stride, passed, kept = 1, 0, np.empty((0, 4), np.float32)
    for cells, weight in _batched(map(inside, randoms.blocks(piece))):
        deposit(cells, weight)
        while passed + len(weight) > most * stride:
            stride, kept = 2 * stride, kept[::2]
        some = slice(-passed % stride, None, stride)
        more = np.column_stack([box.corner + cells[some] * box.spacing, weight[some]])
        kept, passed = np.concatenate([kept, more], dtype=np.float32), passed + len(weight)
    return PieceSums(histogram.pack(), rows, dropped, weight_inside, stride, kept)


class RandomSums:
    """The sums of all pieces, and an even subsample of the randoms inside the box."""

    def __init__(self, box: Box, randoms: Randoms) -> None:
        self._randoms, self.histogram = randoms, Histogram(box)
        self.rows, self.weight_inside, self.dropped = 0, 0.0, Counter[str]()
        self._subsamples: list[tuple[int, np.ndarray]] = []

    def add(self, piece: PieceSums) -> None:
        self.histogram.merge(piece.histogram)
        self.rows += piece.rows
        self.weight_inside += piece.weight_inside
        self.dropped.update(piece.dropped)
        self._subsamples.append((piece.stride, piece.subsample))

    @property
    def subsample(self) -> Points:
        longest = max(stride for stride, _ in self._subsamples)
        rows = np.concatenate([kept[:: longest // stride] for stride, kept in self._subsamples], dtype=float)
        return Points(rows[:, :3], None if np.all(rows[:, 3] == 1) else rows[:, 3], random=True)

    def fit(self, galaxies: int, log: TracerLog) -> tuple[RandomDensity, Weighting]:
        """The smooth density and what the weights do to the noise. The log is told of the randoms."""
        kept, histogram = self.rows - self.dropped.total(), self.histogram
        losses = "".join(f"; {reason}: {number:,}" for reason, number in self.dropped.items() if number)
        tally = f"{kept:,} kept of {self.rows:,} rows in {self._randoms.describe()}{losses}"
        if kept < MIN_RANDOMS or not self.weight_inside > 0:
            raise InputError(
                f"catalogue {log.name}: too few randoms are left to be a response ({tally}). Check that they belong "
                "to these galaxies, and their columns, weights and cuts"
            )
        r, first, second = shell_centres(histogram), histogram.weights.sum(axis=0), histogram.shell_squares
        filled = first > 0
        weighting = Weighting(r[filled], np.ones(filled.sum()), second[filled] / first[filled])
        foreseen = (histogram.weights * np.interp(r, weighting.r, weighting.ratio)).sum(axis=1)
        weighting = weighting.with_sky(histogram.weights.sum(axis=1), histogram.patch_squares, foreseen)
        density = RandomDensity.fit(histogram, weighting)

        area, selection = 4 * np.pi * SQUARE_DEGREES * float(np.mean(density.sky)), density.selection()
        regions = f", in {density.region_count} regions of different depth" * (density.region_count > 1)
        log.figures |= {
            "randoms": f"{tally}; {kept / galaxies:.3g} a galaxy",
            "randoms_per_galaxy": kept / galaxies,
            "mask": f"that of the randoms, about {area:,.0f} deg²",
            "area": area,
            "selection": f"that of the randoms, from {selection.r_min:.1f} to {selection.r_max:.1f} Mpc/h{regions}",
        }
        for warning in self._randoms.warnings:
            log.warn(warning)
        if kept < FEW_PER_GALAXY * galaxies:
            log.warn(
                f"there are only {kept / galaxies:.2g} randoms a galaxy, so they add {galaxies / kept:.0%} to the shot "
                "noise, and give the response poorly. Use 5 or more"
            )
        return density, weighting


def _batched(blocks: Iterable[tuple[np.ndarray, np.ndarray]]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    held: list[tuple[np.ndarray, np.ndarray]] = []

    def take() -> tuple[np.ndarray, np.ndarray]:
        cells, weight = map(np.concatenate, zip(*held, strict=True))
        held.clear()
        return cells, weight

    for block in blocks:
        held.append(block)
        if sum(len(weight) for _, weight in held) >= _BATCH:
            yield take()
    if held:
        yield take()
