"""The covariance of many objects' velocities from few field samples.

The samples' own covariance has their number for its rank, so its inverse would take all other patterns of error for
impossible. Its correlations are therefore drawn towards those of the isotropic flow that fits them best, by the share
of their difference that is noise. The variances stay as they are.
"""

import numpy as np
from scipy import linalg, optimize

from ares_hpc.analysis.velocities.unsampled import WAVENUMBERS, Motions

BANDS, FITTED_OBJECTS, FEWEST_SAMPLES = 9, 500, 8
_LONGEST = 0.003  # h/Mpc. Flows on larger scales are as good as uniform.


def shrunk_covariance(
    deviations: np.ndarray, known: np.ndarray, direction: np.ndarray, distance: np.ndarray, k_max: float
) -> np.ndarray:
    """An estimate of the mean of DᵀD, for `deviations` D (sample, object) that have no waves beyond `k_max`.

    What follows the columns of `known` (sample, quantity), such as a fitted β, is kept whole.
    """
    if len(deviations) < FEWEST_SAMPLES or len(distance) < 3:
        return np.asarray(deviations.T @ deviations)
    basis = linalg.orth(known - known.mean(axis=0), rcond=1e-9)
    explained = basis.T @ deviations
    rest = deviations - basis @ explained
    width = np.sqrt(np.sum(rest**2, axis=0))
    some = slice(None, None, -(-len(distance) // FITTED_OBJECTS))
    flow, share = _fit(rest[:, some] / np.maximum(width[some], 1e-30), direction[some], distance[some], k_max)
    matrix = flow.covariance(direction, distance)
    matrix *= np.outer(share * width, width)
    kept = np.vstack([np.sqrt(1 - share) * rest, explained])
    matrix += kept.T @ kept
    return matrix


def _fit(scaled: np.ndarray, direction: np.ndarray, distance: np.ndarray, k_max: float) -> tuple[Motions, float]:
    """The flow of unit variance, and its share. The two halves of the samples tell the noise, correlated or not."""
    pairs = np.triu_indices(len(distance), 1)
    first, second = ((half.T @ half)[pairs] for half in np.array_split(scaled, 2))
    bands = np.digitize(WAVENUMBERS, np.geomspace(min(_LONGEST, k_max / 10), k_max, BANDS + 1))
    shapes = np.array([(bands == band) / np.sum(bands == band) for band in range(1, BANDS + 1)])
    design = np.array([Motions(shape).covariance(direction, distance)[pairs] for shape in shapes]).T
    heavy = 10 * len(distance)  # The weight of the row which makes the variances add up to 1.
    weights = optimize.nnls(np.vstack([design, np.full(BANDS, heavy)]), np.append(first + second, heavy))[0]
    weights /= weights.sum()
    noise, miss = np.sum((first - second) ** 2), np.sum((first + second - design @ weights) ** 2)
    return Motions(weights @ shapes), float(min(noise / max(miss, 1e-30), 1))
