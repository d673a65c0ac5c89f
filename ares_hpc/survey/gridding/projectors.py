"""Which catalogues are projected together, and by what."""

from collections import defaultdict
from collections.abc import Hashable, Mapping

import numpy as np

from ares_hpc.config import Config
from ares_hpc.inputs.masks import Mask, load_mask
from ares_hpc.mesh.box import Box
from ares_hpc.survey.gridding.inputs import Inputs
from ares_hpc.survey.gridding.response import Everywhere, Layer, Projector
from ares_hpc.survey.gridding.sample import Sample
from ares_hpc.survey.randoms.projector import DensityProjector


def catalogue_groups(config: Config) -> list[list[int]]:
    """The numbers of the catalogues whose masks have the same settings. One with randoms stands alone."""
    groups: dict[Hashable, list[int]] = defaultdict(list)
    for number, settings in enumerate(config.catalogs):
        if not settings.grid:
            groups[number if settings.randoms else settings.mask].append(number)
    return list(groups.values())


class GroupProjector:
    """Averages the responses of a group's samples, given by number, over the voxels of any `box`."""

    def __init__(self, inputs: Inputs, samples: Mapping[int, Sample], box: Box) -> None:
        self._numbers = list(samples)
        # Equal settings can still give different masks, for instance in catalogues of different frames.
        by_mask: dict[Mask | None, dict[int, Sample]] = defaultdict(dict)
        for number, sample in samples.items():
            masked = sample.view and not sample.density
            by_mask[load_mask(inputs.config.catalogs[number], inputs.reader) if masked else None][number] = sample
        inputs.reader.release()
        self._projectors = [(list(own), _projector(inputs, mask, own, box)) for mask, own in by_mask.items()]

    def plane(self, plane: int) -> list[tuple[np.ndarray, np.ndarray]]:
        """See `PlaneMeans`."""
        results: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        for numbers, projector in self._projectors:
            places, means = projector.plane(plane)
            results |= {number: (places, means[rows]) for number, rows in zip(numbers, projector.rows, strict=True)}
        return [results[number] for number in self._numbers]

    def reaches(self, plane: int) -> bool:
        """False if the plane surely has no observed voxel."""
        return any(projector.reaches(plane) for _, projector in self._projectors)


def _projector(
    inputs: Inputs, mask: Mask | None, samples: Mapping[int, Sample], box: Box
) -> Projector | DensityProjector | Everywhere:
    templates = {number: inputs.templates(inputs.config.catalogs[number]) for number in samples}
    if mask is None:
        number, sample = next(iter(samples.items()))
        density = sample.density
        return DensityProjector(box, density, templates[number]) if density else Everywhere(box, len(samples))
    views, finer = {n: sample.view for n, sample in samples.items() if sample.view}, box.size / inputs.box.size
    layers = [Layer(view.selection, templates[number], view.mean_count / finer) for number, view in views.items()]
    return Projector(box, mask, layers, np.concatenate([view.seen for view in views.values()]))
