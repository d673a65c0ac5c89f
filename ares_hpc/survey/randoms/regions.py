"""The regions of a survey: parts of the sky that share one distribution in distance.

The randoms of a patch are a multinomial draw from the profile of its region. That mixture is fitted by expectation
maximisation on large patches, and gains a region for as long as the Bayesian information criterion asks for one. The
borders are then followed down to the small patches, each with its parent's neighbourhood as the prior.
"""

import math

import numpy as np
from ducc0.healpix import Healpix_Base

from ares_hpc.survey.pixels import coarser, nside_of

MAX_REGIONS = 8

_PER_PATCH, _LEAST_PER_PATCH = 1000, 200
_FEW_PATCHES, _MANY_PATCHES = 200, 4096
_ITERATIONS = 25


def region_chances(counts: np.ndarray) -> np.ndarray:
    """The chance (patch, region) that a patch lies in a region. `counts` (nested patch, shell) have Poisson noise."""
    levels = [counts[:, counts.any(axis=0)]]
    while len(levels[-1]) > 12 and _too_fine(levels[-1].sum(axis=1)):
        levels.append(coarser(levels[-1]))
    top = levels.pop()
    filled = top.any(axis=1)
    found = _fit(top[filled])
    if found.shape[1] == 1:
        return np.ones((len(counts), 1))
    log_profiles = _log_profiles(top[filled], found)
    chances = np.zeros((len(top), found.shape[1]))
    chances[filled] = found
    chances[~filled] = _neighbourhood(chances)[~filled]
    for level in reversed(levels):
        chances = _posterior(level, log_profiles, np.repeat(_neighbourhood(chances), 4, axis=0))[0]
    return chances


def _too_fine(totals: np.ndarray) -> bool:
    patches = int(np.count_nonzero(totals))
    least = _PER_PATCH if patches > _FEW_PATCHES else _LEAST_PER_PATCH
    return patches > _MANY_PATCHES or float(totals.sum()) < patches * least


def _fit(counts: np.ndarray) -> np.ndarray:
    chances, score = _refine(counts, np.ones((len(counts), 1)))
    while chances.shape[1] < min(MAX_REGIONS, len(counts)):
        trials = [_refine(counts, _split(counts, chances, region)) for region in range(chances.shape[1])]
        trial, trial_score = max(trials, key=lambda each: each[1])
        if 2 * (trial_score - score) < counts.shape[1] * math.log(max(len(counts), 50)):
            break
        chances, score = trial, trial_score
    return chances


def _split(counts: np.ndarray, chances: np.ndarray, region: int) -> np.ndarray:
    """Cut a region in two along the leading pattern of its residuals."""
    own = chances[:, region]
    expected = counts.sum(axis=1)[:, None] * np.exp(_log_profiles(counts, chances)[region])
    residuals = own[:, None] * (counts - expected) / np.sqrt(expected + 1)
    side = residuals @ np.linalg.eigh(residuals.T @ residuals)[1][:, -1] > 0
    return np.column_stack([np.delete(chances, region, axis=1), own * side, own * ~side])


def _refine(counts: np.ndarray, chances: np.ndarray) -> tuple[np.ndarray, float]:
    score = -math.inf
    for _ in range(_ITERATIONS):
        before = score
        chances, score = _posterior(counts, _log_profiles(counts, chances), chances.mean(axis=0) + 1e-12)
        if score - before < 0.5:
            break
    return chances, score


def _log_profiles(counts: np.ndarray, chances: np.ndarray) -> np.ndarray:
    sums = chances.T @ counts + 0.01
    return np.log(sums / sums.sum(axis=1, keepdims=True))


def _posterior(counts: np.ndarray, log_profiles: np.ndarray, prior: np.ndarray) -> tuple[np.ndarray, float]:
    """Each patch's chances, and the logarithm of the likelihood."""
    joint = counts @ log_profiles.T + np.log(prior)
    evidence = np.logaddexp.reduce(joint, axis=1, keepdims=True)
    return np.exp(joint - evidence), float(evidence.sum())


def _neighbourhood(chances: np.ndarray) -> np.ndarray:
    """Half a patch's own chances and half its neighbours', with no region ruled out."""
    around = Healpix_Base(nside_of(chances), "NEST").neighbors(np.arange(len(chances)))
    blend = chances + (chances[around] * (around >= 0)[..., None]).mean(axis=1) + 1e-4
    return blend / blend.sum(axis=1, keepdims=True)
