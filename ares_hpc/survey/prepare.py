"""From a config to the projected survey: the counts, response and noise of each tracer on its observed voxels."""

import hashlib
import json
import logging
import shutil
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import h5py

from ares_hpc.atomic import put_in_place, writing
from ares_hpc.config import Config
from ares_hpc.errors import InputError
from ares_hpc.mesh.team import Team
from ares_hpc.survey.projected import ProjectedSurvey
from ares_hpc.survey.work.crew import Crew, MemoryCrew
from ares_hpc.survey.work.parts import DamagedPart
from ares_hpc.text import files_in
from ares_hpc.version import __version__

if TYPE_CHECKING:
    from ares_hpc.survey.estimate import SurveyReport

log = logging.getLogger(__name__)

PARTS_FORMAT = 4
"""To be raised with any change to what a part holds, or to how tasks are cut."""


def prepare_survey(
    config: Config, team: Team, path: Path, checksums: Mapping[str, str] | None = None, refuse: bool = True
) -> None:
    """Write the projected survey to `path`, whole or not at all. Collective, also in its errors and `Interrupted`.

    The ranks share the work, and keep what is done in the folder `path` + ".parts" until the file is there. A later
    call takes that up if the settings and the inputs are the same: by their `checksums`, or else by size and time.
    The file's bytes depend on neither the team nor the stops. Without `refuse`, galaxies that contradict their
    response draw only a warning.
    """
    path = Path(path)
    folder = path.with_name(f"{path.name}.parts")
    key = team.on_root(lambda: _key(config, checksums, refuse))

    def discard() -> None:
        team.on_root(lambda: shutil.rmtree(folder, ignore_errors=True))

    try:
        try:
            summary = _project(config, Crew(team, folder / key), path, refuse)
        except DamagedPart as error:
            if team.rank == 0:
                log.warning("%s, so the projection starts again", error)
            discard()
            summary = _project(config, Crew(team, folder / key), path, refuse)
    except InputError:
        discard()
        raise
    discard()
    if team.rank == 0:
        _tell(summary)


def project_survey(config: Config, refuse: bool = True) -> ProjectedSurvey:
    """The projected survey that `prepare_survey` would write, made by this process alone and held in memory."""
    from ares_hpc.survey.stages.write import fill_projected

    file = h5py.File.in_memory()
    _tell(fill_projected(_finished(config, MemoryCrew(Team(), Path()), refuse), file))
    return ProjectedSurvey(file)


def _tell(summary: dict[str, Any]) -> None:
    for line in summary["lines"]:
        log.info(line)
    for line in summary["warnings"]:
        log.warning(line)


def inspect_survey(config: Config, refuse: bool = True) -> "SurveyReport":
    """Read and validate every input, and estimate the size of the survey. Writes nothing."""
    from ares_hpc.survey.estimate import estimate
    from ares_hpc.survey.gridding.inputs import Inputs

    return estimate(Inputs(config, refuse=refuse))


def _finished(config: Config, crew: Crew, refuse: bool) -> Any:
    from ares_hpc.survey.gridding.inputs import Inputs
    from ares_hpc.survey.stages.catalogues import Catalogues
    from ares_hpc.survey.stages.fiducial import Fiducial
    from ares_hpc.survey.stages.finish import Finished
    from ares_hpc.survey.stages.grid import grid_tracers

    inputs = Inputs(config, crew.poll, refuse)
    crew.open()
    gridded = grid_tracers(Catalogues(inputs, crew))
    return Finished(gridded, Fiducial(gridded, config.foregrounds))


def _project(config: Config, crew: Crew, path: Path, refuse: bool) -> dict[str, Any]:
    from ares_hpc.survey.stages.write import write_projected

    finished = _finished(config, crew, refuse)
    draft = crew.folder / "draft.h5"
    summary = crew.on_root(lambda: write_projected(finished, draft))
    crew.team.on_root(lambda: _deliver(draft, path))
    crew.clear()
    crew.team.meet()
    return summary


def _deliver(draft: Path, path: Path) -> None:
    with writing(path):
        put_in_place(draft, path)


def _key(config: Config, checksums: Mapping[str, str] | None, refuse: bool) -> str:
    """A digest of all that the projection could depend on. The sampler and the output may change."""
    settings = {name: section for name, section in config.as_dict().items() if name not in ("sampler", "output")}
    stamps = {} if checksums else {key: _stamp(path) for key, path in config.input_files().items()}
    text = json.dumps([__version__, PARTS_FORMAT, refuse, settings, dict(checksums or {}), stamps], sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:32]


def _stamp(path: Path) -> list[int]:
    """A file that cannot be read is left for its reader to report."""
    with suppress(OSError):
        return [
            n for each in map(Path.stat, files_in(path)) for n in (each.st_size, each.st_mtime_ns, each.st_ctime_ns)
        ]
    return []
