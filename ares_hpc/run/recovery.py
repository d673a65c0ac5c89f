"""Checking what an earlier launch saved. The work is shared among all ranks, and all of it is collective."""

import logging
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path

from ares_hpc.mesh.team import Team
from ares_hpc.store.bundle import Bundle
from ares_hpc.store.chain import ChainFiles
from ares_hpc.store.files import Damaged, Meter, checksum
from ares_hpc.store.folder import Manifest, StateFolder
from ares_hpc.store.salvage import archived_rows, archived_samples, restore_samples
from ares_hpc.store.verified import sound_files

logger = logging.getLogger(__name__)


def has_survey(folder: StateFolder, manifest: Manifest, world: Team, meter: Meter) -> bool:
    """Whether the run's projected survey is whole."""
    return bool(
        sound_files(world, folder, [folder.survey], lambda path: checksum(path, meter=meter) == manifest.survey_crc)
    )


def recover_chains(
    folder: StateFolder,
    manifest: Manifest,
    wanted: range,
    warmup: int,
    world: Team,
    fence: Callable[[], None],
    meter: Meter,
) -> dict[int, int]:
    """The saved step of every chain, also of those that are no longer wanted."""
    present = world.on_root(folder.chain_numbers)
    chains = {number: folder.chain(number, manifest.row) for number in present[world.rank :: world.size]}
    newest = world.on_all(lambda: [path for files in chains.values() for path in _newest_files(files)])
    sound = sound_files(world, folder, [path for share in newest for path in share], partial(_is_sound, meter))
    archived = world.on_root(partial(archived_samples, folder.archive))

    def recover(number: int, files: ChainFiles) -> int:
        fence()
        spare_rows = partial(archived_rows, folder.archive, manifest.row, number, warmup)
        step, warnings = files.recover(warmup, spare_rows, sound.__contains__, meter)
        for warning in warnings:
            logger.warning("%s", warning)
        stored = set(files.sample_draws())
        lost = {
            draw: slot for draw, slot in archived.get(number, {}).items() if draw not in stored and warmup + draw < step
        }
        for warning in restore_samples(folder.archive, files, lost, meter):
            logger.warning("%s", warning)
        return step

    shares = world.on_all(lambda: {number: recover(number, files) for number, files in chains.items()})
    steps = dict.fromkeys(wanted, 0) | {number: step for share in shares for number, step in share.items() if step}
    return dict(sorted(steps.items()))


def _newest_files(files: ChainFiles) -> list[Path]:
    with suppress(Damaged):
        if checkpoint := files.newest_checkpoint():
            return checkpoint.paths
    return []


def _is_sound(meter: Meter, path: Path) -> bool:
    try:
        Bundle(path).verify(meter)
    except (Damaged, FileNotFoundError):
        return False
    return True
