"""Evenly spread points on parts of the sphere, to integrate masks with."""

import math
from typing import NamedTuple

import numpy as np
from ducc0.healpix import Healpix_Base

from ares_hpc.inputs.frames import unit_vectors

POINTS = 1 << 18
FINEST_ORDER = 24
"""The HEALPix order (NSIDE = 2**order) whose pixels, of 0.01 arcseconds, stand for points."""


class Quadrature(NamedTuple):
    """Unit vectors that share a solid angle (steradians) equally."""

    points: np.ndarray
    solid_angle: float


def whole_sky() -> Quadrature:
    return rectangle(0, 2 * math.pi, -1, 1)


def rectangle(start: float, width: float, sin_low: float, sin_high: float) -> Quadrature:
    """A Fibonacci lattice over a range of longitude (radians) and of the sine of latitude."""
    index = np.arange(POINTS) + 0.5
    lon = start + width * (index * (math.sqrt(5) - 1) / 2 % 1)
    lat = np.arcsin(sin_low + (sin_high - sin_low) * index / POINTS)
    return Quadrature(unit_vectors(lon, lat), width * (sin_high - sin_low))


def nested_pixels(orders: np.ndarray | int, pixels: np.ndarray) -> Quadrature:
    """Stratified points in disjoint NESTED pixels, of any orders.

    The nested numbering is a space-filling curve, so equal steps along it are compact patches of equal area.
    """
    sizes = np.int64(4) ** (FINEST_ORDER - np.asarray(orders, dtype=np.int64))
    return nested_ranges(FINEST_ORDER, pixels * sizes, (pixels + 1) * sizes)


def nested_ranges(order: int, starts: np.ndarray, stops: np.ndarray) -> Quadrature:
    """Stratified points in disjoint ranges of NESTED pixels, of an order so fine that they stand for points."""
    ends = np.cumsum(stops - starts)
    jitter = np.random.default_rng(0).random(POINTS)
    along = np.minimum(((np.arange(POINTS) + jitter) * (ends[-1] / POINTS)).astype(np.int64), ends[-1] - 1)
    which = np.searchsorted(ends, along, side="right")
    finest = Healpix_Base(1 << order, "NEST")
    points = finest.pix2vec(stops[which] + along - ends[which])
    return Quadrature(points, 4 * math.pi * (int(ends[-1]) / finest.npix()))
