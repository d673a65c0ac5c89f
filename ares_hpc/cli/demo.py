"""Make the paper's mock survey, sample it and report, in the current folder.

It writes demo.toml and demo-mock/ (the inputs), demo.h5 and demo.h5.state/ (the run), demo-spectrum.png and
demo.html. It samples until the run can be trusted, or for the steps that `--set` gives, and may run under mpiexec.
Run again, it resumes, or only reports if the run is finished.
"""

import argparse
import time
from pathlib import Path
from typing import TYPE_CHECKING

from ares_hpc.cli.options import add_overrides, count
from ares_hpc.cli.run import STOPPED_EARLY
from ares_hpc.errors import InputError

if TYPE_CHECKING:
    from ares_hpc.mesh.team import Team

CONFIG, MOCK, PLOT, PAGE = map(Path, ("demo.toml", "demo-mock", "demo-spectrum.png", "demo.html"))
TITLE = "# The mock survey of Jasche et al. (2010), as `ares-hpc demo` samples it.\n"
CELLS = 64


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--cells", type=count, help=f"voxels along each side of a new mock (default: {CELLS})")
    add_overrides(parser)


def execute(args: argparse.Namespace) -> int:
    began = time.monotonic()
    from ares_hpc.config import load_config
    from ares_hpc.mesh.team import Team
    from ares_hpc.run.launch import launch
    from ares_hpc.run.world import world

    with world() as comm:
        team = Team(comm)
        team.on_root(lambda: _provide_inputs(args.cells))
        config = team.on_root(lambda: load_config(CONFIG, args.set))
        outcome = launch(config, team, overwrite=False, began=began)
        if not outcome.finished:
            return STOPPED_EARLY
        _show(team, outcome.archive)
    return 0


def _provide_inputs(cells: int | None) -> None:
    """The config is written last, so a demo that is cut short before then starts afresh."""
    import tomllib

    import tomli_w

    from ares_hpc.atomic import replacing
    from ares_hpc.config import load_config
    from ares_hpc.mock import write_gaussian_mock

    if CONFIG.exists():
        if not CONFIG.read_bytes().startswith(TITLE.encode()):
            raise InputError(f"{CONFIG} is not the demo's, and is left alone. Run the demo in another folder.")
        if cells and load_config(CONFIG).box.cells != (cells,) * 3:
            raise InputError(f"this folder holds a demo of another size. Run --cells {cells} in another folder.")
        return
    if taken := [str(path) for path in (PLOT, PAGE) if path.exists()]:
        raise InputError(f"the demo would replace {' and '.join(taken)}. Run it in another folder.")
    print(f"Making the mock survey of Jasche et al. (2010) in {MOCK}/", flush=True)
    mock_config = write_gaussian_mock(MOCK, cells or CELLS, overwrite=True)
    table = tomllib.loads(mock_config.read_text())
    table["catalog"][0]["grid"] = str(MOCK / table["catalog"][0]["grid"])
    table["output"]["archive"] = CONFIG.with_suffix(".h5").name
    with replacing(CONFIG.absolute()) as temporary:
        temporary.write_text(TITLE + tomli_w.dumps(table))
    mock_config.unlink()


def _show(team: "Team", archive: Path) -> None:
    from ares_hpc.analysis.report.output import report_together
    from ares_hpc.analysis.results import open_archive
    from ares_hpc.analysis.summary import summarise

    with open_archive(archive) as results:
        if team.rank == 0:
            print(f"\n{summarise(results)}\n", flush=True)
        report_together(team, results, PAGE, PLOT)
    if team.rank == 0:
        print(f"The spectrum beside the truth: {PLOT.absolute()}\nThe full report: {PAGE.absolute()}", flush=True)
