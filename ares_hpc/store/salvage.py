"""Restoring a chain's damaged files from the archive, which holds a second copy of its draws and field samples."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np

from ares_hpc.errors import InputError
from ares_hpc.store.archive import Archive
from ares_hpc.store.bundle import Bundle, write_bundle
from ares_hpc.store.chain import ChainFiles
from ares_hpc.store.columns import Row
from ares_hpc.store.files import Damaged, pieces

_UNUSABLE = (InputError, OSError, KeyError, ValueError)


def archived_rows(path: Path, row: Row, number: int, warmup: int, steps: int) -> np.ndarray | None:
    """The first rows of a chain's log. None if the archive does not have them."""
    with suppress(*_UNUSABLE), Archive(path) as archive:
        index = archive.chains.tolist().index(number)
        spans = (("warmup_", min(steps, warmup)), ("", max(steps - warmup, 0)))
        tables = {
            name: np.concatenate([archive.file[prefix + name][index, :count] for prefix, count in spans])
            for name in row.columns
        }
        return row.pack(tables, (steps,))
    return None


def restore_samples(path: Path, files: ChainFiles, number: int, draws: int) -> Iterator[str]:
    """Restore the lost or damaged field samples of a chain's first `draws`. Yields a warning for each."""
    with suppress(*_UNUSABLE), Archive(path) as archive:
        group = archive.file["field_samples"]
        density, labels = group["density"], group["draw"][:]
        for slot in np.flatnonzero((group["chain"][:] == number) & (labels >= 0) & (labels < draws)):
            target = files.sample_path(int(labels[slot]))
            if not _is_sound(target):
                files.create()
                planes = (density[slot, rows] for rows in pieces(density.shape[1], 8 * archive.box.plane_size))
                facts = {"chain": number, "draw": int(labels[slot])}
                write_bundle(target, facts, {"density": (density.dtype, density.shape[1:])}, planes)
                yield f"{target} was lost or damaged, and is restored from the archive"


def _is_sound(path: Path) -> bool:
    try:
        Bundle(path).verify()
    except (Damaged, FileNotFoundError):
        return False
    return True
