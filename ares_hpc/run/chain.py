"""One chain in a group's memory: its state, its field moments, and the draws that are not yet in its log."""

import time
import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ares_hpc.config import Config
from ares_hpc.mesh.moments import Moments
from ares_hpc.run.field_samples import FieldSchedule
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


class Chain:
    """Starts from its checkpoint at `step`, which `meter` may cut short. All methods are collective.

    `step` counts its steps, and `saved_step` those in its newest checkpoint.
    """

    def __init__(
        self,
        number: int,
        step: int,
        files: ChainFiles,
        sampler: Sampler,
        config: Config,
        writing: Writing,
        meter: Meter,
    ) -> None:
        self.number, self._files, self._sampler, self._config, self._writing = number, files, sampler, config, writing
        self._mesh, self._team = sampler.mesh, sampler.mesh.team
        self._leads = self._team.rank == 0
        self._moments = Moments.empty(self._mesh.field_shape)
        self._log_crc = 0
        self._rows: list[np.ndarray] = []
        self._flushed_at = -np.inf
        self.step = self.saved_step = self._logged = step
        if step:
            arrays: list[Arrays] = []
            self._team.on_all(lambda: arrays.extend(self._read(files.checkpoint_path(step), meter)))
            self._state = sampler.restore(number, step, *map(dict, arrays))
        else:
            self._state = sampler.start(number)
            self._team.on_root(self._create)

    def adopt(self, agreed: dict[str, np.ndarray]) -> None:
        self._state = self._sampler.adopt(self._state, agreed)

    def tuning(self) -> dict[str, np.ndarray]:
        return self._sampler.tuning_of(self._state)

    def advance(self) -> Draw:
        """Take a step. If that fails or is interrupted, the chain stays as it was."""
        self._state, draw = self._sampler.step(self._state)
        self.step += 1
        if draw.field is not None:
            self._moments.add(draw.field)
        return draw

    def record(self, draw: Draw, timing: Mapping[str, float]) -> None:
        """Log the step just taken. Its field sample goes first, so that a logged draw always has it."""
        index, fields = self.step - 1 - self._config.sampler.warmup, self._writing.fields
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
        shared, observed = self._sampler.save(self._state)
        spread = {_OBSERVED + name: vector for name, vector in observed.items()}
        if self._moments.count:
            spread.update(mean=self._moments.mean, m2=self._moments.m2)
        self._write(
            self._files.checkpoint_path(self.step),
            {"step": self.step, "count": self._moments.count, "log_crc": self._log_crc},
            {_SHARED + name: np.asarray(array) for name, array in shared.items()},
            spread,
        )
        if self._leads:
            self._files.drop_old_checkpoints()
        self.saved_step = self.step

    def _create(self) -> None:
        self._writing.fence()
        self._files.create()

    def _write(self, path: Path, facts: dict[str, int], shared: Arrays, spread: Arrays) -> None:
        facts = {"chain": self.number, **facts}
        write_spread(self._team, path, facts, shared, spread, self._writing.fence, self._writing.meter)

    def _read(self, path: Path, meter: Meter) -> tuple[Arrays, Arrays]:
        """Each rank reads its own part."""
        checkpoint = Spread(path)
        self._log_crc = checkpoint.facts["log_crc"]
        if count := checkpoint.facts["count"]:
            self._moments = Moments(
                count, *(checkpoint.read(name, self._mesh.planes, meter) for name in ("mean", "m2"))
            )
        return shared_arrays(checkpoint, meter), _arrays(checkpoint, _OBSERVED, self._sampler.share, meter)


def shared_arrays(checkpoint: Spread, meter: Meter) -> dict[str, np.ndarray]:
    """The first item of what `Sampler.save` gave."""
    return _arrays(checkpoint, _SHARED, None, meter)


def _arrays(checkpoint: Spread, prefix: str, rows: range | None, meter: Meter) -> dict[str, np.ndarray]:
    names = [name for name in checkpoint.names if name.startswith(prefix)]
    return {name.removeprefix(prefix): checkpoint.read(name, rows, meter) for name in names}
