"""A run that is kept in its state folder and its archive, so that it can be resumed."""

import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import partial

import numpy as np

from ares_hpc.errors import InputError
from ares_hpc.mesh.team import Interrupted
from ares_hpc.run import rate_limit
from ares_hpc.run.collector import Collector, guess_pooling_seconds
from ares_hpc.run.file_chain import FileChain, Writing, shared_arrays
from ares_hpc.run.groups import Groups
from ares_hpc.run.plan import wanted_chains
from ares_hpc.run.preparation import Ready
from ares_hpc.run.stopping import Stopper, save_seconds
from ares_hpc.run.storage import Arrays, Figures, Storage
from ares_hpc.sampling.sampler import Sampler
from ares_hpc.store.archive import Archive
from ares_hpc.store.files import Meter
from ares_hpc.store.integrity import with_checksums
from ares_hpc.store.spread import Spread
from ares_hpc.store.tuning import keep, read_kept

CLOSING_SECONDS = (2.0, 30.0)
"""The least and the most that a run which stops early gives its archive. The next launch does the rest."""
_FLUSH_SECONDS = 0.25
_CALLS_PER_FLUSH = 4


class FileStorage(Storage):
    """Making one is collective over the world. Rank 0 has the collector."""

    def __init__(self, ready: Ready, groups: Groups, stopper: Stopper) -> None:
        self.layout, self.row, self.steps = ready.layout, ready.manifest.row, ready.steps
        self.pooling_steps, self.save_interval = ready.pooling_steps, ready.layout.config.output.checkpoint_seconds
        self._ready, self._folder, self._stopper, self._meter = ready, ready.folder, stopper, Meter(stopper.poll)
        self._wanted = wanted_chains(self.layout.config)
        self._files = {number: ready.folder.chain(number, self.row) for number in self.steps}
        flush_seconds = rate_limit.interval(_CALLS_PER_FLUSH * groups.busy, _FLUSH_SECONDS)
        until_too_late = Meter(partial(stopper.poll_after, stopper.last_moment))
        self._writing = Writing(ready.fence, until_too_late, flush_seconds, ready.fields)
        self._collector: Collector | None = None
        self.pooled = groups.world.on_root(self._read_pooled)

    def open_chain(self, number: int, step: int, sampler: Sampler) -> FileChain:
        return FileChain(number, step, self._files[number], sampler, self._writing, Meter(self._stopper.poll))

    def keep_tuning(self, tuning: Arrays) -> None:
        if read_kept([self._folder.tuning]) is None:
            keep([self._folder.tuning], tuning)

    def save_seconds(self, size: int) -> float:
        return save_seconds(self._folder.path, size)

    def closing_seconds(self) -> float:
        seconds = self._collector.pooling_seconds if self._collector else guess_pooling_seconds(self.layout)
        return min(seconds, CLOSING_SECONDS[1])

    @contextmanager
    def collecting(self) -> Iterator[None]:
        chains, saved, ready = list(self._files.values()), list(self.steps.values()), self._ready
        goals = [self.layout.draws if number in self._wanted else 0 for number in self._files]
        with closing(Collector(self.layout, chains, saved, goals, ready.fence, ready.fields)) as self._collector:
            yield

    def collect(self) -> dict[int, int] | None:
        assert self._collector
        return dict(zip(self._files, self._collector.steps, strict=True)) if self._collector.poll(self._meter) else None

    def states(self, step: int) -> list[Arrays]:
        checkpoints = (Spread(self._files[number].checkpoint_path(step)) for number in self._wanted)
        return [shared_arrays(checkpoint, self._meter) for checkpoint in checkpoints]

    def keep_pooled(self, step: int, tuning: Arrays) -> None:
        self._ready.fence()
        keep(self._folder.pooled_tuning(step), tuning)

    def rows(self, number: int, start: int, stop: int) -> Iterator[np.ndarray]:
        for rows in self._files[number].rows(start, stop):
            yield rows
            self._meter(rows.nbytes)

    def archive(self) -> Archive:
        assert self._collector
        self._collector.collect(self._meter)
        return Archive(self._folder.archive)

    def conclude(self, done: bool, steps: dict[int, int], figures: Figures) -> bool:
        assert self._collector
        collector, stopper, saved = self._collector, self._stopper, list(steps.values())
        self._ready.fence()
        stopper.allow_for_nothing()
        least, most = CLOSING_SECONDS
        if done:
            if self._finish(collector, saved, figures):
                return True
            until, with_fields = 0.0, False
        else:
            with_fields = collector.pooling_seconds < max(min(stopper.deadline - time.monotonic(), most), 1.0)
            grace = min(least + 2 * collector.pooling_seconds * with_fields, most)
            until = min(time.monotonic() + grace, stopper.deadline - stopper.margin)
        self._meter.poll = partial(stopper.poll_after, until)
        collector.pause(saved, with_fields, figures, self._meter)
        return False

    def _finish(self, collector: Collector, saved: list[int], figures: Figures) -> bool:
        try:
            collector.finish(saved, figures, self._meter)
        except Interrupted:
            return False
        collector.close()
        manifest = with_checksums(self._ready.manifest, self._folder.archive, *collector.samples, self._meter)
        self._folder.write_manifest(manifest)
        return True

    def _read_pooled(self) -> dict[int, Arrays]:
        """Each step is pooled once. A chain that reaches it later, as it was added or fell back, takes the result."""
        pooled = {}
        for step in self.pooling_steps:
            paths = self._folder.pooled_tuning(step)
            if (tuning := read_kept(paths)) is not None:
                pooled[step] = tuning
                keep([path for path in paths if read_kept([path]) is None], tuning)
            elif max(self.steps.values()) > step:
                if min(self.steps[number] for number in self._wanted) <= step:
                    raise InputError(
                        f"{paths[0]} and its copy are lost or damaged, and a chain that is still in warm-up needs the "
                        "tuning that they hold. Restore one, run without that chain, or pass --overwrite."
                    )
                pooled[step] = {}  # every chain is past it
        return pooled
