"""A footprint counted from a catalogue of random points."""

import logging

import numpy as np
from ducc0.healpix import Healpix_Base

from ares_hpc.config.sky import MAX_RANDOMS_NSIDE
from ares_hpc.errors import InputError
from ares_hpc.inputs.skymap import SkyMap

log = logging.getLogger(__name__)

PER_PIXEL = 25
"""The randoms that a pixel must hold on average, so that next to none is empty by chance."""


def count_randoms(source: str, directions: np.ndarray, weights: np.ndarray | None, nside: int | None) -> SkyMap:
    """The weighted count in each pixel, over the mean count of the pixels well inside the footprint.

    The counts are neither smoothed nor clipped at 1: their noise averages out, where either would bias the edges.
    Without `nside`, the pixels are the finest that hold `PER_PIXEL` randoms.
    """
    if len(directions) < 12 * PER_PIXEL:
        raise InputError(f"{source} leaves {len(directions)} randoms after the cuts: a mask needs many thousands")
    finest = np.asarray(Healpix_Base(MAX_RANDOMS_NSIDE, "NEST").vec2pix(directions))
    pixels, index, counts = np.unique(finest, return_inverse=True, return_counts=True)
    sums = np.bincount(index, weights).astype(float)
    level = MAX_RANDOMS_NSIDE
    while level > (nside or 1) and (nside or counts.mean() < PER_PIXEL):
        pixels, first = np.unique(pixels >> 2, return_index=True)
        counts, sums, level = np.add.reduceat(counts, first), np.add.reduceat(sums, first), level // 2
    if counts.mean() < PER_PIXEL:
        log.warning(
            f"{source}: only {counts.mean():.1f} randoms per pixel at nside = {level}, so the mask is noisy and has "
            "false holes. Lower nside, or use more randoms"
        )
    values = (sums / _plateau(level, pixels, sums)).astype(np.float32)
    return SkyMap(f"{len(directions):,} randoms of {source}", level, "nested", "equatorial", values, pixels)


def _plateau(nside: int, pixels: np.ndarray, sums: np.ndarray) -> float:
    neighbours = Healpix_Base(nside, "NEST").neighbors(pixels)
    interior = (np.isin(neighbours, pixels) | (neighbours < 0)).all(axis=1)
    return float(sums[interior].mean() if interior.any() else np.percentile(sums, 75))
