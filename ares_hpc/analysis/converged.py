"""Whether the chains have converged: the one rule of the verdict and of a run that stops by itself.

A reported parameter must reach the targets. A parameter of a bin that the grid does not resolve matters only through
the reported ones. If its correlation with one of them is ρ, then ρ² of its Monte Carlo variance, and of the variance
between its chains, passes to that one. So it must reach the targets with both variances scaled by the largest ρ².
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ares_hpc.analysis.convergence import MANY_CHAINS, Diagnostics, Labels, diagnose
from ares_hpc.analysis.samples import thinned
from ares_hpc.analysis.short_chains import normal_scores
from ares_hpc.analysis.traces import Traces
from ares_hpc.config.sampling import TRUSTED_ESS, TRUSTED_RHAT
from ares_hpc.model.parameters import BIN_AXIS, Parameter

_CORRELATED_DRAWS = 10_000
_FEWEST_STEPS_TO_STOP = 20


@dataclass(frozen=True)
class Convergence:
    """By parameter, over its sampled entries: the `diagnostics`, and those that are `judged`.

    For an entry that is not reported, `judged` has only the part that reaches a reported one.
    """

    diagnostics: dict[str, Diagnostics]
    judged: dict[str, Diagnostics]

    def lagging(self, ess: float | None = TRUSTED_ESS, rhat: float | None = TRUSTED_RHAT) -> dict[str, np.ndarray]:
        """The entries that miss the targets. A target of None asks for nothing."""
        return {name: ~each.meets(ess, rhat) for name, each in self.judged.items()}

    @property
    def drifting(self) -> bool:
        return any(np.any(each.drift > 1) for each in self.judged.values())

    @property
    def lowest_ess(self) -> float:
        return min(float(each.ess.min()) for each in self.judged.values())

    @property
    def worst_rhat(self) -> float:
        return max(float(each.rhat.max()) for each in self.judged.values())


def reported_entries(parameters: Iterable[Parameter], resolved: np.ndarray) -> dict[str, np.ndarray]:
    """For each parameter that is sampled, which of its sampled entries are results."""
    return {
        each.name: resolved[each.sampled] if each.axis == BIN_AXIS else np.ones(len(each.sampled), bool)
        for each in parameters
        if each.sampled
    }


def assess(
    traces: Mapping[str, Traces],
    reported: Mapping[str, np.ndarray],
    superchains: Labels | None = None,
    given: np.ndarray | bool = False,
) -> Convergence:
    """`traces` has the sampled entries of each parameter, and `given` marks the bins whose power the model fixes."""
    diagnostics = diagnose(traces, superchains, reported)
    judged = dict(diagnostics)
    if np.any(given) and any(np.isfinite(each.rhat).any() for each in diagnostics.values()):
        power = diagnostics["power"]
        diagnostics["power"] = _exact_where_given(power, given, power.chains * power.length)
        judged["power"] = _exact_where_given(power, given, np.inf)
    for name, found in judged.items():
        # A parameter that never moves has no correlation to measure, so it counts in full.
        nuisance = ~reported[name] & np.isfinite(found.rhat)
        if nuisance.any():
            share = np.ones(len(nuisance))
            share[nuisance] = _influence(traces[name].select(nuisance), traces, reported)
            judged[name] = _scaled(found, share)
    return Convergence(diagnostics, judged)


def has_converged(
    draws: Mapping[str, np.ndarray],
    reported: Mapping[str, np.ndarray],
    superchains: Labels | None = None,
    ess: float | None = TRUSTED_ESS,
    rhat: float | None = TRUSTED_RHAT,
    given: np.ndarray | bool = False,
) -> bool:
    """Whether a run may stop. `draws` has the sampled entries of each parameter as (chain, draw, entry)."""
    chains, length, _ = draws["power"].shape
    if chains < MANY_CHAINS and length < _FEWEST_STEPS_TO_STOP:
        return False
    found = assess({name: Traces.from_padded(each) for name, each in draws.items()}, reported, superchains, given)
    return not any(each.any() for each in found.lagging(ess, rhat).values())


def _exact_where_given(found: Diagnostics, given: np.ndarray | bool, count: float) -> Diagnostics:
    """The diagnostics, as if each given bin had `count` independent draws."""
    exact = {"rhat": 1.0, "ess_bulk": count, "ess_tail": count, "mcse": 0.0}
    arrays: dict[str, Any] = {name: np.where(given, value, getattr(found, name)) for name, value in exact.items()}
    return replace(found, **arrays)


def _influence(nuisance: Traces, traces: Mapping[str, Traces], reported: Mapping[str, np.ndarray]) -> np.ndarray:
    """Each entry's largest squared rank correlation with a reported entry, in level or in spread."""
    scores = np.array([_unit_scores(draws) for draws in nuisance.values])
    results = [each.values[place] for name, each in traces.items() for place in np.flatnonzero(reported[name])]
    largest = np.zeros(len(scores))
    for draws in results:
        largest = np.maximum(largest, np.square(scores @ _unit_scores(draws).T).max(axis=(1, 2)))
    return largest


def _unit_scores(draws: np.ndarray) -> np.ndarray:
    scores = normal_scores(thinned(draws, _CORRELATED_DRAWS))
    scores -= scores.mean(axis=1, keepdims=True)
    return scores / np.maximum(np.linalg.norm(scores, axis=1, keepdims=True), 1e-9)


def _scaled(found: Diagnostics, share: np.ndarray) -> Diagnostics:
    """The Monte Carlo variance is 1 / ESS of the posterior's, and that between the chains is 1 − 1 / R-hat² of it."""
    with np.errstate(divide="ignore"):
        return replace(
            found,
            rhat=np.where(share < 1, (1 - share * (1 - found.rhat**-2)) ** -0.5, found.rhat),
            ess_bulk=found.ess_bulk / share,
            ess_tail=found.ess_tail / share,
            drift=found.drift * np.sqrt(share),
        )
