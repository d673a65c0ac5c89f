"""A quadtree of HEALPix pixels that finds the polygon at a direction exactly, testing only a few of them.

Each leaf lists the polygons that may reach into it, in order of precedence. The list ends at the first polygon that
covers the whole leaf, so most of a wide survey's area needs no test at all.
"""

import math
from typing import NamedTuple

import numba
import numpy as np
from ducc0.healpix import Healpix_Base

from ares_hpc.inputs.masks.mangle_file import Polygons

_MAX_ORDER = 14  # pixels of 13 arcseconds
_FREE_PAIRS = 200_000
_CROWDED, _PAIRS_PER_POLYGON = 4, 16
_MISSES, _CROSSES, _COVERS = 0, 1, 2


class _Pairs(NamedTuple):
    """Polygons that may reach into pixels, sorted by pixel and then by polygon."""

    pixel: np.ndarray
    polygon: np.ndarray
    relation: np.ndarray

    def where(self, keep: np.ndarray) -> "_Pairs":
        return _Pairs(self.pixel[keep], self.polygon[keep], self.relation[keep])


class PolygonTree:
    """Where polygons overlap, the earliest counts. `orders` and `pixels` are the leaves that are not empty."""

    def __init__(self, polygons: Polygons) -> None:
        self._polygons = polygons
        levels = _grow(polygons)
        self._base = Healpix_Base(1 << (len(levels) - 1), "NEST")
        self._depth = len(levels) - 1
        child, counts, orders, pixels = [], [], [], []
        nodes = 0
        for order, (level, split, pairs) in enumerate(levels):
            nodes += len(level)
            child.append(np.where(split, nodes + 4 * (np.cumsum(split) - 1), -1))
            counts.append(np.bincount(np.searchsorted(level, pairs.pixel), minlength=len(level)))
            pixels.append(level[counts[-1] > 0])
            orders.append(np.full(len(pixels[-1]), order))
        self.orders, self.pixels = np.concatenate(orders), np.concatenate(pixels)
        self._child = np.concatenate(child).astype(np.int32)
        self._first = np.concatenate([[0], np.cumsum(np.concatenate(counts))]).astype(np.int32)
        self._listed = np.concatenate([pairs.polygon for _, _, pairs in levels])
        self._covers = np.concatenate([pairs.relation == _COVERS for _, _, pairs in levels])

    def find(self, vectors: np.ndarray) -> np.ndarray:
        """The index of the polygon at each unit vector, or -1."""
        vectors = np.require(vectors, float, ["C", "W"])
        tree = self._depth, self._child, self._first, self._listed, self._covers
        return _find(vectors, self._base.vec2pix(vectors), *tree, self._polygons.caps, self._polygons.starts)


def _grow(polygons: Polygons) -> list[tuple[np.ndarray, np.ndarray, _Pairs]]:
    """For each order: its pixels, which of them are split, and the pairs of those that are not."""
    count = len(polygons.weights)
    level = np.arange(12)
    pixel, polygon = np.repeat(level, count), np.tile(np.arange(count, dtype=np.int32), 12)
    levels = []
    for order in range(_MAX_ORDER + 1):
        base = Healpix_Base(1 << order, "NEST")
        node = np.searchsorted(level, pixel)
        relation = _relate(base.pix2vec(level), base.max_pixrad(), node, polygon, polygons.caps, polygons.starts)
        pairs = _Pairs(pixel, polygon, relation).where(relation != _MISSES)
        split = np.zeros(len(level), dtype=bool)
        if order < _MAX_ORDER and _is_worth_splitting(pairs, count):
            split[node[relation == _CROSSES]] = True
        descends = split[node[relation != _MISSES]]
        levels.append((level, split, pairs.where(~descends)))
        if not split.any():
            break
        level = (4 * level[split, None] + np.arange(4)).ravel()
        pixel = (4 * pairs.pixel[descends] + np.arange(4)[:, None]).ravel()
        by_pixel = np.argsort(pixel, kind="stable")
        pixel, polygon = pixel[by_pixel], np.tile(pairs.polygon[descends], 4)[by_pixel]
    return levels


def _is_worth_splitting(pairs: _Pairs, polygons: int) -> bool:
    """A small tree always grows. A large one does while its lists are long, within a bound on memory."""
    size = len(pairs.pixel)
    crowded = size > _CROWDED * (np.count_nonzero(np.diff(pairs.pixel)) + 1)
    return size <= _FREE_PAIRS or bool(crowded and size <= _PAIRS_PER_POLYGON * polygons)


@numba.njit
def _relate(
    centres: np.ndarray, radius: float, node: np.ndarray, polygon: np.ndarray, caps: np.ndarray, starts: np.ndarray
) -> np.ndarray:
    """How each pair's polygon meets the disc around its pixel. One hidden by an earlier polygon misses it.

    Distances are chords, which obey the triangle inequality: no point of the disc is further from or nearer to a
    cap's axis than its centre is by more than `radius`.
    """
    relation = np.empty(len(node), dtype=np.int8)
    covered = -1
    for pair in range(len(node)):
        at = node[pair]
        result = _MISSES if at == covered else _COVERS
        cap = starts[polygon[pair]]
        while result != _MISSES and cap < starts[polygon[pair] + 1]:
            x, y, z = centres[at, 0] - caps[cap, 0], centres[at, 1] - caps[cap, 1], centres[at, 2] - caps[cap, 2]
            depth = math.sqrt(2 * abs(caps[cap, 3])) - math.sqrt(x * x + y * y + z * z)
            if caps[cap, 3] < 0:
                depth = -depth
            if depth < -radius:
                result = _MISSES
            elif depth < radius and caps[cap, 3] < 2:
                result = _CROSSES
            cap += 1
        relation[pair] = result
        if result == _COVERS:
            covered = at
    return relation


@numba.njit
def _find(
    vectors: np.ndarray,
    pixels: np.ndarray,
    depth: int,
    child: np.ndarray,
    first: np.ndarray,
    listed: np.ndarray,
    covers: np.ndarray,
    caps: np.ndarray,
    starts: np.ndarray,
) -> np.ndarray:
    found = np.empty(len(vectors), dtype=np.int32)
    for i in range(len(vectors)):
        shift = 2 * depth
        node = pixels[i] >> shift
        while child[node] >= 0:
            shift -= 2
            node = child[node] + ((pixels[i] >> shift) & 3)
        found[i] = -1
        for entry in range(first[node], first[node + 1]):
            end = starts[listed[entry] + 1]
            cap = end if covers[entry] else starts[listed[entry]]
            while cap < end:
                drop = 1 - vectors[i, 0] * caps[cap, 0] - vectors[i, 1] * caps[cap, 1] - vectors[i, 2] * caps[cap, 2]
                if (drop < abs(caps[cap, 3])) == (caps[cap, 3] < 0) and caps[cap, 3] < 2:
                    break
                cap += 1
            if cap == end:
                found[i] = listed[entry]
                break
    return found
