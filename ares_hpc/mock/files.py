"""The files of a mock, which appear together and replace nothing unless asked to."""

import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import tomli_w

from ares_hpc.config import Config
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
        Path(scratch, CONFIG).write_text("\n".join(_sections(table)), encoding="utf-8")
        for name in names:
            Path(scratch, name).replace(folder / name)


def _sections(table: Mapping[str, Any]) -> Iterator[str]:
    """TOML as people write it, one key to a line."""
    for name, content in table.items():
        for section in content if isinstance(content, list) else [content]:
            title = f"[[{name}]]" if isinstance(content, list) else f"[{name}]"
            yield "".join([f"{title}\n", *(f"{key} = {_inline(value)}\n" for key, value in section.items())])


def _inline(value: Any) -> str:
    if isinstance(value, Mapping):
        return f"{{ {', '.join(f'{key} = {_inline(item)}' for key, item in value.items())} }}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_inline, value))}]"
    return tomli_w.dumps({"key": value}).removeprefix("key = ").rstrip()
