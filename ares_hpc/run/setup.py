"""From a config and what is on disk to a sampler and chains that are ready to go on. All of it is collective."""

import logging
import socket
import uuid
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import h5py
import numpy as np

from ares_hpc import signals
from ares_hpc.config import Config
from ares_hpc.mesh.team import Team
from ares_hpc.run.resources import Problem, require_fit
from ares_hpc.run.resume import Found
from ares_hpc.sampling.model import Model
from ares_hpc.sampling.sampler import Sampler
from ares_hpc.store.columns import STATS, TIMING, describe_columns
from ares_hpc.store.files import checksum, set_aside
from ares_hpc.store.folder import Manifest, StateFolder
from ares_hpc.store.layout import ChainId, Layout
from ares_hpc.store.salvage import archived_rows, restore_samples
from ares_hpc.survey.projected import ProjectedSurvey

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Ready:
    """`steps` is the saved step of every chain, also of those that the config no longer asks for."""

    sampler: Sampler
    manifest: Manifest
    layout: Layout
    steps: dict[int, int]


def set_up(
    config: Config, folder: StateFolder, found: Found, inputs: dict[str, Any], world: Team, group: Team
) -> Ready:
    """Nothing of an earlier run is touched until the survey and the model are known to be good.

    `config.sampler.chains` is set. `inputs` are the archive's attributes `problem` and `input_checksums`.
    Raises `Interrupted` if a signal cuts the projection short.
    """
    old = found.manifest
    _require_fit(config, world, None, resuming=old is not None)
    projected = world.on_root(lambda: old is not None and checksum(folder.survey) == old.survey_crc)
    if not projected:
        _project(config, folder, world, again=old is not None)
    with h5py.File(folder.survey if projected else folder.new_survey, "r", locking=False) as file:
        survey = ProjectedSurvey(file)
        voxels = [tracer["voxels"] for tracer in survey.summary["tracers"]]
        _require_fit(config, world, Problem(observed=max(voxels), tracer_voxels=sum(voxels)), resuming=old is not None)
        sampler = Sampler(Model.of_survey(config, survey, group, config.sampler.threads), config.sampler)
        spectrum = _describe_bins(sampler.model, survey)
    for warning in sampler.model.warnings():
        logger.warning("%s", warning)

    chains = config.sampler.chains or 1
    columns = dict(describe_columns(sampler.parameters, sampler.stat_names))
    manifest = old or Manifest(uuid.uuid4().hex, inputs["problem"], columns, chains, None)
    manifest = replace(manifest, chains=chains)
    manifest = world.on_root(partial(_commit, folder, manifest, fresh=old is None, projected=projected))
    steps = _recover(config, folder, manifest, world)
    manifest = world.on_root(partial(_reopen, folder, manifest, found.archive_damaged))
    names = tuple(catalog.name for catalog in config.catalogs)  # a resume may rename them
    layout = Layout(
        config,
        [ChainId(config.sampler.seed, number) for number in steps],
        config.sampler.warmup,
        config.sampler.steps,
        [replace(each, entries=names) if each.axis == "tracer" else each for each in sampler.parameters],
        spectrum,
        manifest.row.names(STATS),
        manifest.row.names(TIMING),
        attributes=inputs | {"run": asdict(manifest)},
        survey=(folder.survey, "/"),
    )
    return Ready(sampler, manifest, layout, steps)


def wanted_chains(config: Config) -> range:
    return range(config.sampler.first_chain, config.sampler.first_chain + (config.sampler.chains or 1))


def _require_fit(config: Config, world: Team, problem: Problem | None, resuming: bool) -> None:
    """The first rank of each node checks that node."""
    hosts = world.gather(host := socket.gethostname())

    def check() -> None:
        if hosts.index(host) == world.rank:
            require_fit(config, problem, ranks=world.size, ranks_on_node=hosts.count(host), resuming=resuming)

    world.on_all(check)


def _project(config: Config, folder: StateFolder, world: Team, again: bool) -> None:
    from ares_hpc.survey.prepare import prepare_survey  # astropy and healpy, which a resumed run never needs

    if again:
        logger.warning("%s is lost or damaged, so the survey is projected again", folder.survey)
    world.on_root(folder.expect_survey)
    prepare_survey(config, Team(world.comm, should_stop=lambda: bool(signals.received())), folder.new_survey)


def _describe_bins(model: Model, survey: ProjectedSurvey) -> dict[str, np.ndarray]:
    described = model.describe() | {"no_wiggle": model.bins.average(survey.no_wiggle)}
    if survey.truth is not None:
        described["truth"] = model.bins.average(survey.truth)
    if (realised := survey.truth_realised(described["k_low"], described["k_high"])) is not None:
        described["truth_realised"] = realised
    return described


def _commit(folder: StateFolder, manifest: Manifest, fresh: bool, projected: bool) -> Manifest:
    """Put a newly projected survey in place, and with it a new run."""
    if projected:
        return manifest
    if fresh:
        folder.wipe()
    folder.new_survey.replace(folder.survey)
    folder.tidy()
    manifest = replace(manifest, survey_crc=checksum(folder.survey))
    folder.write_manifest(manifest)
    return manifest


def _recover(config: Config, folder: StateFolder, manifest: Manifest, world: Team) -> dict[int, int]:
    """Share out the checking of the chains' files among all ranks."""
    numbers = world.on_root(lambda: sorted({*folder.chain_numbers(), *wanted_chains(config)}))
    warmup, row = config.sampler.warmup, manifest.row

    def recover(number: int) -> tuple[int, list[str]]:
        files = folder.chain(number, row)
        step, warnings = files.recover(warmup, partial(archived_rows, folder.archive, row, number, warmup))
        return step, [*warnings, *restore_samples(folder.archive, files, number, step - warmup)]

    parts = world.on_all(lambda: {number: recover(number) for number in numbers[world.rank :: world.size]})
    results = {number: result for part in parts for number, result in part.items()}
    for number in numbers:
        for warning in results[number][1]:
            logger.warning("%s", warning)
    return {number: results[number][0] for number in numbers if results[number][0] or number in wanted_chains(config)}


def _reopen(folder: StateFolder, manifest: Manifest, archive_damaged: bool) -> Manifest:
    """Record that the archive is about to change."""
    if archive_damaged:
        kept = set_aside(folder.archive)
        logger.warning("%s is damaged or was altered. It is rebuilt, and kept as %s", folder.archive, kept.name)
    manifest = replace(manifest, archive_crc=None)
    if manifest != folder.read_manifest():
        folder.write_manifest(manifest)
    return manifest
