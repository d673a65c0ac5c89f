"""Reading a catalogue's galaxies, and letting the mask, the selection and the box have their say."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from ducc0.healpix import Healpix_Base

from ares_hpc.config.catalog import CatalogSettings
from ares_hpc.errors import InputError
from ares_hpc.inputs.catalog import Galaxies
from ares_hpc.inputs.frames import SQUARE_DEGREES
from ares_hpc.inputs.magnitudes import distance_modulus, faint_edge
from ares_hpc.inputs.masks import Mask, check_outside, load_mask
from ares_hpc.inputs.selection import Selection, load_selection
from ares_hpc.mesh.box import Box
from ares_hpc.survey.data import Curve
from ares_hpc.survey.fit import Points
from ares_hpc.survey.flux_limited import FEWEST_GALAXIES, STRAYS, FluxLimited, fit_flux_limited
from ares_hpc.survey.gridding.inputs import Inputs
from ares_hpc.survey.gridding.log import TracerLog
from ares_hpc.survey.gridding.placement import check_padding, inside_box, survey_extent, wrap
from ares_hpc.survey.gridding.sample import Sample, View
from ares_hpc.survey.gridding.voxels import distance_range, ray_spans, sky_picture
from ares_hpc.survey.luminosity import LuminosityFunction, Window
from ares_hpc.survey.noise import Weighting
from ares_hpc.survey.shells import ShellCounts
from ares_hpc.survey.truth import find_truth

RESPONSE_FLOOR = 1e-5
"""A voxel is observed if its response exceeds this share of the median response at the galaxies."""

SUBSAMPLE = 100_000
_AT_A_TIME = 2**18


@dataclass(frozen=True)
class Loaded:
    """A sample with its galaxies. `cells` are their positions in voxels from the box's corner.

    `scores` are the weighted ones of a flux-limited sample.
    """

    sample: Sample
    cells: np.ndarray
    galaxies: Points
    scores: np.ndarray | None = None


def load_sample(inputs: Inputs, settings: CatalogSettings) -> Loaded:
    """If randoms are the response, the sample has no view of the sky yet."""
    box, galaxies = inputs.box, inputs.reader.read(settings)
    log = _log(settings, galaxies)
    keep = np.ones(len(galaxies.position), dtype=bool)
    if inputs.config.box.periodic:
        cells = wrap(box, galaxies.position, settings.label, log)
        kept = Points(galaxies.position, _kept_weights(galaxies, keep, log))
        return Loaded(Sample(log, Weighting.measure(kept.weight, None)), cells, kept)

    mask = _apply_mask(inputs, settings, galaxies, keep, log)
    selection = _apply_selection(inputs, settings, galaxies, keep, log)
    slope, flux_limited, scores = _use_magnitudes(inputs, settings, galaxies, keep, mask.area / SQUARE_DEGREES)
    if selection and flux_limited and settings.selection.automatic:
        selection = replace(selection, source="from the luminosity function", **vars(flux_limited.selection))
    elif selection and flux_limited and not settings.marginalises_radial_modes:
        log.figures["selection_error"] = flux_limited.error_of(selection, galaxies.distance[keep])
    if selection:
        log.figures["selection"] = selection.describe()
    cells = inside_box(box, galaxies.position, keep, settings.label, log, inputs.refuse)
    log.figures["extent"] = survey_extent(box, cells)
    log.figures["distances"] = [float(end(galaxies.distance[keep])) for end in (np.min, np.max)]
    # A mock's field is periodic, so its survey may fill the box.
    if find_truth(settings.files[0]) is None:
        check_padding(box, log.figures["extent"], log)
    weight = _kept_weights(galaxies, keep, log)
    weighting = Weighting.measure(weight, None if weight is None else galaxies.distance[keep])
    some = np.flatnonzero(keep)[:: len(cells) // SUBSAMPLE + 1]
    seen, r = galaxies.position[some] / galaxies.distance[some, None], galaxies.distance[some]
    kept = Points(galaxies.position if keep.all() else galaxies.position[keep], weight)
    del galaxies
    for name, template in zip(settings.foregrounds, inputs.templates(settings), strict=True):
        if (share := 1 - template.defined(seen).mean()) > 0.001:
            where = f"at {share:.1%} of the galaxies, and counts as {template.fill:.4g} there"
            log.warn(f"the template {name} has no value {where}")
    inputs.poll()
    view = None
    if selection is not None:
        mean_count = len(cells) / _effective_volume(box, mask, selection, seen) * box.voxel_volume
        floor = RESPONSE_FLOOR * float(np.median(mask(seen) * selection(r)))
        view = View(selection, seen, floor, float(mean_count), sky_picture(mask))
    sample = Sample(log, weighting, view, slope=slope, flux_limited=flux_limited)
    return Loaded(sample, cells, kept, None if scores is None else scores[keep])


class _Magnitudes(NamedTuple):
    """The `slope` of a sample that is cut in absolute magnitude, or the fit and the `scores` of a flux-limited one."""

    slope: Curve | None = None
    flux_limited: FluxLimited | None = None
    scores: np.ndarray | None = None


def _use_magnitudes(
    inputs: Inputs, settings: CatalogSettings, galaxies: Galaxies, keep: np.ndarray, solid_angle: float
) -> _Magnitudes:
    if galaxies.absolute_magnitude is None or not (known := keep & np.isfinite(galaxies.absolute_magnitude)).any():
        return _Magnitudes()
    absolute, distance = galaxies.absolute_magnitude[known].astype(float), galaxies.distance[known]
    modulus = partial(distance_modulus, settings, inputs.reader.cosmology)
    (bright, faint), edge = settings.absolute_magnitude_range or (-np.inf, np.inf), faint_edge(absolute)
    if edge is not None or galaxies.dropped.get("outside absolute_magnitude_range"):
        if inputs.config.redshift_space is None:
            return _Magnitudes()
        window = Window.of(absolute, distance, modulus, (bright, edge or faint), settings.magnitude_range)
        function = LuminosityFunction.schechter(window, absolute, distance)
        return _Magnitudes(Curve(window.r, function.mean(function.slope)))
    # A file's own absolute magnitudes need not have come from its observed redshifts.
    unfit = settings.columns.absolute_magnitude or settings.randoms or inputs.config.revision < 3
    if unfit or len(absolute) < FEWEST_GALAXIES or faint_edge(absolute + modulus(distance)) is None:
        return _Magnitudes()
    shells = ShellCounts.of(distance, None if galaxies.weight is None else galaxies.weight[known], solid_angle)
    window = Window.of(absolute, distance, modulus, (np.quantile(absolute, STRAYS), faint), settings.magnitude_range)
    if (found := fit_flux_limited(window, absolute, distance, shells)) is None:
        return _Magnitudes()
    scores = np.zeros(len(keep))
    scores[known] = found[1]
    return _Magnitudes(None, found[0], scores if galaxies.weight is None else scores * galaxies.weight)


def _log(settings: CatalogSettings, galaxies: Galaxies) -> TracerLog:
    figures = {"kind": "galaxies", "file": settings.label, "rows": int(galaxies.rows), "notes": list(galaxies.notes)}
    log = TracerLog(settings.name, figures)
    for reason, number in galaxies.dropped.items():
        log.drop(reason, number)
    for warning in galaxies.warnings:
        log.warn(warning)
    return log


def _kept_weights(galaxies: Galaxies, keep: np.ndarray, log: TracerLog) -> np.ndarray | None:
    if galaxies.weight is None:
        return None
    weight = galaxies.weight[keep]
    log.figures["weight_noise"] = float(np.mean(weight**2) / np.mean(weight) ** 2)
    log.figures["weight_sum"] = float(weight.sum())
    return weight


def _apply_mask(
    inputs: Inputs, settings: CatalogSettings, galaxies: Galaxies, keep: np.ndarray, log: TracerLog
) -> Mask:
    """Load the mask, and clear `keep` for the galaxies outside it. Beside randoms it only cuts."""
    mask, directions = load_mask(settings, inputs.reader), galaxies.direction
    if not settings.randoms:
        log.warnings += check_outside(mask, directions, settings.name, settings.frame)
        log.figures |= {"mask": mask.describe(), "area": float(mask.area)}
    inside = []
    for start in range(0, len(directions), _AT_A_TIME):
        inputs.poll()
        inside.append(mask(directions[start : start + _AT_A_TIME]) > 0)
    cure = f"Check the frames and the angles' unit. The mask is {mask.describe()}"
    _cut(keep, np.concatenate(inside), "outside the mask", cure, log)
    return mask


def _apply_selection(
    inputs: Inputs, settings: CatalogSettings, galaxies: Galaxies, keep: np.ndarray, log: TracerLog
) -> Selection | None:
    """Load or fit the selection, and clear `keep` for the galaxies outside it. Beside randoms there is only a range."""
    distance, reader = galaxies.distance, inputs.reader
    cure = f"They lie {distance.min():.4g} to {distance.max():.4g} Mpc/h away"
    if settings.randoms:
        near, far = settings.selection.r_range or (0, np.inf)
        _cut(keep, (distance >= near) & (distance <= far), "outside r_range", cure, log)
        return None
    weight = None if galaxies.weight is None else galaxies.weight[keep]
    selection = load_selection(settings, reader.cosmology, distance[keep], weight, reader)
    _cut(
        keep,
        selection(distance) > 0,
        "outside the selection",
        f"{cure}. The selection is {selection.describe()}",
        log,
    )
    return selection


def _cut(keep: np.ndarray, passes: np.ndarray, reason: str, cure: str, log: TracerLog) -> None:
    log.drop(reason, np.count_nonzero(keep & ~passes))
    keep &= passes
    if not keep.any():
        raise InputError(f"catalogue {log.name}: all galaxies of {log.figures['file']} are {reason}. {cure}")


def _effective_volume(box: Box, mask: Mask, selection: Selection, seen: np.ndarray) -> float:
    """The integral of the response over the box, to a percent or so, along lines of sight."""
    rays = Healpix_Base(64, "RING").pix2vec(np.arange(12 * 64**2))
    weight = mask(rays)
    if np.count_nonzero(weight) < 200:
        rays, weight = seen, np.ones(len(seen))
    enters, leaves = ray_spans(box, rays)
    r = np.linspace(selection.r_min, min(distance_range(box)[1], selection.r_max), 4097)
    within = np.append(0, np.cumsum(selection((r[1:] + r[:-1]) / 2) * np.diff(r**3) / 3))
    depth = np.maximum(np.interp(leaves, r, within) - np.interp(enters, r, within), 0)
    return float(np.average(depth, weights=weight) or within[-1] or np.inf) * mask.area / SQUARE_DEGREES
