"""Which tracers are projected together, and by what."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from ares_hpc.config import Config
from ares_hpc.mesh.box import Box
from ares_hpc.survey.gridding.inputs import Inputs

if TYPE_CHECKING:
    from ares_hpc.survey.gridding.response import Everywhere, Projector
    from ares_hpc.survey.gridding.sample import Sample
    from ares_hpc.survey.randoms.projector import DensityProjector


def tracer_groups(config: Config) -> list[list[int]]:
    """The numbers of the tracers whose masks have the same settings. Ready grids and randoms stand alone."""
    groups: dict[Hashable, list[int]] = defaultdict(list)
    for number, settings in enumerate(config.catalogs):
        groups[number if settings.grid or settings.randoms else settings.mask].append(number)
    return list(groups.values())


class GroupProjector:
    """Averages the responses of one group's samples over the voxels of `box`, which may differ from the config's."""

    def __init__(self, inputs: Inputs, samples: "Sequence[Sample]", box: Box) -> None:
        from ares_hpc.inputs.masks import load_mask

        self._count = len(samples)
        # Equal settings can still give different masks, for instance in catalogues of different frames.
        by_mask = defaultdict(list)
        for number, sample in enumerate(samples):
            by_mask[load_mask(sample.settings, inputs.reader) if sample.view and not sample.density else None].append(
                number
            )
        inputs.reader.release()
        self._projectors = [
            (numbers, _projector(inputs, [samples[number] for number in numbers], box)) for numbers in by_mask.values()
        ]

    def plane(self, plane: int) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each sample, ascending places in the plane, and there the row R and a row R T for each template."""
        results: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        for numbers, projector in self._projectors:
            places, means = projector.plane(plane)
            results |= {number: (places, means[rows]) for number, rows in zip(numbers, projector.rows, strict=True)}
        return [results[number] for number in range(self._count)]

    def reaches(self, plane: int) -> bool:
        """False if the plane surely has no observed voxel."""
        return any(projector.reaches(plane) for _, projector in self._projectors)


def _projector(inputs: Inputs, samples: "Sequence[Sample]", box: Box) -> "Projector | DensityProjector | Everywhere":
    from ares_hpc.inputs.masks import load_mask
    from ares_hpc.survey.gridding.response import Everywhere, Layer, Projector
    from ares_hpc.survey.randoms.projector import DensityProjector

    if density := samples[0].density:
        return DensityProjector(box, density, inputs.templates(samples[0].settings))
    views = [(sample.view, inputs.templates(sample.settings)) for sample in samples if sample.view]
    if not views:
        return Everywhere(box, len(samples))
    finer = box.size / inputs.box.size
    layers = [Layer(view.selection, templates, view.mean_count / finer) for view, templates in views]
    seen = np.concatenate([view.seen for view, _ in views])
    return Projector(box, load_mask(samples[0].settings, inputs.reader), layers, seen)
