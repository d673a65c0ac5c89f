"""The files of one chain: the log of its draws, its two newest checkpoints, and its field samples.

The log has one row of little-endian doubles per step. A checkpoint holds the step that it follows and the checksum of
the log up to there. Whatever lies beyond the newest checkpoint is not saved yet: a resumed chain draws it again.
"""

import os
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from ares_hpc.atomic import sync, write_at, writing
from ares_hpc.store.columns import ROW_TYPE, Row
from ares_hpc.store.files import UNMETERED, Damaged, Meter, as_bytes, checksum, pieces, set_aside
from ares_hpc.store.spread import Spread, whole_name


class ChainFiles:
    """The folder of one chain."""

    def __init__(self, folder: Path, row: Row) -> None:
        self.folder, self.row = folder, row
        self.log = folder / "draws"

    def checkpoint_path(self, step: int) -> Path:
        return self.folder / f"checkpoint-{step:09d}"

    def sample_path(self, draw: int) -> Path:
        return self.folder / "samples" / f"sample-{draw:09d}"

    def checkpoint_steps(self) -> list[int]:
        return numbered(self.folder, "checkpoint-")

    def sample_draws(self) -> list[int]:
        return numbered(self.folder / "samples", "sample-")

    def newest_checkpoint(self) -> Spread | None:
        steps = self.checkpoint_steps()
        return Spread(self.checkpoint_path(steps[-1])) if steps else None

    def drop_old_checkpoints(self) -> None:
        names = [path.name for path in self.folder.iterdir()]
        old = {self.checkpoint_path(step).name for step in _numbers(names, "checkpoint-")[:-2]}
        for name in sorted(name for name in names if whole_name(name) in old):  # the parts go last
            (self.folder / name).unlink()

    def drop_sample(self, draw: int) -> None:
        path = self.sample_path(draw)
        for name in sorted(name for name in _names(path.parent) if whole_name(name) == path.name):  # the parts go last
            path.with_name(name).unlink()

    def create(self) -> None:
        with writing(self.folder):
            (self.folder / "samples").mkdir(parents=True, exist_ok=True)

    def put_rows(self, first: int, rows: np.ndarray) -> None:
        """Write rows from step `first` on. The file is closed again, so that other nodes see them."""
        with writing(self.log):
            descriptor = os.open(self.log, os.O_WRONLY | os.O_CREAT, 0o666)
            try:
                write_at(descriptor, first * self.row.nbytes, as_bytes(rows))
            finally:
                os.close(descriptor)

    def sync_log(self) -> None:
        with writing(self.log):
            sync(self.log)

    def steps_logged(self) -> int:
        """The number of whole rows. Opening the file gets past the attribute cache of NFS."""
        try:
            with self.log.open("rb", buffering=0) as file:
                return file.seek(0, os.SEEK_END) // self.row.nbytes
        except FileNotFoundError:
            return 0

    def rows(self, start: int, stop: int) -> Iterator[np.ndarray]:
        """The rows of some steps, in bounded pieces."""
        if start >= stop:
            return
        with self.log.open("rb") as file:
            file.seek(start * self.row.nbytes)
            for piece in pieces(stop - start, self.row.nbytes):
                data = file.read((piece.stop - piece.start) * self.row.nbytes)
                yield np.frombuffer(data, ROW_TYPE).reshape(piece.stop - piece.start, self.row.width)

    def recover(
        self,
        warmup: int,
        spare_rows: Callable[[int], np.ndarray | None],
        sound: Callable[[Path], bool] = lambda path: False,
        meter: Meter = UNMETERED,
    ) -> tuple[int, list[str]]:
        """Go back to the newest sound checkpoint. Returns its step, and warnings.

        `spare_rows(n)` offers the first n rows from another source, in case the log is damaged. Files that are known
        to be `sound` are not read again.
        """
        warnings, reached = [], 0
        candidates = self.checkpoint_steps()
        for step in reversed(candidates):
            try:
                checkpoint = Spread(self.checkpoint_path(step))
                checkpoint.verify(meter, sound)
                if checksum(self.log, step * self.row.nbytes, meter=meter) != checkpoint.facts["log_crc"]:
                    self._mend_log(spare_rows(step), checkpoint.facts["log_crc"])
                    warnings.append(f"{self.log} was damaged, and is restored from the archive")
            except Damaged as error:
                kept = set_aside(self.checkpoint_path(step))
                warnings.append(f"damaged checkpoint: {error}. It is kept as {kept.name}")
            else:
                reached = step
                break
        if candidates and reached < candidates[-1]:
            warnings.append(f"{self.folder.name} falls back from step {candidates[-1]} to step {reached}")
        self._drop_after(reached, warmup)
        self.create()  # purges of scratch disks, and some tools that copy, drop empty folders
        return reached, warnings

    def _mend_log(self, rows: np.ndarray | None, crc: int) -> None:
        if rows is None or zlib.crc32(as_bytes(rows)) != crc:
            raise Damaged(f"{self.log} does not hold the draws that its checkpoint expects")
        self.put_rows(0, rows)
        self.sync_log()

    def _drop_after(self, step: int, warmup: int) -> None:
        if self.log.exists():
            os.truncate(self.log, step * self.row.nbytes)
        for draw in self.sample_draws():
            if warmup + draw >= step:
                self.sample_path(draw).unlink()
        for folder in (self.folder, self.folder / "samples"):
            names = {name.partition(".damaged")[0] for name in _names(folder)}
            for name in names:
                if (name.startswith(".") and name.endswith(".tmp")) or whole_name(name) not in names:
                    (folder / name).unlink()


def numbered(folder: Path, prefix: str) -> list[int]:
    """The ascending numbers of the entries that are named by a prefix and a number."""
    return _numbers(_names(folder), prefix)


def _names(folder: Path) -> list[str]:
    try:
        return [path.name for path in folder.iterdir()]
    except (FileNotFoundError, NotADirectoryError):
        return []


def _numbers(names: list[str], prefix: str) -> list[int]:
    tails = [name.removeprefix(prefix) for name in names if name.startswith(prefix)]
    return sorted(int(tail) for tail in tails if tail.isdecimal())
