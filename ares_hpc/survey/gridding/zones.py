"""Where a mask and the selections are plain enough for a few points to average them over a voxel."""

from collections.abc import Callable, Sequence

import numpy as np
from ducc0.healpix import Healpix_Base
from scipy.spatial import KDTree

from ares_hpc.inputs.masks import Mask
from ares_hpc.inputs.skymap import find_pixels
from ares_hpc.mesh.box import Box
from ares_hpc.survey.gridding.voxels import distance_range, lengths

_NSIDES = (32, 64, 128, 256, 512)
_PIXELS_AT_A_TIME = 2**16
_SLACK = 0.1
"""The search for the nearest edge may overestimate its distance by this share, which makes it much faster."""
_REACHES = (0.0625, 0.25, np.inf)
"""How far to look for an edge, in turn. A distant one is slow to find, and matters only near the observer."""
_STEPS_PER_VOXEL = 256
_MAX_STEPS = 2**20
_SMOOTH = 1e-3
"""The relative error of the two-point Gauss rule up to which a selection counts as smooth."""


class SkyZones:
    """A picture of the mask, and for each of its pixels the angle within which the mask is constant.

    `seen` are directions known to be observed. They reveal fields that are small enough to fall between the pixels.
    """

    def __init__(self, mask: Mask, box: Box, seen: np.ndarray) -> None:
        voxel_angle = box.spacing.min() / distance_range(box)[1]
        wanted = min(voxel_angle, max(mask.resolution / 2, voxel_angle / 8))
        nside = 1 if mask.is_full_sky else next((n for n in _NSIDES if 1.03 / n <= wanted), _NSIDES[-1])
        self._pixels = Healpix_Base(nside, "RING")
        count = self._pixels.npix()
        self._pixel = np.sqrt(4 * np.pi / count)
        batches = np.array_split(np.arange(count), count // _PIXELS_AT_A_TIME + 1)
        self._values = np.concatenate([mask(self._pixels.pix2vec(batch)) for batch in batches])
        edge = np.concatenate([self._on_edge(batch) for batch in batches])
        observed = find_pixels(self._pixels, seen)
        edge[observed] |= self._values[observed] == 0
        self._clearance = np.full(count, 0 if edge.any() else np.inf, dtype=np.float32)
        closed = edge | ((self._values > 0) & (mask.resolution < self._pixel))
        self._searched = np.where(closed, np.float32(np.inf), np.float32(0))
        self._clearance[closed] = 0
        self._edges = KDTree(self._pixels.pix2vec(np.flatnonzero(edge)), balanced_tree=False)

    def constant(self, centres: np.ndarray, radius: float) -> np.ndarray:
        """The mask's value in the spheres around `centres`, or NaN where it may vary within them."""
        r = lengths(centres)
        pixels = find_pixels(self._pixels, np.where(r[:, None] > 0, centres, 1.0))
        angle = np.where(r > radius, np.arcsin(radius / np.maximum(r, radius)), np.pi)
        for reach in _REACHES:
            open_question = (self._clearance[pixels] <= angle) & (self._searched[pixels] < reach)
            self._search(np.unique(pixels[open_question]), reach)
        return np.where(angle < self._clearance[pixels], self._values[pixels], np.nan)

    def _search(self, pixels: np.ndarray, reach: float) -> None:
        """Look for the nearest edge up to `reach`. Finding none there is a lower bound on the clearance."""
        chord, _ = self._edges.query(self._pixels.pix2vec(pixels), eps=_SLACK, distance_upper_bound=reach)
        # The clearance never falls, so an answer does not depend on which planes this rank was given before.
        clearance = np.minimum(chord, reach) / (1 + _SLACK) - self._pixel
        self._clearance[pixels] = np.maximum(self._clearance[pixels], clearance)
        self._searched[pixels] = np.where(chord < reach, np.inf, reach)

    def _on_edge(self, pixels: np.ndarray) -> np.ndarray:
        around = self._pixels.neighbors(pixels)
        return np.any((around >= 0) & (self._values[around] != self._values[pixels, None]), axis=1)


class RadialZones:
    """The selections in fine steps of distance, one row of `values` each, and where they are live or rough."""

    def __init__(self, selections: Sequence[Callable[[np.ndarray], np.ndarray]], box: Box) -> None:
        near, far = distance_range(box)
        self._width, self._reach = box.spacing.max(), float(lengths(box.spacing)) / 2
        self._start, span = near - self._width, far - near + 2 * self._width
        self._step = max(box.spacing.min() / _STEPS_PER_VOXEL, span / _MAX_STEPS)
        self._size = int(span / self._step) + 1
        r = np.abs(self._start + (np.arange(self._size)[:, None] + (np.arange(4) + 0.5) / 4) * self._step)
        self.values = [selection(r).mean(axis=1) for selection in selections]
        self._live = np.append(0, np.cumsum(np.any([row > 0 for row in self.values], axis=0)))
        self._rough = np.append(0, np.cumsum(np.any([self._is_rough(row) for row in self.values], axis=0)))

    def index(self, r: np.ndarray) -> np.ndarray:
        """The place in `values` of distances inside the box."""
        return ((r - self._start) * (1 / self._step)).astype(np.intp)

    def live(self, r: np.ndarray, radius: float) -> np.ndarray:
        """Whether any selection is positive within `radius` of these distances."""
        return self._any(self._live, r, radius)

    def rough(self, r: np.ndarray) -> np.ndarray:
        """Whether a selection has an edge or a sharp bend in voxels centred at these distances."""
        return self._any(self._rough, r, self._reach - 0.4 * self._width)

    def _any(self, cumulative: np.ndarray, r: np.ndarray, radius: float) -> np.ndarray:
        low, high = (np.clip(self.index(end), 0, self._size - 1) for end in (r - radius, r + radius))
        return cumulative[high + 1] > cumulative[low]

    def _is_rough(self, row: np.ndarray) -> np.ndarray:
        """Where two Gauss points misjudge the mean over one voxel's depth."""
        half = max(round(self._width / self._step / 2), 1)
        node = round((half + 0.5) / np.sqrt(3))
        padded = np.pad(row, half, mode="edge")
        total = np.append(0, np.cumsum(padded))
        mean = (total[2 * half + 1 :] - total[: len(row)]) / (2 * half + 1)
        gauss = (padded[half - node :][: len(row)] + padded[half + node :][: len(row)]) / 2
        return np.abs(mean - gauss) > _SMOOTH * mean + 1e-9 * row.max()
