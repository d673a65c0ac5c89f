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
from ares_hpc.errors import AresError, InputError
from ares_hpc.mesh.box import Box
from ares_hpc.mesh.slabs import require_slabs
from ares_hpc.mesh.team import Interrupted, Team
from ares_hpc.run.file_storage import FileStorage
from ares_hpc.run.groups import Groups, count_groups, split_world
from ares_hpc.run.logs import warnings_once
from ares_hpc.run.plan import planned, wanted_chains
from ares_hpc.run.preparation import Opening, prepare
from ares_hpc.run.progress import duration
from ares_hpc.run.resume import as_begun, examine
from ares_hpc.run.rounds import Rounds
from ares_hpc.run.stopping import WALL_TIME, Stopper, seconds_left
from ares_hpc.run.world import connect, guarded
from ares_hpc.store.files import Meter
from ares_hpc.store.folder import StateFolder
from ares_hpc.store.layout import launch_figures, launch_times
from ares_hpc.store.lock import claim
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


def run(config: Config | Mapping[str, Any] | str | Path, comm: Any = None, overwrite: bool = False) -> Outcome:
    """Start or resume the run of a config, on all ranks of an mpi4py communicator.

    `comm` defaults to the world, or to this process alone if there is no MPI library. `overwrite` discards an earlier
    run. Bad input raises InputError on every rank; a failure of only some ranks aborts the job. A mapping is read
    on rank 0, and its arrays are sent to all others.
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
    if not overwrite:
        config = world.on_root(partial(as_begun, config))
    count = count_groups(world.size, config.sampler.ranks_per_chain)
    require_slabs(Box.of(config.box), config.sampler.ranks_per_chain)
    folder = StateFolder(config.output.archive.resolve())
    config = planned(replace(config, output=replace(config.output, archive=folder.archive)), count)
    left = world.on_root(lambda: seconds_left(config.output.wall_time, time.monotonic() - began))
    stopper = Stopper(time.monotonic() + left)
    world = Team(world.comm, stopper)
    try:
        with ExitStack() as stack:
            opening = world.on_root(partial(_open, config, folder, overwrite, stopper, stack))
            if opening.found.finished:
                logger.info("%s is finished. To go on, ask for more sampler.steps or chains.", folder.archive)
                return Outcome(True, folder.archive, launch_times(began))
            if world.rank == 0:
                _announce(config, world.size, count)
            groups = stack.enter_context(split_world(world, config.sampler.ranks_per_chain, len(wanted_chains(config))))
            stopper.share(folder.stop_flag, watch=groups.team.rank == 0, watchers=count)
            return _sample(config, opening, groups, stopper, began)
    except Interrupted:
        reason = _reason(world, stopper)
        logger.info("Stopped by %s during start-up. The same command resumes.", reason)
        if reason == WALL_TIME and world.rank == 0:
            logger.warning("no step fitted into the wall time: allow more")
        return Outcome(False, folder.archive, launch_times(began))


def _sample(config: Config, opening: Opening, groups: Groups, stopper: Stopper, began: float) -> Outcome:
    world, team = groups.world, groups.team
    world.on_all(stopper.poll)
    with warnings_once(world):
        ready = prepare(config, opening, groups, Meter(stopper.poll))
    if opening.found.manifest:
        logger.info("Resuming at %s", _position(config, ready.steps))
    team.seconds.clear()
    team.seconds["setup"] = time.monotonic() - began

    rounds = Rounds(FileStorage(ready, groups, stopper), ready.sampler, groups, stopper)
    finished = rounds.run(partial(launch_figures, config, world.size, began, team.seconds))
    reason = _reason(world, stopper)
    if rounds.failures and not reason:
        raise AresError(
            f"{rounds.failures[0]} All chains are saved, at {_position(config, rounds.steps)}. "
            "A resume accepts another sampler.tolerance, another back end and other ranks."
        )
    if world.rank == 0:
        _report(config, ready.steps, rounds.steps, "" if finished else reason or WALL_TIME, time.monotonic() - began)
    return Outcome(finished, opening.folder.archive, launch_times(began, team.seconds))


def _reason(world: Team, stopper: Stopper) -> str:
    """Why the launch stops, if it does. A rank that only saw the stop file knows least."""
    reasons = filter(None, world.gather(stopper.reason))
    return min(reasons, key=lambda reason: reason.startswith("the file"), default="")


def _open(config: Config, folder: StateFolder, overwrite: bool, stopper: Stopper, stack: ExitStack) -> Opening:
    """Look at what is there and, if there is work to do, claim it for as long as `stack` lasts."""
    meter = Meter(stopper.poll)
    checksums = input_checksums(config, meter)
    problem = describe_problem(config, checksums)
    look = partial(examine, folder, config, problem, overwrite, meter)
    stamps, found = folder.stamps(), look()
    if found.finished:
        return Opening(folder, found, checksums, problem)
    lock = stack.enter_context(claim(folder.path, folder.archive, stopper.poll))
    if folder.stamps() != stamps:  # another run has just ended
        found = look()
    folder.tidy()
    stack.push(partial(_tidy, folder, lock))
    return Opening(folder, found, checksums, problem, lock)


def _tidy(folder: StateFolder, lock: Path, kind: type[BaseException] | None, *_: object) -> None:
    if lock.exists():
        folder.tidy()
        if kind and issubclass(kind, InputError):
            folder.drop_new_survey()


def _announce(config: Config, ranks: int, groups: int) -> None:
    settings, chains = config.sampler, len(wanted_chains(config))
    logger.info(
        "%s of %d + %s%d %s steps, on %s x %s, %s per chain%s",
        _count(chains, "chain"),
        settings.warmup,
        "at most " * settings.until_trusted,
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
        if config.sampler.until_trusted and min(after.values()) == config.sampler.warmup + config.sampler.steps:
            logger.info("That is the limit on its length. `ares-hpc summary` says whether it needs more steps.")
        return
    logger.info("Stopped by %s, and saved at %s. The same command resumes.", reason, _position(config, after))
    if after == before and reason == WALL_TIME and min(after.values()) < config.sampler.warmup + config.sampler.steps:
        logger.warning("no step fitted into the wall time: allow more")


def _position(config: Config, steps: dict[int, int]) -> str:
    low, high = (extreme(steps[number] for number in wanted_chains(config)) for extreme in (min, max))
    where = f"step {low}" if low == high else f"steps {low} to {high}"
    return f"{where} of {'at most ' * config.sampler.until_trusted}{config.sampler.warmup + config.sampler.steps}"


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"
