"""From a geometry and counts on it to the `Survey` of the posterior, with the noise at the fiducial λ and α.

Where randoms are the response, the mean that is subtracted from the galaxies is their count M in the voxel, which is
right whatever the survey's shape. The gain and the variance use the smooth response R, since weights that followed
the noise of M would bias the spectrum. The model has one response, so it is given R as that, and
`N − λ (M − R) Π(1 − α T)` as the counts.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ares_hpc.errors import InputError
from ares_hpc.survey.counts import Counts
from ares_hpc.survey.data import Survey, Tracer
from ares_hpc.survey.fiducial import Fiducial, find_fiducial, named_templates
from ares_hpc.survey.foregrounds import modulation
from ares_hpc.survey.geometry import Geometry, radial_step
from ares_hpc.survey.gridding.voxels import Voxels, centres
from ares_hpc.survey.noise import Weighting, noise_variance
from ares_hpc.survey.pixels import look_up
from ares_hpc.survey.workers import Workers


class Data(NamedTuple):
    """The arrays of a `Tracer` that its `Voxels` lack."""

    counts: np.ndarray
    variance: np.ndarray
    regions: np.ndarray | None


def assemble_survey(geometry: Geometry, counts: Sequence[Counts]) -> Survey:
    """`counts` has an entry for each tracer. λ and α are fitted to them, unless the settings fix them."""
    if len(counts) != len(geometry.tracers):
        raise InputError(f"the geometry has {len(geometry.tracers)} tracers: give counts for each, not {len(counts)}")
    fiducial, tracers = find_fiducial(geometry, counts, Workers()), []
    for number, tracer in enumerate(geometry.tracers):
        voxels = tracer.voxels()
        data = data_on(geometry, fiducial, number, voxels, counts[number].values())
        maps = tracer.maps() if tracer.maps else None
        tracers.append(replace(tracer_on(geometry, fiducial, number, voxels, data), maps=maps))
    window = geometry.voxel_window, geometry.sub_voxel
    return Survey(tuple(tracers), geometry.planes, fiducial.foregrounds, *window, fiducial.level_variance)


def data_on(geometry: Geometry, fiducial: Fiducial, number: int, voxels: Voxels, counts: np.ndarray) -> Data:
    """On any of the voxels of the tracer of this number."""
    box, tracer, mean_count = geometry.grid.box, geometry.tracers[number], fiducial.mean_counts[number]
    voxels, counts, sample, regions = voxels.astype(float), counts.astype(float), tracer.sample, None
    position = centres(box, voxels.index)
    factor = modulation(fiducial.foregrounds, named_templates(tracer.settings, voxels))
    expected, weighting = mean_count * voxels.response * factor, sample.weighting if sample else Weighting()
    variance = noise_variance(tracer.settings, counts, expected, weighting, position)
    if sample and sample.density:
        variance += expected * mean_count * factor * sample.one_random(box, position)
        counts -= mean_count * factor * (voxels.baseline - voxels.response)
        regions = look_up(sample.density.regions, position) if tracer.region_count > 1 else None
    variance = np.maximum(variance, np.finfo(tracer.dtype).tiny)
    return Data(counts.astype(tracer.dtype), variance.astype(tracer.dtype), regions)


def tracer_on(geometry: Geometry, fiducial: Fiducial, number: int, voxels: Voxels, data: Data) -> Tracer:
    tracer = geometry.tracers[number]
    settings, gradient = tracer.settings, fiducial.bias_gradients.get(number)
    fit = tracer.sample and tracer.sample.flux_limited
    start = 1.0 if settings.bias_start == "fit" else settings.bias_start
    return Tracer(
        name=settings.name,
        voxels=voxels.index,
        counts=data.counts,
        response=voxels.response,
        variance=data.variance,
        mean_count=fiducial.mean_counts[number],
        bias=start if settings.bias == "sample" else settings.bias,
        sample_density=settings.mean_density is None,
        sample_bias=settings.bias == "sample",
        templates=named_templates(settings, voxels),
        radial_step=radial_step(settings, geometry.grid, geometry.periodic),
        regions=data.regions,
        region_count=tracer.region_count,
        sky_angle=(settings.systematics and settings.systematics.angle) or 0.0,
        sky_splits=tracer.sky_splits,
        selection_slope=tracer.slope,
        selection_from_magnitudes=bool(fit) and settings.selection.automatic,
        bias_profile=fit.bias_profile(gradient) if fit and gradient is not None else None,
    )
