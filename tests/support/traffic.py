"""Chains that write made-up draws and checkpoints, for a collector to follow."""

import zlib

import numpy as np

from ares_hpc.config import Config
from ares_hpc.config.box import BoxSettings
from ares_hpc.config.output import OutputSettings
from ares_hpc.run.collector import Collector
from ares_hpc.run.field_samples import FieldSchedule
from ares_hpc.store.bundle import write_arrays
from ares_hpc.store.columns import Row
from ares_hpc.store.folder import StateFolder
from ares_hpc.store.layout import ArchiveLayout, ChainId
from ares_hpc.store.released import released_parameters


class Traffic:
    """Every value of chain c at step s is `value(c, s)`. The field of a chain has the mean c and the variance 1."""

    def __init__(self, folder, chains, steps, bins=3, statistics=1, cells=4, warmup=0):
        self.archive, self.goal, self.cells = folder / "traffic.h5", steps, (cells,) * 3
        config = Config(BoxSettings(cells, 100), output=OutputSettings(self.archive))
        ids = [ChainId(1, number) for number in range(chains)]
        parameters, names = released_parameters(config, bins), [f"s{index}" for index in range(statistics)]
        self.layout = ArchiveLayout(config, ids, warmup, steps, parameters, {"k": np.arange(bins) + 1.0}, names)
        self.row = Row(self.layout.columns)
        self.chains = [StateFolder(self.archive).chain(number, self.row) for number in range(chains)]
        StateFolder(self.archive).path.mkdir(exist_ok=True)
        self.steps, self._crcs = [0] * chains, [0] * chains
        for chain in self.chains:
            chain.create()

    @staticmethod
    def value(chain, step):
        return 1e7 * chain + step

    def collector(self):
        goals = [self.goal] * len(self.chains)
        return Collector(self.layout, self.chains, self.steps, goals, lambda: None, FieldSchedule(0))

    def draw(self, chain, count):
        values = self.value(chain, self.steps[chain] + np.arange(count))
        rows = np.repeat(values[:, None], self.row.width, axis=1)
        self.chains[chain].put_rows(self.steps[chain], rows)
        self.steps[chain] += count
        self._crcs[chain] = zlib.crc32(rows, self._crcs[chain])

    def save(self, chain):
        count = self.steps[chain] - self.layout.warmup
        arrays = {"mean": np.full(self.cells, float(chain)), "m2": np.full(self.cells, float(count))}
        facts = {"count": count, "log_crc": self._crcs[chain]}
        write_arrays(self.chains[chain].checkpoint_path(self.steps[chain]), facts, arrays)
