"""Noticing that a mask does not belong to a catalogue, and finding out why."""

from collections.abc import Iterator

import numpy as np
from ducc0.healpix import Healpix_Base

from ares_hpc.config.sky import Frame
from ares_hpc.errors import InputError
from ares_hpc.inputs.frames import FRAMES, from_equatorial, lon_lat, to_equatorial, unit_vectors
from ares_hpc.inputs.masks.mask import FULL_SKY, Factor, Mask
from ares_hpc.inputs.masks.pixels import PixelMask
from ares_hpc.inputs.skymap import find_pixels

WARN_SHARE = 0.05
REFUSE_SHARE = 0.4
_BARREN_SHARE = 0.02
_PER_PATCH = 30  # galaxies expected in a patch of sky, so that none is empty by chance
_SAMPLE = 50_000
_CLEARLY_FEWER = 0.75


def check_outside(mask: Mask, directions: np.ndarray, name: str, frame: Frame = "equatorial") -> list[str]:
    """Warnings on galaxies outside the mask and on parts of it without any. Raises InputError if it is misread.

    `directions` are equatorial unit vectors, and `frame` is the one that the catalogue was read in. Galaxies removed
    by a Galactic cut, a box or a veto are removed on purpose, and do not count.
    """
    sample = directions
    if len(sample) > _SAMPLE:
        sample = sample[np.random.default_rng(0).choice(len(sample), _SAMPLE, replace=False)]
    sample = sample[Mask([part for part in mask.parts if not part.is_footprint])(sample) > 0]
    if not len(sample):
        return []
    found = [_check_footprint(part, sample, name, frame, mask.max_outside) for part in mask.parts if part.is_footprint]
    found.append(_check_barren(mask, sample, name))
    return [warning for warning in found if warning]


def _check_footprint(
    part: Factor, directions: np.ndarray, name: str, frame: Frame, allowed: float | None
) -> str | None:
    share = _share_outside(part(directions))
    if share <= (WARN_SHARE if allowed is None else allowed):
        return None
    finding = f"catalogue {name}: {share:.1%} of the galaxies lie outside the mask {part.describe()}"
    trials = [(_share_outside(values), cure) for cure, values in _other_readings(part, directions, frame)]
    best, cure = min(trials, key=lambda trial: trial[0])
    is_better = best < min(share - 3 * np.sqrt(share / len(directions)), REFUSE_SHARE)
    is_clear = is_better and best < min(_CLEARLY_FEWER * share, share - WARN_SHARE)
    if allowed is None and share <= REFUSE_SHARE and not is_clear:
        return f"{finding}, and are dropped" + (f". Only {best:.1%} do if {cure}" if is_better else "")
    if is_better:
        cause = f"Only {best:.1%} do if {cure}"
    else:
        cause = "No other frame or ordering fits: check that it is this catalogue's mask, and the unit of the angles"
    if share > 1 - WARN_SHARE and part.solid_angle > 0.1:
        cause += ". The mask may also be inverted, marking what is hidden: then give it as `veto`, not as `file`"
    enough = min(np.ceil(share * 20 + 0.2) / 20, 1)
    raise InputError(f"{finding}. {cause}. If the mask is meant to drop so many, add max_outside = {enough:g} to it")


def _check_barren(mask: Mask, directions: np.ndarray, name: str) -> str | None:
    """Sky that the mask calls observed but that has no galaxies would be sampled as a deep void."""
    directions = directions[mask(directions) > 0]
    nside = int(np.sqrt(len(directions) * FULL_SKY / mask.area / (12 * _PER_PATCH)))
    if nside < 1:
        return None
    patches = Healpix_Base(nside, "RING")
    points, _ = mask.quadrature()
    completeness = mask(points)
    pixels, index = np.unique(find_pixels(patches, points), return_inverse=True)
    shares = np.bincount(index, completeness) / completeness.sum()
    barren = (shares * len(directions) > _PER_PATCH / 2) & ~np.isin(pixels, find_pixels(patches, directions))
    if shares[barren].sum() <= _BARREN_SHARE:
        return None
    return (
        f"catalogue {name}: at least {shares[barren].sum():.0%} of the mask's area holds no galaxies, and will be "
        "taken for a void. Give a mask that follows the survey's footprint"
    )


def _share_outside(completeness: np.ndarray) -> float:
    return float(np.mean(completeness <= 0))


def _other_readings(part: Factor, directions: np.ndarray, frame: Frame) -> Iterator[tuple[str, np.ndarray]]:
    """Each slip that people make, with the completeness at the galaxies once it is undone. Likelier ones come first."""
    others = [other for other in FRAMES if other != part.frame]
    for other in others:
        cure = f'the mask is {other}: set its frame = "{other}", or correct COORDSYS in its header'
        yield cure, part.completeness(from_equatorial(directions, other))
    reordered = part.in_other_ordering() if isinstance(part, PixelMask) else None
    if reordered is not None:
        ordering = reordered.map.ordering
        cure = (
            f'the map is {ordering.upper()}: correct ORDERING in its header, or without one set ordering = "{ordering}"'
        )
        yield cure, reordered(directions)
        for other in others:
            yield f"the mask is {other} and {cure}", reordered.completeness(from_equatorial(directions, other))
    as_written = from_equatorial(directions, frame)
    for other in FRAMES:
        if other != frame:
            yield f'the catalogue is {other}: set its frame = "{other}"', part(to_equatorial(as_written, other))
    lon, lat = lon_lat(as_written)
    if lon.max() <= np.radians(24):
        in_degrees = to_equatorial(unit_vectors(15 * lon, lat), frame)
        yield "the catalogue's longitudes are in hours: multiply them by 15", part(in_degrees)
