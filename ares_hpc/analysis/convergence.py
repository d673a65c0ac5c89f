"""R-hat, effective sample sizes and Monte Carlo errors from ArviZ, and the paper's measures of mixing."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import fft, special

from ares_hpc.analysis import short_chains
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
_SCORES = np.linspace(-3.2, 3.2, 17)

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

    def first(self, count: int) -> "Diagnostics":
        """Those of the first entries."""
        return replace(self, **{name: each[:count] for name, each in vars(self).items() if np.ndim(each)})  # type: ignore[arg-type]

    def rhat_limit(self, target: float) -> float:
        """The limit on `rhat` that is as strict as this one is for long chains."""
        return float(np.sqrt(1 + self.allowance * (target**2 - 1))) if self.superchains else target

    def meets(self, ess: float | None, rhat: float | None) -> np.ndarray:
        """Which parameters reach the targets without drifting. A target of None asks for nothing."""
        return (self.ess >= (ess or 0)) & (self.rhat <= self.rhat_limit(rhat or np.inf)) & (self.drift <= 1)


def diagnose(traces: Traces, superchains: Labels | None = None) -> Diagnostics:
    """The diagnostics of every parameter, on the chains' common length."""
    return diagnose_all({"": traces}, superchains)[""]


def diagnose_all(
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


def _are_short(traces: Traces, length: int, superchains: Labels | None) -> bool:
    longest = SHORT_DRAWS if superchains is None else SHORT_SHARED_DRAWS
    return bool(np.count_nonzero(traces.lengths >= length) >= MANY_CHAINS and length < longest)


def _diagnose(traces: Traces, superchains: Labels | None, count: int, reported: np.ndarray) -> Diagnostics:
    """`count` is the number of parameters that the whole run is judged on."""
    table, length = np.full((4, len(traces.values)), np.nan), traces.common_length()
    if not length or not table.size:
        return Diagnostics(table[0], table[1], table[2], table[3], 0, 0)
    if _are_short(traces, length, superchains):
        return _diagnose_short(traces, length, superchains, count, reported)
    for parameter in range(len(traces.values)):
        table[:, parameter] = _diagnose_one(traces.rectangle(parameter, length))
    return Diagnostics(table[0], table[1], table[2], table[3], int((traces.lengths >= length).sum()), length)


def _diagnose_short(
    traces: Traces, length: int, superchains: Labels | None, count: int, reported: np.ndarray
) -> Diagnostics:
    """Without two superchains to compare, each chain stands for one."""
    used = np.flatnonzero(traces.lengths >= length)
    groups = np.unique(used if superchains is None else np.asarray(superchains)[used], return_inverse=True)[1]
    groups = groups if groups.any() else np.arange(len(used))
    table = np.tile([[np.inf], [1.0], [1.0], [np.inf]], len(traces.values))
    changed = np.zeros((len(traces.values), 2, len(used)))
    for parameter in range(len(traces.values)):
        draws = traces.rectangle(parameter, length)
        if np.isfinite(draws).all() and not (draws == draws[:, :1]).all():
            scores = short_chains.normal_scores(draws)
            tails = (draws <= end for end in np.quantile(draws, [0.05, 0.95]))
            table[:, parameter] = (
                max(short_chains.nested_rhat(each, groups) for each in scores),
                short_chains.effective_size(scores[0]),
                min(map(short_chains.effective_size, tails)),
                draws.std() / np.sqrt(short_chains.effective_size(draws)),
            )
            changed[parameter] = short_chains.changes(scores)
    drift = short_chains.drift(changed, count).max(axis=1)
    if reported.any():  # A drift too slight to show in any one entry may show in their mean.
        drift[reported] = np.maximum(drift[reported], short_chains.drift(changed[reported].mean(axis=0), count).max())
    number = int(groups.max()) + 1
    allowance = short_chains.allowance(number, count)
    return Diagnostics(table[0], table[1], table[2], table[3], len(used), length, number, allowance, drift)


def _diagnose_one(draws: np.ndarray) -> tuple[float, float, float, float]:
    """R-hat, bulk ESS, tail ESS and the error of the mean, from (chain, draw)."""
    if not np.isfinite(draws).all() or (draws == draws[:, :1]).all():
        return np.inf, 1.0, 1.0, np.inf
    block = min(draws.size // _REDUCED_DRAWS, draws.shape[1] // _FEWEST_BLOCKS)
    if draws.size > _DIRECT_DRAWS and block > 1:
        return _diagnose_long(draws, block)
    # ArviZ takes a series that spans less than 1e-15 for a constant.
    scale = draws.std()
    return (
        _rhat(draws),
        float(_arviz().ess(draws, method="bulk")),
        float(_arviz().ess(draws, method="tail", prob=(0.05, 0.95))),
        float(_arviz().mcse(draws / scale, method="mean")) * scale,
    )


def _diagnose_long(draws: np.ndarray, block: int) -> tuple[float, float, float, float]:
    """The same figures without ranking every draw: R-hat and quantiles from thinned chains, ESS from block means."""
    thinned = draws[:, ::block]
    *knots, low, high = np.quantile(thinned, [*special.ndtr(_SCORES), 0.05, 0.95])
    bulk = _blocked_ess(np.interp(draws, knots, _SCORES), block)
    tail = min(_blocked_ess(draws <= low, block), _blocked_ess(draws <= high, block))
    scale = draws.std()
    return _rhat(thinned), bulk, tail, scale / np.sqrt(_blocked_ess(draws / scale, block))


def _blocked_ess(series: np.ndarray, block: int) -> float:
    """Block means have the same mean as the series, with the same error: variance over ESS is the same for both."""
    blocks = series[:, : series.shape[1] // block * block].reshape(len(series), -1, block).mean(axis=2)
    if np.ptp(blocks) == 0:
        return 1.0
    variance = np.square(series - blocks.mean()).mean()
    return float(_arviz().ess(blocks, method="mean") * variance / blocks.var())


def _rhat(draws: np.ndarray) -> float:
    """ArviZ wants two chains, so the halves of a single one stand in for them."""
    if len(draws) == 1:
        draws = draws[0, draws.size % 2 :].reshape(2, -1)
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(np.nan_to_num(_arviz().rhat(draws), nan=np.inf, posinf=np.inf))


def _arviz() -> Any:
    """Its import takes a second or two, for which all ranks would wait. Many short chains are judged without it."""
    from arviz_stats.base import array_stats

    return array_stats
