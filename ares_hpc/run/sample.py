"""A run in this process alone, which starts no MPI and writes no file."""

import logging
import math
import os
import time
from collections.abc import Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from ares_hpc import signals
from ares_hpc.analysis.results import Results
from ares_hpc.config import Config, load_config
from ares_hpc.errors import AresError, InputError, on_gpu
from ares_hpc.memory import memory_limit
from ares_hpc.mesh.team import Team
from ares_hpc.run.building import build_sampler, calibrate, survey_size
from ares_hpc.run.earlier import earlier_run
from ares_hpc.run.field_samples import MOST_SAMPLES, FieldSchedule
from ares_hpc.run.gpus import take_gpus
from ares_hpc.run.groups import split_world
from ares_hpc.run.memory_storage import MemoryStorage
from ares_hpc.run.plan import planned, wanted_chains
from ares_hpc.run.resources import OVERRIDE, SurveySize, in_units, memory_per_rank
from ares_hpc.run.rounds import Rounds
from ares_hpc.run.stopping import Stopper, seconds_left
from ares_hpc.run.targets import lengths
from ares_hpc.store.folder import StateFolder
from ares_hpc.store.layout import launch_figures, sample_type
from ares_hpc.store.problem import describe_problem, input_checksums
from ares_hpc.survey.prepare import project_survey

logger = logging.getLogger(__name__)

SAMPLE_BYTES, MEMORY_SHARE = 2e9, 0.5
"""The most that field samples take unasked, in bytes and as a share of the memory that the chains leave."""


def sample(config: Config | Mapping[str, Any] | str | Path, progress: bool = True) -> Results:
    """Run a config in this process, and return the results that `open_archive` would. `Results.save` keeps them.

    The draws are those of `run_chains` on one rank. If the run is interrupted, or meets `output.wall_time`, the results
    hold the draws so far and have the status "stopped". `progress` shows a bar.
    """
    began = time.monotonic()
    config = config if isinstance(config, Config) else load_config(config)
    config = planned(replace(config, sampler=replace(config.sampler, ranks_per_chain=1)), groups=1)
    check_gpu = take_gpus(config, Team(), True, len(wanted_chains(config)))
    check_gpu(None)
    _fields_within_memory(config, SurveySize())  # refuses a box that is too large before any input is read
    checksums = input_checksums(config)
    earlier = earlier_run(config, StateFolder(config.output.archive), resuming=False)
    survey = project_survey(config)
    check_gpu(survey_size(survey))
    fields = _fields_within_memory(config, survey_size(survey))
    if fields.most < MOST_SAMPLES:
        logger.info("Memory has room for at most %d field samples", fields.most)
    attributes = {"input_checksums": checksums, "problem": describe_problem(config, checksums)}
    attributes["field_schedule"] = asdict(fields)

    with split_world(Team(), 1, len(wanted_chains(config))) as groups, on_gpu():
        survey.group.attrs.update(calibrate(config, survey, groups.team))
        sampler, description = build_sampler(config, survey, groups.team, earlier)
        layout = description.layout(config, wanted_chains(config), attributes)
        storage = MemoryStorage(layout, survey, description.pooling_steps, fields)
        stopper = Stopper(time.monotonic() + seconds_left(config.output.wall_time, time.monotonic() - began))
        team, rounds = groups.team, Rounds(storage, sampler, groups, stopper)
        team.should_stop = stopper  # until now an interrupt had nothing to lose, and raised KeyboardInterrupt
        team.seconds.clear()
        team.seconds["setup"] = time.monotonic() - began
        with signals.caught():
            finished = rounds.run(lambda: launch_figures(config, 1, began, team.seconds), progress)
            results = Results(storage.archive())

    draws = int(results.draws_done.sum())
    if rounds.failures and not draws:
        raise AresError(rounds.failures[0])
    if not finished:
        logger.warning("Stopped by %s. The results hold the %d draws so far.", stopper.reason or "a failed step", draws)
    elif config.sampler.until_trusted and not rounds.targets_met:
        logger.warning("The run ended before it was seen to meet its targets. `results.verdict` says more.")
    return results


def _fields_within_memory(config: Config, survey: SurveySize) -> FieldSchedule:
    """Refuse a run that memory cannot hold. Unless the config says how many, halve the field samples until it can.

    Every chain's moments and last solution stay in memory. The samples are there twice while the results are made.
    """
    settings, voxels, limit = config.sampler, math.prod(config.box.cells), memory_limit()
    chains, real, least = len(wanted_chains(config)), sample_type(config).itemsize, lengths(settings, 0)[0]
    need = memory_per_rank(config, survey, 1) + chains * (16 * voxels + real * survey.observed)
    fields, each = FieldSchedule(config.output.field_every, chains, least), 2 * real * voxels
    if fields.thins:
        while fields.most and fields.most * each > min(SAMPLE_BYTES, MEMORY_SHARE * (limit.size - need)):
            fields = replace(fields, most=fields.most // 2)
    elif every := fields.stride(least):
        need += chains * (least // every) * each
    if need > limit.size and not os.environ.get(OVERRIDE):
        raise InputError(
            f"with all its chains in memory the run needs about {in_units(need)}, but only {in_units(limit.size)} is "
            f"{limit.source}. Lower box.cells or sampler.chains, store fewer fields with output.field_every, or use "
            f"run_chains, which keeps chains on disk. To try all the same, set {OVERRIDE}=1."
        )
    return fields
