"""A chain that keeps its draws, field samples and checkpoints in files."""

import time
import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ares_hpc.mesh.moments import Moments
from ares_hpc.mesh.team import to_host
from ares_hpc.run.field_samples import FieldSchedule
from ares_hpc.run.storage import Chain
from ares_hpc.sampling.sampler import Sampler
from ares_hpc.sampling.state import Draw
from ares_hpc.store.chain import ChainFiles
from ares_hpc.store.columns import by_column
from ares_hpc.store.files import Meter, as_bytes
from ares_hpc.store.spread import Arrays, Spread, write_spread

_SHARED, _OBSERVED = "shared/", "observed/"


@dataclass(frozen=True)
class Writing:
    """How chains write. `fence` raises if this run no longer owns the files, and `meter` once it is too late.

    Draws go to the log every `flush_seconds` at most.
    """

    fence: Callable[[], None]
    meter: Meter
    flush_seconds: float
    fields: FieldSchedule


class FileChain(Chain):
    """Starts from its checkpoint at `step`. `meter` may cut the reading of that short."""

    def __init__(
        self, number: int, step: int, files: ChainFiles, sampler: Sampler, writing: Writing, meter: Meter
    ) -> None:
        self._files, self._writing, self._team = files, writing, sampler.mesh.team
        self._leads = self._team.rank == 0
        self._logged, self._log_crc = step, 0
        self._rows: list[np.ndarray] = []
        self._flushed_at = -np.inf
        if step:
            found: list[tuple[Arrays, Arrays, Moments | None]] = []
            self._team.on_all(lambda: found.append(self._read(files.checkpoint_path(step), sampler, meter)))
            shared, observed, moments = found[0]
            super().__init__(number, sampler, sampler.restore(number, step, dict(shared), dict(observed)), moments)
        else:
            super().__init__(number, sampler, sampler.start(number))
            self._team.on_root(self._create)

    def record(self, draw: Draw, timing: Mapping[str, float]) -> None:
        """The field sample goes first, so that a logged draw always has it."""
        index, fields = self.step - 1 - self.sampler.settings.warmup, self._writing.fields
        if draw.field is not None and fields.draws(self.number, index, index + 1, index + 1):
            facts = {"draw": index, "spare": fields.thins}
            self._write(self._files.sample_path(index), facts, {}, {"density": draw.field})
        if self._leads:
            self._rows.append(self._files.row.pack(by_column(draw.values, draw.stats, timing)))
            if time.monotonic() - self._flushed_at >= self._writing.flush_seconds:
                self.flush()

    def flush(self) -> None:
        """Put all draws in the log."""
        if self._rows:
            self._writing.fence()
            rows = np.array(self._rows)
            self._files.put_rows(self._logged, rows)
            self._logged += len(rows)
            self._log_crc = zlib.crc32(as_bytes(rows), self._log_crc)
            self._rows.clear()
        self._flushed_at = time.monotonic()

    def save(self) -> None:
        """Write a checkpoint, after the log that it vouches for is on disk."""
        if self._leads:
            self.flush()
            self._files.sync_log()
        shared, observed = self.sampler.save(self.state)
        spread = {_OBSERVED + name: vector for name, vector in observed.items()}
        if self.moments.count:
            spread.update(mean=self.moments.mean, m2=self.moments.m2)
        self._write(
            self._files.checkpoint_path(self.step),
            {"step": self.step, "count": self.moments.count, "log_crc": self._log_crc},
            {_SHARED + name: np.asarray(array) for name, array in shared.items()},
            spread,
        )
        if self._leads:
            self._files.drop_old_checkpoints()
        super().save()

    def _create(self) -> None:
        self._writing.fence()
        self._files.create()

    def _write(self, path: Path, facts: dict[str, int], shared: Arrays, spread: Arrays) -> None:
        facts, spread = {"chain": self.number, **facts}, {name: to_host(array) for name, array in spread.items()}
        write_spread(self._team, path, facts, shared, spread, self._writing.fence, self._writing.meter)

    def _read(self, path: Path, sampler: Sampler, meter: Meter) -> tuple[Arrays, Arrays, Moments | None]:
        """Each rank reads its own part."""
        checkpoint, moments = Spread(path), None
        self._log_crc = checkpoint.facts["log_crc"]
        if count := checkpoint.facts["count"]:
            mesh = sampler.mesh
            moments = Moments(
                count, *(mesh.placed(checkpoint.read(name, mesh.planes, meter)) for name in ("mean", "m2"))
            )
        return shared_arrays(checkpoint, meter), _arrays(checkpoint, _OBSERVED, sampler.share, meter), moments


def shared_arrays(checkpoint: Spread, meter: Meter) -> dict[str, np.ndarray]:
    """The first item of what `Sampler.save` gave."""
    return _arrays(checkpoint, _SHARED, None, meter)


def _arrays(checkpoint: Spread, prefix: str, rows: range | None, meter: Meter) -> dict[str, np.ndarray]:
    names = [name for name in checkpoint.names if name.startswith(prefix)]
    return {name.removeprefix(prefix): checkpoint.read(name, rows, meter) for name in names}
