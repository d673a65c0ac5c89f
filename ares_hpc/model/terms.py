"""The terms of the data's covariance. C is linear in their coefficients, which makes the collapsed move cheap.

With the gains g of a profile, and g = 1 for channel 0, C = 1 + Σ e^θ g_i g_j Q_ij over the shells and over the pairs
of channels i ≤ j. An array over terms has the axes (pair, shell). An isotropic model has one pair.
"""

from functools import cache

import numpy as np


@cache
def pairs(channels: int) -> tuple[np.ndarray, np.ndarray]:
    return np.triu_indices(channels)  # type: ignore[return-value]


def coefficients(profile: np.ndarray, base: np.ndarray) -> np.ndarray:
    """e^(θ − base) g_i g_j."""
    ratio = np.exp(profile[:1] - base)
    if len(profile) == 1:
        return ratio
    gains, (i, j) = _gains(profile), pairs(len(profile))
    return ratio * gains[i] * gains[j]


def pull_back(profile: np.ndarray, base: np.ndarray, force: np.ndarray) -> np.ndarray:
    """The gradient by the profile of a function whose gradient by the coefficients is `force`."""
    if len(profile) == 1:
        return force * np.exp(profile - base)
    gains = _gains(profile)
    rows = (_symmetric(len(profile)) @ force * gains).sum(axis=1)
    rows[0] = (rows * gains).sum(axis=0) / 2
    return rows * np.exp(profile[0] - base)


def jacobian(profile: np.ndarray, base: np.ndarray) -> np.ndarray:
    """The derivative of each shell's coefficients by its profile, as (pair, row, shell)."""
    gains, (i, j) = _gains(profile), pairs(len(profile))
    slopes = _symmetric(len(profile)).transpose(2, 0, 1) @ gains
    slopes[:, 0] = gains[i] * gains[j]
    return np.exp(profile[0] - base) * slopes


def directions(responses: np.ndarray) -> np.ndarray:
    """Each pair's power (direction, pair), given each channel's response (direction, channel) to a wave.

    It is in C order, as a checkpoint restores it, so that a resumed chain rounds alike.
    """
    i, j = pairs(responses.shape[1])
    return np.ascontiguousarray(np.where(i == j, 1, 2) * responses[:, i] * responses[:, j])


def monopole(profile: np.ndarray, responses: np.ndarray) -> np.ndarray:
    """ln(P / P_reference) as the data see it, averaged over directions."""
    return profile[0] + np.log(np.mean((responses @ _gains(profile)) ** 2, axis=0))


@cache
def _symmetric(channels: int) -> np.ndarray:
    """The second derivatives of g_i g_j by the gains, as (gain, gain, pair)."""
    (i, j), unit = pairs(channels), np.eye(channels)
    return unit[:, None, i] * unit[:, j] + unit[:, None, j] * unit[:, i]


def _gains(profile: np.ndarray) -> np.ndarray:
    gains = profile.copy()
    gains[0] = 1
    return gains
