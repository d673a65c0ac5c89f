"""Tables whose first axis runs over all nested HEALPix pixels of one size."""

import math

import numpy as np
from ducc0.healpix import Healpix_Base


def nside_of(table: np.ndarray) -> int:
    return math.isqrt(len(table) // 12)


def look_up(table: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """The rows in the directions of `vectors` (n, 3)."""
    return table[pixels_of(table, vectors)]


def pixels_of(table: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """The observer's own place counts as some pixel."""
    return Healpix_Base(nside_of(table), "NEST").vec2pix(vectors + 1e-150)


def coarser(table: np.ndarray) -> np.ndarray:
    """The sums over pixels of twice the width."""
    return table.reshape(-1, 4, *table.shape[1:]).sum(axis=1)


def coarsen_until(table: np.ndarray, least: float) -> np.ndarray:
    """The sums over the finest pixels whose mean, among those that are not empty, reaches `least`."""
    while len(table) > 12 and table.sum() < least * np.count_nonzero(table):
        table = coarser(table)
    return table
