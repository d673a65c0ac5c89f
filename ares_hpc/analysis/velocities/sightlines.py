"""The sampled fields at objects, and along the stretch of each line of sight on which a redshift may have arisen."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.interpolate import make_interp_spline

from ares_hpc.analysis.velocities import field as constants
from ares_hpc.analysis.velocities.field import VelocityField

STEP = 50.0
SPEEDS = np.arange(-2000, 2000 + STEP, STEP, dtype="f4")
"""The radial velocities, in km/s, over which a redshift's true distance is integrated."""

_OBJECTS = 2048
_NARROWEST = 0.6 * STEP


class Stretch(NamedTuple):
    """For each (object, speed): the true distance, ln of its prior, and what the mean field has there.

    `crowding` is the factor on the variance of the small-scale motions.
    """

    distance: np.ndarray
    log_prior: np.ndarray
    velocity: np.ndarray
    crowding: np.ndarray

    def weights(self, expected: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """The probability of each speed, if velocities are normal with this mean and variance."""
        variance = np.maximum(variance, _NARROWEST**2)
        log_weights = self.log_prior - ((SPEEDS - expected) ** 2 / variance + np.log(variance)) / 2
        weights = np.exp(np.maximum(log_weights - log_weights.max(axis=1, keepdims=True), -40))
        return weights / weights.sum(axis=1, keepdims=True)


class Sightlines:
    """One pass over the samples, for objects in the box. `distance` may be what a redshift suggests.

    `variance` is that of each radial velocity over the samples, and `deviations` (sample, object), if kept, have
    DᵀD for its covariance. Both allow for the error of the samples' mean. `external` is the mean external flow.
    """

    def __init__(
        self, field: VelocityField, direction: np.ndarray, distance: np.ndarray, keep: bool, density: bool = False
    ) -> None:
        self.field, self.direction, self.distance = field, direction, distance
        grid, count = field.grid, len(field)
        self._evolution = field.evolution(distance)
        places = grid.places(direction * distance[:, None])
        order = np.lexsort(places[::-1].astype(int))  # Neighbours in memory are read several times faster.
        places, towards, back = places[:, order].copy(), direction[order], np.argsort(order)
        means, self.external, self.mean_square = np.zeros((2, *grid.box.cells), "f4"), np.zeros(3), 0.0
        sums = np.zeros((2, 2, len(distance)))
        self.deviations = np.empty((count * keep, len(distance)))
        for index, (sample, beta, external) in enumerate(field.samples()):
            means[0] += sample / count
            means[1] += sample * (beta / count)
            self.external += external / count
            modes = grid.modes(sample, spline=True)
            radial = grid.radial(grid.velocity(modes), places, towards)[back]
            radial = beta * self._evolution * radial + direction @ external
            sums[0] += radial, radial**2
            if keep:
                self.deviations[index] = radial
            if density:
                contrast = grid.read(grid.cube(modes), places)[back].astype(float)
                sums[1] += contrast, contrast**2
                self.mean_square += float(np.mean(sample**2)) / count
        factor = (1 + 1 / count) / (count - 1)
        self.variance, self.density_variance = np.maximum(sums[:, 1] - sums[:, 0] ** 2 / count, 0) * factor
        self.velocity = sums[0, 0] / count - direction @ self.external
        self.deviations -= sums[0, 0] / count
        self.deviations *= math.sqrt(factor)
        modes = grid.modes(means[0], spline=True)
        self._density, self._smooth_density = grid.cube(modes), grid.cube(modes * grid.gain)
        self._velocity = grid.velocity(grid.modes(means[1], spline=True))

    def density(self, rows: slice, distance: np.ndarray) -> np.ndarray:
        """The mean contrast at distances (object, any)."""
        return self.field.grid.read(self._density, self._places(rows, distance))

    def crowding(self) -> np.ndarray:
        """The factor on the variance of the small-scale motions, at the objects' own distances."""
        contrast = self.field.grid.read(self._smooth_density, self._places(slice(None), self.distance[:, None]))
        return self.field.crowding(contrast[:, 0]) ** constants.DISPERSION_SLOPE

    def stretches(self, z: np.ndarray) -> Iterator[tuple[slice, Stretch]]:
        """In runs of objects. The fields are read at every half voxel, and interpolated between."""
        field, grid = self.field, self.field.grid
        per_speed = (1 + z) / field.cosmology.hubble(z)
        count = int(np.clip(2 * np.ptp(SPEEDS) / 100 / grid.box.spacing.min() + 1, 7, 41))
        knots = np.linspace(SPEEDS[0], SPEEDS[-1], count)
        between = make_interp_spline(knots, np.eye(count))(SPEEDS).T.astype("f4")
        for start in range(0, len(z), _OBJECTS):
            rows = slice(start, start + _OBJECTS)
            centre, rate = self.distance[rows, None], per_speed[rows, None]
            places = self._places(rows, centre - rate * knots)
            velocity = grid.radial(self._velocity, places, self.direction[rows, None]) * self._evolution[rows, None]
            density = field.crowding(grid.read(self._smooth_density, places) @ between)
            distance = (centre - rate * SPEEDS).astype("f4")
            log_prior = np.where(distance > 0, np.log(np.maximum(distance, 1e-3) ** 2 * density), -1e9)
            crowding = density**constants.DISPERSION_SLOPE
            yield rows, Stretch(np.maximum(distance, 1e-3), log_prior, velocity.astype("f4") @ between, crowding)

    def _places(self, rows: slice, distance: np.ndarray) -> np.ndarray:
        return self.field.grid.places(self.direction[rows, None] * distance[..., None])
