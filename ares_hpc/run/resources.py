"""The memory and disk that a run needs, and a layout of ranks that suits it. Nothing here starts MPI."""

import logging
import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace

from ares_hpc.config import Config
from ares_hpc.config.defaults import most_bins
from ares_hpc.config.limits import MAX_BINS
from ares_hpc.config.spectrum import MAX_TIED_SHELLS
from ares_hpc.errors import InputError
from ares_hpc.memory import memory_limit
from ares_hpc.mesh.choice import REALS
from ares_hpc.run import machine
from ares_hpc.run.field_samples import MOST_SAMPLES
from ares_hpc.sampling import guesses
from ares_hpc.store.folder import StateFolder

logger = logging.getLogger(__name__)

OVERRIDE = "ARES_HPC_SKIP_FIT_CHECK"
RANK_BYTES = 200e6
"""Python, the libraries and MPI."""
# Peak bytes of a chain, by precision. Single is set by `bench.large_grids`, and double is scaled from it.
_PER_VOXEL = {"single": 42, "double": 64}
_PER_OBSERVED_VOXEL = {"single": 56, "double": 100}
_PER_TRACER_VOXEL = 40
# What lines of sight add in single precision, per voxel and per tracer's voxel: without the μ⁴ term, and with it.
_SIGHTLINES = {False: (24, 27), True: (49, 35)}
# A further channel has a filter and a gain on the modes, and up to four arrays of modes at a time.
_PER_CHANNEL = {"single": 20, "double": 40}
SURELY = 0.85
"""The share of the memory estimate that a run is sure to need. Only a limit below it refuses the run."""
_STATISTICS = 20
_MANY_CHAINS = 32
"""Beyond this, more chains mostly repeat the warm-up and fill the disk with checkpoints."""
_SMALLEST_SHARE = 64**3
"""With fewer voxels than this, another core gains a chain little."""


@dataclass(frozen=True)
class SurveySize:
    """The size of a survey: the voxels that any tracer sees, their sum over tracers, and the spectrum's bins.

    The defaults give the needs of the box alone, a lower bound that is known before any input is read.
    """

    observed: int = 0
    tracer_voxels: int = 0
    bins: int = 0


@dataclass(frozen=True)
class Disk:
    """Peak bytes on disk. Most of it is there twice: in the state folder and in the archive."""

    survey_and_fields: float
    checkpoints: float
    field_samples: float
    draws: float

    @property
    def total(self) -> float:
        return self.survey_and_fields + self.checkpoints + self.field_samples + self.draws


@dataclass(frozen=True)
class Shortage:
    """`certain` says that the gap is wider than the estimate's error."""

    certain: bool
    message: str


@dataclass(frozen=True)
class RankLayout:
    """`groups` chains run at a time."""

    groups: int
    ranks_per_chain: int
    threads: int
    ranks_per_node: int

    @property
    def ranks(self) -> int:
        return self.groups * self.ranks_per_chain


def memory_per_rank(config: Config, survey: SurveySize, ranks_per_chain: int) -> float:
    """Peak bytes, averaged over the ranks of a chain. Chains that take turns add nothing."""
    precision = config.sampler.precision
    chain = _PER_VOXEL[precision] * math.prod(config.box.cells) + _PER_OBSERVED_VOXEL[precision] * survey.observed
    if samples_nuisance(config):
        chain += _PER_TRACER_VOXEL * survey.tracer_voxels
    if config.redshift_space and not config.box.periodic:
        per_voxel, per_tracer_voxel = _SIGHTLINES[config.redshift_space.hexadecapole]
        added = per_voxel * math.prod(config.box.cells) + per_tracer_voxel * survey.tracer_voxels
        chain += added if precision == "single" else 2 * added
    if config.primordial:
        channels = 1 + sum(bool(each.png_response_width) for each in config.catalogs)
        chain += channels * _PER_CHANNEL[precision] * math.prod(config.box.cells)
    return RANK_BYTES + (chain + guess_bytes(config, survey)) / ranks_per_chain


def guess_bytes(config: Config, survey: SurveySize) -> float:
    """A bound on the derivatives that `Guesses` keeps: a vector of data for each shell and each row of the profile."""
    distortions, other_moves = config.redshift_space, len(config.catalogs) > 1 and samples_nuisance(config)
    if not (distortions or config.primordial) or not config.sampler.shared or other_moves:
        return 0.0
    rows = 1 + (1 + distortions.hexadecapole if distortions else 0) + bool(config.primordial)
    shells = MAX_TIED_SHELLS if config.theory else min(most_bins(config.spectrum, config.box), MAX_BINS)
    return min(rows * shells * survey.tracer_voxels * REALS[config.sampler.precision].itemsize, guesses.MOST_BYTES)


def disk(config: Config, survey: SurveySize, groups: int) -> Disk:
    """A chain keeps two checkpoints, and has a third while it saves. A resume copies the archive before it lets go."""
    sampler, every = config.sampler, config.output.field_every
    voxels, chains = math.prod(config.box.cells), sampler.chains or groups
    real = REALS[sampler.precision].itemsize
    projected = (20 + 4 * len(config.foregrounds)) * survey.tracer_voxels
    row = 8 * (2 * survey.bins + 2 * len(config.catalogs) + len(config.foregrounds) + _STATISTICS)
    draws = chains * sampler.steps
    samples = min(draws, MOST_SAMPLES) if every == "auto" else every and chains * (sampler.steps // every)
    return Disk(
        survey_and_fields=3 * projected + 2 * 16 * voxels,
        checkpoints=(2 * chains + min(groups, chains)) * (16 * voxels + real * survey.observed),
        field_samples=samples * sample_bytes(config),
        draws=3 * chains * (sampler.warmup + sampler.steps) * row,
    )


def sample_bytes(config: Config) -> int:
    """The peak on disk of one field sample: in the state folder, in the archive, and in the archive's next draft."""
    return 3 * REALS[config.sampler.precision].itemsize * math.prod(config.box.cells)


def suggest_layout(
    config: Config, survey: SurveySize, cores: int, cores_per_node: int, node_memory: float
) -> RankLayout | None:
    """The layout of these cores that should draw fastest and fits in memory, if any does.

    Chains scale perfectly, and slabs and threads do not. So slabs come in only to make a chain fit, or to use the
    cores that enough chains leave over. The exponents are a rule of thumb; `bench.scaling` measures them.
    """
    many = _MANY_CHAINS * (4 if config.sampler.shared else 1)
    nodes, planes = math.ceil(cores / cores_per_node), min(config.box.cells[:2])
    cores_per_node = min(cores_per_node, cores)
    useful = max(min(planes // 4, math.prod(config.box.cells) // _SMALLEST_SHARE), 1)
    best, best_speed = None, 0.0
    for slabs in range(1, min(cores, planes) + 1):
        per_node = min(cores_per_node, int(node_memory // memory_per_rank(config, survey, slabs)))
        groups = min(min(cores, nodes * per_node) // slabs, config.sampler.chains or cores)
        if groups == 0:
            continue
        per_node = math.ceil(groups * slabs / nodes)
        threads = max(min(cores_per_node // per_node, cores // (groups * slabs), useful // slabs, 8), 1)
        speed = min(groups, math.sqrt(groups * many)) * min(slabs, useful) ** 0.75 * threads**0.5 * 0.999**slabs
        if speed > best_speed:
            best, best_speed = RankLayout(groups, slabs, threads, per_node), speed
    return best


def launch_command(layout: RankLayout) -> str:
    """The command for a layout, with each rank bound to as many cores as it has threads."""
    if machine.has_open_mpi():
        binding = f"--map-by ppr:{layout.ranks_per_node}:node:PE={layout.threads} --bind-to core"
    else:
        binding = f"-ppn {layout.ranks_per_node} -bind-to core:{layout.threads}"
    keys = f"--set sampler.ranks_per_chain={layout.ranks_per_chain} --set sampler.threads={layout.threads}"
    return f"mpiexec -n {layout.ranks} {binding} ares-hpc run CONFIG {keys}"


def warn_of_threads(threads: int, affinities: Sequence[frozenset[int]]) -> None:
    """Warn if the busy ranks of a node, which are bound to these processors, have too few for their threads."""
    if threads == 1 or not affinities:
        return
    fewest = min(*map(len, affinities), len(frozenset().union(*affinities)) / len(affinities))
    if fewest < threads:
        logger.warning(
            "sampler.threads = %(n)d, but a rank has %(cores).3g of this node's cores, so its threads wait for one "
            "another. Lower it, or give each rank its cores: srun --cpus-per-task=%(n)d, Open MPI's --map-by "
            "slot:PE=%(n)d, or MPICH's -bind-to core:%(n)d.",
            {"n": threads, "cores": fewest},
        )


def require_resources(
    config: Config, survey: SurveySize | None, ranks: int, ranks_on_node: int, idle: int = 0, resuming: bool = False
) -> None:
    """Refuse a job that cannot fit in this node's memory or on the archive's disk, and warn of one that barely does.

    The node has `ranks_on_node` ranks with chains, and `idle` ones without, which hold no model.
    Without a `survey`, only the box counts and there are no warnings. A run that is `resuming` may be nearly done, so
    a shortage of disk does not refuse it.
    """
    if os.environ.get(OVERRIDE):
        return
    groups = max(ranks // config.sampler.ranks_per_chain, 1)
    size = survey or SurveySize()
    memory, space = memory_shortage(config, size, ranks_on_node, idle), disk_shortage(config, size, groups)
    for shortage in filter(None, (memory, space)):
        if shortage.certain and not (resuming and shortage is space):
            raise InputError(f"{shortage.message} To try all the same, set {OVERRIDE}=1.")
        if survey:
            logger.warning("%s", shortage.message)


def memory_shortage(config: Config, survey: SurveySize, ranks_on_node: int, idle: int = 0) -> Shortage | None:
    limit, resting = memory_limit(), idle * RANK_BYTES
    each = memory_per_rank(config, survey, config.sampler.ranks_per_chain)
    need = ranks_on_node * each + resting
    if need <= limit.size:
        return None
    enough = range(config.sampler.ranks_per_chain + 1, min(config.box.cells[:2]) + 1)
    slabs = next(
        (n for n in enough if ranks_on_node * memory_per_rank(config, survey, n) + resting <= limit.size), None
    )
    cures = ["Ask for more memory"]
    cures += [f"start at most {int(limit.size // each)} on a node"] if each <= limit.size else []
    cures += [f"spread each chain over sampler.ranks_per_chain = {slabs} ranks or more"] if slabs else []
    others = f", and {idle} idle," if idle else ""
    return Shortage(
        SURELY * need > limit.size,
        f"the run needs {'about' if survey.observed else 'at least'} {in_units(each)} of memory per rank. With "
        f"{ranks_on_node}{others} on this node that is {in_units(need)}, but only {in_units(limit.size)} is "
        f"{limit.source}. {', or '.join(cures)}, or lower box.cells.",
    )


def disk_shortage(config: Config, survey: SurveySize, groups: int) -> Shortage | None:
    """People set `steps` far beyond what they mean to run, so the tables of draws alone never make it certain."""
    need, archive = disk(config, survey, groups), config.output.archive
    if config.output.field_every == "auto":  # they take only what is left
        need = replace(need, field_samples=0)
    room = machine.free_disk(archive)
    if need.total > room:  # only then, since every node would visit every file of every chain
        room += machine.disk_used(archive, StateFolder(archive).path)
    if need.total <= room:
        return None
    lasting = need.survey_and_fields + need.checkpoints + (0 if config.sampler.until_trusted else need.field_samples)
    cure = "raise output.field_every" if need.field_samples > need.total / 2 else "run fewer chains or steps"
    return Shortage(
        2 / 3 * lasting > room,
        f"the run needs {'up to' if survey.observed else 'at least'} {in_units(need.total)} of disk, but "
        f"{archive.parent} has room for {in_units(room)}. Free some, move output.archive, or {cure}.",
    )


def in_units(size: float) -> str:
    """Bytes as '3.2 GB'."""
    power = min(int(math.log10(max(size * 1.005, 1)) // 3), 5)
    return (
        f"{size / 1000**power:.{2 if size < 99.5 * 1000**power else 3}g} {('B', 'kB', 'MB', 'GB', 'TB', 'PB')[power]}"
    )


def samples_nuisance(config: Config) -> bool:
    return any(catalog.bias == "sample" or catalog.mean_density is None for catalog in config.catalogs) or any(
        foreground.coefficient == "sample" for foreground in config.foregrounds
    )
