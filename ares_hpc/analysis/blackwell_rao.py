"""The posterior of the spectrum as a mixture of its conditionals given the sampled fields, under any prior."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from ares_hpc.analysis.effective_size import arviz, independent_draws
from ares_hpc.analysis.samples import SpectrumSamples
from ares_hpc.errors import AresError
from ares_hpc.model.bins import Bins
from ares_hpc.model.prior import Prior, name_bins

MOST_DRAWS = 50_000
FEWEST_EFFECTIVE_DRAWS = 50
# Above this Pareto shape an importance-sampling average does not settle (Vehtari et al., arXiv:1507.02646).
HEAVY_TAIL = 0.7
_ELEMENTS_AT_ONCE = 2_000_000


@dataclass(frozen=True, eq=False)
class BlackwellRao:
    """`sigma` holds the shell sums (draw, bin), and `weights`, which add up to 1, the weight of each draw.

    A bin under a theory has no conditional of its own. There the draws of the `power` stand in, and have no density.
    """

    bins: Bins
    prior: Prior
    sigma: np.ndarray
    weights: np.ndarray
    power: np.ndarray | None = None

    @property
    def effective_draws(self) -> float:
        """How many equally weighted draws the weighted ones are worth, before autocorrelation."""
        return float(1 / np.square(self.weights).sum())

    @property
    def mean(self) -> np.ndarray:
        """Infinite where it does not exist."""
        return self._moments[0]

    @property
    def variance(self) -> np.ndarray:
        """The mean of the conditional variances plus the variance of the conditional means; infinite if absent."""
        return self._moments[1]

    @cached_property
    def covariance(self) -> np.ndarray:
        """Given a field the bins are independent, so off the diagonal only the conditional means contribute."""
        exists = np.isfinite(self.variance)
        means = np.array([self._conditional_moments(index)[0] for index in np.flatnonzero(exists).tolist()])
        deviations = (means.reshape(-1, len(self.weights)) - self.mean[exists, None]) * np.sqrt(self.weights)
        covariance = np.full((len(exists),) * 2, np.nan)
        covariance[np.ix_(exists, exists)] = deviations @ deviations.T
        np.fill_diagonal(covariance, self.variance)
        return covariance

    def conditional(self, index: int | np.ndarray) -> Prior:
        """The conditionals of one bin or of an array of bins, with the draws along the first axis of `sigma`."""
        require_free(self.bins, self.prior, index)
        return select(self.prior, index).given(self.sigma[:, index], self.bins.n_modes[index])

    def log_density(self, index: int, power: ArrayLike) -> np.ndarray:
        """The logarithm of one bin's marginal posterior density in P."""
        conditional = self.conditional(index)
        with np.errstate(divide="ignore"):
            offsets = np.log(self.weights) - conditional.log_normalisation()
        points = np.asarray(power, dtype=float)
        positive = np.where(points > 0, points, 1.0).reshape(-1, 1)
        pieces = np.array_split(positive, 1 + positive.size * len(offsets) // _ELEMENTS_AT_ONCE)
        logs = np.concatenate([special.logsumexp(conditional.log_kernel(piece) + offsets, axis=1) for piece in pieces])
        return np.where(points > 0, logs.reshape(points.shape), -np.inf)

    def density(self, index: int, power: ArrayLike) -> np.ndarray:
        return np.exp(self.log_density(index, power))

    def sample(self, draws: int | None = None, seed: int = 0) -> SpectrumSamples:
        """Spectra drawn from the mixture, for intervals, correlations and the like under this prior."""
        generator = np.random.default_rng(seed)
        count = draws or len(self.weights)
        levels = (np.arange(count) + generator.random()) / count
        chosen = np.minimum(np.searchsorted(np.cumsum(self.weights), levels), len(self.weights) - 1)
        values = np.empty((len(self.bins), count))
        for index, row in enumerate(values):
            if self.power is not None and not self.prior.free[index]:
                row[:] = self.power[chosen, index]
                continue
            one = select(self.prior, np.full(count, index))
            row[:] = one.given(self.sigma[chosen, index], self.bins.n_modes[index]).draw(generator)
        return spectrum_samples(values.T, self.bins, self.prior)

    def reweighted(self, prior: Prior) -> "BlackwellRao":
        """The posterior under another prior. Refused if the weights collapse.

        A field's weight is the ratio of its probabilities under the two priors, each the normalisation of its
        conditional: a product over all the bins whose prior changes.
        """
        new = replace(self, prior=prior)
        with np.errstate(divide="ignore"):
            log_weights = np.log(self.weights)
        for index in np.flatnonzero(self.prior.free).tolist():
            if vars(select(prior, index)) != vars(select(self.prior, index)):
                log_weights += new.conditional(index).log_normalisation() - self.conditional(index).log_normalisation()
        new = replace(new, weights=special.softmax(log_weights))
        _require_spread(new, log_weights)
        return new

    @cached_property
    def _moments(self) -> np.ndarray:
        moments = np.full((2, len(self.bins)), np.inf)
        order = tail_order(self.bins, self.prior)
        for index in np.flatnonzero(order > 1).tolist():
            means, variances = self._conditional_moments(index)
            moments[0, index] = mean = self.weights @ means
            if order[index] > 2:
                moments[1, index] = self.weights @ (variances + (means - mean) ** 2)
        return moments

    def _conditional_moments(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        """Each draw's conditional mean, which must exist, and variance."""
        if self.power is not None and not self.prior.free[index]:
            return self.power[:, index], np.zeros(len(self.power))
        conditional = self.conditional(index)
        if np.isfinite(conditional.high):
            zeroth, first, second = (conditional.log_normalisation(moment) for moment in range(3))
            means = np.clip(np.exp(first - zeroth), conditional.low, conditional.high)
            return means, means**2 * np.maximum(np.expm1(second + zeroth - 2 * first), 0)
        shape = conditional.exponent - 1
        means = conditional.sigma / (2 * (shape - 1))
        return means, means**2 * (1 / (shape - 2) if shape > 2 else np.inf)


def select(prior: Prior, index: int | np.ndarray) -> Prior:
    """The prior of some bins."""
    return Prior(prior.exponent[index], prior.sigma[index], prior.low[index], prior.high[index])


def require_free(bins: Bins, prior: Prior, index: int | np.ndarray) -> None:
    tied = np.isin(np.arange(len(bins)), index) & ~prior.free
    if tied.any():
        raise AresError(
            f"Blackwell-Rao, shells and a change of prior do not hold in {name_bins(bins, tied)}: they need bins that "
            "are independent given the field, and the smooth prior (the default) or a theory ties these together. The "
            "draws give their posterior (export spectrum), and export likelihood tests other theories. For "
            'independent bins, run again with spectrum.prior = "inverse_gamma".'
        )


def tail_order(bins: Bins, prior: Prior) -> np.ndarray:
    """The order from which on the posterior of a bin has no moments: the shape of its inverse-gamma conditional."""
    return np.where(np.isfinite(prior.high) | ~prior.free, np.inf, prior.exponent + bins.n_modes / 2 - 1)


def spectrum_samples(values: np.ndarray, bins: Bins, prior: Prior) -> SpectrumSamples:
    """Draws (draw, bin) of the power under this prior."""
    names = tuple(f"bin {index}" for index in range(len(bins)))
    return SpectrumSamples(values, names, bins.k, low=prior.low, high=prior.high, tail=tail_order(bins, prior))


def _require_spread(mixture: BlackwellRao, log_weights: np.ndarray) -> None:
    count = len(log_weights)
    cure = "Change the prior in fewer bins, choose one closer to the run's, or run again with the new prior."
    independent = independent_draws(log_weights) if np.ptp(log_weights) > 0 else count
    worth = mixture.effective_draws * independent / count
    if not worth >= FEWEST_EFFECTIVE_DRAWS:
        raise AresError(
            f"the change of prior is refused: its weights leave an effective sample size of "
            f"{mixture.effective_draws:.1f} of {count:,} draws, or {worth:.1f} independent ones where "
            f"{FEWEST_EFFECTIVE_DRAWS} are needed. {cure}"
        )
    if mixture.weights.max() * count > 10:
        shape = float(arviz().pareto_khat(count * mixture.weights[None], r_eff=1.0, tail="right"))
        if shape > HEAVY_TAIL:
            raise AresError(
                f"the change of prior is refused: its weights have so heavy a tail (Pareto shape {shape:.2f}, above "
                f"{HEAVY_TAIL}) that the new posterior lies partly where the chains never went. {cure}"
            )
