"""What a config leaves to the launch: the number of chains, the length of their warm-up, and the field samples."""

import math
from dataclasses import replace

from ares_hpc.config import Config
from ares_hpc.config.sampling import LEAST_CHAINS, SHARED_WARMUP
from ares_hpc.run import machine
from ares_hpc.run.field_samples import MOST_SAMPLES, FieldSchedule
from ares_hpc.run.resources import SurveySize, disk, sample_bytes
from ares_hpc.run.targets import lengths
from ares_hpc.store.folder import StateFolder

DISK_SHARE = 0.5
"""Of the room that the rest of a run leaves, what field samples may take unasked."""


def planned(config: Config, groups: int) -> Config:
    """The config of a run on this many groups of ranks. What `as_begun` has taken from a stored run stays.

    A run that ends by itself needs several chains, to compare them. Fewer than those take longer over a shared
    warm-up, so that it has as many steps to learn from.
    """
    sampler = config.sampler
    chains = sampler.chains or groups * (math.ceil(LEAST_CHAINS / groups) if config.leaves("sampler.steps") else 1)
    warmup = sampler.warmup
    if sampler.tuning == "shared" and config.leaves("sampler.warmup"):
        warmup = max(warmup, math.ceil(SHARED_WARMUP * LEAST_CHAINS / chains))
    return replace(config, sampler=replace(sampler, chains=chains, warmup=warmup))


def wanted_chains(config: Config) -> range:
    return range(config.sampler.first_chain, config.sampler.first_chain + (config.sampler.chains or 1))


def field_schedule(config: Config, survey: SurveySize, groups: int) -> FieldSchedule:
    """Unless the config says how many, the field samples are halved until the disk has room for them."""
    most, archive = MOST_SAMPLES, config.output.archive
    if config.output.field_every == "auto":
        need = disk(config, survey, groups)
        room = machine.free_disk(archive) - (need.total - need.field_samples)
        if most * sample_bytes(config) > DISK_SHARE * room:
            room += machine.disk_used(archive, StateFolder(archive).path)
        while most and most * sample_bytes(config) > DISK_SHARE * room:
            most //= 2
    return FieldSchedule(config.output.field_every, config.sampler.chains or 1, lengths(config.sampler, 0)[0], most)
