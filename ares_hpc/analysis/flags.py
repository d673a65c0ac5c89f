"""Bins whose posterior says less about the universe than it seems to, however long the chains run."""

from dataclasses import dataclass

import numpy as np

from ares_hpc.analysis.samples import SpectrumSamples, thinned
from ares_hpc.model.prior import SAFE_MODES, Prior

_FEWEST_DRAWS = 100
# The mean of a half-normal lies 1.32 standard deviations from its edge, and that of a uniform 1.73.
_PRESSED = 1.3


@dataclass(frozen=True)
class Flags:
    """Booleans over bins."""

    prior_dominated: np.ndarray
    at_bound: np.ndarray
    improper: np.ndarray
    aliased: np.ndarray


def flag_bins(
    spectrum: SpectrumSamples, prior: Prior, effective_modes: np.ndarray, resolved: np.ndarray, given: np.ndarray
) -> Flags:
    """The effective modes forecast at the reference what the data say. Enough draws show what they do say."""
    enough, prior_modes = len(spectrum) >= _FEWEST_DRAWS, _prior_modes(prior)
    _, width = log_moments(spectrum)
    unbounded = (prior.exponent >= 1) & (prior.sigma == 0) & (prior.low == 0)
    # Where bins are tied together, one with less than a mode of its own only repeats what its neighbours say.
    prior_modes = np.where(prior.free, prior_modes, 1.0)
    return Flags(
        prior_dominated=((effective_modes < prior_modes) & ~given) | (enough & (width**2 * prior_modes > 1)),
        at_bound=enough & (np.minimum(*bound_distances(spectrum, prior)) < _PRESSED),
        improper=unbounded & (effective_modes < SAFE_MODES),
        aliased=~resolved,
    )


def bound_distances(spectrum: SpectrumSamples, prior: Prior) -> tuple[np.ndarray, np.ndarray]:
    """How far the mean of ln P lies from the lower and the upper bound, in standard deviations."""
    centre, width = log_moments(spectrum)
    with np.errstate(divide="ignore", invalid="ignore"):
        return (centre - np.log(prior.low)) / width, (np.log(prior.high) - centre) / width


def log_moments(spectrum: SpectrumSamples) -> tuple[np.ndarray, np.ndarray]:
    """The mean and standard deviation of ln P; NaN without draws."""
    logs = np.log(thinned(spectrum.values, 10_000)) if len(spectrum) else np.full((1, len(spectrum.k)), np.nan)
    return logs.mean(axis=0), logs.std(axis=0)


def _prior_modes(prior: Prior) -> np.ndarray:
    """The number of perfectly measured modes that would say as much as the prior: n modes give Var ln P = 2 / n."""
    with np.errstate(divide="ignore"):
        from_bounds = 24 / (np.log(prior.high) - np.log(prior.low)) ** 2
    return np.maximum(np.where(prior.sigma > 0, 2 * (prior.exponent - 1), 0), from_bounds)
