"""Starting or resuming a run."""

import logging
import time
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from ares_hpc import signals
from ares_hpc.config import Config, load_config
from ares_hpc.mesh.box import Box
from ares_hpc.mesh.slabs import require_slabs
from ares_hpc.mesh.team import Interrupted, Team
from ares_hpc.run.campaign import Campaign
from ares_hpc.run.groups import count_groups, split_world
from ares_hpc.run.launch import connect, guarded
from ares_hpc.run.progress import duration
from ares_hpc.run.resume import Found, examine
from ares_hpc.run.setup import set_up, wanted_chains
from ares_hpc.run.stopping import Stopper, seconds_left
from ares_hpc.store.folder import StateFolder
from ares_hpc.store.layout import TIMES
from ares_hpc.store.lock import claim, require_claim
from ares_hpc.store.problem import describe_problem, input_checksums

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Outcome:
    """How a launch ended. If not `finished`, the run was stopped early, and the same call resumes it.

    `seconds` is the calling rank's `total` time, and its time in `setup`, `steps`, `io` and the `collector`.
    `fft`, `transpose` and `reductions` are parts of `steps`.
    """

    finished: bool
    archive: Path
    seconds: Mapping[str, float]


@dataclass(frozen=True)
class _Opening:
    inputs: dict[str, Any]
    found: Found
    lock: Path = Path()


def run(config: Config | str | Path, comm: Any = None, overwrite: bool = False) -> Outcome:
    """Start or resume the run of a config, on all ranks of an mpi4py communicator.

    `comm` defaults to the world, or to this process alone if there is no MPI library. `overwrite` discards an earlier
    run. Bad input raises InputError on every rank; a failure of only some ranks aborts the job.
    """
    began = time.monotonic()
    with signals.caught(), guarded(comm := connect() if comm is None else comm):
        world = Team(comm)
        if not isinstance(config, Config):
            config = world.on_root(partial(load_config, config))
        return launch(config, world, overwrite, began)


def launch(config: Config, world: Team, overwrite: bool, began: float) -> Outcome:
    """The run itself, inside `signals.caught` and `guarded`. The wall time counts from `began`, by `time.monotonic`."""
    world.meet()  # ranks load at different speeds, and should meet bad input together
    groups = count_groups(world.size, config.sampler.ranks_per_chain)
    require_slabs(Box(config.box.cells, config.box.length, config.box.corner), config.sampler.ranks_per_chain)
    folder = StateFolder(config.output.archive.resolve())
    with ExitStack() as stack:
        opening = world.on_root(partial(_open, config, folder, overwrite, stack))
        if opening.found.finished:
            logger.info("%s is finished. To go on, raise sampler.steps or sampler.chains.", folder.archive)
            return Outcome(True, folder.archive, _times(began))
        config = _resolve(config, folder, opening.found, groups)
        _announce(config, world.size, groups)
        try:
            return _sample(config, folder, opening, world, began)
        except Interrupted:
            logger.info("Stopped by a signal during start-up. The same command resumes.")
            return Outcome(False, folder.archive, _times(began))


def _sample(config: Config, folder: StateFolder, opening: _Opening, world: Team, began: float) -> Outcome:
    left = world.on_root(lambda: seconds_left(config.output.wall_time, time.monotonic() - began))
    deadline = time.monotonic() + left
    if any(world.gather(signals.received())):
        raise Interrupted
    group = Team(split_world(world, config.sampler.ranks_per_chain))
    ready = set_up(config, folder, opening.found, opening.inputs, world, group)
    if opening.found.manifest:
        logger.info("Resuming at %s", _position(config, ready.steps))
    group.should_stop = stopper = Stopper(deadline, folder.stop_flag, watch=group.rank == 0)
    group.seconds.clear()
    group.seconds["setup"] = time.monotonic() - began

    shape = {"ranks": world.size, "ranks_per_chain": group.size, "threads": config.sampler.threads}
    campaign = Campaign(ready, folder, world, stopper, partial(require_claim, opening.lock))
    finished = campaign.conduct(lambda: shape | _times(began, group.seconds))
    reason = next(filter(None, world.gather(stopper.reason)), "")
    if group.comm is not None:
        group.comm.Free()
    _report(config, ready.steps, campaign.steps, "" if finished else reason, time.monotonic() - began)
    return Outcome(finished, folder.archive, _times(began, group.seconds))


def _times(began: float, spent: Mapping[str, float] | None = None) -> dict[str, float]:
    return {**dict.fromkeys(TIMES, 0.0), **(spent or {}), "total": time.monotonic() - began}


def _open(config: Config, folder: StateFolder, overwrite: bool, stack: ExitStack) -> _Opening:
    """Look at what is there and, if there is work to do, claim it for as long as `stack` lasts."""
    checksums = input_checksums(config)
    inputs = {"input_checksums": checksums, "problem": describe_problem(config, checksums)}
    found = examine(folder, config, inputs["problem"], overwrite)
    if found.finished:
        return _Opening(inputs, found)
    lock = stack.enter_context(claim(folder.path, folder.archive))
    found = examine(folder, config, inputs["problem"], overwrite)  # another run may have just ended
    folder.tidy()
    stack.callback(_tidy, folder, lock)
    return _Opening(inputs, found, lock)


def _tidy(folder: StateFolder, lock: Path) -> None:
    if lock.exists():
        folder.tidy()


def _resolve(config: Config, folder: StateFolder, found: Found, groups: int) -> Config:
    """Unless the config says otherwise, a run keeps its number of chains whatever ranks it resumes on."""
    chains = config.sampler.chains or (found.manifest.chains if found.manifest else groups)
    return replace(
        config, sampler=replace(config.sampler, chains=chains), output=replace(config.output, archive=folder.archive)
    )


def _announce(config: Config, ranks: int, groups: int) -> None:
    settings, chains = config.sampler, len(wanted_chains(config))
    logger.info(
        "%s of %d + %d %s steps, on %s x %s, %s per chain%s",
        _count(chains, "chain"),
        settings.warmup,
        settings.steps,
        settings.method,
        _count(ranks, "rank"),
        _count(settings.threads, "thread"),
        _count(settings.ranks_per_chain, "rank"),
        ", taking turns" if chains > groups else "",
    )
    if chains < groups:
        idle = _count((groups - chains) * settings.ranks_per_chain, "rank")
        logger.warning("%s will be idle: set sampler.chains = %d to use all", idle, groups)


def _report(config: Config, before: dict[int, int], after: dict[int, int], reason: str, elapsed: float) -> None:
    if not reason:
        draws = sum(max(step - config.sampler.warmup, 0) for step in after.values())
        chains = _count(len(after), "chain")
        logger.info("Finished after %s: %d draws of %s in %s", duration(elapsed), draws, chains, config.output.archive)
        return
    logger.info("Stopped by %s, and saved at %s. The same command resumes.", reason, _position(config, after))
    if after == before and reason == "the wall time":
        logger.warning("no step fitted into the wall time: allow more")


def _position(config: Config, steps: dict[int, int]) -> str:
    low, high = (extreme(steps[number] for number in wanted_chains(config)) for extreme in (min, max))
    where = f"step {low}" if low == high else f"steps {low} to {high}"
    return f"{where} of {config.sampler.warmup + config.sampler.steps}"


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"
