"""Each object's radial velocity, its error, and the covariance between objects."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from ares_hpc.analysis.results import Results
from ares_hpc.analysis.velocities.field import VelocityField, field_of
from ares_hpc.analysis.velocities.sightlines import SPEEDS, Sightlines
from ares_hpc.analysis.velocities.unsampled import Motions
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
    lines = Sightlines(field, known.direction[inside], distance[inside], covariance, density)
    errors = _Errors(field, lines, known.direction, np.maximum(distance, 0), inside)

    velocity, variance = np.zeros(len(known)), errors.coherent + field.dispersion**2
    contrast, contrast_variance = np.zeros(len(known)), np.full(len(known), lines.mean_square)
    if known.z is None:
        moments = _at_distances(lines, errors.coherent[inside], density)
    else:
        moments = _at_redshifts(lines, known.z[inside], errors.coherent[inside], density)
    velocity[inside], variance[inside], contrast[inside], contrast_variance[inside] = moments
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
        spread(errors.covariance(variance)) if covariance else None,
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


def _at_distances(lines: Sightlines, coherent: np.ndarray, density: bool) -> np.ndarray:
    """The mean and variance of the velocity, and of the density."""
    contrast = lines.density(slice(None), lines.distance[:, None])[:, 0] if density else np.zeros_like(coherent)
    variance = coherent + lines.field.dispersion**2 * lines.crowding()
    return np.array([lines.velocity + lines.direction @ lines.external, variance, contrast, lines.density_variance])


def _at_redshifts(lines: Sightlines, z: np.ndarray, coherent: np.ndarray, density: bool) -> np.ndarray:
    """The same, with the true distance integrated out."""
    moments = np.zeros((4, len(z)))
    for rows, stretch in lines.stretches(z):
        expected = stretch.velocity + (lines.direction[rows] @ lines.external)[:, None]
        weights = stretch.weights(expected, coherent[rows, None] + lines.field.dispersion**2 * stretch.crowding)
        moments[:2, rows] = _moments(weights, SPEEDS)
        if density:
            moments[2:, rows] = _moments(weights[:, ::2], lines.density(rows, stretch.distance[:, ::2]))
    moments[3] += lines.density_variance
    return moments


def _moments(weights: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    weights = weights / weights.sum(axis=1, keepdims=True)
    mean = (weights * values).sum(axis=1)
    return mean, (weights * (values - mean[:, None]) ** 2).sum(axis=1)


class _Errors:
    """The errors that objects share. `coherent` is their variance at each object, were its distance known."""

    def __init__(
        self, field: VelocityField, lines: Sightlines, direction: np.ndarray, distance: np.ndarray, inside: np.ndarray
    ) -> None:
        self._field, self._lines, self._inside = field, lines, inside
        self._direction, self._distance, self._scale = direction, distance, field.prior_evolution(distance)
        self._slopes = np.column_stack([lines.velocity, lines.direction])
        variance = np.where(inside, field.long_wave_variance(distance), field.long_waves.variance)
        variance += field.short_waves.variance + ~inside * field.sampled_waves.variance
        self.coherent = variance * self._scale**2
        self.coherent[inside] += lines.variance + np.sum(self._slopes @ field.shared_covariance * self._slopes, axis=1)

    def covariance(self, variance: np.ndarray) -> np.ndarray:
        """With `variance` on the diagonal. Where a redshift has narrowed or widened an error, its correlations stay."""
        field, inside, direction, distance = self._field, self._inside, self._direction, self._distance
        matrix = Motions(field.long_waves.power + field.short_waves.power).covariance(direction, distance)
        if field.flow:
            along = np.outer(field.long_waves.along(distance) - inside * field.long_waves.variance / 2, inside)
            matrix -= (along + along.T) * (direction @ direction.T)
        matrix[np.ix_(~inside, ~inside)] += field.sampled_waves.covariance(direction[~inside], distance[~inside])
        matrix *= np.outer(self._scale, self._scale)
        deviations = self._lines.deviations
        matrix[np.ix_(inside, inside)] += (
            deviations.T @ deviations + self._slopes @ field.shared_covariance @ self._slopes.T
        )
        total = self.coherent + field.dispersion**2
        total[inside] += field.dispersion**2 * (self._lines.crowding() - 1)
        matrix *= np.outer(np.sqrt(variance / total), np.sqrt(variance / total))
        np.fill_diagonal(matrix, variance)
        return (matrix + matrix.T) / 2
