"""Diagnostics for many chains that are each too short to be judged alone.

Chains that began at one point form a superchain. Nested R-hat (Margossian et al., arXiv:2110.13017) compares the
superchains, and so sees what is left of the starting points. It is blind to a start that all of them share, which
shows as a drift along the draws instead. Arrays of draws are (chain, draw).
"""

import numpy as np
from scipy import special

FALSE_ALARM = 0.01
"""The chance that a converged run fails the nested R-hat, or the test of drift, in any of its parameters."""
HARMLESS_DRIFT = 0.1
"""In standard deviations of the posterior."""

_USUAL_PARTS = 8
"""The usual limit on R-hat, 1.01, is what the eight halves of four chains reach at 400 effective samples."""


def normal_scores(draws: np.ndarray) -> np.ndarray:
    """The scores of the draws' ranks, and of the ranks of their distances from the median, as (2, chain, draw)."""
    return np.array([rank_scores(draws), rank_scores(np.abs(draws - np.median(draws)))])


def nested_rhat(draws: np.ndarray, superchains: np.ndarray) -> float:
    """`superchains` numbers each chain's from 0 without gaps. They may differ in size, which ArviZ refuses."""
    sizes, means = np.bincount(superchains), draws.mean(axis=1)
    centres = np.bincount(superchains, means) / sizes
    between = np.sum(sizes * (centres - means.mean()) ** 2) / sizes.mean() / (len(sizes) - 1)
    among = np.sum((means - centres[superchains]) ** 2) / max(len(draws) - len(sizes), 1)
    within = among + draws.var(axis=1, ddof=1).mean()
    return float(np.sqrt(1 + between / within)) if within > 0 else np.inf


def allowance(superchains: int, parameters: int) -> float:
    """The factor by which a limit on R-hat² − 1 widens for nested R-hat.

    Once converged, R-hat² − 1 is a χ² over its K − 1 degrees of freedom, times K over the effective sample size. So
    the usual limit becomes what K superchains with 400 effective samples in all reach in the worst of the parameters.
    """
    freedom = superchains - 1
    return max(float(special.chdtri(freedom, FALSE_ALARM / parameters)) / freedom * superchains / _USUAL_PARTS, 1.0)


def changes(scores: np.ndarray) -> np.ndarray:
    """Each chain's mean over its first quarter, less that over its last half. The last axis is the draws."""
    length = scores.shape[-1]
    return scores[..., : max(length // 4, 1)].mean(axis=-1) - scores[..., length // 2 :].mean(axis=-1)


def drift(changed: np.ndarray, parameters: int) -> np.ndarray:
    """The chains' mean change over its limit, from changes (..., chain). Above 1 it is significant and not harmless."""
    chains = changed.shape[-1]
    error = changed.std(axis=-1, ddof=1) / np.sqrt(chains)
    # Each parameter is tested in its level and in its spread, and in both directions.
    limit = -special.stdtrit(chains - 1, FALSE_ALARM / (4 * (parameters + 1))) * error
    return np.abs(changed.mean(axis=-1)) / np.maximum(limit, HARMLESS_DRIFT)


def rank_scores(draws: np.ndarray) -> np.ndarray:
    """Equal draws share their mean rank. Importing SciPy's ranks would take longer than all of a run's verdicts."""
    _, which, counts = np.unique(draws.ravel(), return_inverse=True, return_counts=True)
    ranks = np.cumsum(counts) - (counts - 1) / 2
    return special.ndtri((ranks - 3 / 8) / (draws.size + 1 / 4))[which].reshape(draws.shape)
