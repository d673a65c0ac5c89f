"""Measure P0, P2 and P4 without a window or a prior, for other codes to fit.

Each --data file stands in turn for the config's galaxies. If its catalogues read different files, give --data once for
each of them, and --randoms likewise. A pattern in quotes is one data set's several files. Under `mpiexec -n N`, groups
of sampler.ranks_per_chain ranks share the work. SIGUSR1, SIGTERM, Ctrl-C and the wall time make it save and exit with
status 75; the same command then resumes. Several data sets also get a figure of their mean and scatter, as OUT.png.
"""

import argparse
import logging
import time
from pathlib import Path

from ares_hpc.atomic import require_new
from ares_hpc.cli.options import add_overrides, count
from ares_hpc.cli.run import STOPPED_EARLY
from ares_hpc.errors import InputError

logger = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("config", type=Path, metavar="CONFIG", help="the TOML file")
    files = {"type": Path, "nargs": "+", "action": "append", "metavar": "FILE"}
    for name, text in ("--data", "galaxies on the config's geometry"), ("--randoms", "of each data set, in its order"):
        parser.add_argument(name, help=text, **files)  # type: ignore[arg-type]
    parser.add_argument(
        "--probes", type=count, metavar="N", help="more lower the Monte Carlo noise (default: 48, or two a data set)"
    )
    add_overrides(parser)
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="OUT.h5", help="the file to write")
    parser.add_argument("--overwrite", action="store_true", help="discard the output, and start afresh")


def execute(args: argparse.Namespace) -> int:
    began = time.monotonic()
    from ares_hpc.config import load_config
    from ares_hpc.mesh.team import Interrupted, Team
    from ares_hpc.run.stopping import Stopper, seconds_left
    from ares_hpc.run.world import world

    with world() as comm:
        team = Team(comm)
        config = team.on_root(lambda: load_config(args.config, args.set))
        from ares_hpc.analysis.measured_outputs import describe, write_figure
        from ares_hpc.run.measure import data_sets, measure_batch

        if args.output.suffix == ".png":
            raise InputError(f"{args.output} is the name of the figure: end the output in .h5")
        data = _paired("--data", args.data, len({each.file for each in config.catalogs}))
        randoms = _paired("--randoms", args.randoms, len({each.randoms for each in config.catalogs}))
        sets = list(data_sets(config, data, randoms))
        inputs = [args.config, *config.input_files().values(), *(path for each in sets for path in each.sources)]
        require_new(args.output, (path for path in inputs if isinstance(path, Path)), overwrite=True)
        left = team.on_root(lambda: seconds_left(config.output.wall_time, time.monotonic() - began))
        team.should_stop = Stopper(time.monotonic() + left)
        try:
            measurement = measure_batch(config, sets, args.output, args.probes, args.overwrite, team)
        except Interrupted:
            logger.info("Stopped early. The same command resumes.")
            return STOPPED_EARLY
        if team.rank == 0:
            print(*describe(measurement), f"Wrote {args.output}", sep="\n")
            if len(sets) > 1:
                print(f"Wrote {write_figure(measurement, args.output.with_suffix('.png'))}")
    return 0


def _paired(option: str, lists: list[list[Path]] | None, files: int) -> list[tuple[Path, ...]] | None:
    """The files of each data set, for a config that reads so many `files`."""
    if lists is None:
        return None
    if files == 1:
        return [(path,) for paths in lists for path in paths]
    if len(set(map(len, lists))) > 1:
        counts = " and ".join(str(len(paths)) for paths in lists)
        raise InputError(f"the lists after {option} have {counts} files, but each needs one for every data set")
    return list(zip(*lists, strict=True))
