"""The files of a mock, which appear together and replace nothing unless asked to."""

import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ares_hpc.config import Config
from ares_hpc.config.write import to_toml
from ares_hpc.errors import InputError

CONFIG, TRUTH = "mock.toml", "truth.h5"


@contextmanager
def staged(folder: Path, names: Sequence[str], table: Mapping[str, Any], overwrite: bool) -> Iterator[Path]:
    """A scratch folder to write `names` and the truth in. They move to `folder` with the config `table` on success."""
    Config.from_dict(table, folder.absolute() / CONFIG)
    names = [*names, TRUTH, CONFIG]
    taken = [name for name in names if (folder / name).exists()]
    if taken and not overwrite:
        raise InputError(f"{folder} already holds {', '.join(taken)}: choose another folder, or add --overwrite")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {folder}: {error.strerror}. Choose another") from None
    with tempfile.TemporaryDirectory(dir=folder, prefix=".mock-") as scratch:
        yield Path(scratch)
        Path(scratch, CONFIG).write_text(to_toml(table), encoding="utf-8")
        for name in names:
            Path(scratch, name).replace(folder / name)
