"""The fourth stage: the noise of every voxel at the fiducial λ and α, and the sums of the overview.

Where randoms are the response, the mean that is subtracted from the galaxies is their count M in the voxel, which is
right whatever the survey's shape. The gain and the variance use the smooth response R, since weights that followed
the noise of M would bias the spectrum. The model has one response, so R is stored as that, and
`N − λ (M − R) Π(1 − α T)` as the counts.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from ares_hpc.survey.gridding.voxels import Voxels, centres, lengths
from ares_hpc.survey.noise import Weighting, noise_variance
from ares_hpc.survey.pixels import look_up
from ares_hpc.survey.stages.fiducial import Fiducial
from ares_hpc.survey.stages.gridded import Gridded
from ares_hpc.survey.stages.overview import OverviewMaker
from ares_hpc.survey.work.parts import PartWriter


class Finished:
    """Making one is collective. `mean_counts` are the tracers' λ."""

    def __init__(self, gridded: Gridded, fiducial: Fiducial) -> None:
        self.gridded, self.fiducial, self.inputs = gridded, fiducial, gridded.catalogues.inputs
        pairs = zip(gridded.tracers, fiducial.best_mean_counts, strict=True)
        self.mean_counts = [self.inputs.mean_count(tracer.settings, best) for tracer, best in pairs]
        self.overviews = [OverviewMaker(gridded.box, tracer) for tracer in gridded.tracers]
        gridded.crew.make({f"noise-{run}": partial(self._finish, blocks) for run, blocks in enumerate(gridded.runs)})

    def columns(self, number: int, run: int) -> Iterator[tuple[int, dict[str, np.ndarray]]]:
        """For each block of a run: its first row, and the tracer's datasets there."""
        gridded, part = self.gridded, self.gridded.crew.read(f"noise-{run}")
        for block in gridded.runs[run]:
            if f"{number}/{block}" in part.notes:
                stored = gridded.part(number, block).get(str(number))
                columns = {"voxels": stored["index"], "counts": stored["counts"], "response": stored["response"]}
                columns |= {f"template_{row}": values for row, values in enumerate(stored["templates"])}
                first = gridded.tracers[number].first[gridded.blocks[block].start]
                yield int(first), columns | part.get(f"{number}/{block}")

    def profiles(self, number: int) -> np.ndarray:
        return self.gridded.total("noise", f"profiles {number}")

    def picture(self, number: int) -> np.ndarray:
        parts = (self.gridded.crew.read(f"noise-{run}") for run in range(len(self.gridded.runs)))
        return np.max([part[f"picture {number}"] for part in parts if f"picture {number}" in part], axis=0)

    def region_count(self, number: int) -> int:
        """The regions that have radial modes of their own."""
        settings = self.gridded.tracers[number].settings
        density = self.gridded.catalogues.sample(number).density if settings.randoms else None
        return density.region_count if density and settings.marginalises_radial_modes else 1

    def _finish(self, blocks: list[int], part: PartWriter) -> None:
        for number, (tracer, overview) in enumerate(zip(self.gridded.tracers, self.overviews, strict=True)):
            profiles, pictures = [], []
            for block, piece in self.gridded.pieces(number, blocks):
                position = centres(self.gridded.box, piece.index)
                modulation = self.fiducial.modulation(number, piece)
                part.put(f"{number}/{block}", self._noise(number, piece, position, modulation))
                if not self.inputs.config.box.periodic:
                    profiles.append(overview.profiles(piece, lengths(position), modulation))
                    pictures += [overview.picture(piece)] if tracer.settings.grid else []
            if profiles:
                part[f"profiles {number}"] = np.sum(profiles, axis=0)
            if pictures:
                part[f"picture {number}"] = np.max(pictures, axis=0)

    def _noise(self, number: int, piece: Voxels, position: np.ndarray, modulation: np.ndarray) -> dict[str, np.ndarray]:
        tracer, mean_count, columns = self.gridded.tracers[number], self.mean_counts[number], {}
        sample = None if tracer.settings.grid else self.gridded.catalogues.sample(number)
        expected, weighting = mean_count * piece.response * modulation, sample.weighting if sample else Weighting()
        variance = noise_variance(tracer.settings, piece.counts, expected, weighting, position)
        if sample and sample.density:
            variance += expected * mean_count * modulation * sample.one_random(self.gridded.box, position)
            counts = piece.counts - mean_count * modulation * (piece.baseline - piece.response)
            columns = {"counts": counts.astype(tracer.dtype)}
            if self.region_count(number) > 1:
                columns["regions"] = look_up(sample.density.regions, position)
        return columns | {"variance": np.maximum(variance, np.finfo(tracer.dtype).tiny).astype(tracer.dtype)}
