"""What defines a run: its settings and the contents of its input files."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ares_hpc.config import Config
from ares_hpc.config.in_memory import CHECKSUM_PREFIX
from ares_hpc.config.root import SECTIONS
from ares_hpc.config.stored import PRESENT, completed
from ares_hpc.errors import InputError
from ares_hpc.store.files import PIECE_BYTES, UNMETERED, Meter
from ares_hpc.text import files_in

_SHOWN = 20


def input_checksums(config: Config, meter: Meter = UNMETERED) -> dict[str, str]:
    """The SHA-256 of each input, by its key in the config. A file that is used twice is read once.

    The archive in `sampler.tuning` is left out: a run keeps what it took from it, so it may grow or be deleted.
    """
    files = {key: path for key, path in config.input_files().items() if key != "sampler.tuning"}
    keys = {path: key for key, path in reversed(files.items())}
    digests = {path: _digest(path, key, meter) for path, key in keys.items()}
    arrays = {key: each.checksum for key, each in config.input_arrays().items()}
    return {key: digests[path] for key, path in files.items()} | arrays


def describe_problem(config: Config, checksums: Mapping[str, str]) -> dict[str, Any]:
    """The defining settings as they come back from JSON, with each file given by its checksum."""
    return json.loads(json.dumps(config.defining() | dict(checksums)))


def differences(old: Mapping[str, Any], new: Mapping[str, Any], names: tuple[str, str] = ("old", "new")) -> str:
    """One indented line for each setting that differs, or "" if none does. Either may be of an earlier release."""
    before, after = (completed(settings, {**old, **new}, SECTIONS) for settings in (old, new))
    lines = [
        f"  {key}: {names[0]} {_show(before[key])}, {names[1]} {_show(after[key])}"
        for key in before
        if before[key] != after[key]
    ]
    more = [f"  and {len(lines) - _SHOWN} more"] if len(lines) > _SHOWN else []
    return "\n".join(lines[:_SHOWN] + more)


def _show(value: Any) -> str:
    if isinstance(value, str) and value.startswith("sha256:"):
        return f"file contents {value[:19]}"
    if isinstance(value, str) and value.startswith(CHECKSUM_PREFIX):
        return f"arrays with the checksum {value.removeprefix(CHECKSUM_PREFIX)[:12]}"
    return "not set" if value is None else value if value == PRESENT else json.dumps(value)


def _digest(path: Path, key: str, meter: Meter) -> str:
    digest = hashlib.sha256()
    try:
        for part in files_in(path):
            with part.open("rb") as file:
                while piece := file.read(PIECE_BYTES):
                    digest.update(piece)
                    meter(len(piece))
    except OSError as error:
        raise InputError(
            f"{key}: cannot read {path}: {error.strerror}. Relative paths start at the config's folder."
        ) from error
    return f"sha256:{digest.hexdigest()}"
