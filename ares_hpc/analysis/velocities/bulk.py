"""The mean velocity in spheres about the observer. At a radius of 0 it is that of the Local Group."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ares_hpc.analysis.results import Results
from ares_hpc.analysis.velocities.field import VelocityField, field_of
from ares_hpc.analysis.velocities.unsampled import WAVENUMBERS, top_hat
from ares_hpc.errors import InputError
from ares_hpc.inputs.frames import from_equatorial, lon_lat

_SHELLS_PER_MODE = 32


@dataclass(frozen=True, eq=False)
class BulkFlow:
    """For each of `radii` (Mpc/h), the `velocity` in Galactic axes and in km/s, and its 3 × 3 `covariance`."""

    radii: np.ndarray
    velocity: np.ndarray
    covariance: np.ndarray


def bulk_flow(field: VelocityField | Results, radii: ArrayLike | None = None) -> BulkFlow:
    """By default for 0 and about ten radii, up to the largest sphere in the box."""
    field = field_of(field)
    grid, box = field.grid, field.results.box
    reach = min(-max(box.corner), *np.add(box.corner, box.length))
    if reach < 0:
        raise InputError(f"the observer is outside the box of {field.results.archive.path}, so it has no bulk flow")
    radii = _round_radii(reach) if radii is None else np.atleast_1d(np.asarray(radii, float))
    if not np.all((radii >= 0) & (radii <= reach)):
        raise InputError(
            f"spheres about the observer stay in the box for radii from 0 to {reach:g} Mpc/h: choose those"
        )

    k = np.sqrt(sum(along**2 for along in grid.k)).ravel()
    shell = (k * (_SHELLS_PER_MODE / box.k_fundamental)).astype(np.intp)
    windows = top_hat(np.outer(radii, np.bincount(shell, k) / np.maximum(np.bincount(shell), 1)))
    phase = sum(along * -box.centres(axis)[0] for axis, along in enumerate(grid.k))
    at_observer = (np.exp(1j * phase) * box.mode_weights() / box.size).astype(np.complex64)
    inner, whole = [], []
    for sample, beta, external in field.samples():
        potential = grid.potential(grid.modes(sample)) * at_observer
        sums = [np.bincount(shell, (potential * grid.slope(axis)).real.ravel()) for axis in np.eye(3)]
        inner.append(beta * field.evolution(0.75 * radii)[:, None] * (windows @ np.transpose(sums)))
        whole.append(inner[-1] + external)

    vectors = from_equatorial(np.array(whole), "galactic")
    deviations = vectors - vectors.mean(axis=0)
    covariance = np.einsum("sri,srj->rij", deviations, deviations) * (1 + 1 / len(field)) / (len(field) - 1)
    slopes = np.concatenate([np.mean(inner, axis=0)[:, None], np.tile(np.eye(3), (len(radii), 1, 1))], axis=1)
    slopes = from_equatorial(slopes, "galactic")
    covariance += np.einsum("rai,ab,rbj->rij", slopes, field.shared_covariance, slopes)
    windows = top_hat(np.outer(radii, WAVENUMBERS))
    long = (windows - bool(field.flow)) ** 2 @ field.long_waves.power * field.prior_evolution(0.75 * radii) ** 2
    unsampled = long + np.where(radii > 0, windows**2 @ field.short_waves.power, field.dispersion**2)
    return BulkFlow(radii, vectors.mean(axis=0), covariance + unsampled[:, None, None] * np.eye(3))


def polar(vector: np.ndarray, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Length, longitude and latitude in degrees, and their errors to first order, which are at most half a turn."""
    (lon, lat), length = lon_lat(vector), max(float(np.linalg.norm(vector)), 1e-30)
    east = np.array([-np.sin(lon), np.cos(lon), 0])
    axes = np.array([vector / length, east, np.cross(vector / length, east)])
    radial, *angles = np.sqrt(np.diag(axes @ covariance @ axes.T)) / [1, length * np.cos(lat), length]
    return np.array([length, *np.degrees([lon, lat])]), np.array([radial, *np.minimum(np.degrees(angles), [180, 90])])


def _round_radii(reach: float) -> np.ndarray:
    step = next(size * 10.0**power for power in range(-4, 7) for size in (1, 2, 5) if 12 * size * 10.0**power >= reach)
    return step * np.arange(int(reach / step) + 1)
