"""The density and the velocity, with their errors, on a grid of the user's choice."""

import logging
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ares_hpc.analysis.results import Results
from ares_hpc.analysis.velocities.field import VelocityField, field_of
from ares_hpc.analysis.velocities.mean import Mean, crowding
from ares_hpc.errors import AresError, InputError
from ares_hpc.inputs.frames import to_equatorial, unit_vectors
from ares_hpc.memory import memory_limit

log = logging.getLogger(__name__)

MAX_POINTS = 513

_SUPERGALACTIC_X, _SUPERGALACTIC_Z = unit_vectors(np.radians([137.37, 47.37]), np.radians([0, 6.32]))
AXES = {
    "equatorial": np.eye(3),
    "galactic": to_equatorial(np.eye(3), "galactic"),
    "supergalactic": to_equatorial(
        np.array([_SUPERGALACTIC_X, np.cross(_SUPERGALACTIC_Z, _SUPERGALACTIC_X), _SUPERGALACTIC_Z]), "galactic"
    ),
}
"""The rows are each frame's x, y and z, in equatorial components."""


@dataclass(frozen=True, eq=False)
class Cubes:
    """Indexed (x, y, z), and the velocities (component, x, y, z), at the `coordinates` along each of the `axes`.

    Lengths are in Mpc/h from the observer, and velocities in km/s. Where `inside` is false, the point is outside the
    run's box and has the prior.
    """

    axes: str
    coordinates: np.ndarray
    density: np.ndarray
    density_error: np.ndarray
    velocity: np.ndarray
    velocity_error: np.ndarray
    inside: np.ndarray


class Maps:
    """The samples' mean, and their variance on the run's own voxels, for the velocity's components along `axes`."""

    def __init__(self, field: VelocityField, axes: np.ndarray) -> None:
        self._field, self._axes = field, axes
        grid, count = field.grid, len(field)
        sums, moving, mean_external = np.zeros((2, 4, *grid.box.cells)), np.zeros(grid.box.cells), np.zeros(3)
        for sample, beta, external in field.samples():
            moving += sample * (beta / count)
            mean_external += external / count
            components = zip(grid.velocity(grid.modes(sample), axes), axes @ external, strict=True)
            for place, cube in enumerate([sample, *(beta * cube + shift for cube, shift in components)]):
                sums[0, place] += cube
                sums[1, place] += cube**2
        self._mean_square = sums[1, 0].mean() / count
        self._variances = [
            (np.maximum(second - first**2 / count, 0) * (1 + 1 / count) / (count - 1)).astype("f4")
            for first, second in zip(*sums, strict=True)
        ]
        self._mean = Mean(field, sums[0, 0] / count, moving, mean_external)

    def at(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """At equatorial points (..., 3): means and errors as (4, ...), density first, and which are in the box."""
        field, inside, distance = self._field, self._field.grid.contains(points), np.linalg.norm(points, axis=-1)
        mean, variance = np.zeros((2, 4, *distance.shape))
        prior = field.long_waves.variance + field.sampled_waves.variance
        variance[0], variance[1:] = (
            self._mean_square,
            prior * field.prior_evolution(distance) ** 2 + field.dispersion**2,
        )
        mean[:, inside], variance[:, inside] = self._inside(points[inside], distance[inside])
        return mean, np.sqrt(variance), inside

    def _inside(self, points: np.ndarray, distance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        field, mean, axes = self._field, self._mean, self._axes
        direction, evolution = points / np.maximum(distance, 1e-9)[:, None], field.evolution(distance)
        places, shared, long = mean.places(direction, distance), field.shared_covariance, field.long_waves
        unmoved = field.grid.places(points)
        velocity = axes @ mean.velocity(places).T * evolution
        variance = np.array(
            [ndimage.map_coordinates(cube, unmoved, order=1, mode="nearest") for cube in self._variances]
        )
        unsampled = np.full((3, len(distance)), long.variance)
        if field.flow:
            along, across = long.along(distance), long.across(distance)
            unsampled += long.variance - 2 * (across + (along - across) * (axes @ direction.T) ** 2)
        variance[1:] *= evolution**2
        variance[1:] += np.diag(axes @ shared[1:, 1:] @ axes.T)[:, None]
        variance[1:] += velocity * (shared[0, 0] * velocity + 2 * (axes @ shared[0, 1:])[:, None])
        variance[1:] += unsampled * field.prior_evolution(distance) ** 2
        variance[1:] += field.dispersion**2 * field.stirring(crowding(mean.smooth_contrast(places)))
        return np.vstack([mean.density(places), velocity + (axes @ mean.external)[:, None]]), variance


def cubes(
    field: VelocityField | Results, axes: str = "galactic", points: int | None = None, half_width: float | None = None
) -> Cubes:
    """`points` a side, from −`half_width` to `half_width`. By default they span the box, about a voxel apart."""
    if axes not in AXES:
        raise InputError(f"the axes are {', '.join(AXES)}, not {axes!r}")
    if not (points is None or 2 <= points <= MAX_POINTS) or not (half_width is None or 0 < half_width <= 1e6):
        raise InputError(
            f"a cube has from 2 to {MAX_POINTS} points a side, and a half-width above 0 and up to 1e6 Mpc/h"
        )
    field = field_of(field)
    box = field.results.box
    half_width = half_width or float(np.abs(np.append(box.corner, np.add(box.corner, box.length))).max())
    points = points or min(2 * int(np.ceil(half_width / box.spacing.min())) + 1, MAX_POINTS)
    mean, error, inside = _allocate(points)
    coordinates, maps = np.linspace(-half_width, half_width, points), Maps(field, AXES[axes])
    x_axis, y_axis, z_axis = AXES[axes]
    plane = coordinates[:, None, None] * y_axis + coordinates[:, None] * z_axis
    for index, x in enumerate(coordinates):
        mean[:, index], error[:, index], inside[index] = maps.at(plane + x * x_axis)
    if not inside.all():
        log.info("%.0f%% of the points are outside the run's box, and hold the prior.", 100 * (1 - inside.mean()))
    return Cubes(axes, coordinates, mean[0], error[0], mean[1:], error[1:], inside)


def on_voxels(field: VelocityField) -> tuple[np.ndarray, np.ndarray]:
    """The velocity and its error at the centres of the run's voxels, as (component, x, y, z) in the box's axes."""
    box, maps = field.results.box, Maps(field_of(field), np.eye(3))
    mean, error = np.empty((2, 3, *box.cells), "f4")
    for index, x in enumerate(box.centres(0)):
        found = maps.at(np.stack(np.broadcast_arrays(x, box.centres(1)[:, None], box.centres(2)), axis=-1))
        mean[:, index], error[:, index] = found[0][1:], found[1][1:]
    return mean, error


def _allocate(points: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The system may grant more than it has, and end the process when that is used, so its limit is asked first."""
    size, shape = 33 * points**3, (points,) * 3
    if size < memory_limit().size:
        with suppress(MemoryError):
            return np.empty((4, *shape), "f4"), np.empty((4, *shape), "f4"), np.empty(shape, bool)
    raise AresError(
        f"there is no memory for cubes of {points} points a side, which need {size / 1e9:.1f} GB: take fewer"
    )
