"""The GPU of each rank, the memory that a chain needs on it, and a layout of ranks that suits it."""

import logging
import math
import os
import socket
from collections.abc import Callable
from functools import partial

from ares_hpc.config import Config
from ares_hpc.errors import InputError
from ares_hpc.mesh.cuda.gpus import Gpu, take_gpu
from ares_hpc.mesh.cuda.sightlines import BATCH_CELLS
from ares_hpc.mesh.team import Team
from ares_hpc.run import resources
from ares_hpc.run.resources import OVERRIDE, SURELY, RankLayout, SurveySize, in_units

logger = logging.getLogger(__name__)

CONTEXT_BYTES = 500e6
"""CUDA and its libraries, for each rank."""
# Peak bytes in single precision, as the tests' stand-in for a GPU counts them. The work space of two cuFFT plans is
# taken to be that of two fields.
_PER_VOXEL, _PLANS, _PER_OBSERVED_VOXEL, _PER_TRACER_VOXEL, _DOUBLE = 42, 8, 102, 80, 1.7
# What lines of sight add per voxel and per tracer's voxel, and their largest batch: without the μ⁴ term, and with it.
_SIGHTLINES = {False: (2, 20, 9), True: (10, 28, 15)}
# A smaller grid leaves the GPU waiting for Python, so up to this many chains may share it. It is a rule of thumb.
_FILLS_A_GPU, _MOST_SHARING = 256**3, 4


def gpu_memory(config: Config, survey: SurveySize, chains: int = 1) -> float:
    """Peak bytes of a rank that holds the moments of so many chains."""
    voxels = math.prod(config.box.cells)
    need: float = (_PER_VOXEL + _PLANS) * voxels + _PER_OBSERVED_VOXEL * survey.observed
    if resources.samples_nuisance(config):  # A lone density needs no mean field and no fluctuation.
        need += _PER_TRACER_VOXEL * survey.tracer_voxels * (2 if len(config.catalogs) > 1 or config.foregrounds else 1)
    if config.redshift_space:
        per_voxel, per_tracer_voxel, grids = _SIGHTLINES[config.redshift_space.hexadecapole]
        per_voxel += 8 * (min(grids, BATCH_CELLS // voxels or 1) - 1)
        need += per_voxel * voxels + per_tracer_voxel * survey.tracer_voxels
    others = (chains - 1) * (16 * voxels + 8 * survey.observed)
    need = need * (1 if config.sampler.precision == "single" else _DOUBLE) + resources.guess_bytes(config, survey)
    return CONTEXT_BYTES + others + need


def take_gpus(config: Config, world: Team, busy: bool, chains: int = 1) -> Callable[[SurveySize | None], object]:
    """If the run is to use GPUs, deal each node's out among its `busy` ranks. Returns the check of their memory.

    Both are collective. As in `require_resources`, the check counts only the box if it is given no survey.
    """
    if config.sampler.backend != "cuda":
        return lambda survey: None
    host = socket.gethostname()
    turn = world.gather((host, busy))[: world.rank].count((host, True))
    sharing: dict[tuple[str, str], list[Gpu]] = {}
    for node, gpu in world.on_all(lambda: (host, take_gpu(turn) if busy else None)):
        if gpu:
            sharing.setdefault((node, gpu.place), []).append(gpu)
    tightest = min(sharing.values(), key=lambda ranks: min(gpu.free for gpu in ranks) / len(ranks))
    logger.info(
        "GPUs in use: %d (%s), with up to %d of the ranks on one",
        len(sharing),
        tightest[0].name,
        max(map(len, sharing.values())),
    )
    return lambda survey: world.on_root(partial(_require_memory, config, survey, chains, tightest))


def suggest_gpu_layout(
    config: Config, survey: SurveySize, nodes: int, cores: int, memory: float, gpus: int, gpu_bytes: float
) -> RankLayout | None:
    """For nodes that each have these `cores`, this `memory` and these `gpus`. None if no chain fits."""
    useful = min(max(_FILLS_A_GPU // math.prod(config.box.cells), 1), _MOST_SHARING)
    sharing = min(useful, int(gpu_bytes // gpu_memory(config, survey)))
    per_node = min(sharing * gpus, cores, int(memory // resources.memory_per_rank(config, survey, 1)))
    groups = min(nodes * per_node, config.sampler.chains or nodes * per_node)
    return RankLayout(groups, 1, 1, math.ceil(groups / nodes)) if groups else None


def _require_memory(config: Config, survey: SurveySize | None, chains: int, ranks: list[Gpu]) -> None:
    each = gpu_memory(config, survey or SurveySize(), chains)
    room = min(gpu.free for gpu in ranks) + CONTEXT_BYTES  # at least one rank's had been taken by then
    if len(ranks) * each <= room or os.environ.get(OVERRIDE):
        return
    cure = f"Start at most {int(room // each)} for each GPU" if each <= room else "Use a larger GPU"
    cure += ", or use run_chains, which keeps waiting chains on disk" if chains > 1 else ""
    message = (
        f"the run needs {'about' if survey else 'at least'} {in_units(each)} of GPU memory per rank. With {len(ranks)} "
        f"on one {ranks[0].name} that is {in_units(len(ranks) * each)}, but only {in_units(room)} is free. {cure}, or "
        'lower box.cells, or set sampler.backend = "cpu".'
    )
    if SURELY * len(ranks) * each > room:
        raise InputError(f"{message} To try all the same, set {OVERRIDE}=1.")
    if survey:
        logger.warning("%s", message)
