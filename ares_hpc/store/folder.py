"""The state folder beside an archive. It holds all that is needed to resume the run and to rebuild the archive."""

import glob
import json
import shutil
import zlib
from dataclasses import asdict, dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from ares_hpc.atomic import replacing, writing
from ares_hpc.store.bundle import FORMAT_VERSION, require_version
from ares_hpc.store.chain import ChainFiles, numbered
from ares_hpc.store.columns import Row


@dataclass(frozen=True)
class Manifest:
    """The facts of a run that all its chains share. The archive carries a copy, so either can restore the other.

    `chains` is how many the last launch ran. `archive_crc` is set while the archive is finished.
    """

    run_id: str
    problem: dict[str, Any]
    columns: dict[str, Any]
    chains: int
    survey_crc: int | None
    archive_crc: int | None = None

    @cached_property
    def row(self) -> Row:
        return Row(self.columns)


class StateFolder:
    """The paths of a run's state. None of its files names a path, so it can be moved along with the archive."""

    def __init__(self, archive: Path) -> None:
        self.archive = archive
        self.path = archive.with_name(f"{archive.name}.state")
        self.survey = self.path / "survey.h5"
        self.new_survey = self.path / "incoming" / "survey.h5"
        self.stop_flag = self.path / "stop"
        self._manifest = self.path / "run.json"

    def chain(self, number: int, row: Row) -> ChainFiles:
        return ChainFiles(self._chain_path(number), row)

    def chain_numbers(self) -> list[int]:
        return numbered(self.path, "chain-")

    def has_saved(self, number: int) -> bool:
        """Whether a chain has a checkpoint, sound or not."""
        return any(self._chain_path(number).glob("checkpoint-*"))

    def read_manifest(self) -> Manifest | None:
        """None if it is absent or damaged."""
        try:
            stored = json.loads(self._manifest.read_bytes())
            require_version(self._manifest, stored["format_version"])
            return Manifest(**stored["run"]) if stored["crc"] == _crc(stored["run"]) else None
        except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError):
            return None

    def write_manifest(self, manifest: Manifest) -> None:
        run = asdict(manifest)
        with replacing(self._manifest) as temporary:
            temporary.write_text(json.dumps({"format_version": FORMAT_VERSION, "crc": _crc(run), "run": run}, indent=1))

    def expect_survey(self) -> None:
        """Make room for `new_survey`, which stays apart until the model has accepted it."""
        with writing(self.new_survey):
            self.new_survey.parent.mkdir(exist_ok=True)

    def tidy(self) -> None:
        """Remove what an earlier launch left half-written, and its request to stop."""
        beside = self.archive.parent.glob(f".{glob.escape(self.archive.name)}.{'[0-9a-f]' * 16}.tmp")
        for path in [*beside, *self.path.glob(".*.tmp"), self.stop_flag]:
            path.unlink(missing_ok=True)
        shutil.rmtree(self.new_survey.parent, ignore_errors=True)

    def wipe(self) -> None:
        """Remove the archive and all chains. The manifest goes last, so that chains are never left without one."""
        self.archive.unlink(missing_ok=True)
        for number in self.chain_numbers():
            shutil.rmtree(self._chain_path(number))
        self._manifest.unlink(missing_ok=True)

    def _chain_path(self, number: int) -> Path:
        return self.path / f"chain-{number:04d}"


def _crc(run: dict[str, Any]) -> int:
    return zlib.crc32(json.dumps(run).encode())
