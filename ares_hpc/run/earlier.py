"""What a run takes over from the archive that `sampler.tuning` names."""

from pathlib import Path

import numpy as np

from ares_hpc.config import Config
from ares_hpc.errors import InputError
from ares_hpc.store.archive import Archive
from ares_hpc.store.folder import StateFolder
from ares_hpc.store.tuning import read_kept

Earlier = dict[str, np.ndarray]


def earlier_run(config: Config, folder: StateFolder, resuming: bool) -> Earlier | None:
    """That run's tuning, its bins' `k` and its mean `power`. A resume has its own copy, whatever became of the file."""
    path = config.sampler.tuning
    if not isinstance(path, Path):
        return None
    if resuming and (kept := read_kept(folder.earlier)) is not None:
        return kept
    try:
        with Archive(path) as archive:
            if not archive.draws_done.any():
                raise InputError(f"{path} has no draws after warm-up yet: let that run go on first")
            return archive.tuning | {"k": archive.spectrum["k"], "power": np.nanmean(archive.draws("power"), (0, 1))}
    except InputError as error:
        raise InputError(f'sampler.tuning must be "own", "shared" or the archive of an earlier run. {error}') from None
