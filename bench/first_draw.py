"""The CPU time from a config's files to its first draw, through warm-up, with an empty cache of kernels and a full one.

`--against` names another copy of the source, which takes turns with this one.
"""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from bench.models import update_result
from bench.real_runs import ROOT


def seconds(source: Path, config: Path, cache: str) -> float:
    with tempfile.TemporaryDirectory() as folder:
        keys = "sampler.chains=1", "sampler.steps=1", f"output.archive={folder}/run.h5"
        command = [sys.executable, "-m", "ares_hpc", "run", str(config), *(f"--set={key}" for key in keys)]
        environment = os.environ | {"PYTHONPATH": str(source), "NUMBA_CACHE_DIR": cache}
        before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def empty_and_full(source: Path, config: Path) -> list[float]:
    with tempfile.TemporaryDirectory() as cache:
        return [seconds(source, config, cache) for _ in range(2)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("config", type=Path)
    parser.add_argument("--against", type=Path, metavar="FOLDER")
    parser.add_argument("--turns", type=int, default=3)
    options = parser.parse_args()
    sources = {"this": ROOT} | ({"other": options.against.resolve()} if options.against else {})
    turns = [
        [empty_and_full(each, options.config.resolve()) for each in sources.values()] for _ in range(options.turns)
    ]
    medians = zip(sources, np.median(turns, axis=0), strict=True)
    figures = {name: {"empty_cache": empty, "full_cache": full} for name, (empty, full) in medians}
    update_result("first_draw", options.config.stem, {"turns": options.turns, "cpu_seconds": figures})


if __name__ == "__main__":
    main()
