"""A cost model fitted to the timings, and the layouts that it advises. Beyond the timings it is a projection."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from ares_hpc.config import Config
from ares_hpc.config.box import BoxSettings
from ares_hpc.config.output import OutputSettings
from ares_hpc.run.resources import SurveySize, memory_per_rank
from bench.scaling.measure import MOST_THREADS, Case, doublings

MOST_RANKS = 4096
WORTHWHILE = 0.5
"""Slabs pay while each core does at least this share of what it would do for a chain of its own."""
FEWEST_DRAWS = 100
"""Per chain. Shorter chains cannot show that they have converged."""
FEWEST_SHARED_DRAWS, SHARING_CHAINS = 10, 16
"""The same, where at least so many chains share a warm-up."""
POOLING_STEPS = 3
"""In a shared warm-up. Every chain saves at each."""
SPECTRUM_BYTES = 4
"""Per voxel: half as many single-precision complex numbers."""


@dataclass(frozen=True)
class Cluster:
    """What is assumed of the cluster: bytes per core, bytes per second out of a node, and seconds per message.

    `disk` and `rank_disk` are the bytes per second that the file system takes from the whole job, and from one rank.
    """

    node_cores: int = 64
    core_memory: float = 2e9
    bandwidth: float = 12.5e9
    latency: float = 2e-6
    disk: float = 5e9
    rank_disk: float = 5e8


@dataclass(frozen=True)
class CostModel:
    """Seconds per transform, with the rest of a step spread over its transforms. For N voxels on p slabs:

        alone      = per_butterfly N log2 N + per_voxel N
        work       = overhead + crowding × alone × share(p) × (serial + (1 − serial) / t)
        transpose  = per_transpose + per_message (p − 2) + per_voxel_sent N (p − 1) / p², or the network's bound
        reductions = per_round log2 p + per_voxel_waited N / p

    share(p) is the busiest rank's part of the planes, and t the threads. `crowding` applies once several cores work.
    Closing the archive takes `per_voxel_pooled` for each voxel of each chain, or what the disk needs.
    """

    overhead: float
    per_butterfly: float
    per_voxel: float
    crowding: float
    serial: float
    per_transpose: float
    per_message: float
    per_voxel_sent: float
    per_round: float
    per_voxel_waited: float
    per_voxel_pooled: float
    ffts: float
    observed: float
    planes: float
    cluster: Cluster

    def per_fft(self, case):
        voxels, slabs = case.cells**3, case.slabs
        alone = voxels * (self.per_butterfly * math.log2(voxels) + self.per_voxel)
        crowding = self.crowding if case.chains * slabs * case.threads > 1 else 1
        threading = self.serial + (1 - self.serial) / case.threads
        work = self.overhead + crowding * alone * _share(case, self.planes) * threading
        if slabs == 1:
            return work
        sending = max(self.per_voxel_sent * _sent(case), self._network_bound(case))
        transpose = self.per_transpose + self.per_message * (slabs - 2) + sending
        return work + transpose + self.per_round * math.log2(slabs) + self.per_voxel_waited * voxels / slabs

    def efficiency(self, cells, slabs):
        """The draws per core of a chain on slabs, relative to those of chains on one core each."""
        return self.per_fft(Case(cells, chains=2)) / (slabs * self.per_fft(Case(cells, chains=2, slabs=slabs)))

    def most_slabs(self, cells):
        """The largest doubling that still pays."""
        return max(slabs for slabs in doublings(cells) if self.efficiency(cells, slabs) >= WORTHWHILE)

    def checkpoint_seconds(self, case):
        """A chain saves two moments of the field and one vector. Its ranks write at once, as do all other chains."""
        size = (16 + 4 * self.observed) * case.cells**3
        return size / min(case.slabs * self.cluster.rank_disk, self.cluster.disk / case.chains)

    def run_seconds(self, case, draws, warmup, shared=False):
        """Every chain takes `warmup` steps and saves now and then. The collector pools one chain after another."""
        stepping = (warmup + math.ceil(draws / case.chains)) * self.ffts * self.per_fft(case)
        saves = math.ceil(stepping / OutputSettings().checkpoint_seconds) + POOLING_STEPS * shared
        pooling = max(self.per_voxel_pooled, 16 / self.cluster.rank_disk) * (case.chains + 1) * case.cells**3
        return stepping + saves * self.checkpoint_seconds(case) + pooling

    def advise(self, cells, cores, draws, warmup, shared=False):
        """The layout of at most these cores that fits in memory and is done first, or None."""
        config, problem = Config(box=BoxSettings(cells, 1.0)), SurveySize(round(self.observed * cells**3))
        node_cores = min(self.cluster.node_cores, cores)
        short = shared and draws >= SHARING_CHAINS * FEWEST_SHARED_DRAWS
        most_chains = max(draws // (FEWEST_SHARED_DRAWS if short else FEWEST_DRAWS), 1)
        cases = [
            Case(cells, chains, slabs, threads)
            for threads in doublings(min(node_cores, MOST_THREADS))
            for slabs in doublings(min(cores // threads, cells))
            for chains in doublings(min(cores // (slabs * threads), most_chains))
            if chains >= SHARING_CHAINS or chains <= max(draws // FEWEST_DRAWS, 1)
            if memory_per_rank(config, problem, slabs)
            <= self.cluster.core_memory * min(cores // (chains * slabs), node_cores)
        ]
        return min(cases, key=lambda case: self.run_seconds(case, draws, warmup, shared), default=None)

    def _network_bound(self, case):
        """The time that a node's link needs for the blocks that leave it."""
        on_node = min(max(self.cluster.node_cores // case.threads, 1) / case.slabs, 1)
        return SPECTRUM_BYTES * self.planes * case.cells**3 * on_node * (1 - on_node) / self.cluster.bandwidth


def fit(timings, cluster):
    """Each part is fitted to its own timings, by non-negative least squares in units of the whole step."""
    largest = max(timings, key=lambda timing: timing.case.cells)
    plain = [timing for timing in timings if timing.case == Case(timing.case.cells)]
    slabbed = [timing for timing in timings if timing.case.slabs > 1]
    overhead, per_butterfly, per_voxel = _fit(plain, _work, lambda case: [1, _butterflies(case), case.cells**3])

    def alone(case):
        return per_butterfly * _butterflies(case) + per_voxel * case.cells**3

    def ideal(case):
        return [alone(case) * _share(case, largest.planes)]

    crowded = [timing for timing in timings if timing.case.chains * timing.case.slabs > 1]
    (crowding,) = _fit(crowded, lambda timing: _work(timing) - overhead, ideal)
    (serial,) = _fit(
        [timing for timing in timings if timing.case.threads > 1],
        lambda timing: _work(timing) - overhead - crowding * alone(timing.case) / timing.case.threads,
        lambda case: [crowding * alone(case) * (1 - 1 / case.threads)],
    )
    per_transpose, per_message, per_voxel_sent = _fit(
        slabbed, lambda timing: timing.parts["transpose"] / timing.ffts, lambda case: [1, case.slabs - 2, _sent(case)]
    )
    per_round, per_voxel_waited = _fit(
        slabbed,
        lambda timing: timing.parts["reductions"] / timing.ffts,
        lambda case: [math.log2(case.slabs), case.cells**3 / case.slabs],
    )
    return CostModel(
        *(overhead, per_butterfly, per_voxel, crowding, serial),
        *(per_transpose, max(per_message, cluster.latency), per_voxel_sent),
        *(max(per_round, cluster.latency), per_voxel_waited),
        per_voxel_pooled=largest.closing / ((largest.case.chains + 1) * largest.case.cells**3),
        ffts=largest.ffts,
        observed=largest.observed,
        planes=largest.planes,
        cluster=cluster,
    )


def _fit(timings, target, features):
    scale = np.array([timing.step / timing.ffts for timing in timings])
    matrix = np.array([features(timing.case) for timing in timings]) / scale[:, None]
    norms = np.linalg.norm(matrix, axis=0)
    norms[norms == 0] = 1
    solution, _ = nnls(matrix / norms, np.array([target(timing) for timing in timings]) / scale)
    return (solution / norms).tolist()


def _work(timing):
    return (timing.step - timing.parts["transpose"] - timing.parts["reductions"]) / timing.ffts


def _butterflies(case):
    return case.cells**3 * math.log2(case.cells**3)


def _sent(case):
    return case.cells**3 * (case.slabs - 1) / case.slabs**2


def _share(case, planes):
    """About half of the work is dealt out by the survey's planes, and half by the rows of the spectrum."""
    return sum(math.ceil(count / case.slabs) / count for count in (max(round(planes * case.cells), 1), case.cells)) / 2
