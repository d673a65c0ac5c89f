"""The state folder beside an archive. It holds all that is needed to resume the run and to rebuild the archive."""

import glob
import json
import shutil
import zlib
from dataclasses import asdict, dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from ares_hpc.atomic import replacing, writing
from ares_hpc.store.bundle import FORMAT_VERSION, require_version
from ares_hpc.store.chain import ChainFiles, numbered
from ares_hpc.store.columns import Row
from ares_hpc.store.files import stamp


@dataclass(frozen=True)
class Manifest:
    """The facts of a run that all its chains share. The archive carries a copy, so either can restore the other.

    `chains` is how many the last launch ran. `archive_crc` and `seal` are set while the archive is finished: see
    `integrity.py`. `amendments` lists the settings that a resume has changed, and the step that each chain had reached.
    """

    run_id: str
    problem: dict[str, Any]
    columns: dict[str, Any]
    chains: int
    survey_crc: int | None
    archive_crc: int | None = None
    seal: dict[str, Any] | None = None
    amendments: list[dict[str, Any]] = field(default_factory=list)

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
        self.draft = archive.with_name(f".{archive.name}.draft")
        self.assembly_state = self.path / "bookmark"
        self.verified = self.path / "verified"
        self.tuning = self.path / "tuning"
        self.earlier = self.path / "earlier", self.path / "earlier.copy"
        self.stop_flag = self.path / "stop"
        self._manifest = self.path / "run.json"
        self._new_problem = self.new_survey.with_name("problem.json")

    def chain(self, number: int, row: Row) -> ChainFiles:
        return ChainFiles(self._chain_path(number), row)

    def chain_numbers(self) -> list[int]:
        return numbered(self.path, "chain-")

    def has_saved(self, number: int) -> bool:
        """Whether a chain has a checkpoint, sound or not."""
        return any(self._chain_path(number).glob("checkpoint-*"))

    def pooled_tuning(self, step: int) -> tuple[Path, Path]:
        """The tuning that warm-up pooled at a step, and its copy: once the chains go on, nothing can restore it."""
        return self.path / f"meeting-{step:09d}", self.path / f"meeting-{step:09d}.copy"

    def stamps(self) -> list[list[int]]:
        """Numbers that change when a run writes its archive or its manifest."""
        return [stamp(self.archive), stamp(self._manifest)]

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
            self._new_problem.unlink(missing_ok=True)

    def note_new_survey(self, problem: dict[str, Any]) -> None:
        with replacing(self._new_problem) as temporary:
            temporary.write_text(json.dumps(problem))

    def has_new_survey(self, problem: dict[str, Any]) -> bool:
        """Whether a launch projected this problem's survey, and stopped before it was accepted."""
        noted = self._new_problem.exists() and self._new_problem.read_bytes() == json.dumps(problem).encode()
        return noted and self.new_survey.exists()

    def drop_new_survey(self) -> None:
        shutil.rmtree(self.new_survey.parent, ignore_errors=True)

    def tidy(self) -> None:
        """Remove a launch's request to stop, and what it left half-written that the next cannot take up."""
        beside = self.archive.parent.glob(f".{glob.escape(self.archive.name)}.{'[0-9a-f]' * 16}.tmp")
        for path in [*beside, *self.path.glob(".*.tmp"), *self.new_survey.parent.glob(".*.tmp"), self.stop_flag]:
            path.unlink(missing_ok=True)
        if not self.assembly_state.exists():
            self.draft.unlink(missing_ok=True)

    def wipe(self) -> None:
        """Remove the archive and all chains. The manifest goes last, so that chains are never left without one."""
        for path in (self.assembly_state, self.draft, self.archive):
            path.unlink(missing_ok=True)
        for number in self.chain_numbers():
            shutil.rmtree(self._chain_path(number))
        for path in (self.verified, self.tuning, *self.earlier, *self.path.glob("meeting-*")):
            path.unlink(missing_ok=True)
        self._manifest.unlink(missing_ok=True)

    def _chain_path(self, number: int) -> Path:
        return self.path / f"chain-{number:04d}"


def _crc(run: dict[str, Any]) -> int:
    return zlib.crc32(json.dumps(run).encode())
