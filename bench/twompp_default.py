"""2M++ with the config that `ares-hpc init` writes: mixing, cost and growth rate, from two chains on one core.

    ARES_DATA=FOLDER python -m bench.twompp_default [--cells N] [--steps N]

The CPU time includes reading, projecting and warm-up, and compiling the kernels if they are not yet cached.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import ares_hpc
from bench.common import data_file, write_result


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--cells", default="48", help="passed to init (default: %(default)s)")
    parser.add_argument("--steps", type=int, default=150, help="the draws of each chain (default: %(default)s)")
    options = parser.parse_args()
    init = [sys.executable, "-m", "ares_hpc", "init", "--cells", options.cells]
    with tempfile.TemporaryDirectory() as folder:
        config = Path(folder, "2mpp.toml")
        subprocess.run([*init, data_file("2MPP.txt"), "-o", config], check=True)
        began = time.process_time()
        results = ares_hpc.sample(ares_hpc.load_config(config, ["sampler.chains=2", f"sampler.steps={options.steps}"]))
        seconds = time.process_time() - began
    reported = results.trimmed
    tau = np.concatenate([found.tau for found in reported.diagnostics.values()])
    figures = {
        "cells": results.config.box.cells,
        "resolved_bins": len(reported.k),
        "draws": results.draws_done,
        "worst_rhat": max(found.rhat.max() for found in reported.diagnostics.values()),
        "cpu_seconds": seconds,
        "ffts_per_step": results.cost("ffts")[0],
        "median_tau": np.median(tau),
        "worst_tau": tau.max(),
        **{name: {"mean": draws.mean, "sd": draws.std} for name, draws in results.growth.items()},
    }
    write_result("twompp_default", figures)


if __name__ == "__main__":
    main()
