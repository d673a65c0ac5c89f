"""The small pictures of a tracer that the report shows. See `projected.Overview`."""

from collections.abc import Callable

import h5py
import numpy as np

from ares_hpc.inputs.frames import unit_vectors
from ares_hpc.survey.gridding.stored import StoredTracer
from ares_hpc.survey.gridding.voxels import SkyFunction, centres, distance_range, lengths
from ares_hpc.survey.projected_format import attach, put_axis, put_table

_MAX_SHELLS = 60
_POINTS_PER_RAY = 24


def write_overview(
    group: h5py.Group,
    tracer: StoredTracer,
    mean_count: float,
    coefficients: np.ndarray,
    mask: SkyFunction | None,
    selection: Callable[[np.ndarray], np.ndarray] | None,
) -> None:
    """A ready grid has neither mask nor selection; both are then read off its response."""
    r, voxels, response, galaxies, modulated = _profiles(tracer, coefficients)
    radial = response / np.maximum(voxels, 1) if selection is None else selection(r)
    put_table(group, r=r, selection=radial, galaxies=galaxies, expected=mean_count * modulated)
    # Degrees per pixel: a grid shows less detail than a mask, and a coarse grid less still.
    step = 1.0 if mask is not None else 2.0 if max(tracer.box.cells) > 32 else 5.0
    lon, lat = np.arange(step / 2, 360, step), np.arange(step / 2 - 90, 90, step)
    directions = unit_vectors(np.radians(lon), np.radians(lat)[:, None]).reshape(-1, 3)
    image = _brightest_along(directions, r, tracer) if mask is None else mask(directions)
    put_axis(group, "lon", lon)
    put_axis(group, "lat", lat)
    dataset = group.create_dataset("mask", data=image.reshape(len(lat), len(lon)), dtype="f4", compression="gzip")
    attach(dataset, "lat", "lon")


def _profiles(tracer: StoredTracer, coefficients: np.ndarray) -> np.ndarray:
    """Rows: the centres of shells, and in each the voxels and the sums of R, N and R Π(1 − α T)."""
    near, far = distance_range(tracer.box)
    width = max(tracer.box.spacing.max(), (far - near) / 4096)
    shells = int((far - near) / width) + 1
    sums = np.zeros((4, shells))
    for piece in tracer.pieces():
        shell = ((lengths(centres(tracer.box, piece.index)) - near) / width).astype(int)
        terms = (None, piece.response, piece.counts, piece.response * piece.modulation(coefficients))
        sums += [np.bincount(shell, values, minlength=shells) for values in terms]
    first, last = np.flatnonzero(sums[0])[[0, -1]]
    merged = (last - first) // _MAX_SHELLS + 1
    starts = np.arange(first, last + 1, merged)
    return np.vstack([near + (starts + merged / 2) * width, np.add.reduceat(sums, starts, axis=1)])


def _brightest_along(directions: np.ndarray, r: np.ndarray, tracer: StoredTracer) -> np.ndarray:
    box = tracer.box
    # Close to the observer, one voxel covers much of the sky.
    radii = np.linspace(max(r[0], r[-1] / 4), r[-1], _POINTS_PER_RAY)
    cell = np.floor((directions[:, None] * radii[:, None] - box.corner) / box.spacing).astype(int)
    inside = np.all((cell >= 0) & (cell < box.cells), axis=-1)
    wanted, back = np.unique(np.ravel_multi_index(tuple(cell[inside].T), box.cells), return_inverse=True)
    response = np.zeros(len(wanted))
    for piece in tracer.pieces():
        part = slice(*np.searchsorted(wanted, [piece.index[0], piece.index[-1] + 1]))
        at = np.searchsorted(piece.index, wanted[part])
        response[part] = np.where(piece.index[at] == wanted[part], piece.response[at], 0)
    along = np.zeros(inside.shape)
    along[inside] = response[back]
    return along.max(axis=1) / (along.max() or 1)
