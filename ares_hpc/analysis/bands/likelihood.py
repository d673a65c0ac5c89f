"""The likelihood of any theory's spectrum, from a finished run."""

import logging
import math
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from ares_hpc.analysis.bands.form import BLOCKS, Draws, fit_form
from ares_hpc.analysis.blackwell_rao import select
from ares_hpc.analysis.results import Results, open_archive
from ares_hpc.analysis.samples import thinned
from ares_hpc.errors import AresError, InputError
from ares_hpc.model.free_bins import FreeBins
from ares_hpc.model.growth import RATE_PRIOR
from ares_hpc.model.parameters import BIN_AXIS, SHAPE_AXES, THEORY_AXIS
from ares_hpc.model.smooth import SmoothBins

logger = logging.getLogger(__name__)

MOST_BINS, MOST_DRAWS = 200, 20_000
FEWEST_DRAWS, DRAWS_PER_BIN = 100, 5
GROWTH = "large_scale_growth_rate"
# A converged ln L has at most this error, or this share of its value.
TOLERANCE, RELATIVE_TOLERANCE = 0.3, 0.1

Theory = Callable[[np.ndarray], ArrayLike] | ArrayLike


def band_likelihood(archive: str | Path, k_min: float = 0.0, k_max: float = math.inf) -> "BandLikelihood":
    """The likelihood from the resolved bins whose mean k lies in this range, in h/Mpc. Build it once."""
    with open_archive(archive) as results:
        return BandLikelihood(results, bins_between(results, k_min, k_max))


class LogLikelihood(float):
    """ln L, with its Monte Carlo `error`. `problem` is empty if it has converged, and otherwise says why not."""

    error: float = 0.0
    problem: str = ""

    @property
    def value(self) -> float:
        return float(self)

    @property
    def converged(self) -> bool:
        return not self.problem


class BandLikelihood:
    """ln L of a spectrum, from the `bins` with these numbers: by default all that are resolved and follow no theory.

    The field, the other bins and the nuisance parameters are integrated out. So is the departure η of the survey's
    own spectrum from the universe's P. The nuisance parameters move all bins together, so that
    ln P + loadings η = ln P′ + response ℓ, with Gaussian η and ℓ and a `Form` in P′.
    """

    def __init__(self, results: Results, bins: Iterable[int] | None = None) -> None:
        self.bins, self._run_bins = _usable_bins(results, bins), len(results.k)
        self.has_growth_rate = GROWTH in results.parameters
        self.k, self.weights = band_weights(results, self.bins)
        if len(self.k) == self._run_bins:
            # An array's length tells whether it runs over `k` or over the run's bins, so the two must differ.
            self.k, self.weights = np.append(self.k, 1.001 * self.k[-1]), np.pad(self.weights, ((0, 0), (0, 1)))
        if not results.verdict.trusted:
            logger.warning("%s: %s", results.archive.path, results.verdict.headline)

        draws, prior_force = _with_prior_scores(results, self.bins)
        logs = np.log(draws.power)
        self._reach = np.exp([logs.min(axis=0) - logs.std(axis=0), logs.max(axis=0) + logs.std(axis=0)])
        own = np.log(thinned(results.survey_spectrum.values, MOST_DRAWS)[:, self.bins])
        found = results.archive.survey and results.archive.survey.departures
        self._loadings = found.loadings(results.k[self.bins]) if found else np.zeros((len(self.bins), 0))
        shift, self._response = _common_shift(results, own)
        without = np.exp(own - logs - np.outer(shift, self._response))
        draws = draws._replace(position=draws.position + own - logs)
        draws = draws._replace(**{name: getattr(draws, name) * without for name in ("power", "slope", "bend")})
        self._form = fit_form(
            draws, results.k[self.bins], results.bins["n_modes"][self.bins], results.box.k_fundamental
        )
        self._zero = self._form(draws.power).mean(axis=0)

        pair = np.column_stack([shift, _draws(results, GROWTH) if self.has_growth_rate else 0 * shift])
        self._mean, self._covariance = _without_prior(pair, prior_force @ self._response)

    def __call__(
        self, theory: Theory, relative_to: Theory | None = None, check: bool = False, growth_rate: float | None = None
    ) -> LogLikelihood:
        """ln L(theory) up to a constant, or less ln L(relative_to). With `check`, an unconverged value raises.

        A theory is a function P(k), or P at the wavenumbers `k`, or P in every bin of the run. ln L is −∞ only for one
        that is negative or not finite. A run in redshift space measures the real-space spectrum. Its growth rate on
        large scales is integrated out, unless it is given.
        """
        bands = [self._bands(each) for each in (theory, relative_to) if each is not None]
        fits = self._fits(bands[0], growth_rate)
        if relative_to is not None:
            fits = fits - self._fits(bands[1], growth_rate)
        found = LogLikelihood(fits[0])
        found.error = math.sqrt((BLOCKS - 1) * fits[1:].var()) if math.isfinite(found) else math.inf
        if not (inside := ((bands >= self._reach[0]) & (bands <= self._reach[1])).all(axis=0)).all():
            found.problem = f"the theory lies beyond all draws in bin {self.bins[np.argmin(inside)]}"
        elif not found.error < max(TOLERANCE, RELATIVE_TOLERANCE * abs(found)):
            found.problem = f"its error is {found.error:.2g}, so it needs longer chains or fewer bins"
        if check and found.problem:
            raise AresError(f"the likelihood has not converged: {found.problem}")
        return found

    def _bands(self, theory: Theory) -> np.ndarray:
        """The theory's mean power in the bins that are used. It is NaN if the theory is no spectrum."""
        values = np.asarray(theory(self.k.copy()) if callable(theory) else theory, dtype=float)
        if values.shape not in (self.k.shape, (self._run_bins,)):
            raise InputError(
                f"the likelihood needs P at its {len(self.k)} wavenumbers `k`, or in the run's {self._run_bins} bins, "
                f"not the shape {values.shape}"
            )
        values = np.where((values >= 0) & (values < np.inf), values, np.nan)
        return self.weights @ values if values.shape == self.k.shape else values[self.bins]

    def _fits(self, bands: np.ndarray, growth_rate: float | None) -> np.ndarray:
        """ln L by each of the form's fits."""
        mean, variance, log_growth = self._mean[0], self._covariance[0, 0], 0.0
        if growth_rate is not None:
            if not self.has_growth_rate:
                raise InputError("this run did not sample a growth rate on large scales: leave growth_rate out")
            excess, slope = growth_rate - self._mean[1], self._covariance[0, 1] / self._covariance[1, 1]
            mean, variance = mean + slope * excess, max(variance - slope * self._covariance[0, 1], 0)
            log_growth = (((growth_rate - RATE_PRIOR[0]) / RATE_PRIOR[1]) ** 2 - excess**2 / self._covariance[1, 1]) / 2
        if np.isnan(bands).any() or not math.isfinite(log_growth):
            return np.full_like(self._zero, -np.inf)
        loadings = np.column_stack([self._loadings, math.sqrt(variance) * self._response])
        return self._form.integrated(bands * np.exp(-mean * self._response), loadings) + log_growth - self._zero


def band_weights(results: Results, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rising wavenumbers, and the weights (bin, k) that average a spectrum there over each chosen bin's modes."""
    bins = results.binning
    shells = bins.thin(chosen[-1] + 1, np.ones_like)
    weights = (bins.index(shells.k) == chosen[:, None]) * shells.n_modes
    used = weights.any(axis=0)
    return shells.k[used], weights[:, used] / weights.sum(axis=1, keepdims=True)


def bins_between(results: Results, k_min: float, k_max: float) -> np.ndarray:
    """The resolved bins whose mean k lies in this range."""
    k = results.k[results.shown]
    if not (inside := (k >= k_min) & (k <= k_max)).any():
        raise InputError(
            f"{results.archive.path} has no bin from k = {k_min:g} to {k_max:g}: those that its grid resolves run from "
            f"{k[0]:.3g} to {k[-1]:.3g} h/Mpc"
        )
    return results.shown[inside]


def _usable_bins(results: Results, bins: Iterable[int] | None) -> np.ndarray:
    path, first = results.archive.path, results.run.theory_bins
    chosen = results.shown[results.shown >= first] if bins is None else results.choose_bins(bins)
    if not results.resolved[chosen].all():
        raise InputError(
            f"the grid of {path} does not resolve bin {chosen[np.argmin(results.resolved[chosen])]}: leave it out, or "
            "run again with more cells"
        )
    if not chosen.size or chosen[0] < first:
        raise InputError(
            f"{path} holds only the spectra of its own [theory] below that theory's k_max, so it cannot judge another "
            "there: run again without [theory]"
        )
    if len(chosen) > MOST_BINS:
        raise InputError(f"a band likelihood covers at most {MOST_BINS} bins, not {len(chosen):,}: choose fewer")
    needed, distinct = max(FEWEST_DRAWS, DRAWS_PER_BIN * len(chosen)), len(np.unique(_draws(results, "power")[:, -1]))
    if distinct < needed:
        raise AresError(
            f"a likelihood of {len(chosen)} bins needs {needed} distinct draws, and {path} has {distinct}: let the run "
            "go on, or choose fewer bins"
        )
    return chosen


def _draws(results: Results, name: str) -> np.ndarray:
    return thinned(results.traces(name).values.T, MOST_DRAWS)


def _with_prior_scores(results: Results, chosen: np.ndarray) -> tuple[Draws, np.ndarray]:
    """The chosen bins' draws, and in each the gradient by ln P of a prior that resists a common shift."""
    bins, power = results.bins, _draws(results, "power")
    theta, power = np.log(power / bins["reference"]), power[:, chosen]
    if results.config.spectrum.prior == "smooth":
        first = results.run.theory_bins
        points = np.column_stack([theta[:, first:], np.log(_draws(results, "smooth")[:, -1])])
        score = -np.apply_along_axis(SmoothBins(results.k[first:]).gradient, 1, points)[:, chosen - first]
        return Draws(theta[:, chosen], power, power, power, score), 0 * score
    free, theta = FreeBins(select(results.prior, chosen), bins["reference"][chosen]), theta[:, chosen]
    eta, score = free.eta(theta), -free.gradient(theta)
    _, tangent, change = free.from_eta(eta)
    slope = power * tangent
    return Draws(eta, power, slope, slope * (tangent + change), score * tangent + change), score


def _common_shift(results: Results, logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """ℓ in each draw, and each bin's response to it. It is what nuisance parameters predict of the mean ln P."""
    described, logs = results.archive.parameters, logs - logs.mean(axis=0)
    names = [name for name in results.parameters if described[name].axis not in (BIN_AXIS, THEORY_AXIS, *SHAPE_AXES)]
    mean = np.average(logs, axis=1, weights=1 / logs.var(axis=0))
    if not names:
        return 0 * mean, np.zeros(logs.shape[1])
    nuisance = np.hstack([_draws(results, name) for name in names])
    nuisance = (nuisance - nuisance.mean(axis=0)) / np.maximum(nuisance.std(axis=0), 1e-300)
    shift = nuisance @ np.linalg.lstsq(nuisance, mean)[0]
    return shift, shift @ logs / max(shift @ shift, 1e-300)


def _without_prior(pair: np.ndarray, force: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and covariance of ℓ and the growth rate, had the bins' prior not pulled on ℓ with this `force`."""
    covariance = np.cov(pair.T)
    variance, follows = covariance[0, 0], covariance[0] / max(covariance[0, 0], 1e-300)
    free = variance / max(1 + np.cov(pair[:, 0], force)[0, 1], 0.1)
    return pair.mean(axis=0) - follows * free * force.mean(), covariance + np.outer(follows, follows) * (
        free - variance
    )
