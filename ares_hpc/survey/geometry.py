"""A survey without its galaxies: the observed voxels, with their response, templates, randoms and noise weights.

Many data sets can share one geometry. `counts` puts galaxies on it, and `assembly` makes a `Survey` of both.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ares_hpc.config.catalog import CatalogSettings, ForegroundSettings
from ares_hpc.errors import InputError
from ares_hpc.survey.data import Curve, MapTable, SubVoxel
from ares_hpc.survey.gridding.supersampled import filter_responses
from ares_hpc.survey.gridding.voxels import Grid, PlaneMeans, Voxels, centres, lengths
from ares_hpc.survey.workers import Stored, Workers

if TYPE_CHECKING:
    from ares_hpc.survey.gridding.sample import Sample


@dataclass(frozen=True)
class VoxelBlock:
    """A tracer's observed voxels in one block of planes, and what can be known of them without fetching them.

    `sizes` is their number in each plane. `lowest` and `highest` are the extremes of their distance, and then of each
    template.
    """

    voxels: Stored[Voxels]
    dtype: np.dtype
    sizes: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray

    @classmethod
    def of(cls, grid: Grid, workers: Workers, block: int, voxels: Voxels, dtype: np.dtype) -> "VoxelBlock":
        planes, rows = grid.blocks[block], [lengths(centres(grid.box, voxels.index)), *voxels.templates]
        sizes = np.bincount(voxels.index // grid.box.plane_size - planes.start, minlength=len(planes))
        lowest, highest = np.array([(row.min(initial=np.inf), row.max(initial=-np.inf)) for row in rows]).T
        return cls(workers.store(voxels.astype(dtype)), dtype, sizes, lowest, highest)


@dataclass(frozen=True)
class TracerGeometry:
    """One tracer's part of a geometry.

    A ready grid has no `sample`. `in_footprint` says which positions (n, 3) pass the mask and the selection, if any.
    See `Tracer` for `maps` and `sky_splits`.
    """

    settings: CatalogSettings
    blocks: Sequence[VoxelBlock]
    slope: Curve | None = None
    sample: "Sample | None" = None
    in_footprint: Callable[[np.ndarray], np.ndarray] | None = None
    maps: Stored[MapTable] | None = None
    sky_splits: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        if not self.first[-1]:
            raise nothing_observed(self.settings)

    @property
    def dtype(self) -> np.dtype:
        return self.blocks[0].dtype

    @property
    def first(self) -> np.ndarray:
        """Where the voxels of each plane start, and after the last plane their number."""
        return np.append(0, np.cumsum(np.concatenate([block.sizes for block in self.blocks])))

    @property
    def extremes(self) -> np.ndarray:
        """Rows of the least and the greatest value: of the voxels' distance, and then of each template."""
        lowest = np.min([block.lowest for block in self.blocks], axis=0)
        return np.column_stack([lowest, np.max([block.highest for block in self.blocks], axis=0)])

    @property
    def region_count(self) -> int:
        """The regions that have radial modes of their own."""
        density = self.sample and self.sample.density
        return density.region_count if density and self.settings.marginalises_radial_modes else 1

    def voxels(self) -> Voxels:
        return Voxels.joined([block.voxels() for block in self.blocks])


@dataclass(frozen=True)
class Geometry:
    """See `Survey` for `voxel_window` and `sub_voxel`, and `fit_foregrounds` for `pivoted`."""

    grid: Grid
    tracers: tuple[TracerGeometry, ...]
    periodic: bool = False
    foregrounds: Sequence[ForegroundSettings] = ()
    pivoted: bool = True
    voxel_window: bool = False
    sub_voxel: SubVoxel | None = None

    @property
    def planes(self) -> range:
        """From the first plane with an observed voxel to the last."""
        used = np.flatnonzero(np.diff(np.sum([tracer.first for tracer in self.tracers], axis=0)))
        return range(used[0], used[-1] + 1)

    @property
    def filled_blocks(self) -> list[tuple[int, int]]:
        """The pairs of a tracer's number and a block in which it has voxels."""
        return [(n, at) for n, each in enumerate(self.tracers) for at, own in enumerate(each.blocks) if own.sizes.any()]


def observe(
    grid: Grid, workers: Workers, means: PlaneMeans, templates: Sequence[int], floors: Sequence[float]
) -> Callable[[int], list[Voxels]]:
    """A function that gives the voxels of a block where each tracer's response exceeds its floor.

    `means` are on the planes of `grid.fine`, and `templates` is the number of each tracer's.
    """
    if grid.finer > 1:
        return filter_responses(grid, workers, means, templates, floors)

    def on_plane(plane: int) -> list[Voxels]:
        workers.poll()
        found = []
        for (places, rows), floor in zip(means(plane), floors, strict=True):
            keep = rows[0] > floor
            index, response = places[keep] + plane * grid.box.plane_size, rows[0, keep]
            found.append(Voxels(index, response, rows[1:, keep] / response))
        return found

    return lambda block: [Voxels.joined(own) for own in zip(*map(on_plane, grid.blocks[block]), strict=True)]


def radial_step(settings: CatalogSettings, grid: Grid, periodic: bool) -> float:
    """The distance between the knots of the radial modes that are marginalised, or 0."""
    return float(grid.box.spacing.max()) if settings.marginalises_radial_modes and not periodic else 0.0


def nothing_observed(settings: CatalogSettings) -> InputError:
    cure = "its `response` is 0 everywhere" if settings.grid else "use more cells, or a smaller box"
    return InputError(f"catalogue {settings.name}: no voxel of the box is observed in {settings.label}: {cure}")
