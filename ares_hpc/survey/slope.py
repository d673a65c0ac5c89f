"""The slope d ln φ / d ln r of a selection, without the steps that cuts in redshift leave in it."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ares_hpc.mesh.box import Box
from ares_hpc.survey.data import Curve
from ares_hpc.survey.gridding.voxels import distance_range, lengths, ray_spans

if TYPE_CHECKING:
    from ares_hpc.inputs.selection import Selection

_MIN_SHELLS, _MAX_SHELLS = 32, 512
_SMOOTHING = 0.04
"""The width of the smoothing as a share of the distance. It is never under one and a half shells."""
_WINDOW, _OUTLIER = 9, 7.0
"""A slope is a step if it lies this many median deviations from the median of so many neighbours."""


def selection_slope(box: Box, selection: "Selection") -> Curve:
    """From the means of φ in shells, between its first and its last positive node."""
    positive = selection.r[selection.values > 0]
    near, far = distance_range(box)
    near, far = max(near, selection.r_min, positive[0]), min(far, selection.r_max, positive[-1])
    if near >= far:
        return _FLAT
    shells = int(np.clip(2 * (far - near) / box.spacing.max(), _MIN_SHELLS, _MAX_SHELLS))
    r = (near + (far - near) * (np.arange(16 * shells) + 0.5) / (16 * shells)).reshape(shells, 16)
    r, values = r.mean(axis=1), selection(r).mean(axis=1)
    return _smooth(r[:-1], r[1:], values[:-1], values[1:], margin=1)


class GridSlope:
    """Sums over the voxels of a ready grid, from which its slope follows. `sums` of several blocks add up.

    The response in a shell grows as r² φ. Neighbouring shells are compared on the lines of sight that the box holds
    in both, since the box may cut the survey.
    """

    def __init__(self, box: Box) -> None:
        near, far = distance_range(box)
        self._box, self._step = box, max(float(box.spacing.max()), (far - near) / _MAX_SHELLS)
        self._first = int(near / self._step)
        self.sums = np.zeros((2, int(far / self._step) - self._first + 2))

    def add(self, centres: np.ndarray, response: np.ndarray) -> None:
        r = np.maximum(lengths(centres), 1e-9 * self._step)
        node, beyond = np.divmod(r / self._step - self._first, 1)
        node = node.astype(np.intp)
        enters, leaves = (r * end for end in ray_spans(self._box, centres))
        # Each voxel is shared between two nodes, which keeps the lattice from showing in the sums.
        for at, share in ((node, 1 - beyond), (node + 1, beyond)):
            for row, inner in enumerate((at, at - 1)):
                start = (inner + self._first - 1) * self._step
                held = (enters <= np.maximum(start, 0)) & (start + 3 * self._step <= leaves)
                self.sums[row] += np.bincount(at, response * share * held, self.sums.shape[1])

    def slope(self) -> Curve:
        r = (self._first + np.arange(self.sums.shape[1])) * self._step
        inner, outer = self.sums / (r**2 + self._step**2 / 6)
        return _smooth(r[1:-1], r[2:], inner[1:-1], outer[2:], margin=3)


_FLAT = Curve(np.zeros(1), np.zeros(1))


def _smooth(r_inner: np.ndarray, r_outer: np.ndarray, inner: np.ndarray, outer: np.ndarray, margin: int) -> Curve:
    """A running straight line through the slopes between pairs of shells, but for `margin` pairs beside empty ones."""
    filled = (inner > 0) & (outer > 0)
    if len(filled):
        filled = sliding_window_view(np.pad(filled, margin, "edge"), 2 * margin + 1).min(axis=1)
    if not filled.any():
        return _FLAT
    r, step = np.sqrt(r_inner * r_outer)[filled], r_outer[0] - r_inner[0]
    raw = np.log(outer[filled] / inner[filled]) / np.log(r_outer / r_inner)[filled]
    if len(raw) >= _WINDOW:
        windows = sliding_window_view(raw, _WINDOW)[np.clip(np.arange(len(raw)) - _WINDOW // 2, 0, len(raw) - _WINDOW)]
        median = np.median(windows, axis=1)
        deviation = np.median(np.abs(windows - median[:, None]), axis=1)
        plain = np.abs(raw - median) <= _OUTLIER * deviation + 1
        r, raw = r[plain], raw[plain]
    x = (r - r[:, None]) / np.maximum(1.5 * step, _SMOOTHING * r[:, None])
    weight = np.exp(-(x**2) / 2)
    s0, s1, s2, t0, t1 = ((weight * terms).sum(axis=1) for terms in (1, x, x**2 + 1e-3, raw, x * raw))
    return Curve(r, (s2 * t0 - s1 * t1) / (s0 * s2 - s1**2))
