"""The CPU time from a config's files through warm-up to its first draw, with an empty and a full cache of kernels."""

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


def seconds(config: Path, cache: str) -> float:
    with tempfile.TemporaryDirectory() as folder:
        keys = "sampler.chains=1", "sampler.steps=1", f"output.archive={folder}/run.h5"
        command = [sys.executable, "-m", "ares_hpc", "run", str(config), *(f"--set={key}" for key in keys)]
        environment = os.environ | {"PYTHONPATH": str(ROOT), "NUMBA_CACHE_DIR": cache}
        before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def empty_and_full(config: Path) -> list[float]:
    with tempfile.TemporaryDirectory() as cache:
        return [seconds(config, cache) for _ in range(2)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("config", type=Path)
    parser.add_argument("--turns", type=int, default=3)
    options = parser.parse_args()
    empty, full = np.median([empty_and_full(options.config.resolve()) for _ in range(options.turns)], axis=0)
    figures = {"empty_cache": empty, "full_cache": full}
    update_result("first_draw", options.config.stem, {"turns": options.turns, "cpu_seconds": figures})


if __name__ == "__main__":
    main()
