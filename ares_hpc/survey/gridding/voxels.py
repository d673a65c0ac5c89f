"""A tracer's values on some of its observed voxels, and where voxels lie."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from ares_hpc.inputs.frames import unit_vectors
from ares_hpc.mesh.box import Box

SkyFunction = Callable[[np.ndarray], np.ndarray]
"""Values at equatorial unit vectors (n, 3)."""
PlaneMeans = Callable[[int], list[tuple[np.ndarray, np.ndarray]]]
"""For each of some tracers, ascending places in a plane, and there the voxels' means of R and of each R T, as rows."""

_BLOCKS, _FEWEST_VOXELS, _MOST_VOXELS = 64, 2**14, 2**20


@dataclass(frozen=True)
class Grid:
    """A box, cut into the `blocks` of planes that make one task each. With `finer` above 1 it is supersampled."""

    box: Box
    finer: int
    blocks: tuple[range, ...]

    @classmethod
    def of(cls, box: Box, finer: int = 1) -> "Grid":
        """A few dozen blocks, but neither tiny nor large ones."""
        step = max(-(-_FEWEST_VOXELS // box.plane_size), -(-box.cells[0] // _BLOCKS))
        step = max(min(step, min(_MOST_VOXELS, 8 * _MOST_VOXELS // finer**3) // box.plane_size), 1)
        return cls(box, finer, tuple(range(box.cells[0])[at : at + step] for at in range(0, box.cells[0], step)))

    @property
    def fine(self) -> Box:
        nx, ny, nz = (self.finer * cells for cells in self.box.cells)
        return Box((nx, ny, nz), self.box.length, self.box.corner)

    def first_voxel(self, block: int) -> int:
        return self.blocks[block].start * self.box.plane_size


@dataclass(frozen=True)
class Voxels:
    """Ascending flat indices, with the response there. `templates` has one row for each foreground.

    Where randoms are the response, `randoms` is their count in the unit of `response`, which is its smooth estimate.
    """

    index: np.ndarray
    response: np.ndarray
    templates: np.ndarray
    randoms: np.ndarray | None = None

    @property
    def baseline(self) -> np.ndarray:
        """What the counts are compared with."""
        return self.response if self.randoms is None else self.randoms

    def astype(self, dtype: DTypeLike) -> "Voxels":
        randoms = None if self.randoms is None else self.randoms.astype(dtype)
        return Voxels(self.index, self.response.astype(dtype), self.templates.astype(dtype, order="C"), randoms)

    @classmethod
    def joined(cls, parts: "Sequence[Voxels]") -> "Voxels":
        columns = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(*(np.concatenate(column, axis=-1) for column in columns if column[0] is not None))


def centres(box: Box, index: np.ndarray) -> np.ndarray:
    """The centres (n, 3) of the voxels with these flat indices."""
    return np.stack([box.centres(axis)[at] for axis, at in enumerate(np.unravel_index(index, box.cells))], axis=-1)


def lengths(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("...i,...i->...", vectors, vectors))


def distance_range(box: Box) -> tuple[float, float]:
    """The distances of the nearest and the farthest point of the box."""
    low, high = np.array(box.corner), np.add(box.corner, box.length)
    return float(lengths(np.clip(0, low, high))), float(lengths(np.maximum(-low, high)))


def ray_spans(box: Box, rays: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where the lines from the observer along `rays` (n, 3) enter and leave the box, in units of their lengths."""
    with np.errstate(divide="ignore", invalid="ignore"):
        faces = np.array([box.corner, np.add(box.corner, box.length)])[:, :, None] / rays.T
    return np.fmax.reduce(faces.min(axis=0)), np.fmin.reduce(faces.max(axis=0))


def sky_lattice(step: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The longitudes and latitudes of a picture with pixels of `step` degrees, and its directions row by row."""
    lon, lat = np.arange(step / 2, 360, step), np.arange(step / 2 - 90, 90, step)
    return lon, lat, unit_vectors(np.radians(lon), np.radians(lat)[:, None]).reshape(-1, 3)


def sky_picture(function: SkyFunction) -> np.ndarray:
    """The values on a lattice of one degree, as (latitude, longitude)."""
    return function(sky_lattice(1.0)[2]).reshape(180, 360).astype(np.float32)
