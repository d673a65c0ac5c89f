"""What `check` says: the inputs as they were read, the needs of the run, and a layout for it."""

import logging
import math
import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from ares_hpc.analysis.naming import prior_words
from ares_hpc.config import Config
from ares_hpc.errors import InputError
from ares_hpc.memory import memory_limit
from ares_hpc.mesh.cuda.gpus import count_gpus, import_cupy, take_gpu
from ares_hpc.mesh.slabs import require_slabs
from ares_hpc.model.choice import choose_spectrum
from ares_hpc.model.spectrum import SpectrumModel
from ares_hpc.run import machine, resources
from ares_hpc.run.check.box_advice import advise_on_box
from ares_hpc.run.check.rough_box import RoughBox
from ares_hpc.run.check.theory import try_theory
from ares_hpc.run.earlier import earlier_run
from ares_hpc.run.gpus import gpu_memory, suggest_gpu_layout
from ares_hpc.run.plan import field_schedule, planned
from ares_hpc.run.resources import SurveySize, in_units
from ares_hpc.run.resume import as_begun, examine
from ares_hpc.store.folder import StateFolder
from ares_hpc.store.problem import describe_problem, input_checksums
from ares_hpc.survey.prepare import inspect_survey
from ares_hpc.text import files_in

logger = logging.getLogger(__name__)

USUAL_GPU_BYTES = 80e9


@dataclass(frozen=True)
class Hardware:
    """A job's cores, each node's cores, bytes and GPUs, and each GPU's bytes. What is None is as on this machine."""

    cores: int | None = None
    node_cores: int | None = None
    node_memory: float | None = None
    node_gpus: int | None = None
    gpu_memory: float | None = None


def preview(config: Config, hardware: Hardware) -> Iterator[str]:
    """The lines of the check, each as soon as it is known. Raises the InputError that `run` would. Writes nothing."""
    config = as_begun(config)
    box = RoughBox.of(config.box)
    require_slabs(box, config.sampler.ranks_per_chain)
    _require_writable(config)
    yield f"Box: {_times(box.cells)} voxels of {_times(box.spacing)} Mpc/h; Nyquist k = {box.k_nyquist:.3g} h/Mpc"
    cosmology = config.cosmology
    yield f"Cosmology: omega_m = {cosmology.omega_m:g}, h = {cosmology.h:g}, sigma8 = {cosmology.sigma8:g}"
    sizes = {path: _size(path, key) for key, path in config.input_files().items()}
    yield from (f"Input: {path} ({in_units(size)})" for path, size in sizes.items())
    archive, has_chains = _archive(config)

    survey = inspect_survey(config, refuse=not has_chains)
    yield "Survey:"
    yield from (f"  {line}" for line in survey.lines)
    yield f"  about {survey.observed:,} voxels are observed, {survey.observed / box.size:.1%} of the box"
    for warning in survey.warnings:
        logger.warning("%s", warning)
    if survey.extent is not None:
        yield from advise_on_box(box, *survey.extent)

    spectrum = choose_spectrum(config, box, survey.reference, survey.prior_shells)
    yield _spectrum(config, spectrum, box.is_exact)
    yield from try_theory(spectrum)
    yield archive
    yield from _needs(config, SurveySize(survey.observed, survey.tracer_voxels, len(spectrum.bins)), hardware)


def _size(path: Path, key: str) -> int:
    try:
        return sum(part.stat().st_size for part in files_in(path))
    except OSError as error:
        raise InputError(
            f"{key}: cannot read {path}: {error.strerror}. Relative paths start at the config's folder."
        ) from None


def _times(values: Iterable[float]) -> str:
    return " x ".join(f"{value:.4g}" for value in values)


def _require_writable(config: Config) -> None:
    folder = machine.nearest_folder(config.output.archive)
    if not folder.is_dir() or not os.access(folder, os.W_OK | os.X_OK):
        raise InputError(f"output.archive: {folder} is not a folder that you can write to. Choose another place.")


def _spectrum(config: Config, spectrum: SpectrumModel, exact: bool) -> str:
    bins, prior = spectrum.bins, spectrum.prior
    if not prior.bounded and not prior.sigma.all():
        logger.warning(
            "the prior has no bounds, so bins that the data hold poorly may drift for ever; `run` names them. "
            'Set spectrum.prior_range, or use prior = "inverse_gamma".'
        )
    return (
        f"Spectrum: {'' if exact else 'about '}{len(bins):,} bins from k = {bins.k[0]:.3g} to {bins.k[-1]:.3g} h/Mpc, "
        f"of {bins.n_modes.min():,} to {bins.n_modes.max():,} modes; {prior_words(config, bins.k_high)}"
    )


def _sampler(config: Config, size: SurveySize, groups: int) -> Iterator[str]:
    sampler, every = config.sampler, config.output.field_every
    yield (
        f"Sampler: {sampler.method}, in {sampler.precision} precision; {sampler.chains:,} chain(s), with "
        f"{'a shared' if sampler.shared else 'their own'} warm-up of {sampler.warmup:,} steps"
    )
    draws = f"{sampler.steps:,} draws a chain"
    yield f"  it ends once it has converged, or after {draws}" if sampler.until_trusted else f"  it makes {draws}"
    if every == "auto":
        most = field_schedule(config, size, groups).most
        yield f"  it keeps up to {most} samples of the field" if most else "  the disk has no room for field samples"
    else:
        yield f"  it keeps the field of one draw in {every:,}" if every else "  it keeps no samples of the field"


def _archive(config: Config) -> tuple[str, bool]:
    """What `run` would do with the archive, and whether it has begun. Only then are the inputs checksummed."""
    folder = StateFolder(config.output.archive.resolve())
    checksums = input_checksums(config) if folder.archive.exists() or folder.path.exists() else {}
    found = examine(folder, config, describe_problem(config, checksums), overwrite=False)
    if not found.finished:
        earlier_run(config, folder, resuming=found.manifest is not None)
    state = "is finished" if found.finished else "will be resumed" if found.manifest else "will be new"
    return f"Archive: {folder.archive} {state}", found.finished or found.manifest is not None


def _needs(config: Config, size: SurveySize, hardware: Hardware) -> Iterator[str]:
    """Too little memory here is no error, since the job may run on another node."""
    slabs = config.sampler.ranks_per_chain
    node_cores = hardware.node_cores or machine.cores()
    node_memory = hardware.node_memory or memory_limit().size
    cores = hardware.cores or node_cores
    place = f"cores = {cores}, on nodes with cores = {node_cores} and {in_units(node_memory)}"
    options, on_gpus = "--cores, --node-cores and --node-memory", config.sampler.backend == "cuda"
    if on_gpus:
        (gpus, gpu_bytes), nodes = _gpus(hardware), math.ceil(cores / node_cores)
        layout = suggest_gpu_layout(config, size, nodes, min(cores, node_cores), node_memory, gpus, gpu_bytes)
        place, options = f"{place}, and GPUs = {gpus} of {in_units(gpu_bytes)}", "--gpu-memory and --node-memory"
    else:
        layout = resources.suggest_layout(config, size, cores, node_cores, node_memory)
    groups = layout.groups if layout else 1
    config = planned(config, groups)
    yield from _sampler(config, size, groups)
    disk, archive = resources.disk(config, size, groups), config.output.archive
    each = resources.memory_per_rank(config, size, slabs)
    yield f"Memory: about {in_units(each)} per rank, with ranks_per_chain = {slabs}"
    if on_gpus:
        yield f"GPU memory: about {in_units(gpu_memory(config, size))} per rank"
    yield (
        f"Disk: up to {in_units(disk.total)} with chains = {config.sampler.chains} (checkpoints "
        f"{in_units(disk.checkpoints)}, field samples {in_units(disk.field_samples)}, draws {in_units(disk.draws)}); "
        f"{in_units(machine.free_disk(archive))} is free"
    )
    if shortage := resources.disk_shortage(config, size, groups):
        logger.warning("%s", shortage.message)
    if layout is None:
        logger.warning("not one chain fits with %s. Describe a larger job with %s.", place, options)
        return
    each = resources.memory_per_rank(config, size, layout.ranks_per_chain)
    yield f"Suggested layout for {place}:"
    yield (
        f"  {layout.groups} x {layout.ranks_per_chain} x {layout.threads} (chains x ranks x threads), with "
        f"{in_units(each)} per rank and at most {layout.ranks_per_node} on a node"
    )
    yield f"  {resources.launch_command(layout)}" + " --set sampler.backend=cuda" * on_gpus


def _gpus(hardware: Hardware) -> tuple[int, float]:
    """A node's GPUs and the bytes of each. A login node often has none, so that is no error either."""
    gpus, size = hardware.node_gpus, hardware.gpu_memory
    try:
        import_cupy()
        return gpus or count_gpus(), size or take_gpu().free
    except InputError as error:
        logger.warning("%s%s", error, "" if size else " Describe the job's GPUs with --node-gpus and --gpu-memory.")
        return gpus or 1, size or USUAL_GPU_BYTES
