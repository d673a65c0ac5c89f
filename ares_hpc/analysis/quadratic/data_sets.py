"""Galaxies, and perhaps randoms of their own, on the voxels of a survey that another data set has defined."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ares_hpc.analysis.quadratic.estimator import Estimator
from ares_hpc.config import Config
from ares_hpc.config.catalog import CatalogSettings
from ares_hpc.config.in_memory import InMemory, Source
from ares_hpc.config.schema import Files, listed, matching, name_files
from ares_hpc.errors import InputError
from ares_hpc.inputs.randoms import Randoms
from ares_hpc.survey.counts import grid_points
from ares_hpc.survey.gridding.inputs import Inputs
from ares_hpc.survey.gridding.load import load_sample
from ares_hpc.survey.gridding.points import sort_points
from ares_hpc.survey.projected import ProjectedSurvey
from ares_hpc.survey.workers import Workers

# A data set belongs to another survey if more than this share of it lies outside the observed voxels.
MOST_LOST = 0.05


class DataSet(NamedTuple):
    """What stands for each catalogue's `file` and `randoms`. Where it has none, the config's own hold."""

    name: str
    galaxies: tuple[Files, ...] = ()
    randoms: tuple[Files, ...] = ()

    @classmethod
    def of(cls, config: Config, number: int, galaxies: Any, randoms: Any) -> "DataSet":
        """Each is a file, a pattern or a table, or a tuple with one for each that the config's catalogues read."""

        def sources(kind: str, given: Any, own: list[Files]) -> tuple[Files, ...]:
            tables, distinct = _each(given), list(dict.fromkeys(own))
            if len(tables) != len(distinct):
                raise InputError(
                    f"the config takes its {kind} from {'; '.join(map(name_files, distinct))}. A data set must stand "
                    f"for each of those in that order, but has {len(tables)}: give --{kind} once for each, or in "
                    "Python a tuple"
                )
            found = [_source(f"{kind} {number}", table) for table in tables]
            return tuple(found[distinct.index(each)] for each in own)

        names = [str(each) if isinstance(each, str | os.PathLike) else f"data {number}" for each in _each(galaxies)]
        return cls(
            ", ".join(dict.fromkeys(names)),
            sources("data", galaxies, [each.file for each in config.catalogs]),
            () if randoms is None else sources("randoms", randoms, [each.randoms for each in config.catalogs]),
        )

    @property
    def sources(self) -> list[Source]:
        return [source for files in (*self.galaxies, *self.randoms) for source in listed(files)]

    @property
    def key(self) -> str:
        """It changes with the contents. Files are known by their size and time, so a resume need not read them."""
        files = [(s.name, s.stat().st_size, int(s.stat().st_mtime)) for s in self.sources if isinstance(s, Path)]
        return repr(files + [each.checksum for each in self.sources if isinstance(each, InMemory)])


def _each(given: Any) -> Sequence[Any]:
    return given if isinstance(given, tuple | list) else [given]


def _source(label: str, table: Any) -> Files:
    if isinstance(table, str | os.PathLike):
        paths = [Path(table).resolve()] if Path(table).exists() else matching(str(table), Path.cwd())
        if not paths:
            raise InputError(f"{table}: there is no such file of {label.split()[0]}")
        return paths[0] if len(paths) == 1 else tuple(paths)
    try:
        return InMemory.of(label, table)
    except (ValueError, AttributeError) as error:
        raise InputError(f"{label} is neither a file nor a table of columns: {error}") from None


class Gridder:
    """Each rank of the estimator's team reads the files, and keeps its own planes."""

    def __init__(self, config: Config, survey: ProjectedSurvey, estimator: Estimator) -> None:
        self._config, self._estimator, self._mesh = config, estimator, estimator.mesh
        self._planes = self._mesh.share(survey.planes)
        self._own: list[tuple[np.ndarray, float, float]] = []
        for number, (settings, tracer) in enumerate(zip(config.catalogs, estimator.tracers, strict=True)):
            mean, noise = tracer.mean_count * tracer.response.astype(float), estimator.shot_noise[number]
            galaxies = noise
            if settings.file:
                counts, galaxies, _ = self._galaxies(Inputs(config), settings, number)
                mean += counts - tracer.counts  # which turns the smooth response back into the randoms' count
            self._own.append((mean, galaxies, (noise - galaxies) * bool(settings.randoms)))

    def __call__(self, data: DataSet) -> tuple[list[np.ndarray], np.ndarray, list[str]]:
        """Each tracer's counts less their mean, at the geometry's density; its shot noise; and any warnings."""
        tracers, team = self._estimator.tracers, self._mesh.team
        if not data.galaxies:
            residuals = [tracer.counts - tracer.mean_count * tracer.response.astype(float) for tracer in tracers]
            return residuals, np.array([galaxies + randoms for _, galaxies, randoms in self._own]), []
        catalogs = [
            replace(each, file=data.galaxies[n], randoms=data.randoms[n] if data.randoms else each.randoms)
            for n, each in enumerate(self._config.catalogs)
        ]
        inputs, residuals, noises, warnings = Inputs(replace(self._config, catalogs=tuple(catalogs))), [], [], []
        for number, (settings, (mean, _, random_noise)) in enumerate(zip(catalogs, self._own, strict=True)):
            counts, noise, said = self._galaxies(inputs, settings, number)
            expected = float(team.sum(mean.sum()))
            if data.randoms:
                blocks, box = Randoms(settings, inputs.reader).blocks(), self._mesh.box
                points = (((each.position - box.corner) / box.spacing, each.weight) for each in blocks)
                mean, random_noise = self._count(
                    points, number, name_files(settings.randoms), self._foregrounds(number)
                )
                scale = expected / float(team.sum(mean.sum()))
                mean, random_noise = scale * mean, scale**2 * random_noise
            scale = 1.0 if settings.mean_density else expected / float(team.sum(counts.sum()))
            residuals.append(scale * counts - mean)
            noises.append(scale**2 * noise + random_noise)
            warnings += said
        return residuals, np.array(noises), warnings

    def _foregrounds(self, number: int) -> np.ndarray:
        return self._estimator.tracers[number].response / self._estimator.operators.survey.tracers[number].response

    def _galaxies(self, inputs: Inputs, settings: CatalogSettings, number: int) -> tuple[np.ndarray, float, list[str]]:
        loaded = load_sample(inputs, settings)
        counts, noise = self._count([(loaded.cells, loaded.galaxies.weight)], number, settings.label)
        if (grid := inputs.grid).finer > 1:
            workers = Workers()
            filtered = grid_points(grid, workers, [sort_points(grid, workers, loaded.cells, loaded.galaxies.weight)])
            blocks = [n for n, planes in enumerate(grid.blocks) if set(planes).intersection(self._planes)] or [0]
            places = self._estimator.tracers[number].voxels - grid.first_voxel(blocks[0])
            counts = np.concatenate([filtered(block) for block in blocks])[places]
        return counts, noise, loaded.sample.log.warnings

    def _count(
        self, blocks: Any, number: int, label: str, factor: np.ndarray | float = 1.0
    ) -> tuple[np.ndarray, float]:
        """The summed weights of blocks of points, given in voxels from the box's corner, and their shot noise."""
        box, planes, total = self._mesh.box, self._planes, 0.0
        sums = np.zeros((2, len(planes) * box.plane_size + 1))
        for cells, weight in blocks:
            x, y, z = np.floor(cells.T).astype(np.intp)
            mine = (
                (x >= planes.start) & (x < planes.stop) & (y >= 0) & (y < box.cells[1]) & (z >= 0) & (z < box.cells[2])
            )
            place = np.where(mine, ((x - planes.start) * box.cells[1] + y) * box.cells[2] + z, -1)
            weight = np.ones(len(x)) if weight is None else weight.astype(float)
            np.add.at(sums[0], place, weight)
            np.add.at(sums[1], place, weight**2)
            total += weight.sum()
        counts, squares = sums[:, self._estimator.tracers[number].voxels - planes.start * box.plane_size]
        kept, noise = self._mesh.team.sum([counts.sum(), self._estimator.noise_weights[number] @ (factor**2 * squares)])
        if not kept > (1 - MOST_LOST) * total:
            raise InputError(
                f"{label}: {1 - kept / (total or 1):.0%} of its points lie outside the survey of the config. All data "
                "sets must share one footprint and range of redshifts: give others a config of their own"
            )
        return factor * counts, float(noise)
