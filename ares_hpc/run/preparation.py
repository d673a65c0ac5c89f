"""From a config and what is on disk to a sampler and chains that are ready to go on. All of it is collective."""

import logging
import socket
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import h5py

from ares_hpc.atomic import sync, writing
from ares_hpc.config import Config
from ares_hpc.config.stored import REVISION
from ares_hpc.errors import InputError
from ares_hpc.hdf5 import new_file
from ares_hpc.mesh.team import Team
from ares_hpc.run import machine
from ares_hpc.run.building import Description, build_sampler, calibrate, survey_size
from ares_hpc.run.earlier import Earlier, earlier_run
from ares_hpc.run.field_samples import MOST_SAMPLES, FieldSchedule
from ares_hpc.run.gpus import take_gpus
from ares_hpc.run.groups import Groups
from ares_hpc.run.plan import field_schedule, wanted_chains
from ares_hpc.run.recovery import has_survey, recover_chains
from ares_hpc.run.resources import SurveySize, require_resources, warn_of_threads
from ares_hpc.run.resume import Found, amended
from ares_hpc.sampling.sampler import Sampler
from ares_hpc.store.columns import STATS, TIMING, describe_columns
from ares_hpc.store.files import Meter, MeteredFile, checksum, set_aside
from ares_hpc.store.folder import Manifest, StateFolder
from ares_hpc.store.layout import ArchiveLayout
from ares_hpc.store.lock import require_claim
from ares_hpc.store.salvage import restore_survey
from ares_hpc.store.tuning import keep
from ares_hpc.survey.data import Survey
from ares_hpc.survey.projected import ProjectedSurvey

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Opening:
    """A run's files as they were found, and what its inputs are. `lock` is this launch's claim on them."""

    folder: StateFolder
    found: Found
    input_checksums: dict[str, str]
    problem: dict[str, Any]
    lock: Path = Path()

    def fence(self) -> None:
        require_claim(self.lock)


@dataclass(frozen=True)
class Ready:
    """`steps` is the saved step of every chain, also of those that are no longer wanted. Idle ranks have no sampler.

    `fence` raises if the files are no longer this launch's.
    """

    sampler: Sampler | None
    pooling_steps: tuple[int, ...]
    folder: StateFolder
    manifest: Manifest
    layout: ArchiveLayout
    steps: dict[int, int]
    fence: Callable[[], None]
    fields: FieldSchedule


class _StoppableSurvey(ProjectedSurvey):
    """A team reads its planes together, and all its ranks stop if the meter of one says so. `file` reads `stream`."""

    def __init__(self, file: h5py.File, stream: MeteredFile, team: Team, meter: Meter) -> None:
        super().__init__(file)
        self._stream, self._team, self._meter = stream, team, meter

    def read(self, planes: range) -> Survey:
        read, found = super().read, list[Survey]()
        with self._stream.metered(self._meter):
            self._team.on_all(lambda: found.append(read(planes)))
        return found[0]


def prepare(config: Config, opening: Opening, groups: Groups, meter: Meter) -> Ready:
    """Nothing of an earlier run is touched until the survey and the model are known to be good.

    `config.sampler.chains` is set. Raises `Interrupted` if asked to stop.
    """
    folder, old, world = opening.folder, opening.found.manifest, groups.world
    check_resources = _resource_check(config, groups, resuming=old is not None)
    check_resources(None)
    earlier = world.on_root(partial(earlier_run, config, folder, resuming=old is not None))
    kept = old is not None and has_survey(folder, old, world, meter)
    if not kept:
        _project(config, opening, world)
    path = folder.survey if kept else folder.new_survey
    size = world.on_root(partial(_size, path))
    check_resources(size)
    fields = world.on_root(partial(field_schedule, config, size, groups.busy))
    if fields.most < MOST_SAMPLES:
        logger.info("The disk has room for at most %d field samples", fields.most)
    sampler = None

    def measure() -> dict[str, Any]:
        with _opened(path, groups.team, meter) as survey:
            return {} if kept else calibrate(config, survey, groups.team)

    def build() -> Description:
        nonlocal sampler
        sampler, description = _build_sampler(config, path, groups.team, earlier, meter)
        return description

    if measured := groups.first(measure):
        world.on_root(partial(_add_to_new_survey, opening, measured))
    description = groups.first(build)
    world.on_root(opening.fence)
    chains, wanted = config.sampler.chains or 1, wanted_chains(config)
    columns = dict(describe_columns(description.parameters, description.stat_names))
    manifest = replace(old or Manifest(uuid.uuid4().hex, opening.problem, columns, chains, None), chains=chains)
    if not kept:
        manifest = world.on_root(partial(_accept_survey, opening, manifest, meter))
    if earlier is not None:
        world.on_root(partial(keep, folder.earlier, earlier))
    steps = recover_chains(folder, manifest, wanted, config.sampler.warmup, world, opening.fence, meter)
    manifest = world.on_root(lambda: _reopen(opening, amended(manifest, opening.problem, steps)))
    attributes: dict[str, Any] = {"input_checksums": opening.input_checksums, "problem": opening.problem}
    attributes |= {"field_schedule": asdict(fields), "amendments": manifest.amendments, "run": asdict(manifest)}
    layout = replace(
        description.layout(config, steps, attributes),
        stat_names=manifest.row.names(STATS),  # a resumed run keeps the columns that its logs have
        activities=manifest.row.names(TIMING),
        survey=(folder.survey, "/"),
    )
    return Ready(sampler, description.pooling_steps, folder, manifest, layout, steps, opening.fence, fields)


def _build_sampler(
    config: Config, path: Path, team: Team, earlier: Earlier | None, meter: Meter
) -> tuple[Sampler, Description]:
    with _opened(path, team, meter) as survey:
        return build_sampler(config, survey, team, earlier)


@contextmanager
def _opened(path: Path, team: Team, meter: Meter) -> Iterator[ProjectedSurvey]:
    with MeteredFile(path) as stream, h5py.File(stream, "r") as file:
        yield _StoppableSurvey(file, stream, team, meter)


def _add_to_new_survey(opening: Opening, attributes: dict[str, Any]) -> None:
    """Meanwhile the file is not noted as whole, so a launch that is killed here projects it again."""
    folder = opening.folder
    opening.fence()
    folder.expect_survey()
    with writing(folder.new_survey):
        with new_file(folder.new_survey, "r+") as file:
            file.attrs.update(attributes)
        sync(folder.new_survey)
    folder.note_new_survey(opening.problem)


def _size(path: Path) -> SurveySize:
    with h5py.File(path, "r", locking=False) as file:
        return survey_size(ProjectedSurvey(file))


def _resource_check(config: Config, groups: Groups, resuming: bool) -> Callable[[SurveySize | None], object]:
    """The first rank of each node checks that node. Each busy rank takes a GPU, if the run is to use them."""
    world, host = groups.world, socket.gethostname()
    ranks = world.gather((host, groups.is_busy, machine.affinity()))
    here = [(rank, busy, cores) for rank, (other, busy, cores) in enumerate(ranks) if other == host]
    busy, check_gpus = [cores for _, busy, cores in here if busy], take_gpus(config, world, groups.is_busy)

    def check(size: SurveySize | None) -> None:
        if here[0][0] == world.rank:
            require_resources(config, size, world.size, len(busy), len(here) - len(busy), resuming)
            if size:
                warn_of_threads(config.sampler.threads, busy)

    return lambda size: (check_gpus(size), world.on_all(partial(check, size)))


def _project(config: Config, opening: Opening, world: Team) -> None:
    folder = opening.folder
    if world.on_root(partial(folder.has_new_survey, opening.problem)):
        return
    if opening.found.manifest and config.revision < REVISION:
        world.on_root(partial(_restore_survey, folder))
        return
    from ares_hpc.survey.prepare import prepare_survey  # astropy and healpy, which a resumed run never needs

    if opening.found.manifest:
        logger.warning("%s is lost or damaged, so the survey is projected again", folder.survey)
    world.on_root(folder.expect_survey)
    prepare_survey(config, world, folder.new_survey, refuse=opening.found.manifest is None)
    world.on_root(partial(folder.note_new_survey, opening.problem))


def _restore_survey(folder: StateFolder) -> None:
    """This release would project an earlier one's survey otherwise, and so change the model in the middle of a run."""
    folder.expect_survey()
    if not restore_survey(folder.archive, folder.new_survey):
        raise InputError(
            f"{folder.survey} and its copy in the archive are lost or damaged, and an earlier release projected it. "
            "Restore either file, or pass --overwrite to start afresh."
        )
    logger.warning("%s is lost or damaged, and is restored from the archive", folder.survey)


def _accept_survey(opening: Opening, manifest: Manifest, meter: Meter) -> Manifest:
    """Put a newly projected survey in place, and with it a new run."""
    folder = opening.folder
    manifest = replace(manifest, survey_crc=checksum(folder.new_survey, meter=meter))
    opening.fence()
    if opening.found.manifest is None:
        folder.wipe()
    folder.new_survey.replace(folder.survey)
    folder.write_manifest(manifest)
    return manifest


def _reopen(opening: Opening, manifest: Manifest) -> Manifest:
    """Record that the archive is about to change."""
    folder = opening.folder
    opening.fence()
    folder.drop_new_survey()
    if opening.found.archive_damaged:
        kept = set_aside(folder.archive)
        logger.warning("%s is damaged or was altered. It is rebuilt, and kept as %s", folder.archive, kept.name)
    manifest = replace(manifest, archive_crc=None, seal=None)
    if manifest != folder.read_manifest():
        folder.write_manifest(manifest)
    return manifest
