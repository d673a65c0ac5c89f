"""A catalogue's galaxies once the mask, the selection and the box have had their say."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from ducc0.healpix import Healpix_Base

from ares_hpc.config import Config
from ares_hpc.config.catalog import CatalogSettings
from ares_hpc.errors import InputError
from ares_hpc.inputs.catalog import CatalogReader, Galaxies
from ares_hpc.inputs.frames import SQUARE_DEGREES
from ares_hpc.inputs.masks import Mask, check_outside, load_mask
from ares_hpc.inputs.selection import Selection, load_selection
from ares_hpc.inputs.templates import Template
from ares_hpc.mesh.box import Box
from ares_hpc.survey.gridding.ledger import Ledger
from ares_hpc.survey.gridding.placement import Placed, check_padding, inside_box, wrap
from ares_hpc.survey.gridding.response import Layer
from ares_hpc.survey.gridding.voxels import distance_range
from ares_hpc.survey.noise import Weighting
from ares_hpc.survey.truth import find_truth

RESPONSE_FLOOR = 1e-5
"""A voxel is observed if its response exceeds this share of the median response at the galaxies."""

_SUBSAMPLE = 100_000


@dataclass(frozen=True)
class View:
    """How a survey sees the sky. `seen` are some of its galaxies' directions, and `floor` the least response kept."""

    mask: Mask
    layer: Layer
    seen: np.ndarray
    floor: float


@dataclass(frozen=True)
class Sample:
    """One tracer before gridding. A periodic box has no `view`."""

    settings: CatalogSettings
    ledger: Ledger
    galaxies: Placed
    weighting: Weighting
    view: View | None


def load_sample(
    config: Config, box: Box, settings: CatalogSettings, templates: Sequence[Template], reader: CatalogReader
) -> Sample:
    assert settings.file is not None
    galaxies = reader.read(settings)
    ledger = Ledger(settings.name, {"kind": "galaxies", "file": settings.file.name, "rows": int(galaxies.rows)})
    for reason, number in galaxies.dropped.items():
        ledger.drop(reason, number)
    keep = np.ones(len(galaxies.position), dtype=bool)
    if config.box.periodic:
        view, cells = None, wrap(box, galaxies.position, settings.file, ledger)
    else:
        mask = _apply_mask(settings, reader, galaxies, keep, ledger)
        selection = _apply_selection(settings, reader, galaxies, keep, ledger)
        cells = inside_box(box, galaxies.position, keep, settings.file, ledger)
        # A mock's field is periodic, so its survey may fill the box.
        if find_truth(settings.file) is None:
            check_padding(box, cells, ledger)
        view = _view(box, mask, selection, templates, galaxies, keep)
        for name, template in zip(settings.foregrounds, templates, strict=True):
            if (share := 1 - template.defined(view.seen).mean()) > 0.001:
                ledger.warn(f"the template {name} has no value at {share:.1%} of the galaxies, and counts as 0 there")
    weight = None if galaxies.weight is None else galaxies.weight[keep]
    if weight is not None:
        ledger.figures["weight_noise"] = float(np.mean(weight**2) / np.mean(weight) ** 2)
    weighting = Weighting.measure(weight, None if view is None or weight is None else galaxies.distance[keep])
    return Sample(settings, ledger, Placed(box, cells, weight), weighting, view)


def _apply_mask(
    settings: CatalogSettings, reader: CatalogReader, galaxies: Galaxies, keep: np.ndarray, ledger: Ledger
) -> Mask:
    """Load the mask, and clear `keep` for the galaxies outside it."""
    mask, directions = load_mask(settings, reader), galaxies.direction
    ledger.warnings += check_outside(mask, directions, settings.name, settings.frame)
    ledger.figures |= {"mask": mask.describe(), "area": float(mask.area)}
    cure = f"Check the frames and the angles' unit. The mask is {mask.describe()}"
    _cut(keep, mask(directions) > 0, "outside the mask", cure, ledger)
    return mask


def _apply_selection(
    settings: CatalogSettings, reader: CatalogReader, galaxies: Galaxies, keep: np.ndarray, ledger: Ledger
) -> Selection:
    """Load or fit the selection, and clear `keep` for the galaxies outside it."""
    distance, weight = galaxies.distance, None if galaxies.weight is None else galaxies.weight[keep]
    selection = load_selection(settings, reader.cosmology, distance[keep], weight, reader)
    ledger.figures["selection"] = selection.describe()
    cure = f"They lie {distance.min():.4g} to {distance.max():.4g} Mpc/h away. The selection is {selection.describe()}"
    _cut(keep, selection(distance) > 0, "outside the selection", cure, ledger)
    return selection


def _cut(keep: np.ndarray, passes: np.ndarray, reason: str, cure: str, ledger: Ledger) -> None:
    ledger.drop(reason, np.count_nonzero(keep & ~passes))
    keep &= passes
    if not keep.any():
        raise InputError(f"catalogue {ledger.name}: all galaxies of {ledger.figures['file']} are {reason}. {cure}")


def _view(
    box: Box, mask: Mask, selection: Selection, templates: Sequence[Template], galaxies: Galaxies, keep: np.ndarray
) -> View:
    some = np.flatnonzero(keep)[:: np.count_nonzero(keep) // _SUBSAMPLE + 1]
    seen = galaxies.position[some] / galaxies.distance[some, None]
    mean_count = np.count_nonzero(keep) / _effective_volume(box, mask, selection, seen) * box.voxel_volume
    floor = RESPONSE_FLOOR * float(np.median(mask(seen) * selection(galaxies.distance[some])))
    return View(mask, Layer(selection, templates, float(mean_count)), seen, floor)


def _effective_volume(box: Box, mask: Mask, selection: Selection, seen: np.ndarray) -> float:
    """The integral of the response over the box, to a percent or so, along lines of sight."""
    rays = Healpix_Base(64, "RING").pix2vec(np.arange(12 * 64**2))
    weight = mask(rays)
    if np.count_nonzero(weight) < 200:
        rays, weight = seen, np.ones(len(seen))
    with np.errstate(divide="ignore", invalid="ignore"):
        crossings = np.array([box.corner, np.add(box.corner, box.length)])[:, None] / rays
    enters, leaves = np.nanmax(crossings.min(axis=0), axis=1), np.nanmin(crossings.max(axis=0), axis=1)
    r = np.linspace(selection.r_min, min(distance_range(box)[1], selection.r_max), 4097)
    within = np.append(0, np.cumsum(selection((r[1:] + r[:-1]) / 2) * np.diff(r**3) / 3))
    depth = np.maximum(np.interp(leaves, r, within) - np.interp(enters, r, within), 0)
    return float(np.average(depth, weights=weight) or within[-1] or np.inf) * mask.area / SQUARE_DEGREES
