"""Start a run, or resume it.

Without sampler.steps, it samples until the run can be trusted. Under `mpiexec -n N`, groups of
sampler.ranks_per_chain ranks each run a chain. SIGUSR1, SIGTERM, Ctrl-C and the wall time make it save and exit with
status 75; the same command then resumes. A finished run goes on only if it is asked for more steps or chains.
"""

import argparse
import time
from pathlib import Path

from ares_hpc.cli.options import add_overrides

STOPPED_EARLY = 75


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("config", type=Path, metavar="CONFIG", help="the TOML file")
    add_overrides(parser)
    parser.add_argument(
        "--overwrite", action="store_true", help="discard the archive and its checkpoints, and start afresh"
    )


def execute(args: argparse.Namespace) -> int:
    began = time.monotonic()
    from ares_hpc.config import load_config
    from ares_hpc.mesh.team import Team
    from ares_hpc.run.world import world

    with world() as comm:
        team = Team(comm)
        config = team.on_root(lambda: load_config(args.config, args.set))
        from ares_hpc.run.launch import launch  # slow to load, so a bad config is refused first

        return 0 if launch(config, team, args.overwrite, began).finished else STOPPED_EARLY
