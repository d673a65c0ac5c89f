"""From a config to the projected survey: the counts, response and noise of each tracer on its observed voxels."""

import logging
import shutil
from pathlib import Path
from typing import Any

import h5py

from ares_hpc.atomic import replacing, sync, writing
from ares_hpc.config import Config
from ares_hpc.hdf5 import new_file
from ares_hpc.mesh.team import Team
from ares_hpc.survey.counts import Counts
from ares_hpc.survey.estimate import SurveyReport, estimate
from ares_hpc.survey.geometry import Geometry
from ares_hpc.survey.gridding.inputs import Inputs
from ares_hpc.survey.projected import ProjectedSurvey
from ares_hpc.survey.projection import project_inputs
from ares_hpc.survey.workers import Workers
from ares_hpc.survey.write import contents_of, write_projected

logger = logging.getLogger(__name__)


def project_geometry(config: Config) -> tuple[Geometry, tuple[Counts, ...]]:
    """The geometry, in memory, and the counts of the config's own galaxies on it.

    `count_galaxies` puts other catalogues on it, and `assemble_survey` makes a `Survey` of any such counts.
    """
    geometry, counts, logs = project_inputs(Inputs(config), Workers())
    _tell({"lines": [], "warnings": [text for log in logs for text in log.warnings]})
    return geometry, counts


def project_survey(config: Config, refuse: bool = True) -> ProjectedSurvey:
    """The projected survey that `prepare_survey` would write, made by this process alone and held in memory."""
    inputs, workers, file = Inputs(config, refuse=refuse), Workers(), h5py.File.in_memory()
    _tell(write_projected(inputs, contents_of(project_inputs(inputs, workers), workers), file, workers.poll))
    return ProjectedSurvey(file)


def prepare_survey(config: Config, team: Team, path: Path, refuse: bool = True) -> None:
    """Write the projected survey to `path`, whole or not at all. Collective, also in its errors and `Interrupted`.

    The ranks share the work through the folder `path` + ".scratch", which a stop removes too. The file's bytes do not
    depend on the team. Without `refuse`, galaxies that contradict their response draw only a warning.
    """
    path, folder = Path(path), Path(f"{path}.scratch")
    workers = Workers(team, folder)
    inputs = Inputs(config, workers.poll, refuse)

    def make_folder() -> None:
        shutil.rmtree(folder, ignore_errors=True)
        with writing(folder):
            folder.mkdir(0o700, parents=True)

    def write() -> dict[str, Any]:
        with replacing(path) as temporary, new_file(temporary) as file:

            def poll() -> None:
                sync(temporary)  # so that the disk never has more than a block to catch up on
                workers.poll()

            return write_projected(inputs, contents, file, poll)

    try:
        workers.once(make_folder)
        contents = contents_of(project_inputs(inputs, workers), workers)
        summary = workers.once(write)
    finally:
        if team.rank == 0:
            shutil.rmtree(folder, ignore_errors=True)
    if team.rank == 0:
        _tell(summary)


def inspect_survey(config: Config, refuse: bool = True) -> SurveyReport:
    """Read and validate every input, and estimate the size of the survey. Writes nothing."""
    return estimate(Inputs(config, refuse=refuse))


def _tell(summary: dict[str, Any]) -> None:
    for line in summary["lines"]:
        logger.info(line)
    for line in summary["warnings"]:
        logger.warning(line)
