"""Whether a run can be trusted, in plain words."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

import numpy as np

from ares_hpc.analysis.convergence import ROUGH_RHAT, Diagnostics
from ares_hpc.analysis.fit import FitChecks
from ares_hpc.analysis.naming import entry_name
from ares_hpc.analysis.traces import SHORTEST_CHAIN
from ares_hpc.config import Config
from ares_hpc.config.sampling import TRUSTED_ESS, TRUSTED_RHAT
from ares_hpc.model.prior import name_bins

if TYPE_CHECKING:
    from ares_hpc.analysis.results import Results

MOST_DIVERGING, LEAST_ACCEPTANCE = 0.01, 0.01
_MOST_NAMED, _MOST_NOTES = 12, 8
_DRIFT = "The chains drift together along their draws, so the warm-up was too short: start again with a longer one."

Level = Literal["trusted", "not trusted", "too few draws"]


@dataclass(frozen=True)
class Verdict:
    """A run is trusted if its chains have `converged` and its model `fits`, which it does unless a check has failed.

    `untrusted` marks the bins that have not converged, may be sinking, or hold implausible power.
    `more_steps` estimates the further steps that each chain needs. It is None while there are too few to tell, and if
    most chains are `stuck`, rejecting every path.
    """

    level: Level
    headline: str
    details: tuple[str, ...]
    untrusted: np.ndarray
    untrusted_nuisance: tuple[str, ...]
    more_steps: int | None
    converged: bool = False
    fits: bool = True
    stuck: bool = False

    @property
    def trusted(self) -> bool:
        return self.level == "trusted"

    def __str__(self) -> str:
        return "\n".join([self.headline, *self.details])


def judge(results: "Results") -> Verdict:
    fit, power, total = results.fit, results.diagnostics["power"], int(results.draws_done.sum())
    # A wrong response upsets the chains and the prior too, so advice on either would mislead.
    notes = [*_fit_notes(fit), *(_prior_notes(results) if fit.fits else ())]
    if not power.length:
        headline = (
            f"Too few draws to judge: there {'is' if total == 1 else 'are'} {total:,} after warm-up, and the "
            f"diagnostics need {SHORTEST_CHAIN} in one chain. Do not use these figures yet."
        )
        headline += f" More draws will not help: {fit.fault}." * (not fit.fits)
        return Verdict("too few draws", headline, tuple(notes), np.ones(len(results.k), bool), (), None, fits=fit.fits)

    found, lagging = results.convergence, results.convergence.lagging()
    others = tuple(
        entry_name(results.described[name], place)
        for name in results.parameters
        for place in np.array(results.described[name].sampled)[lagging[name]]
    )
    improper, stuck, diverging = (
        results.flags.improper & results.reported["power"],
        _stuck(results),
        _diverging(results),
    )
    limit, statistic = power.rhat_limit(TRUSTED_RHAT), "nested R-hat" if power.superchains else "R-hat"
    figures = (
        f"the worst {statistic} is {rounded_up(found.worst_rhat):.3f} and the lowest effective sample size is "
        f"{math.floor(found.lowest_ess):,}"
    )
    excess = (found.worst_rhat**2 - 1) / (limit**2 - 1)
    more_steps = None if stuck else _more_steps(found.lowest_ess, excess, found.drifting, power.length)
    reasons = _reasons(lagging["power"], len(others), improper, diverging > MOST_DIVERGING * total)
    reasons = "the chains do not move" if stuck else reasons

    if not fit.fits:
        headline = f"This run cannot be trusted: {fit.fault}. Mend that, and start a new run."
        notes.append(
            f"The chains have not converged either: {reasons}." if reasons else f"The chains have converged: {figures}."
        )
    elif stuck:
        # The checks of the fit and of the prior would describe only the chains' starting points.
        headline, notes = f"This run cannot be trusted: {reasons}.", [_why_stuck(results.config)]
    else:
        steps = []
        if more_steps != 0:
            steps.append(f"Trust needs {statistic} <= {limit:.4g} and {TRUSTED_ESS} effective samples; {figures}.")
            steps += _lagging_notes(results, lagging["power"], others) + [_DRIFT] * found.drifting
            steps.append(_advice(more_steps, found.worst_rhat, power.length, results.config.sampler.steps))
        notes = steps + _divergences(diverging, total, results.config) + _coverage(power, results.draws_done) + notes
        fitting = "The model fits" + ", with a caution" * bool(fit.messages("caution"))
        headline = (
            f"This run cannot be trusted yet: {reasons}."
            if reasons
            else f"This run can be trusted. The chains have converged: {figures}. {fitting}."
        )
    level: Level = "trusted" if fit.fits and not reasons else "not trusted"
    untrusted = lagging["power"] | improper | fit.implausible
    return Verdict(level, headline, tuple(notes), untrusted, others, more_steps, not reasons, fit.fits, stuck)


def rounded_up(rhat: float) -> float:
    """To three decimals, so that an R-hat just above the limit is never shown as on it."""
    return float(np.ceil(1000 * rhat) / 1000)


def _stuck(results: "Results") -> bool:
    """The draws themselves need not show it, since a move of the mean density rescales the whole spectrum."""
    if "acceptance_rate" not in results.archive.stat_names:
        return False
    begun = results.stats("acceptance_rate")[results.draws_done >= SHORTEST_CHAIN]
    return bool(np.median(np.nanmean(begun, axis=1)) < LEAST_ACCEPTANCE)


def _diverging(results: "Results") -> int:
    diverged = [results.stats(name) > 0 for name in results.archive.stat_names if name.endswith("diverging")]
    return int(np.any(diverged, axis=0).sum())


def _why_stuck(config: Config) -> str:
    cause = (
        "The likely cause is a [theory] that fails, or jumps, close to where the chains stand. The run's log names a "
        "point at which it failed: mend the theory there, or narrow the ranges of its parameters."
        if config.theory
        else "The warm-up found no step that suits this posterior. Start again with "
        + ('sampler.tuning = "own".' if config.sampler.shared else "a longer warm-up.")
    )
    return f"Most chains accept under {LEAST_ACCEPTANCE:.0%} of their paths, so more steps will not help. {cause}"


def _fit_notes(fit: FitChecks) -> list[str]:
    """What failed, the cautions, and if nothing failed, what was checked."""
    notes = fit.messages("failed") + fit.messages("caution")
    notes[_MOST_NOTES:] = [f"{len(notes) - _MOST_NOTES} more such notes are in results.fit.checks."] * (
        len(notes) > _MOST_NOTES
    )
    doubted = {check.name for check in fit.checks if check.level != "passed"}
    passed = [name for name in dict.fromkeys(check.name for check in fit.checks) if name not in doubted]
    return [f"The model passes these checks of its fit: {', '.join(passed)}."] * bool(fit.fits and passed) + notes


def _lagging_notes(results: "Results", bins: np.ndarray, others: Sequence[str]) -> list[str]:
    named = [name_bins(results.binning, bins)] if bins.any() else []
    named += [", ".join(others[:_MOST_NAMED]) + " and more" * (len(others) > _MOST_NAMED)] if others else []
    notes = [f"Not converged: {each}." for each in named]
    if any((lagging & ~results.reported[name]).any() for name, lagging in results.convergence.lagging().items()):
        first = len(results.trimmed.k)
        notes.append(f"The bins from {first} on are not reported, but those named here are correlated with results.")
    return notes


def _reasons(unconverged: np.ndarray, others: int, improper: np.ndarray, diverging: bool) -> str:
    lagging = [f"{unconverged.sum()} of {unconverged.size} bins"] if unconverged.any() else []
    lagging += [f"{others} other parameter{'s' * (others > 1)}"] if others else []
    verb = "has" if unconverged.sum() + others == 1 else "have"
    reasons = [f"{' and '.join(lagging)} {verb} not converged"] if lagging else []
    reasons += [f"the prior is unsafe in {improper.sum()} of {improper.size} bins"] if improper.any() else []
    reasons += ["too many paths diverged"] if diverging else []
    return "; ".join(reasons)


def _more_steps(ess: float, rhat_excess: float, drifting: bool, length: int) -> int | None:
    """ESS grows with the length, and R-hat² - 1 falls as its inverse. A fifth is added, since both are noisy."""
    factor = max(TRUSTED_ESS / ess, rhat_excess, 2.0 * drifting)
    if not math.isfinite(factor):
        return None
    if factor <= 1:
        return 0
    steps = length * (1.2 * factor - 1)
    unit = 10 ** max(math.floor(math.log10(steps)) - 1, int(length >= 50))
    return math.ceil(steps / unit) * unit


def _advice(more_steps: int | None, rhat: float, length: int, planned: int) -> str:
    if more_steps is None:
        return "Some parameters never move, so more steps may not help: look at the traces and the acceptance rate."
    needed = length + more_steps
    how = f"set sampler.steps = {needed} and run again" if needed > planned else f"the {planned:,} planned will do"
    advice = f"Each chain needs about {more_steps:,} more steps: {how}."
    if rhat > ROUGH_RHAT:
        advice += " That is a rough guess while R-hat is this high. If the traces drift, the warm-up was too short."
    return advice


def _divergences(diverging: int, total: int, config: Config) -> list[str]:
    if diverging <= MOST_DIVERGING * total:
        return []
    cure = (
        "If the run's log names a point at which the theory failed, mend the theory there, or narrow the ranges of "
        "its parameters. If not, start"
        if config.theory
        else "Start"
    )
    return [
        f"{diverging:,} of {total:,} steps had a path that diverged and was rejected, so the chains may be missing "
        f"part of the posterior. {cure} again with a longer warm-up."
    ]


def _coverage(power: Diagnostics, lengths: np.ndarray) -> list[str]:
    notes = []
    if power.chains * power.length < lengths.sum():
        which = "each" if power.chains == len(lengths) else f"{power.chains} of the {len(lengths)} chains"
        notes.append(
            f"The chains differ in length: the diagnostics use the first {power.length:,} draws of {which}, "
            f"and the estimates use all {lengths.sum():,} draws."
        )
    if power.chains == 1:
        notes.append("With one chain, R-hat compares only its parts, and cannot see a chain stuck near its start.")
    return notes


def _prior_notes(results: "Results") -> list[str]:
    flags = results.flags
    sentences = {
        "The prior is improper, and the data may be too weak to keep {} from sinking to zero. More steps will not "
        "help: set spectrum.prior_range, or use the default prior.": flags.improper,
        "The prior says more than the data in {}.": flags.prior_dominated,
        "The draws press against a bound of the prior in {}: widen spectrum.prior_range.": flags.at_bound,
    }
    reported = {sentence: chosen & results.reported["power"] for sentence, chosen in sentences.items()}
    return [text.format(name_bins(results.binning, chosen)) for text, chosen in reported.items() if chosen.any()]
