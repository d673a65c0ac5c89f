"""Ending a run once its draws are good enough."""

import math
from collections.abc import Sequence

import numpy as np

from ares_hpc.config.sampling import SamplerSettings
from ares_hpc.model.parameters import Parameter
from ares_hpc.store.chain import ChainFiles
from ares_hpc.store.files import Meter

FIRST_CHECK, CHECK_GROWTH = 100, 1.25
FIRST_SHARED_CHECK, SHARED_CHECK_GROWTH, LEAST_TAU = 8, 1.15, 1.5
"""Targets are checked at fixed lengths, so that where a run ends depends neither on its ranks nor on its kills.

Chains that share a warm-up are checked early and often, once they have draws enough for `target_ess` at the least τ.
"""


def lengths(settings: SamplerSettings, furthest: int) -> list[int]:
    """The draws per chain at which the run may end, from the furthest chain's on."""
    checks, draws, growth = [], FIRST_CHECK, CHECK_GROWTH
    if settings.shared:
        draws, growth = FIRST_SHARED_CHECK, SHARED_CHECK_GROWTH
        furthest = max(furthest, math.ceil(LEAST_TAU * (settings.target_ess or 0) / (settings.chains or 1)))
    while draws < settings.steps and (settings.target_ess or settings.target_rhat):
        if draws >= furthest:
            checks.append(draws)
        draws = math.ceil(draws * growth)
    return [*checks, settings.steps]


def targets_met(
    settings: SamplerSettings, parameters: Sequence[Parameter], chains: dict[int, ChainFiles], draws: int, meter: Meter
) -> bool:
    """Judge the first draws of the chains, as their logs have them."""
    from ares_hpc.analysis.convergence import meets_targets  # on rank 0 only, and only if needed

    sampled = {each.name: each.sampled for each in parameters if each.sampled}
    values = {name: np.empty((len(chains), draws, len(places))) for name, places in sampled.items()}
    for index, files in enumerate(chains.values()):
        done = 0
        for rows in files.rows(settings.warmup, settings.warmup + draws):
            for name, places in sampled.items():
                values[name][index, done : done + len(rows)] = files.row.parameter(rows, name)[:, places]
            done += len(rows)
            meter(rows.nbytes)
    superchains = [settings.superchain(number) for number in chains] if settings.shared else None
    return meets_targets(values, settings.target_ess, settings.target_rhat, superchains)
