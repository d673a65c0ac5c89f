"""Holding a catalogue's galaxies against its response."""

from collections.abc import Callable

import numpy as np
from ducc0.healpix import Healpix_Base

from ares_hpc.config.catalog import CatalogSettings
from ares_hpc.errors import InputError
from ares_hpc.inputs.masks import load_mask
from ares_hpc.inputs.masks.outside import REFUSE_SHARE, WARN_SHARE
from ares_hpc.survey.fit import Points, mask_points
from ares_hpc.survey.gridding.inputs import Inputs
from ares_hpc.survey.gridding.load import RESPONSE_FLOOR, SUBSAMPLE
from ares_hpc.survey.gridding.log import TracerLog
from ares_hpc.survey.gridding.sample import Sample, View
from ares_hpc.survey.gridding.voxels import lengths, sky_picture
from ares_hpc.survey.randoms.density import RandomDensity
from ares_hpc.survey.randoms.sums import RandomSums


def with_randoms(
    inputs: Inputs, settings: CatalogSettings, sample: Sample, galaxies: Points, sums: RandomSums
) -> Sample:
    """The sample with the randoms' smooth density as its response."""
    log, weighting = sample.log, sample.weighting
    density, random_weighting = sums.fit(len(galaxies), log)
    _check_cover(settings, density, galaxies.some(SUBSAMPLE), log)
    if (weight := galaxies.weight) is not None:
        pixel = Healpix_Base(32, "NEST").vec2pix(galaxies.position)
        terms = weight, weight**2, weight * weighting.ratio_at(galaxies.position)
        weighting = weighting.with_sky(*(np.bincount(pixel, each, 12 * 32**2) for each in terms))
    some = sums.subsample.some(SUBSAMPLE)
    floor = RESPONSE_FLOOR * float(np.median(density(some.position, some.distance)))
    mean_count = len(galaxies) / sums.weight_inside * density.peak * inputs.box.voxel_volume
    view = View(density.selection(), np.empty((0, 3)), floor, mean_count, sky_picture(density.completeness))
    return Sample(log, weighting, view, density, random_weighting, sample.slope)


def check_sample(
    inputs: Inputs, settings: CatalogSettings, sample: Sample, galaxies: Points, randoms: Points | None
) -> None:
    """Compare the galaxies with these randoms, or else with the mask and selection. The log gets the finding."""
    assert sample.view
    selection = sample.view.selection
    if randoms is None:
        response = mask_points(inputs.box, load_mask(settings, inputs.reader), selection, sample.view.seen)
        inputs.check_fit(settings, galaxies, response, sample.log, selection.unevenness)
    else:
        inputs.check_fit(settings, galaxies, randoms, sample.log)


def response_function(inputs: Inputs, settings: CatalogSettings, sample: Sample) -> Callable[[np.ndarray], np.ndarray]:
    """The sample's response at points (n, 3) of the box."""
    view, density = sample.view, sample.density

    def response(points: np.ndarray) -> np.ndarray:
        r = np.maximum(lengths(points), 1e-9)
        if view is None or density:
            return density(points, r) if density else np.ones_like(r)
        values = view.selection(r)
        seen = np.flatnonzero(values)
        values[seen] *= load_mask(settings, inputs.reader)(points[seen] / r[seen, None]) if len(seen) else 1
        return values

    return response


def in_footprint(inputs: Inputs, settings: CatalogSettings, sample: Sample, position: np.ndarray) -> np.ndarray:
    """Which points pass the cuts of the mask and the selection that the sample's own galaxies passed."""
    assert sample.view
    r, (near, far) = np.maximum(lengths(position), 1e-9), settings.selection.r_range or (0, np.inf)
    in_range = (r >= near) & (r <= far) if sample.density else sample.view.selection(r) > 0
    return in_range & (load_mask(settings, inputs.reader)(position / r[:, None]) > 0)


def _check_cover(settings: CatalogSettings, density: RandomDensity, galaxies: Points, log: TracerLog) -> None:
    """As with a mask, many galaxies outside the randoms mean that the two do not belong together."""
    share, allowed = np.mean(density(galaxies.position, galaxies.distance) == 0), settings.mask.max_outside
    if share <= (WARN_SHARE if allowed is None else allowed):
        return
    where = "on the sky" if np.mean(density.completeness(galaxies.position) == 0) > share / 2 else "in distance"
    finding = f"{share:.1%} of the galaxies lie outside the randoms, {where}"
    cure = "Give the randoms of every region, or cut the galaxies to them with where, z_range or the mask"
    if allowed is not None or share > REFUSE_SHARE:
        raise InputError(f"catalogue {settings.name}: {finding}. {cure}")
    log.warn(f"{finding}. {cure}")
