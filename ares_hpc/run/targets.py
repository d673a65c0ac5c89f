"""Ending a run once its draws are good enough."""

import math

import numpy as np

from ares_hpc.config import Config
from ares_hpc.config.sampling import TRUSTED_ESS, SamplerSettings
from ares_hpc.run.storage import Storage

FIRST_CHECK, CHECK_GROWTH, LEAST_TAU = 8, 1.15, 1.5
"""Targets are checked at fixed lengths, so that where a run ends depends neither on its ranks nor on its kills.

The checks begin once the chains have draws enough for `target_ess` at the least τ.
"""
CHECKS_A_STAGE, LEAST_GAP = 3, 5
"""A check costs only a few draws, so longer chains have several in each stage of growth."""
PATIENCE, SETTLED_DRAWS = 5, 100
"""The draws per effective sample, and per chain, after which a run that has not converged may be given up."""


def lengths(settings: SamplerSettings, furthest: int) -> list[int]:
    """The draws per chain at which the run may end, from the furthest chain's on."""
    checks, draws = list[int](), FIRST_CHECK
    furthest = max(furthest, math.ceil(LEAST_TAU * (settings.target_ess or 0) / (settings.chains or 1)))
    while draws < settings.steps and settings.until_trusted:
        longer = math.ceil(draws * CHECK_GROWTH)
        checks += range(
            draws, min(longer, settings.steps), max(LEAST_GAP, math.ceil((longer - draws) / CHECKS_A_STAGE))
        )
        draws = longer
    return [*(each for each in checks if each >= furthest), settings.steps]


def targets_met(storage: Storage, chains: range, draws: int) -> bool:
    """Judge the first draws of the chains, as their logs have them, by the verdict's own rule."""
    from ares_hpc.analysis.converged import has_converged, reported_entries  # on rank 0 only, if needed
    from ares_hpc.model.aliases import given_bins, resolved_bins

    layout = storage.layout
    settings, parameters = layout.config.sampler, layout.parameters
    sampled = {each.name: each.sampled for each in parameters if each.sampled}
    values = {name: np.empty((len(chains), draws, len(places))) for name, places in sampled.items()}
    for index, number in enumerate(chains):
        done = 0
        for rows in storage.rows(number, settings.warmup, settings.warmup + draws):
            for name, places in sampled.items():
                values[name][index, done : done + len(rows)] = storage.row.parameter(rows, name)[:, places]
            done += len(rows)
    superchains = [settings.superchain(number) for number in chains] if settings.shared else None
    reported = reported_entries(parameters, resolved_bins(layout.config, layout.spectrum))
    given = given_bins(layout.config, layout.spectrum["k"])
    return has_converged(values, reported, superchains, settings.target_ess, settings.target_rhat, given)


def is_overdue(config: Config, draws: int) -> bool:
    """Whether a run that was left to end when it can be trusted has gone on so long that its model is suspect."""
    enough = max(SETTLED_DRAWS, PATIENCE * TRUSTED_ESS / (config.sampler.chains or 1))
    return config.leaves("sampler.target_ess") and draws >= enough


def hopeless(storage: Storage) -> str:
    """Why more draws cannot make the run trusted, if its verdict says so."""
    from ares_hpc.analysis.results import Results

    with Results(storage.archive()) as results:
        verdict = results.verdict
    return "The model does not fit the data" if not verdict.fits else "The chains do not move" * verdict.stuck
