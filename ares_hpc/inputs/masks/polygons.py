"""Footprints made of mangle polygons."""

import math
from functools import cached_property
from typing import Literal

import numpy as np

from ares_hpc.config.sky import Frame
from ares_hpc.inputs.masks.mangle_file import Polygons
from ares_hpc.inputs.masks.mask import Factor
from ares_hpc.inputs.masks.polygon_tree import PolygonTree
from ares_hpc.inputs.masks.quadrature import Quadrature, nested_pixels

Overlap = Literal["last", "first", "max"]


class PolygonMask(Factor):
    """The weight of the polygon at each direction. `overlap` says which one counts where there are several."""

    is_footprint = True

    def __init__(self, source: str, polygons: Polygons, frame: Frame, overlap: Overlap) -> None:
        self.frame = frame
        self._source = source
        ranked = _by_precedence(polygons, overlap)
        self._tree = PolygonTree(ranked)
        self._weights = np.append(ranked.weights, 0.0)  # index -1, outside all polygons
        self._count = len(ranked.weights)
        self.resolution = math.sqrt(self.solid_angle / (np.count_nonzero(ranked.weights) or 1))

    def completeness(self, vectors: np.ndarray) -> np.ndarray:
        return self._weights[self._tree.find(vectors)]

    @cached_property
    def solid_angle(self) -> float:
        """By quadrature: the areas in the file are optional, and count overlaps twice."""
        if not len(self._tree.pixels):
            return 0.0
        points, solid_angle = self.quadrature()
        return float(self.completeness(points).mean()) * solid_angle

    def quadrature(self) -> Quadrature:
        return nested_pixels(self._tree.orders, self._tree.pixels)

    def describe(self) -> str:
        return f"{self._source} ({self._count:,} mangle polygons, {self.frame})"


def _by_precedence(polygons: Polygons, overlap: Overlap) -> Polygons:
    index = np.arange(len(polygons.weights))
    order = {"first": index, "last": index[::-1], "max": np.argsort(-polygons.weights, kind="stable")}[overlap]
    sizes = np.diff(polygons.starts)[order]
    starts = np.concatenate([[0], np.cumsum(sizes)])
    caps = np.arange(starts[-1]) + np.repeat(polygons.starts[order] - starts[:-1], sizes)
    return Polygons(polygons.caps[caps], starts, polygons.weights[order])
