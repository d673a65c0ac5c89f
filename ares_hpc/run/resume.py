"""Deciding whether a run starts, resumes, is finished or is refused. Looking changes nothing."""

import logging
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from ares_hpc.config import Config
from ares_hpc.config.stored import FIRST_REVISION
from ares_hpc.errors import InputError
from ares_hpc.store.archive import Archive, Unreadable
from ares_hpc.store.files import UNMETERED, Meter
from ares_hpc.store.folder import Manifest, StateFolder
from ares_hpc.store.integrity import is_altered
from ares_hpc.store.problem import differences

logger = logging.getLogger(__name__)

_CURE = "choose another output.archive, or pass --overwrite to discard it and start afresh"


@dataclass(frozen=True)
class Found:
    """`manifest` is that of the run to resume, or None for a new one."""

    manifest: Manifest | None = None
    finished: bool = False
    archive_damaged: bool = False


def as_begun(config: Config) -> Config:
    """The config as the run at its archive's path, if there is one, understood it.

    That run keeps its revision with its defaults, and whatever ranks it resumes on, its chains and their warm-up.
    """
    folder = StateFolder(config.output.archive.resolve())
    if (manifest := folder.read_manifest()) is None:
        with suppress(InputError, KeyError, OSError, TypeError, ValueError), Archive(folder.archive) as archive:
            manifest = Manifest(**archive.attribute("run"))  # `examine` says what is wrong with a file that has none
    if manifest is None:
        return config
    config = config.at_revision(manifest.problem.get("revision", FIRST_REVISION))
    sampler = replace(config.sampler, chains=config.sampler.chains or manifest.chains)
    if sampler.tuning == "shared" and config.leaves("sampler.warmup"):
        sampler = replace(sampler, warmup=manifest.problem["sampler.warmup"])
    unstated = {key: default for key, default in config.unstated.items() if key != "sampler.warmup"}
    return replace(config, sampler=sampler, unstated=unstated)


def examine(
    folder: StateFolder, config: Config, problem: dict[str, Any], overwrite: bool, meter: Meter = UNMETERED
) -> Found:
    """What lies at the archive's path. Raises InputError if going on would lose or mix up anything."""
    path = folder.archive
    if path.exists() and not path.is_file():
        raise InputError(f"output.archive: {path} is not a file. Name the file to write, such as {path / 'run.h5'}.")
    if overwrite:
        return Found()
    manifest = folder.read_manifest()
    if manifest:
        _require_same(folder, manifest, problem)
    if path.exists():
        try:
            with Archive(path) as archive:
                return _examine_archive(archive, folder, manifest, config, problem, meter)
        except Unreadable:
            if not manifest:
                raise _foreign(folder, "is not an archive that can be resumed") from None
            return Found(manifest, archive_damaged=True)
    if not manifest and any(map(folder.has_saved, folder.chain_numbers())):
        raise InputError(f"{folder.path} holds chains, but its run.json is lost or damaged: restore that, {_CURE}.")
    return Found(manifest)


def _examine_archive(
    archive: Archive,
    folder: StateFolder,
    manifest: Manifest | None,
    config: Config,
    problem: dict[str, Any],
    meter: Meter,
) -> Found:
    try:
        if (stored := archive.run) is None:
            raise _foreign(folder, "was not written by `ares-hpc run`")
        copy = Manifest(**stored)
    except (OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
        raise Unreadable from error
    if not manifest:
        _require_same(folder, copy, problem)
    elif manifest.run_id != copy.run_id:
        raise _foreign(folder, f"belongs to another run than the checkpoints in {folder.path.name}")
    unsaved = [number for number in archive.chains[archive.draws_done > 0] if not folder.has_saved(number)]
    enough = archive.status == "finished" and _satisfies(archive, config, (manifest or copy).chains, copy.chains)
    # The field samples of a run that goes on are copied anew, so it does not matter what became of the archive's.
    altered = bool(manifest and not unsaved and is_altered(manifest, folder.archive, enough, meter))
    if enough and not altered:
        return Found(manifest, finished=True)
    # A run that was killed before its first save has no checkpoints yet, and loses nothing that was saved.
    if unsaved and (archive.status != "running" or not manifest):
        raise _foreign(folder, f"cannot be continued: the checkpoints of chain {unsaved[0]} in {folder.path} are gone")
    return Found(manifest or copy, archive_damaged=altered)


def _satisfies(archive: Archive, config: Config, last_chains: int, finished_chains: int) -> bool:
    """Whether a finished archive has all that the config asks for.

    The last launch ran `last_chains`, and the one that finished the archive, which may be earlier, `finished_chains`.
    """
    wanted, before = config.sampler, archive.config.sampler
    chains = wanted.chains or last_chains
    done = archive.draws_done[:chains]
    if len(done) < chains:
        return False
    same_targets = (wanted.target_ess, wanted.target_rhat) == (before.target_ess, before.target_rhat)
    met_targets = same_targets and chains == finished_chains and done.min() < before.steps
    return bool(done.min() >= wanted.steps or met_targets)


def amended(manifest: Manifest, problem: dict[str, Any], steps: dict[int, int]) -> Manifest:
    """The manifest with the refinements that a resume brings, and a record of them."""
    changes, reached = _refinements(manifest.problem, problem), {str(number): step for number, step in steps.items()}
    record = [{"key": key, "old": manifest.problem[key], "new": new, "steps": reached} for key, new in changes.items()]
    for each in record:
        logger.info("From here on %s is %s, not %s", each["key"], each["new"], each["old"])
    return replace(manifest, problem=manifest.problem | changes, amendments=[*manifest.amendments, *record])


def _refinements(old: dict[str, Any], new: dict[str, Any]) -> dict[str, Any]:
    """The changes that leave the posterior as it is, and that cure a solve which does not converge."""
    keys = ["sampler.tolerance", *(["sampler.precision"] if new["sampler.precision"] == "double" else [])]
    return {key: new[key] for key in keys if old[key] != new[key]}


def _require_same(folder: StateFolder, manifest: Manifest, problem: dict[str, Any]) -> None:
    if changes := differences(manifest.problem | _refinements(manifest.problem, problem), problem):
        raise InputError(
            f"{folder.archive} was started with other data or settings, so it cannot be resumed:\n{changes}\n"
            f"Restore the old values, {_CURE}."
        )


def _foreign(folder: StateFolder, trouble: str) -> InputError:
    return InputError(f"{folder.archive} exists, and {trouble}. Move it away, {_CURE}.")
