"""2M++ with the config that `ares-hpc init` writes: mixing, cost and growth rate, from two chains on one core.

    ARES_DATA=FOLDER python -m bench.twompp_default [--cells N] [--steps N]

`cpu_seconds` includes reading, projecting and warm-up, and compiling the kernels if they are not yet cached. The cost
of an effective sample counts the kept draws only. It is that of the slowest reported parameter, by the lower of its
bulk and tail effective sample sizes.
"""

import argparse
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

import ares_hpc
from ares_hpc.cli.main import main as command
from ares_hpc.sampling.sampler import Sampler
from bench.common import data_file, write_result


def measure(config: Path, steps: int) -> dict[str, Any]:
    """Over the bins that the grid resolves, and all other parameters."""
    step, kept = Sampler.step, []

    def timed_step(sampler: Sampler, state: Any) -> Any:
        began, outcome = time.process_time(), step(sampler, state)
        kept.extend([time.process_time() - began] * (state.step >= sampler.settings.warmup))
        return outcome

    Sampler.step, began = timed_step, time.process_time()
    settings = ares_hpc.load_config(config, ["sampler.chains=2", f"sampler.steps={steps}"])
    ares_hpc.run_chains(settings)
    seconds, results = time.process_time() - began, ares_hpc.open_archive(settings.output.archive)
    bins, entries = len(results.trimmed.k), {}
    for name, found in results.diagnostics.items():
        parameter = results.archive.parameters[name]
        for number, *own in zip(parameter.sampled, found.ess, len(kept) / found.ess_bulk, found.rhat, strict=True):
            if parameter.axis != "bin" or number < bins:
                entries[f"{name}[{parameter.entries[number]}]"] = own
    ess, tau, rhat = np.transpose(list(entries.values()))
    return {
        "cells": results.config.box.cells,
        "resolved_bins": bins,
        "draws": results.draws_done,
        "worst_rhat": rhat.max(),
        "cpu_seconds": seconds,
        "cpu_seconds_per_draw": np.mean(kept),
        "ffts_per_step": results.cost("ffts")[0],
        "solves_per_step": results.cost("solves")[0],
        "median_tau": np.median(tau),
        "worst_tau": tau.max(),
        "slowest": list(entries)[ess.argmin()],
        "lowest_ess": ess.min(),
        "cpu_seconds_per_effective_sample": sum(kept) / ess.min(),
        **{name: {"mean": draws.mean, "sd": draws.std} for name, draws in results.growth.items()},
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--cells", default="64", help="passed to init (default: %(default)s)")
    parser.add_argument("--steps", type=int, default=400, help="the draws of each chain (default: %(default)s)")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        config = Path(folder, "2mpp.toml")
        command(["init", "--cells", options.cells, str(data_file("2MPP.txt")), "-o", str(config)])
        write_result("twompp_default", measure(config, options.steps))


if __name__ == "__main__":
    main()
