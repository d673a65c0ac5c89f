"""Small sets of arrays that warm-up leaves in the state folder."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from ares_hpc.store.bundle import Bundle, write_arrays
from ares_hpc.store.files import Damaged


def keep(paths: Sequence[Path], arrays: Mapping[str, np.ndarray]) -> None:
    for path in paths:
        write_arrays(path, {}, {name: np.asarray(array) for name, array in arrays.items()})


def read_kept(paths: Sequence[Path]) -> dict[str, np.ndarray] | None:
    """The first sound copy, if there is one."""
    for path in paths:
        with suppress(FileNotFoundError, Damaged):
            return Bundle(path).arrays()
    return None
