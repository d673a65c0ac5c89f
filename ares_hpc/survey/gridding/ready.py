"""Ready grids: `counts` and `response` in an HDF5 file or as arrays, validated and read a few planes at a time."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

import h5py
import numpy as np

from ares_hpc.config.catalog import CatalogSettings
from ares_hpc.config.in_memory import InMemory, Source
from ares_hpc.errors import InputError
from ares_hpc.mesh.box import Box
from ares_hpc.survey.fiducial import mean_count
from ares_hpc.survey.fit import VoxelSums
from ares_hpc.survey.geometry import nothing_observed
from ares_hpc.survey.gridding.inputs import Inputs
from ares_hpc.survey.gridding.log import TracerLog
from ares_hpc.survey.gridding.rules import gauss_rule
from ares_hpc.survey.gridding.voxels import SkyFunction, Voxels, centres, lengths

NAMES = ("counts", "response")
SMALLEST_RESPONSE = 1e-30
"""Below this, the noise variance would underflow in single precision; the voxel counts as unobserved."""

_BLOCK_VOXELS = 2**21


class ReadyGrid:
    """One ready grid. Its values keep their precision: double stays double."""

    def __init__(self, box: Box, settings: CatalogSettings, templates: Sequence[SkyFunction]) -> None:
        assert settings.grid is not None
        self.box, self.path, self.templates = box, settings.grid, templates
        with self._datasets() as datasets:
            self.dtype = np.result_type(np.float32, *(dataset.dtype for dataset in datasets)).newbyteorder("=")

    def read(self, planes: range) -> tuple[Voxels, np.ndarray, int]:
        """The observed voxels of these planes, their counts, and the number of voxels with counts but no response."""
        voxels, found, stray = [], [], 0
        for plane, (counts, response) in zip(planes, self._read(planes), strict=True):
            self._refuse(
                ~np.isfinite(response) | (response < 0), plane, "response", response, "finite and not negative"
            )
            observed = response > SMALLEST_RESPONSE
            self._refuse(observed & ~np.isfinite(counts), plane, "counts", counts, "finite where the response is not 0")
            stray += int(np.count_nonzero(~observed & (counts != 0) & np.isfinite(counts)))
            index = np.flatnonzero(observed) + plane * self.box.plane_size
            voxels.append(Voxels(index, response[observed], self._average_templates(index)))
            found.append(counts[observed])
        return Voxels.joined(voxels), np.concatenate(found), stray

    def _read(self, planes: range) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        with self._datasets() as (counts, response):
            # A compressed chunk is unpacked whole, so its planes are best read together.
            depth = max((getattr(dataset, "chunks", None) or (1,))[0] for dataset in (counts, response))
            step = max(1, min(depth, _BLOCK_VOXELS // self.box.plane_size))
            for start in planes[::step]:
                try:
                    rows = slice(start, min(start + step, planes.stop))
                    blocks = [dataset[rows].astype(self.dtype) for dataset in (counts, response)]
                except OSError as error:
                    raise InputError(f"{self.path} is damaged near plane {start} ({error}): copy it again") from None
                yield from zip(*blocks, strict=True)

    def _refuse(self, bad: np.ndarray, plane: int, name: str, values: np.ndarray, rule: str) -> None:
        if bad.any():
            y, z = np.argwhere(bad)[0]
            raise InputError(
                f"{self.path}: {name}[{plane}, {y}, {z}] is {values[y, z]:g}, but must be {rule}. "
                "Mark an unobserved voxel with a response of 0"
            )

    def _average_templates(self, index: np.ndarray) -> np.ndarray:
        means = np.zeros((len(self.templates), len(index)))
        if self.templates and len(index):
            middle = centres(self.box, index)
            for offset, weight in zip(*gauss_rule(4 if self.box.size <= 128**3 else 2), strict=True):
                points = middle + offset * self.box.spacing
                directions = points / lengths(points)[:, None]
                means += weight * np.array([template(directions) for template in self.templates])
        return means

    @contextmanager
    def _datasets(self) -> Iterator[list[h5py.Dataset]]:
        with _open(self.path) as file:
            yield [self._dataset(file, name) for name in NAMES]

    def _dataset(self, file: h5py.File, name: str) -> h5py.Dataset:
        spelling = name if name in file else next((key for key in file if key.lower() == name), name)
        dataset = file.get(spelling)
        if not isinstance(dataset, h5py.Dataset | np.ndarray):
            raise InputError(
                f"{self.path} has no dataset {name!r}; it holds {', '.join(list(file)[:20]) or 'nothing'}. A grid "
                'needs `counts` and `response` at the top level. For a list of galaxies, write file = "..." instead'
            )
        if dataset.shape != self.box.cells:
            reverse = " Its axes must be in the order x, y, z." if dataset.shape == self.box.cells[::-1] else ""
            raise InputError(
                f"{self.path}: {name} has the shape {dataset.shape}, but box.cells is {self.box.cells}: "
                f"make the two agree.{reverse}"
            )
        if dataset.dtype.kind not in "biuf" or dataset.dtype.itemsize > 8:
            raise InputError(f"{self.path}: {name} has the type {dataset.dtype}: save it as integers or real numbers")
        return dataset


@dataclass(frozen=True)
class GridSums:
    """Of some planes: the voxels with counts but no response, and the `columns` of `VoxelSums` that are filled."""

    stray: int
    columns: np.ndarray
    sums: np.ndarray

    @classmethod
    def of(cls, box: Box, voxels: Voxels, counts: np.ndarray, stray: int) -> "GridSums":
        sums = VoxelSums(box)
        sums.add(voxels.index, counts, voxels.response)
        return cls(stray, sums.observed, sums.table[:, sums.observed])


def check_grid(inputs: Inputs, settings: CatalogSettings, parts: Sequence[GridSums]) -> tuple[TracerLog, float]:
    """Compare a grid's counts with its response. Returns what there is to tell, and the ratio of their totals."""
    stray, sums = sum(part.stray for part in parts), VoxelSums(inputs.box)
    for part in parts:
        sums.table[:, part.columns] += part.sums
    counts, response, voxels = sums.table.sum(axis=1)
    if not voxels:
        raise nothing_observed(settings)
    mean_count(settings, inputs.box, counts / response)  # refuses counts that are a density contrast
    log = TracerLog(settings.name, {"kind": "grid", "file": settings.label})
    if stray:
        log.warn(
            f"{stray:,} voxels of {settings.grid} hold counts but have no response, and are ignored. "
            "If that is a surprise, see that both datasets have their axes in the order x, y, z"
        )
    if not inputs.config.box.periodic:
        inputs.check_fit(settings, *sums.points(), log)
    return log, counts / response


def _open(path: Source) -> AbstractContextManager[Any]:
    if isinstance(path, InMemory):
        return nullcontext(path.columns())
    if not path.is_file():
        raise InputError(f"{path}: no such file. The path of a grid starts at the config's folder")
    try:
        return h5py.File(path, "r", locking=False)
    except OSError as error:
        raise InputError(
            f"{path} cannot be read as HDF5 ({error}). A ready grid is an HDF5 file with the datasets `counts` and "
            '`response`. For a list of galaxies, write file = "..." instead'
        ) from None
