"""Filling one archive from the chains' files, in pieces between which it can be left and taken up again.

A new file is a draft beside the archive until it holds all that there is. So the old archive stays whole meanwhile.
"""

import logging
import zlib
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from ares_hpc.atomic import put_in_place, writing
from ares_hpc.store.assembly_state import AssemblyState
from ares_hpc.store.chain import ChainFiles
from ares_hpc.store.files import Damaged, Meter, as_bytes, last_stamp, set_aside, stale_as_missing
from ares_hpc.store.folder import StateFolder
from ares_hpc.store.layout import ArchiveLayout, sample_type
from ares_hpc.store.pooling import Pool, Summand
from ares_hpc.store.salvage import archived_samples, restore_samples
from ares_hpc.store.spread import Spread
from ares_hpc.store.writer import ArchiveWriter

logger = logging.getLogger(__name__)


class Assembly:
    """`chains` are those of `layout`, whose axes `state` sizes. Whatever takes a meter may be cut short by it."""

    def __init__(
        self, folder: StateFolder, layout: ArchiveLayout, chains: Sequence[ChainFiles], state: AssemblyState
    ) -> None:
        self.state, self._folder, self._chains = state, folder, chains
        self._warmup = layout.warmup
        layout = replace(layout, warmup=state.warmup, draws=state.draws, samples=len(state.slots))
        if state.stamp:
            self.writer = ArchiveWriter(folder.draft if state.draft else folder.archive, folder.archive, layout)
            self.writer.set_status("running")
        else:
            folder.draft.unlink(missing_ok=True)
            self.writer = ArchiveWriter.create(folder.draft, folder.archive, layout)
        self._empty = [deque[int]() for _ in chains]
        for slot, (_, index) in enumerate(state.slots):
            if state.sample_crcs[slot] is None:
                self._empty[index].append(slot)

    def take(self, logged: Sequence[int], meter: Meter) -> None:
        """Copy in the chains' steps up to `logged`, and their field samples."""
        if self.state.draft:
            for size in self.writer.prepare(self.state.prepared):
                self.state.prepared += 1
                meter(size)
        for index, stop in enumerate(logged):
            self._take_rows(index, stop, meter)
        for index, slots in enumerate(self._empty):
            while slots and self._warmup + self.state.slots[slots[0]][0] < self.state.steps[index]:
                self._take_sample(slots[0], meter)
                slots.popleft()
                meter(2 * self.writer.sample_span[1])

    def pool(self, steps: list[int], meter: Meter) -> bool:
        """Pool the fields of the checkpoints at these steps. Says whether that took a whole pass over them.

        Raises FileNotFoundError or `Damaged` if a chain replaces one meanwhile.
        """
        state = self.state
        steps = [step if step > self._warmup else 0 for step in steps]
        whole = steps != state.pool_steps
        if whole:
            state.pool_steps, state.pool = steps, Pool()
        if state.pool:
            with stale_as_missing():
                pairs = zip(self._chains, steps, strict=True)
                checkpoints = [Spread(chain.checkpoint_path(step)) for chain, step in pairs if step]
                summands = [Summand(each.facts["count"], partial(_moments, each)) for each in checkpoints]
                for size in state.pool.pour(summands, self.writer):
                    meter(size)
            state.pool = None
        return whole and any(steps)

    def publish(self) -> None:
        with writing(self._folder.archive):
            put_in_place(self._folder.draft, self._folder.archive)
        self.state.draft = False

    def leave(self) -> None:
        """Close the file, and note how far it has got."""
        self.writer.sync()
        self.writer.close()
        self.state.stamp = last_stamp(self._folder.draft if self.state.draft else self._folder.archive)
        self.state.write(self._folder.assembly_state)

    def _take_rows(self, index: int, stop: int, meter: Meter) -> None:
        chain, state = self._chains[index], self.state
        for rows in chain.rows(state.steps[index], stop):
            start = state.steps[index]
            early = min(max(self._warmup - start, 0), len(rows))
            if early:
                self.writer.put_draws(index, start, chain.row.unpack(rows[:early]), warmup=True)
            if early < len(rows):
                self.writer.put_draws(index, start + early - self._warmup, chain.row.unpack(rows[early:]))
            state.steps[index] += len(rows)
            state.log_crcs[index] = zlib.crc32(as_bytes(rows), state.log_crcs[index])
            meter(2 * rows.nbytes)

    def _take_sample(self, slot: int, meter: Meter) -> None:
        """A sample is checked as it is copied. If it is damaged, the archive that this one replaces may have it."""
        draw, index = self.state.slots[slot]
        chain, archive = self._chains[index], self._folder.archive
        if (error := self._copy_sample(slot, meter)) is None:
            return
        with suppress(FileNotFoundError):
            set_aside(chain.sample_path(draw))
        slots = archived_samples(archive).get(self.writer.layout.chains[index].number, {})
        restored = list(restore_samples(archive, chain, {draw: slots[draw]}, meter)) if draw in slots else []
        if restored and self._copy_sample(slot, meter) is None:
            logger.warning("%s", restored[0])
        else:
            logger.warning("a field sample is left out: %s", error)

    def _copy_sample(self, slot: int, meter: Meter) -> Exception | None:
        draw, index = self.state.slots[slot]
        plane = crc = 0
        try:
            with stale_as_missing():
                for run in Spread(self._chains[index].sample_path(draw)).stream("density"):
                    if plane:
                        meter(2 * run.nbytes)
                    run = run.astype(sample_type(self.writer.layout.config), copy=False)
                    self.writer.put_sample(slot, plane, run)
                    plane, crc = plane + len(run), zlib.crc32(as_bytes(run), crc)
        except (Damaged, FileNotFoundError) as error:
            return error
        self.writer.label_sample(slot, index, draw)
        self.state.sample_crcs[slot] = crc
        return None


def _moments(checkpoint: Spread, planes: slice) -> tuple[np.ndarray, np.ndarray]:
    return checkpoint.read("mean", planes), checkpoint.read("m2", planes)
