"""R-hat, effective sample sizes and Monte Carlo errors from ArviZ, and the paper's measures of mixing."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import fft, special

from ares_hpc.analysis import short_chains
from ares_hpc.analysis.effective_size import arviz, effective_size, pooled_effective_size
from ares_hpc.analysis.traces import Traces

ROUGH_RHAT = 1.1
"""Below this the chains agree roughly, which is enough to check the fit and to say what they still need."""
DECORRELATED = 0.1
LONGEST_LAG = 10_000
MANY_CHAINS = 16
SHORT_DRAWS, SHORT_SHARED_DRAWS = 200, 1000
"""Many chains are judged together while each has fewer draws than this, with a warm-up of its own or a shared one."""
_DIRECT_DRAWS = 50_000
_REDUCED_DRAWS = 12_000
_FEWEST_BLOCKS = 500
_SCORES, _TAILS = np.linspace(-3.2, 3.2, 17), (0.05, 0.95)

Labels = Sequence[int] | np.ndarray


@dataclass(frozen=True)
class Diagnostics:
    """Arrays over parameters, NaN while there are too few draws. They rest on `length` draws of `chains` chains.

    `rhat` is rank-normalised and split, `ess_tail` is for the 5% and 95% quantiles, and `mcse` is the Monte Carlo
    standard error of the mean. For many short chains `rhat` is nested over `superchains` groups, its limits widen by
    `allowance`, and a `drift` above 1 says that the chains are still moving together.
    """

    rhat: np.ndarray
    ess_bulk: np.ndarray
    ess_tail: np.ndarray
    mcse: np.ndarray
    chains: int
    length: int
    superchains: int = 0
    allowance: float = 1.0
    drift: np.ndarray | float = 0.0

    @property
    def ess(self) -> np.ndarray:
        """The lower of the two effective sample sizes."""
        return np.minimum(self.ess_bulk, self.ess_tail)

    @property
    def tau(self) -> np.ndarray:
        """The autocorrelation time: the steps for one effective sample of the bulk."""
        return self.chains * self.length / self.ess_bulk

    def first(self, count: int) -> "Diagnostics":
        """Those of the first entries."""
        return replace(self, **{name: each[:count] for name, each in vars(self).items() if np.ndim(each)})  # type: ignore[arg-type]

    def rhat_limit(self, target: float) -> float:
        """The limit on `rhat` that is as strict as this one is for long chains."""
        return float(np.sqrt(1 + self.allowance * (target**2 - 1))) if self.superchains else target

    def meets(self, ess: float | None, rhat: float | None) -> np.ndarray:
        """Which parameters reach the targets without drifting. A target of None asks for nothing."""
        return (self.ess >= (ess or 0)) & (self.rhat <= self.rhat_limit(rhat or np.inf)) & (self.drift <= 1)


def diagnose(
    traces: Mapping[str, Traces], superchains: Labels | None = None, reported: Mapping[str, np.ndarray] | None = None
) -> dict[str, Diagnostics]:
    """For all parameters of one run. Chains with equal labels in `superchains` began at one point.

    A drift that entries share is looked for among the `reported` ones.
    """
    count = sum(len(each.values) for each in traces.values())
    return {
        name: _diagnose(each, superchains, count, reported[name] if reported else np.ones(len(each.values), bool))
        for name, each in traces.items()
    }


def autocorrelation(traces: Traces) -> np.ndarray:
    """The paper's C(n) as (lag, parameter), up to half the longest chain.

    Deviations are taken from the mean of all chains, so chains that disagree stay correlated at every lag.
    """
    longest = int(traces.lengths.max(initial=0))
    lags = min(longest // 2, LONGEST_LAG)
    correlation = np.full((lags, len(traces.values)), np.nan)
    if not lags:
        return correlation
    size = fft.next_fast_len(longest + lags, real=True)
    pairs = np.maximum(traces.lengths[:, None] - np.arange(lags), 0).sum(axis=0)
    padded = np.zeros((len(traces), size), np.float32)
    filled = np.arange(size) < traces.lengths[:, None]
    for parameter, values in enumerate(traces.values):
        spread = np.ptp(values)
        if spread > 0:
            padded[filled] = (values - values.mean()) / spread
            covariance = fft.irfft((np.abs(fft.rfft(padded)) ** 2).sum(axis=0), size)[:lags] / pairs
            correlation[:, parameter] = covariance / covariance[0]
    return correlation


def correlation_length(correlation: np.ndarray) -> np.ndarray:
    """The first lag at which C(n) is below 0.1; infinite if the chains are too short to show one."""
    lags = np.arange(len(correlation), dtype=float)[:, None]
    return np.where(correlation < DECORRELATED, lags, np.inf).min(axis=0, initial=np.inf)


def _diagnose(traces: Traces, superchains: Labels | None, count: int, reported: np.ndarray) -> Diagnostics:
    """`count` is the number of parameters that the whole run is judged on."""
    length, size = traces.common_length(), len(traces.values)
    if not length or not size:
        return _of_table(np.full((4, size), np.nan), 0, 0)
    used = np.flatnonzero(traces.lengths >= length)
    short = len(used) >= MANY_CHAINS and length < (SHORT_DRAWS if superchains is None else SHORT_SHARED_DRAWS)
    groups = np.unique(used if superchains is None else np.asarray(superchains)[used], return_inverse=True)[1]
    groups = groups if groups.any() else np.arange(len(used))  # Without two superchains, each chain stands for one.
    table, changed = np.tile([[np.inf], [1.0], [1.0], [np.inf]], size), np.zeros((size, 2, len(used)))
    for parameter in range(size):
        draws = traces.rectangle(parameter, length)
        if not np.isfinite(draws).all() or (draws == draws[:, :1]).all():
            continue
        if short:
            scores = short_chains.normal_scores(draws)
            rhat, changed[parameter] = (
                max(short_chains.nested_rhat(each, groups) for each in scores),
                short_chains.changes(scores),
            )
            table[:, parameter] = rhat, *_sizes(draws, scores[0], np.quantile(draws, _TAILS), pooled_effective_size)
        else:
            table[:, parameter] = _diagnose_long(draws)
    found = _of_table(table, len(used), length)
    if not short:
        return found
    drift, number = short_chains.drift(changed, count).max(axis=1), int(groups.max()) + 1
    if reported.any():  # A drift too slight to show in any one entry may show in their mean.
        drift[reported] = np.maximum(drift[reported], short_chains.drift(changed[reported].mean(axis=0), count).max())
    return replace(found, superchains=number, allowance=short_chains.allowance(number, count), drift=drift)


def _of_table(table: np.ndarray, chains: int, length: int) -> Diagnostics:
    return Diagnostics(table[0], table[1], table[2], table[3], chains, length)


def _diagnose_long(draws: np.ndarray) -> tuple[float, ...]:
    """Very long chains are not ranked whole: R-hat and the quantiles come from thinned chains."""
    block = max(min(draws.size // _REDUCED_DRAWS, draws.shape[1] // _FEWEST_BLOCKS) * (draws.size > _DIRECT_DRAWS), 1)
    thinned = draws[:, ::block]
    *knots, low, high = np.quantile(thinned, [*special.ndtr(_SCORES), *_TAILS])
    if block > 1:
        scores = np.interp(draws, knots, _SCORES)
    else:  # ArviZ splits each chain in two, without the middle draw of an odd length.
        scores = short_chains.rank_scores(np.delete(draws, [draws.shape[1] // 2] * (draws.shape[1] % 2), axis=1))
    return _rhat(thinned), *_sizes(draws, scores, (low, high), partial(effective_size, block=block))


def _sizes(
    draws: np.ndarray, scores: np.ndarray, tails: Iterable[float], size: Callable[[np.ndarray], float]
) -> tuple[float, float, float]:
    """The effective sample sizes of the bulk and of the tails, and the error of the mean."""
    return size(scores), min(size(draws <= end) for end in tails), draws.std(ddof=1) / np.sqrt(size(draws))


def _rhat(draws: np.ndarray) -> float:
    """ArviZ wants two chains, so the halves of a single one stand in for them."""
    if len(draws) == 1:
        draws = draws[0, draws.size % 2 :].reshape(2, -1)
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(np.nan_to_num(arviz().rhat(draws), nan=np.inf, posinf=np.inf))
