"""The mean counts λ and foreground coefficients α at which the noise is fixed and the chains start, and b(L)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ares_hpc.config.catalog import CatalogSettings, ForegroundSettings
from ares_hpc.errors import InputError
from ares_hpc.mesh.box import Box
from ares_hpc.survey.counts import Counts
from ares_hpc.survey.data import Foreground
from ares_hpc.survey.flux_limited import LEAST_CUBE, bias_gradient
from ares_hpc.survey.foregrounds import Templates, fit_foregrounds, modulation, moments
from ares_hpc.survey.geometry import Geometry, TracerGeometry
from ares_hpc.survey.gridding.voxels import Voxels, centres, lengths
from ares_hpc.survey.workers import Workers


@dataclass(frozen=True)
class Fiducial:
    """The foregrounds and each tracer's λ, as given or fitted. The `best_mean_counts` match the total counts.

    `bias_gradients` are db / dL of the flux-limited tracers, by their numbers. See `Survey` for `level_variance`.
    """

    foregrounds: tuple[Foreground, ...]
    mean_counts: list[float]
    best_mean_counts: list[float]
    bias_gradients: dict[int, float]
    level_variance: float


def find_fiducial(geometry: Geometry, counts: Sequence[Counts], workers: Workers) -> Fiducial:
    settings, tracers, filled = geometry.foregrounds, geometry.tracers, geometry.filled_blocks
    for tracer in tracers:
        for name, (low, high) in zip(tracer.settings.foregrounds, tracer.extremes[1:], strict=True):
            _require_positive(next(each for each in settings if each.name == name), low, high)

    def add_up(terms: Callable[[Templates, np.ndarray, np.ndarray], np.ndarray]) -> list[np.ndarray]:
        """For each tracer, the sum over its blocks of a function of the templates, the counts and the baseline."""

        def of_block(pair: tuple[int, int]) -> np.ndarray:
            number, block = pair
            voxels, found = tracers[number].blocks[block].voxels().astype(float), counts[number].blocks[block]()
            return terms(named_templates(tracers[number].settings, voxels), found.astype(float), voxels.baseline)

        owners, sums = np.array(filled)[:, 0], workers.map(of_block, filled)
        return [np.sum([sums[at] for at in np.flatnonzero(owners == n)], axis=0) for n in range(len(tracers))]

    sums = []
    if any(each.coefficient == "sample" for each in settings):
        sums = list(
            zip((each.settings.foregrounds for each in tracers), add_up(partial(moments, settings)), strict=True)
        )
    foregrounds = workers.once(partial(fit_foregrounds, settings, sums, geometry.pivoted))
    totals = add_up(lambda maps, found, baseline: np.sum([found, baseline * modulation(foregrounds, maps)], axis=1))
    best = [float(found / expected) for found, expected in totals]
    used = [mean_count(tracer.settings, geometry.grid.box, each) for tracer, each in zip(tracers, best, strict=True)]
    gradients, errors = {}, np.zeros(len(tracers))
    for number in (number for number, each in enumerate(counts) if each.scores):
        cubes = partial(_cube_sums, geometry.grid.box, tracers[number], counts[number], best[number], foregrounds)
        places, sums = zip(*workers.map(cubes, [block for owner, block in filled if owner == number]), strict=True)
        whole = _by_cube(np.concatenate(places), np.hstack(sums))[1]
        gradients[number], errors[number] = workers.once(partial(bias_gradient, whole))
    # The tracers with a fixed bias set the spectrum's level.
    shares = [found * (tracer.settings.bias != "sample") for (found, _), tracer in zip(totals, tracers, strict=True)]
    return Fiducial(foregrounds, used, best, gradients, float(errors @ shares / (sum(shares) or 1)) ** 2)


def _cube_sums(
    box: Box, tracer: TracerGeometry, counts: Counts, mean_count: float, foregrounds: Sequence[Foreground], block: int
) -> tuple[np.ndarray, np.ndarray]:
    """The cubes that one block of voxels reaches, and there its part of what `bias_gradient` takes."""
    assert counts.scores and tracer.sample and (fit := tracer.sample.flux_limited)
    voxels, steps = tracer.blocks[block].voxels().astype(float), np.ceil(LEAST_CUBE / box.spacing).astype(int)
    cube = np.ravel_multi_index(tuple(np.unravel_index(voxels.index, box.cells) // steps[:, None]), box.cells)
    mean = mean_count * voxels.response * modulation(foregrounds, named_templates(tracer.settings, voxels))
    position = centres(box, voxels.index)
    rows = [counts.scores.blocks[block](), counts.blocks[block](), mean]
    rows += [mean * curve(lengths(position)) for curve in (fit.luminosity, fit.variance, fit.covariance)]
    return _by_cube(cube, np.array([*rows, mean * tracer.sample.weighting.ratio_at(position)]))


def _by_cube(cubes: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    cubes, place = np.unique(cubes, return_inverse=True)
    return cubes, np.array([np.bincount(place, row) for row in rows])


def named_templates(settings: CatalogSettings, voxels: Voxels) -> Templates:
    return dict(zip(settings.foregrounds, voxels.templates, strict=True))


def mean_count(settings: CatalogSettings, box: Box, best: float) -> float:
    """The λ to use, where the counts suggest `best`."""
    density = settings.mean_density or best / box.voxel_volume
    if not density > 0:
        raise InputError(
            f"{settings.grid or settings.label}: the counts add up to no more than zero, so no mean density fits "
            "them. `counts` must hold numbers of galaxies, not a density contrast"
        )
    return density * box.voxel_volume


def _require_positive(foreground: ForegroundSettings, low: float, high: float) -> None:
    """Of the factor of a given coefficient, for a template that runs from `low` to `high`."""
    alpha = foreground.coefficient
    if alpha != "sample" and max(alpha * low, alpha * high) >= 1:
        raise InputError(
            f"foreground {foreground.name}: {foreground.file} reaches {high if alpha > 0 else low:.3g} in the "
            f"survey, so coefficient = {alpha:g} makes the expected counts negative. Rescale either"
        )
