"""Restoring damaged files from the archive, which holds a second copy of its draws, field samples and survey."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import h5py
import numpy as np

from ares_hpc.atomic import replacing
from ares_hpc.errors import InputError
from ares_hpc.hdf5 import copy_group
from ares_hpc.store.archive import Archive
from ares_hpc.store.bundle import write_bundle
from ares_hpc.store.chain import ChainFiles
from ares_hpc.store.columns import Row
from ares_hpc.store.files import Meter, pieces
from ares_hpc.store.layout import sample_type

_UNUSABLE = (InputError, OSError, KeyError, ValueError)


def archived_rows(path: Path, row: Row, number: int, warmup: int, steps: int) -> np.ndarray | None:
    """The first rows of a chain's log. None if the archive does not have them."""
    with suppress(*_UNUSABLE), Archive(path) as archive:
        index = archive.chains.tolist().index(number)
        early = archive.rows(row.columns, index, slice(min(steps, warmup)), warmup=True)
        kept = archive.rows(row.columns, index, slice(max(steps - warmup, 0)))
        return row.pack({name: np.concatenate([early[name], kept[name]]) for name in row.columns}, (steps,))
    return None


def archived_samples(path: Path) -> dict[int, dict[int, int]]:
    """The slot of each field sample in an archive, by chain number and draw."""
    slots: dict[int, dict[int, int]] = {}
    with suppress(*_UNUSABLE), Archive(path) as archive:
        for slot in archive.samples:
            index, draw = archive.sample_origin(slot)
            slots.setdefault(int(archive.chains[index]), {})[draw] = int(slot)
    return slots


def restore_survey(path: Path, target: Path) -> bool:
    """Write the archive's projected survey to a file of its own. Says whether the archive has one."""
    with suppress(*_UNUSABLE), Archive(path) as archive, replacing(target) as temporary:
        with h5py.File(temporary, "w", locking=False) as file:
            copy_group(archive.file["survey"], file)
        return True
    return False


def restore_samples(path: Path, files: ChainFiles, slots: dict[int, int], meter: Meter) -> Iterator[str]:
    """Write some draws' field samples anew, from their `slots` in the archive. Yields a warning for each."""
    for draw in slots:
        with suppress(*_UNUSABLE), Archive(path) as archive:
            files.create()
            box, target = archive.box, files.sample_path(draw)
            runs = (archive.sample(slots[draw], planes) for planes in pieces(box.cells[0], 8 * box.plane_size))
            write_bundle(target, {"draw": draw}, {"density": (sample_type(archive.config), box.cells)}, runs, meter)
            yield f"{target} was lost or damaged, and is restored from the archive"
