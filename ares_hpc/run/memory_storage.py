"""A run that is kept in the memory of one process."""

import time
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from ares_hpc.hdf5 import copy_group
from ares_hpc.mesh.team import to_host
from ares_hpc.run.field_samples import FieldSchedule
from ares_hpc.run.storage import Arrays, Chain, Figures, Storage
from ares_hpc.sampling.sampler import Sampler
from ares_hpc.sampling.state import Draw
from ares_hpc.store.archive import Archive
from ares_hpc.store.columns import Row, by_column
from ares_hpc.store.layout import ArchiveLayout, sample_type
from ares_hpc.store.pooling import Pool, Summand
from ares_hpc.store.writer import MemoryWriter
from ares_hpc.survey.projected import ProjectedSurvey

_SWITCH_SECONDS = 2.0
"""Chains alternate this often, so that an interrupted run has chains of much the same length."""
_REPORT_SECONDS = 0.2


class MemoryChain(Chain):
    """`rows` is its log, and `samples` has its fields by draw."""

    def __init__(self, number: int, sampler: Sampler, row: Row, fields: FieldSchedule, dtype: np.dtype) -> None:
        super().__init__(number, sampler, sampler.start(number))
        self._row, self._fields, self._dtype = row, fields, dtype
        self.rows: list[np.ndarray] = []
        self.samples: dict[int, np.ndarray] = {}

    def record(self, draw: Draw, timing: Mapping[str, float]) -> None:
        self.rows.append(self._row.pack(by_column(draw.values, draw.stats, timing)))
        index = self.step - 1 - self.sampler.settings.warmup
        if draw.field is not None and index in self.thin(index + 1):
            self.samples[index] = np.array(to_host(draw.field), self._dtype)

    def thin(self, length: int) -> range:
        """Drop the field samples that chains of this length do not keep. Returns the draws that they do."""
        kept = self._fields.draws(self.number, 0, length, length)
        self.samples = {draw: field for draw, field in self.samples.items() if draw in kept}
        return kept

    def copy_moments(self, planes: slice) -> tuple[np.ndarray, np.ndarray]:
        return to_host(self.moments.mean[planes]).copy(), to_host(self.moments.m2[planes]).copy()


class MemoryStorage(Storage):
    """Every chain stays in memory, so saving one costs nothing. `archive` lays all out as an HDF5 file in memory."""

    def __init__(
        self, layout: ArchiveLayout, survey: ProjectedSurvey, pooling_steps: tuple[int, ...], fields: FieldSchedule
    ) -> None:
        self.layout, self.row, self.steps = layout, Row(layout.columns), {each.number: 0 for each in layout.chains}
        self.pooling_steps, self.pooled, self.save_interval = pooling_steps, {}, _SWITCH_SECONDS
        self._survey, self._fields = survey, fields
        self._chains: dict[int, MemoryChain] = {}
        self._next_report = 0.0
        self._ending: tuple[str, dict[str, float]] | None = None

    def open_chain(self, number: int, step: int, sampler: Sampler) -> MemoryChain:
        if number not in self._chains:
            self._chains[number] = MemoryChain(number, sampler, self.row, self._fields, sample_type(self.layout.config))
        return self._chains[number]

    def keep_tuning(self, tuning: Arrays) -> None:
        self.layout = replace(self.layout, tuning={name: np.array(array) for name, array in tuning.items()})

    def collect(self) -> dict[int, int] | None:
        if time.monotonic() < self._next_report:
            return None
        self._next_report = time.monotonic() + _REPORT_SECONDS
        return self.steps | {number: chain.step for number, chain in self._chains.items()}

    def states(self, step: int) -> list[Arrays]:
        saved = (chain.sampler.save(chain.state)[0] for _, chain in sorted(self._chains.items()))
        return [{name: np.array(array) for name, array in shared.items()} for shared in saved]

    def keep_pooled(self, step: int, tuning: Arrays) -> None:
        """`pooled` has it."""

    def rows(self, number: int, start: int, stop: int) -> Iterator[np.ndarray]:
        yield np.array(self._chains[number].rows[start:stop])

    def conclude(self, done: bool, steps: dict[int, int], figures: Figures) -> bool:
        self._ending = "finished" if done else "stopped", figures()
        return done

    def archive(self) -> Archive:
        chains = {index: self._chains[number] for index, number in enumerate(self.steps) if number in self._chains}
        furthest = max((chain.step for chain in chains.values()), default=0)
        warmup = min(furthest, self.layout.warmup)
        for chain in chains.values():
            chain.thin(furthest - warmup)
        slots = sorted((draw, index) for index, chain in chains.items() for draw in chain.samples)
        writer = MemoryWriter(replace(self.layout, warmup=warmup, draws=furthest - warmup, samples=len(slots)))
        copy_group(self._survey.group, writer.file.create_group("survey"))
        for index, chain in chains.items():
            for rows, is_warmup in ((chain.rows[:warmup], True), (chain.rows[warmup:], False)):
                if rows:
                    writer.put_draws(index, 0, self.row.unpack(np.array(rows)), is_warmup)
        for slot, (draw, index) in enumerate(slots):
            writer.put_sample(slot, 0, chains[index].samples[draw])
            writer.label_sample(slot, index, draw)
        for _ in Pool().pour([Summand(chain.moments.count, chain.copy_moments) for chain in chains.values()], writer):
            pass
        if self._ending:
            writer.set_status(self._ending[0])
            writer.put_launch(self._ending[1])
        return Archive(writer.file)
