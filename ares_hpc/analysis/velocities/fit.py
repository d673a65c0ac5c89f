"""Fitting measured distances with the sampled fields.

Each object's likelihood is marginalised over the field at its own place, and their product is maximised. That is
unbiased, whereas a fit to one sample takes its noise for signal and finds β too low. The errors that objects share are
then carried through the fit: sample by sample, and for the motions that no sample holds by their covariance.
"""

import logging
import math

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize
from scipy.special import expit

from ares_hpc.analysis.results import Results
from ares_hpc.analysis.velocities.distances import merge_repeats
from ares_hpc.analysis.velocities.field import VelocityField
from ares_hpc.analysis.velocities.flow import Flow
from ares_hpc.analysis.velocities.lines import Lines
from ares_hpc.analysis.velocities.moduli import Moduli
from ares_hpc.analysis.velocities.radial import Flag, locate
from ares_hpc.errors import AresError, InputError
from ares_hpc.inputs.objects import Objects

log = logging.getLogger(__name__)

Z_RANGE = (0.005, math.inf)
FEWEST_OBJECTS, MAX_OBJECTS = 20, 300_000
# Normal priors on the parameters of `Moduli`. Only the last three matter, and those only to small catalogues.
PRIOR_MEAN = np.array([0.5, 0, 0, 0, 0, math.log(130), 0, -4])
PRIOR_WIDTH = np.array([2, 1000, 1000, 1000, 100, 0.5, 0.3, 1.5])


def fit_flow(
    results: Results,
    objects: Objects,
    modulus: ArrayLike,
    error: ArrayLike,
    z_range: tuple[float, float] = Z_RANGE,
    linear: bool = False,
) -> Flow:
    """`objects` are given by redshift. Those with a missing value, or outside `z_range` or the box, are left out.

    Rows of one object are merged.
    """
    modulus, error = np.asarray(modulus, float), np.asarray(error, float)
    if objects.z is None:
        raise InputError("a flow is fitted to redshifts and distance moduli: give the objects by z, not by distance")
    if modulus.shape != (len(objects),) or error.shape not in ((), modulus.shape):
        raise InputError(f"give a distance modulus and an error for each of the {len(objects):,} objects")
    if not 0 < z_range[0] < z_range[1]:
        raise InputError(f"the range of redshift must rise, from above 0, but is {z_range[0]:g} to {z_range[1]:g}")
    if len(objects) > MAX_OBJECTS:
        raise InputError(
            f"a flow is fitted to at most {MAX_OBJECTS:,} objects, not {len(objects):,}: group or thin them"
        )
    field = VelocityField(results, beta=1.0, linear=linear)
    field.warn()
    error = np.broadcast_to(error, modulus.shape)
    rows = _choose(field, objects, (np.abs(modulus) < 90) & (modulus != 0) & (error > 0) & (error < 9), z_range)
    owner, modulus, error = merge_repeats(objects.direction[rows], objects.z[rows], modulus[rows], error[rows])
    first = rows[np.unique(owner, return_index=True)[1]]
    if len(first) < len(rows):
        log.info("%s rows repeat an object, and are merged with it.", f"{len(rows) - len(first):,}")
    if len(first) < FEWEST_OBJECTS:
        raise InputError(f"the rows are of {len(first)} objects, and a fit needs {FEWEST_OBJECTS}")
    z, direction = objects.z[first], objects.direction[first]
    distance = field.cosmology.distance(z)
    lines = Lines(field, direction, distance, keep=True)
    theta = PRIOR_MEAN
    for _ in range(2):
        moduli = Moduli(lines, z, modulus, error, theta)
        theta = _maximise(moduli, theta)

    _, scores, good = moduli(theta)
    inverse = np.linalg.inv(_curvature(moduli, theta))
    response = scores[:, :-1] * scores[:, -1:] @ inverse
    # The field has β = 1, and so have its short waves.
    share = min(theta[0] ** 2, math.exp(2 * theta[5]) / field.short_waves.variance)
    noise = inverse + share * field.short_waves.covariance_of_sums(direction, distance, response)
    shifts = -theta[0] * math.sqrt(len(field) - 1) * lines.deviations @ response
    value = np.array([*theta[:5], *np.exp(theta[5:7]), expit(theta[7])])
    slope = np.array([1, 1, 1, 1, 1, *value[5:7], value[7] * (1 - value[7])])
    if value[7] > 0.2 or not 0.5 < value[6] < 2:
        log.warning("the distances scatter unlike their errors: check the units of both, and their redshifts")
    return Flow(
        value + shifts * slope,
        noise * np.outer(slope, slope),
        field.sigma8,
        field.origins.tolist(),
        field.fingerprint,
        linear,
        len(first),
        rows[good[owner] < 0.5].tolist(),
    )


def _choose(field: VelocityField, objects: Objects, measured: np.ndarray, z_range: tuple[float, float]) -> np.ndarray:
    assert objects.z is not None
    whole = np.flatnonzero(objects.usable & measured)
    within = whole[(objects.z[whole] >= z_range[0]) & (objects.z[whole] < z_range[1])]
    flags = locate(field, objects.direction[within] * field.cosmology.distance(objects.z[within])[:, None])
    rows = within[flags != Flag.OUTSIDE_BOX]
    account = (
        f"{len(rows):,} of {len(objects):,} objects can be fitted: {len(objects) - len(whole):,} lack a value, "
        f"{len(whole) - len(within):,} lie outside the redshifts, and {len(within) - len(rows):,} outside the box"
    )
    if len(rows) < FEWEST_OBJECTS:
        raise InputError(f"{account}. A fit needs {FEWEST_OBJECTS}: check the columns and the range.")
    log.info("%s.", account)
    return rows


def _maximise(moduli: Moduli, start: np.ndarray) -> np.ndarray:
    """The posterior's mode. The search runs in units of the errors."""
    start = start.copy()
    start[4] = start[4] or np.median(moduli.excess)
    if abs(start[4]) > 2:
        raise InputError(
            f"the moduli are {start[4]:+.1f} mag from those of their redshifts. Give m − M, which is 35 at 100 Mpc."
        )
    basis = _whitening(moduli, start)
    found = optimize.minimize(_cost, 0 * start, (moduli, start, basis), "BFGS", True, options={"gtol": 0.02})
    return start + basis @ found.x


def _curvature(moduli: Moduli, mode: np.ndarray) -> np.ndarray:
    basis = _whitening(moduli, mode)
    slope = _cost(0 * mode, moduli, mode, basis)[1]
    curvature = np.array([_cost(0.2 * step, moduli, mode, basis)[1] - slope for step in np.eye(len(mode))]) / 0.2
    curvature = (curvature + curvature.T) / 2
    if np.abs(slope).max() > 0.3 or np.linalg.eigvalsh(curvature)[0] <= 0:
        raise AresError("the fit found no clear best flow: it needs more distances, or a wider range of redshift")
    back = np.linalg.inv(basis)
    return back.T @ curvature @ back


def _whitening(moduli: Moduli, theta: np.ndarray) -> np.ndarray:
    """Columns that are each about one standard deviation long, and uncorrelated."""
    scores = moduli(theta)[1][:, :-1]
    return np.linalg.inv(np.linalg.cholesky(scores.T @ scores + np.diag(PRIOR_WIDTH**-2.0))).T


def _cost(step: np.ndarray, moduli: Moduli, centre: np.ndarray, basis: np.ndarray) -> tuple[float, np.ndarray]:
    """−ln of the posterior, and its gradient by the step."""
    theta = np.clip(centre + basis @ step, PRIOR_MEAN - 8 * PRIOR_WIDTH, PRIOR_MEAN + 8 * PRIOR_WIDTH)
    log_likelihood, scores, _ = moduli(theta)
    pull = (theta - PRIOR_MEAN) / PRIOR_WIDTH
    return pull @ pull / 2 - log_likelihood, (pull / PRIOR_WIDTH - scores[:, :-1].sum(axis=0)) @ basis
