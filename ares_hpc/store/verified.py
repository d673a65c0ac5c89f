"""Checking a run's large files on all ranks, and remembering it, so that a short launch need not do it again."""

import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

from ares_hpc.mesh.team import Interrupted, Team
from ares_hpc.store.bundle import Bundle, write_arrays
from ares_hpc.store.files import Damaged, stamp
from ares_hpc.store.folder import StateFolder

TRUST_SECONDS = 7 * 86400
"""A file that has not been written since it was checked is trusted for this long."""


def sound_files(team: Team, folder: StateFolder, paths: Sequence[Path], check: Callable[[Path], bool]) -> set[Path]:
    """Collective. The paths that pass `check`. If that raises `Interrupted`, so does this, but keeps what is done."""
    known = team.on_root(lambda: _read(folder))
    mine, stopped = {}, False
    try:
        for path in paths[team.rank :: team.size]:
            name, found = str(path.relative_to(folder.path)), stamp(path)
            if name in known and known[name][1:] == found:
                mine[name] = known[name]
            elif check(path):
                mine[name] = [int(time.time()), *found]
    except Interrupted:
        stopped = True
    shares = team.on_all(lambda: (mine, stopped))
    sound = {name: entry for share, _ in shares for name, entry in share.items()}
    if not sound.items() <= known.items():
        team.on_root(lambda: write_arrays(folder.verified, known | sound, {}))
    if any(stopped for _, stopped in shares):
        raise Interrupted
    return {folder.path / name for name in sound}


def _read(folder: StateFolder) -> dict[str, list[int]]:
    """When each file was checked, and its stamp."""
    with suppress(FileNotFoundError, Damaged):
        entries = Bundle(folder.verified).facts.items()
        return {
            name: entry
            for name, entry in entries
            if time.time() - entry[0] < TRUST_SECONDS and (folder.path / name).exists()
        }
    return {}
