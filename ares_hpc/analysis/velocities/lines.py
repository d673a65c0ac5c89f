"""The sampled fields at objects, and along the stretch of each line of sight on which a redshift may have arisen."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.interpolate import make_interp_spline

from ares_hpc.analysis.velocities.field import VelocityField
from ares_hpc.analysis.velocities.mean import Mean, crowding

STEP = 50.0
SPEEDS = np.arange(-2000, 2000 + STEP, STEP, dtype="f4")
"""The radial velocities about the carrier's, in km/s, over which a redshift's true distance is integrated."""
NARROWEST = 0.6 * STEP
"""The width of the narrowest normal distribution that `SPEEDS` resolve."""

_OBJECTS = 2048


class Stretch(NamedTuple):
    """For each (object, node): the object's velocity if it is there, its true distance, and ln of that one's prior.

    `velocity`, `stirring` and `density` are what the mean field has there.
    """

    speed: np.ndarray
    distance: np.ndarray
    log_prior: np.ndarray
    velocity: np.ndarray
    stirring: np.ndarray
    density: np.ndarray

    def weights(self, expected: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """The probability of each node, if velocities are normal with this mean and variance."""
        variance = np.maximum(variance, NARROWEST**2)
        log_weights = self.log_prior - ((self.speed - expected) ** 2 / variance + np.log(variance)) / 2
        weights = np.exp(np.maximum(log_weights - log_weights.max(axis=1, keepdims=True), -40))
        return weights / weights.sum(axis=1, keepdims=True)


class Lines:
    """One pass over the samples, for objects in the box. `distance` may be what a redshift suggests.

    `variance` is that of each radial velocity over the samples, and `deviations` (sample, object), if kept, have
    DᵀD for its covariance. Both allow for the error of the samples' mean. `velocity` is without the external flow.
    """

    def __init__(
        self, field: VelocityField, direction: np.ndarray, distance: np.ndarray, keep: bool, density: bool = False
    ) -> None:
        self.field, self.direction, self.distance, self._with_density = field, direction, distance, density
        grid, count = field.grid, len(field)
        self.evolution = field.evolution(distance)
        places = grid.places(direction * distance[:, None])
        order = np.lexsort(places[::-1].astype(int))  # Neighbours in memory are read several times faster.
        reader, towards, back = grid.reader(places[:, order]), direction[order].T.astype("f4"), np.argsort(order)
        means, mean_external, self.mean_square = np.zeros((2, *grid.box.cells), "f4"), np.zeros(3), 0.0
        sums = np.zeros((2, 2, len(distance)))
        self.deviations = np.empty((count * keep, len(distance)))
        for index, (sample, beta, external) in enumerate(field.samples()):
            means[0] += sample / count
            means[1] += sample * (beta / count)
            mean_external += external / count
            modes = grid.modes(sample, spline=True)
            radial = np.sum([reader @ cube.ravel() for cube in grid.velocity(modes)] * towards, axis=0)[back]
            radial = beta * self.evolution * radial + direction @ external
            sums[0] += radial, radial**2
            if keep:
                self.deviations[index] = radial
            if density:
                contrast = (reader @ grid.cube(modes).ravel())[back].astype(float)
                sums[1] += contrast, contrast**2
                self.mean_square += float(np.mean(sample**2)) / count
        factor = (1 + 1 / count) / (count - 1)
        self.variance, self.density_variance = np.maximum(sums[:, 1] - sums[:, 0] ** 2 / count, 0) * factor
        self.velocity = sums[0, 0] / count - direction @ mean_external
        self.deviations -= sums[0, 0] / count
        self.deviations *= math.sqrt(factor)
        self.mean = Mean(field, means[0], means[1], mean_external)

    def stretches(self, z: np.ndarray, carrier: np.ndarray) -> Iterator[tuple[slice, Stretch]]:
        """In runs of objects. The fields are read at every half voxel, and interpolated between."""
        mean, grid = self.mean, self.field.grid
        per_speed = (1 + z) / self.field.cosmology.hubble(z)
        count = int(np.clip(2 * np.ptp(SPEEDS) / 100 / grid.box.spacing.min() + 1, 7, 41))
        knots = np.linspace(SPEEDS[0], SPEEDS[-1], count)
        between = make_interp_spline(knots, np.eye(count))(SPEEDS).T.astype("f4")
        for start in range(0, len(z), _OBJECTS):
            rows = slice(start, start + _OBJECTS)
            centre, rate, towards = self.distance[rows, None], per_speed[rows, None], self.direction[rows, None]
            places = grid.places(towards * (centre - rate * knots)[..., None])
            velocity = np.sum(mean.velocity(places) * towards, axis=-1) * self.evolution[rows, None]
            crowded = crowding(mean.smooth_contrast(places) @ between)
            stirring = self.field.stirring(crowded)
            speed = SPEEDS + carrier[rows, None].astype("f4")
            distance = np.maximum(centre - rate * speed, 1e-9).astype("f4")
            log_prior = np.where(distance > 1e-8, np.log(distance**2 * crowded), -1e9)
            density = mean.density(places) @ between if self._with_density else np.zeros(1)
            yield rows, Stretch(speed, distance, log_prior, velocity.astype("f4") @ between, stirring, density)
