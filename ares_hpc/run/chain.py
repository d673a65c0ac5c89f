"""One chain in a group's memory: its state, its field moments, and the draws that are not yet in its log."""

import time
import zlib
from collections.abc import Callable, Mapping

import numpy as np

from ares_hpc.mesh.moments import Moments
from ares_hpc.run.collector import sampled_draws
from ares_hpc.run.transfer import write_spread
from ares_hpc.sampling.sampler import Sampler
from ares_hpc.sampling.state import Draw
from ares_hpc.store.bundle import Bundle
from ares_hpc.store.chain import ChainFiles
from ares_hpc.store.columns import by_column
from ares_hpc.store.files import as_bytes

_FLUSH_SECONDS = 0.25


class Chain:
    """Starts from its newest checkpoint, if it has one. All methods are collective; the group's first rank writes.

    `fence` raises if this run no longer owns the files.
    """

    def __init__(
        self, number: int, step: int, files: ChainFiles, sampler: Sampler, field_every: int, fence: Callable[[], None]
    ) -> None:
        self._files, self._sampler, self._field_every, self._fence = files, sampler, field_every, fence
        self._mesh = sampler.mesh
        self._leads = self._mesh.team.rank == 0
        self._moments = Moments.empty(self._mesh.field_shape)
        self._log_crc = 0
        self._rows: list[np.ndarray] = []
        self._flushed_at = 0.0
        self.saved_step = self._logged = step
        if step:
            self._restore(number, Bundle(files.checkpoint_path(step)))
        else:
            self._state = sampler.start(number)
            if self._leads:
                fence()
                files.create()

    @property
    def step(self) -> int:
        return self._state.step

    def advance(self) -> Draw:
        """Take a step. If that is interrupted, the chain stays as it was."""
        self._state, draw = self._sampler.step(self._state)
        if draw.field is not None:
            self._moments.add(draw.field)
        return draw

    def record(self, draw: Draw, timing: Mapping[str, float]) -> None:
        """Log the step just taken. Its field sample goes first, so that a logged draw always has it."""
        index = self.step - 1 - self._sampler.settings.warmup
        if draw.field is not None and sampled_draws(index, index + 1, self._field_every):
            if self._leads:
                self._fence()
            facts = {"chain": self._state.chain, "draw": index}
            write_spread(self._mesh.team, self._files.sample_path(index), facts, {}, {"density": draw.field})
        if self._leads:
            self._rows.append(self._files.row.pack(by_column(draw.values, draw.stats, timing)))
            if time.monotonic() - self._flushed_at >= _FLUSH_SECONDS:
                self._flush()

    def save(self) -> None:
        """Write a checkpoint, after the log that it vouches for is on disk."""
        if self._leads:
            self._flush()
            self._files.sync_log()
        shared, observed = self._sampler.save(self._state)
        spread = {f"observed/{name}": vector for name, vector in observed.items()}
        if self._moments.count:
            spread.update(mean=self._moments.mean, m2=self._moments.m2)
        write_spread(
            self._mesh.team,
            self._files.checkpoint_path(self.step),
            {"chain": self._state.chain, "step": self.step, "count": self._moments.count, "log_crc": self._log_crc},
            {f"shared/{name}": np.asarray(array) for name, array in shared.items()},
            spread,
        )
        if self._leads:
            self._files.drop_old_checkpoints()
        self.saved_step = self.step

    def _flush(self) -> None:
        self._fence()
        if self._rows:
            rows = np.array(self._rows)
            self._files.put_rows(self._logged, rows)
            self._logged += len(rows)
            self._log_crc = zlib.crc32(as_bytes(rows), self._log_crc)
            self._rows.clear()
        self._flushed_at = time.monotonic()

    def _restore(self, number: int, checkpoint: Bundle) -> None:
        """Each rank reads its own part."""
        arrays: dict[str, dict[str, np.ndarray]] = {"shared": {}, "observed": {}}
        for key in checkpoint.shapes:
            kind, _, name = key.partition("/")
            if name:
                arrays[kind][name] = checkpoint.read(key, self._sampler.share if kind == "observed" else None)
        self._state = self._sampler.restore(number, checkpoint.facts["step"], arrays["shared"], arrays["observed"])
        self._log_crc = checkpoint.facts["log_crc"]
        if count := checkpoint.facts["count"]:
            self._moments = Moments(count, *(checkpoint.read(name, self._mesh.planes) for name in ("mean", "m2")))
