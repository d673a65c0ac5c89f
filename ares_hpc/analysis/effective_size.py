"""The effective sample size: the variance of some draws over that of their mean.

The autocorrelation time τ is everywhere the number of draws over the effective size of their normal scores.
"""

from typing import Any

import numpy as np
from scipy import fft


def effective_size(draws: np.ndarray, block: int = 1) -> float:
    """ArviZ's estimate, for long chains (chain, draw). It is quicker from the means of blocks of so many draws.

    Those have the same mean as the draws, with the same error.
    """
    means = draws[:, : draws.shape[1] // block * block].reshape(len(draws), -1, block).mean(axis=2)
    if np.ptp(means) == 0:
        return 1.0
    # ArviZ takes a series that spans less than 1e-15 for a constant.
    return float(arviz().ess(means / means.std(), method="mean") * np.square(draws - means.mean()).mean() / means.var())


def pooled_effective_size(draws: np.ndarray) -> float:
    """The estimate for chains (chain, draw) that are too short to have a mean and variance of their own.

    The autocovariance is taken about the mean of all chains, which leaves it unbiased however short they are. It is
    summed with Geyer's initial monotone sequence, and a chain that keeps apart keeps it positive to the last lag.
    """
    length, deviations = draws.shape[1], draws - draws.mean()
    products = fft.irfft((np.abs(fft.rfft(deviations, 2 * length)) ** 2).sum(axis=0))[:length]
    if not products[0] > 0:
        return 1.0
    pairs = np.append(products / products[0], [0] * (length % 2)).reshape(-1, 2).sum(axis=1)
    time = 2 * np.minimum.accumulate(pairs).clip(0).sum() - 1
    return float(draws.size / max(time, 1 / np.log10(draws.size)))


def independent_draws(values: np.ndarray) -> float:
    """For the draws of all chains, laid end to end."""
    return min(len(values), pooled_effective_size(values[None]))


def arviz() -> Any:
    """Its import takes a second or two, for which all ranks would wait. Many short chains are judged without it."""
    from arviz_stats.base import array_stats

    return array_stats
