"""Whether a run can be trusted, in plain words."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ares_hpc.analysis.convergence import Diagnostics
from ares_hpc.analysis.fit import FitChecks
from ares_hpc.analysis.flags import ALIASED_SHARE, Flags
from ares_hpc.analysis.traces import SHORTEST_CHAIN
from ares_hpc.config.sampling import TRUSTED_ESS, TRUSTED_RHAT
from ares_hpc.model.bins import Bins
from ares_hpc.model.prior import name_bins

MOST_DIVERGING = 0.01
ROUGH_RHAT = 1.1
"""Below this the chains agree roughly, which is enough to say what they still need."""
_MOST_NAMED, _MOST_NOTES = 12, 8
_DRIFT = "The chains drift together along their draws, so the warm-up was too short: start again with a longer one."

Level = Literal["trusted", "not trusted", "too few draws"]


@dataclass(frozen=True)
class Verdict:
    """A run is trusted if its chains have `converged` and its model `fits`, which it does unless a check has failed.

    `untrusted` marks the bins that have not converged, may be sinking, or hold implausible power.
    `more_steps` estimates the further steps that each chain needs; it is None while there are too few to tell.
    """

    level: Level
    headline: str
    details: tuple[str, ...]
    untrusted: np.ndarray
    untrusted_nuisance: tuple[str, ...]
    more_steps: int | None
    converged: bool = False
    fits: bool = True

    @property
    def trusted(self) -> bool:
        return self.level == "trusted"

    def __str__(self) -> str:
        return "\n".join([self.headline, *self.details])


def judge(
    diagnostics: Mapping[str, Diagnostics],
    nuisance_names: Mapping[str, Sequence[str]],
    flags: Flags,
    fit: FitChecks,
    bins: Bins,
    lengths: np.ndarray,
    diverging: int,
    planned: int,
) -> Verdict:
    """`diagnostics` has the key "power" and those of `nuisance_names`.

    `lengths` are the draws of each chain, of `planned` in the config, and `diverging` counts over all of them.
    """
    power, total = diagnostics["power"], int(lengths.sum())
    # A wrong response upsets the chains and the prior too, so advice on either would mislead.
    cautions = [*_fit_notes(fit), *(_cautions(flags, bins) if fit.fits else ())]
    if not power.length:
        headline = (
            f"Too few draws to judge: there {'is' if total == 1 else 'are'} {total:,} after warm-up, and the "
            f"diagnostics need {SHORTEST_CHAIN} in one chain. Do not use these figures yet."
        )
        headline += " The model does not fit the data." * (not fit.fits)
        return Verdict("too few draws", headline, tuple(cautions), np.ones(len(bins), bool), (), None, False, fit.fits)

    unconverged = ~power.meets(TRUSTED_ESS, TRUSTED_RHAT)
    nuisance = tuple(
        label
        for key, labels in nuisance_names.items()
        for label, good in zip(labels, diagnostics[key].meets(TRUSTED_ESS, TRUSTED_RHAT), strict=True)
        if not good
    )
    ess = min(float(item.ess.min()) for item in diagnostics.values())
    rhat = max(float(item.rhat.max()) for item in diagnostics.values())
    drifting = any(np.any(item.drift > 1) for item in diagnostics.values())
    limit, statistic = power.rhat_limit(TRUSTED_RHAT), "nested R-hat" if power.superchains else "R-hat"
    more_steps = _more_steps(ess, (rhat**2 - 1) / (limit**2 - 1), drifting, power.length)
    figures = (
        f"the worst {statistic} is {rounded_up(rhat):.3f} and the lowest effective sample size is {math.floor(ess):,}"
    )
    reasons = _reasons(unconverged, len(nuisance), flags.improper, diverging > MOST_DIVERGING * total)

    untrusted = unconverged | flags.improper | fit.implausible
    if not fit.fits:
        headline = "This run cannot be trusted: the model does not fit the data. Mend that, and start a new run."
        state = (
            f"The chains have not converged either: {reasons}." if reasons else f"The chains have converged: {figures}."
        )
        return Verdict("not trusted", headline, (*cautions, state), untrusted, nuisance, more_steps, not reasons, False)

    details = []
    if more_steps is None or more_steps > 0:
        details.append(f"Trust needs {statistic} <= {limit:.4g} and {TRUSTED_ESS} effective samples; {figures}.")
        details += [f"Not converged: {name_bins(bins, unconverged)}."] if unconverged.any() else []
        details += [f"Not converged: {_listed(nuisance)}."] if nuisance else []
        details += [_DRIFT] * drifting
        details.append(_advice(more_steps, rhat, power.length, planned))
    details += _divergences(diverging, total) + _coverage(power, lengths) + cautions
    fitting = "The model fits" + ", with a caution" * bool(fit.messages("caution"))
    headline = (
        f"This run cannot be trusted yet: {reasons}."
        if reasons
        else f"This run can be trusted. The chains have converged: {figures}. {fitting}."
    )
    level: Level = "not trusted" if reasons else "trusted"
    return Verdict(level, headline, tuple(details), untrusted, nuisance, more_steps, not reasons, True)


def _fit_notes(fit: FitChecks) -> list[str]:
    """What failed, the cautions, and if nothing failed, what was checked."""
    notes = fit.messages("failed") + fit.messages("caution")
    notes[_MOST_NOTES:] = [f"{len(notes) - _MOST_NOTES} more such notes are in results.fit.checks."] * (
        len(notes) > _MOST_NOTES
    )
    doubted = {check.name for check in fit.checks if check.level != "passed"}
    passed = [name for name in dict.fromkeys(check.name for check in fit.checks) if name not in doubted]
    return [f"The model passes these checks of its fit: {', '.join(passed)}."] * bool(fit.fits and passed) + notes


def _listed(items: Sequence[str]) -> str:
    return ", ".join(items[:_MOST_NAMED]) + (" and more" if len(items) > _MOST_NAMED else "")


def _reasons(unconverged: np.ndarray, nuisance: int, improper: np.ndarray, diverging: bool) -> str:
    lagging = [f"{unconverged.sum()} of {unconverged.size} bins"] if unconverged.any() else []
    lagging += [f"{nuisance} other parameter{'s' * (nuisance > 1)}"] if nuisance else []
    verb = "has" if unconverged.sum() + nuisance == 1 else "have"
    reasons = [f"{' and '.join(lagging)} {verb} not converged"] if lagging else []
    reasons += [f"the prior is unsafe in {improper.sum()} of {improper.size} bins"] if improper.any() else []
    reasons += ["too many paths diverged"] if diverging else []
    return "; ".join(reasons)


def rounded_up(rhat: float) -> float:
    """To three decimals, so that an R-hat just above the limit is never shown as on it."""
    return float(np.ceil(1000 * rhat) / 1000)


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


def _divergences(diverging: int, total: int) -> list[str]:
    if not diverging:
        return []
    count = f"{diverging:,} of {total:,} steps had a path that diverged and was rejected"
    if diverging <= MOST_DIVERGING * total:
        return [f"{count}, which is few enough to be harmless."]
    return [f"{count}, so the chains may be missing part of the posterior. Start again with a longer warm-up."]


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


def _cautions(flags: Flags, bins: Bins) -> list[str]:
    sentences = (
        (
            flags.improper,
            "The prior is improper, and the data may be too weak to keep {} from sinking to zero. More steps will not "
            'help: set spectrum.prior_range, or use prior = "inverse_gamma".',
        ),
        (flags.prior_dominated, "The prior says more than the data in {}."),
        (flags.at_bound, "The draws press against a bound of the prior in {}: widen spectrum.prior_range."),
        (
            flags.aliased,
            f"The grid does not resolve {{}}: over {ALIASED_SHARE:.0%} of the counted power is aliased there, so the "
            "result leans on the reference spectrum, or supersampling has cut into the shells.",
        ),
    )
    return [sentence.format(name_bins(bins, chosen)) for chosen, sentence in sentences if chosen.any()]
