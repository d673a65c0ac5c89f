"""Each object's radial velocity, its error, and the covariance between objects."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from ares_hpc.analysis.results import Results
from ares_hpc.analysis.velocities.field import VelocityField, field_of
from ares_hpc.analysis.velocities.lines import Lines
from ares_hpc.analysis.velocities.mean import crowding
from ares_hpc.analysis.velocities.shrinkage import shrunk_covariance
from ares_hpc.errors import InputError
from ares_hpc.inputs.objects import Objects
from ares_hpc.theory.cosmology import SPEED_OF_LIGHT

MAX_COVARIANCE = 10_000
_PLANES = 8


class Flag(IntEnum):
    IN_SURVEY = 0
    BEYOND_SURVEY = 1
    OUTSIDE_BOX = 2
    NO_POSITION = 3


@dataclass(frozen=True, eq=False)
class Velocities:
    """Arrays over the objects, in their order. Velocities are radial, in km/s, and in the CMB's frame.

    `flag` holds a `Flag`. `covariance` and the two of the density are None unless they were asked for.
    """

    velocity: np.ndarray
    velocity_error: np.ndarray
    flag: np.ndarray
    z_corrected: np.ndarray
    z_corrected_error: np.ndarray
    density: np.ndarray | None
    density_error: np.ndarray | None
    covariance: np.ndarray | None


def velocities(
    field: VelocityField | Results, objects: Objects, covariance: bool = False, density: bool = False
) -> Velocities:
    """An object outside the box gets the prior, which has a mean of 0. One without a position gets NaN."""
    if covariance and len(objects) > MAX_COVARIANCE:
        raise InputError(
            f"a covariance is limited to {MAX_COVARIANCE:,} objects, not {len(objects):,}: split the table"
        )
    field = field_of(field)
    usable = objects.usable
    known = objects.take(usable)
    distance = apparent_distance(field, known)
    flag = np.full(len(objects), Flag.NO_POSITION.value)
    flag[usable] = locate(field, known.direction * np.maximum(distance, 0)[:, None])
    inside = flag[usable] != Flag.OUTSIDE_BOX
    lines = Lines(field, known.direction[inside], distance[inside], covariance, density)
    errors = _Errors(field, lines, known.direction, np.maximum(distance, 0), inside)

    # The rows are the mean and variance of the velocity, those of the density, and the stirring.
    moments = np.tile([[0.0], [0], [0], [lines.mean_square], [1]], len(known))
    moments[1] = errors.local + field.dispersion**2
    local = errors.local[inside]
    moments[:, inside] = (
        _at_distances(lines, local) if known.z is None else _at_redshifts(lines, known.z[inside], local)
    )
    velocity, local_variance, contrast, contrast_variance, stirring = moments
    variance = local_variance + errors.carried
    narrowing = np.sqrt(local_variance / np.maximum(errors.local + field.dispersion**2 * stirring, 1e-9))
    if known.z is None:
        z, z_error = field.cosmology.redshift(distance), np.zeros(len(known))
    else:
        z = (1 + known.z) / (1 + velocity / SPEED_OF_LIGHT) - 1
        z_error = (1 + z) * np.sqrt(variance) / (SPEED_OF_LIGHT + velocity)

    def spread(values: np.ndarray) -> np.ndarray:
        whole = np.full((len(objects),) * values.ndim, np.nan)
        whole[np.ix_(*[usable] * values.ndim)] = values
        return whole

    return Velocities(
        spread(velocity),
        spread(np.sqrt(variance)),
        flag,
        spread(z),
        spread(z_error),
        spread(contrast) if density else None,
        spread(np.sqrt(contrast_variance)) if density else None,
        spread(errors.covariance(variance, narrowing, stirring)) if covariance else None,
    )


def apparent_distance(field: VelocityField, objects: Objects) -> np.ndarray:
    """The true distance if it is given, and otherwise that of the redshift, which may be negative."""
    return field.cosmology.distance(objects.z) if objects.z is not None else np.asarray(objects.distance, float)


def locate(field: VelocityField, points: np.ndarray) -> np.ndarray:
    """The flag of each point. It is in the survey if a catalogue observes its voxel."""
    box, survey = field.results.box, field.results.archive.survey
    observed = np.full(box.size, survey is None)
    for start in range(0, box.cells[0], _PLANES) if survey else ():
        assert survey is not None
        for tracer in survey.read(range(start, min(start + _PLANES, box.cells[0]))).tracers:
            observed[tracer.voxels] = True
    voxels = np.ravel_multi_index(tuple(np.rint(field.grid.places(points)).astype(int)), box.cells, "clip")
    within = np.where(observed[voxels], Flag.IN_SURVEY, Flag.BEYOND_SURVEY)
    return np.where(field.grid.contains(points), within, Flag.OUTSIDE_BOX)


def _at_distances(lines: Lines, local: np.ndarray) -> np.ndarray:
    mean = lines.mean
    places = mean.places(lines.direction, lines.distance)
    velocity = np.sum((mean.velocity(places) * lines.evolution[:, None] + mean.external) * lines.direction, axis=1)
    stirring = lines.field.stirring(crowding(mean.smooth_contrast(places)))
    variance = local + lines.field.dispersion**2 * stirring
    return np.array([velocity, variance, mean.density(places), lines.density_variance, stirring])


def _at_redshifts(lines: Lines, z: np.ndarray, local: np.ndarray) -> np.ndarray:
    """The true distance is integrated out."""
    moments = np.empty((5, len(z)))
    for rows, stretch in lines.stretches(z, lines.mean.carrier(lines.direction, lines.distance)):
        expected = stretch.velocity + (lines.direction[rows] @ lines.mean.external)[:, None]
        weights = stretch.weights(expected, local[rows, None] + lines.field.dispersion**2 * stretch.stirring)
        moments[:2, rows], moments[2:4, rows] = _moments(weights, stretch.speed), _moments(weights, stretch.density)
        moments[4, rows] = np.sum(weights * stretch.stirring, axis=1)
    moments[3] += lines.density_variance
    return moments


def _moments(weights: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mean = np.sum(weights * values, axis=1)
    return mean, np.sum(weights * (values - mean[:, None]) ** 2, axis=1)


class _Errors:
    """The errors that objects share. Beside the dispersion, each one's variance is of one of two kinds.

    `local` moves an object relative to the map, so it makes the object's place in the map uncertain. `carried` has
    moved the map along with the object.
    """

    def __init__(
        self, field: VelocityField, lines: Lines, direction: np.ndarray, distance: np.ndarray, inside: np.ndarray
    ) -> None:
        self._field, self._lines, self._inside = field, lines, inside
        self._direction, self._distance, self._scale = direction, distance, field.prior_evolution(distance)
        self._slopes = np.column_stack([lines.velocity, lines.direction])
        prior = field.long_waves.variance + field.sampled_waves.variance
        large = np.where(inside, field.long_wave_variance(distance), prior) * self._scale**2
        large[inside] += lines.variance + np.sum(self._slopes @ field.shared_covariance * self._slopes, axis=1)
        self.carried = large * field.carried
        self.local = large - self.carried

    def covariance(self, variance: np.ndarray, narrowing: np.ndarray, stirring: np.ndarray) -> np.ndarray:
        """With `variance` on the diagonal. `narrowing` is the factor by which a redshift changes a local error."""
        field, inside, direction, distance = self._field, self._inside, self._direction, self._distance
        matrix = field.long_waves.covariance(direction, distance)
        if field.flow:
            along = np.outer(field.long_waves.along(distance) - inside * field.long_waves.variance / 2, inside)
            matrix -= (along + along.T) * (direction @ direction.T)
        matrix[np.ix_(~inside, ~inside)] += field.sampled_waves.covariance(direction[~inside], distance[~inside])
        matrix *= np.outer(self._scale, self._scale)
        fitted = field.flow.by_sample[:, :4] if field.flow else field.amplitude.beta[:, None]
        places = direction[inside], distance[inside], field.results.box.k_corner
        sampled, slopes = shrunk_covariance(self._lines.deviations, fitted, *places), self._slopes
        sampled += slopes @ field.shared_covariance @ slopes.T
        matrix[np.ix_(inside, inside)] += sampled
        if not field.carried:
            matrix *= np.outer(narrowing, narrowing)
        matrix += field.short_waves.covariance(direction, distance) * np.outer(*[narrowing * np.sqrt(stirring)] * 2)
        np.fill_diagonal(matrix, variance)
        return (matrix + matrix.T) / 2
