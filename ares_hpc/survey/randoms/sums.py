"""One pass over the randoms, in any number of pieces, and all that is kept of it."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from ares_hpc.errors import InputError
from ares_hpc.inputs.catalog import Galaxies
from ares_hpc.inputs.frames import SQUARE_DEGREES
from ares_hpc.inputs.randoms import Portion, Randoms
from ares_hpc.mesh.box import Box
from ares_hpc.survey.fit import Points
from ares_hpc.survey.gridding.ledger import Ledger
from ares_hpc.survey.noise import Weighting
from ares_hpc.survey.randoms.census import Census
from ares_hpc.survey.randoms.density import RandomDensity, shell_centres
from ares_hpc.survey.work.parts import Part, PartWriter

MIN_RANDOMS = 100
FEW_PER_GALAXY = 2.0

_BATCH = 2**21
_SUBSAMPLE, _LEAST_SUBSAMPLE = 800_000, 20_000

Deposit = Callable[[np.ndarray, np.ndarray], None]
"""Takes a batch of randoms inside the box: their positions in voxels from its corner, and their weights."""


class RandomSums:
    """The census of some pieces, the tally of their rows, and an even subsample of the randoms inside the box."""

    def __init__(self, box: Box, randoms: Randoms) -> None:
        self._box, self._randoms = box, randoms
        self.census = Census(box)
        self.rows, self.weight_inside, self.dropped = 0, 0.0, Counter[str]()
        self._subsamples: list[tuple[int, np.ndarray]] = []

    def read(self, piece: Portion, deposit: Deposit = lambda cells, weight: None) -> None:
        most = max(_SUBSAMPLE // len(self._randoms.pieces), _LEAST_SUBSAMPLE)
        stride, passed, kept = 1, 0, np.empty((0, 4), np.float32)
        for cells, weight in _batched(self._inside(block) for block in self._randoms.blocks(piece)):
            deposit(cells, weight)
            while passed + len(weight) > most * stride:
                stride, kept = 2 * stride, kept[::2]
            rows = slice(-passed % stride, None, stride)
            more = np.column_stack([self._box.corner + cells[rows] * self._box.spacing, weight[rows]])
            kept, passed = np.concatenate([kept, more], dtype=np.float32), passed + len(weight)
        self._subsamples.append((stride, kept))

    def save(self, part: PartWriter) -> None:
        """After reading one piece."""
        ((stride, part["subsample"]),) = self._subsamples
        part.put("census", self.census.pack())
        part.notes |= {"rows": self.rows, "weight": self.weight_inside, "dropped": self.dropped, "stride": stride}

    def merge(self, part: Part) -> None:
        self.census.merge(part.get("census"))
        self.rows += part.notes["rows"]
        self.weight_inside += part.notes["weight"]
        self.dropped.update(part.notes["dropped"])
        self._subsamples.append((part.notes["stride"], part["subsample"]))

    @property
    def subsample(self) -> Points:
        longest = max(stride for stride, _ in self._subsamples)
        rows = np.concatenate([kept[:: longest // stride] for stride, kept in self._subsamples], dtype=float)
        return Points(rows[:, :3], None if np.all(rows[:, 3] == 1) else rows[:, 3], random=True)

    def fit(self, galaxies: int, ledger: Ledger) -> tuple[RandomDensity, Weighting]:
        """The smooth density and what the weights do to the noise. The ledger is told of the randoms."""
        kept, census = self.rows - self.dropped.total(), self.census
        losses = "".join(f"; {reason}: {number:,}" for reason, number in self.dropped.items() if number)
        tally = f"{kept:,} kept of {self.rows:,} rows in {self._randoms.describe()}{losses}"
        if kept < MIN_RANDOMS or not self.weight_inside > 0:
            raise InputError(
                f"catalogue {ledger.name}: too few randoms are left to be a response ({tally}). Check that they belong "
                "to these galaxies, and their columns, weights and cuts"
            )
        r, first, second = shell_centres(census), census.weights.sum(axis=0), census.shell_squares
        filled = first > 0
        weighting = Weighting(r[filled], np.ones(filled.sum()), second[filled] / first[filled])
        foreseen = (census.weights * np.interp(r, weighting.r, weighting.ratio)).sum(axis=1)
        weighting = weighting.with_sky(census.weights.sum(axis=1), census.patch_squares, foreseen)
        density = RandomDensity.fit(census, weighting)

        area, selection = 4 * np.pi * SQUARE_DEGREES * float(np.mean(density.sky)), density.selection()
        regions = f", in {density.region_count} regions of different depth" * (density.region_count > 1)
        ledger.figures |= {
            "randoms": f"{tally}; {kept / galaxies:.3g} a galaxy",
            "randoms_per_galaxy": kept / galaxies,
            "mask": f"that of the randoms, about {area:,.0f} deg²",
            "area": area,
            "selection": f"that of the randoms, from {selection.r_min:.1f} to {selection.r_max:.1f} Mpc/h{regions}",
        }
        for warning in self._randoms.warnings:
            ledger.warn(warning)
        if kept < FEW_PER_GALAXY * galaxies:
            ledger.warn(
                f"there are only {kept / galaxies:.2g} randoms a galaxy, so they add {galaxies / kept:.0%} to the shot "
                "noise, and give the response poorly. Use 5 or more"
            )
        return density, weighting

    def _inside(self, block: Galaxies) -> tuple[np.ndarray, np.ndarray]:
        weight = np.ones(len(block.distance)) if block.weight is None else block.weight
        self.census.add(block.position, block.distance, weight)
        cells = (block.position - self._box.corner) / self._box.spacing
        inside = np.all((cells >= 0) & (cells < self._box.cells), axis=1)
        self.rows += int(block.rows)
        self.dropped.update({reason: int(number) for reason, number in block.dropped.items()})
        if not inside.all():
            self.dropped["outside the box"] += len(inside) - int(inside.sum())
            cells, weight = cells[inside], weight[inside]
        self.weight_inside += float(weight.sum())
        return cells, weight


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
