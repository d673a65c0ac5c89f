"""What 20 and 200 marginalised maps cost in set-up, in a step and in memory, against a run without any.

The survey is a mock of quasars, with the config of `init --f-nl`. Its `plain` variant has the cheapest operator: real
space, with no f_NL and no radial modes. Each run has a process of its own, and reads the maps from one FITS table.
"""

import argparse
import multiprocessing
import resource
import tempfile
import time
from pathlib import Path

import numpy as np
from arviz_stats.base import array_stats

from ares_hpc.config.sampling import SamplerSettings
from ares_hpc.sampling.sampler import Sampler
from bench.common import write_result
from bench.primordial import files, fit, quasars

COUNTS, WARMUP, STEPS, STEPS_FOR_TAU = (0, 20, 200), 45, 30, 400


def measure(folder: Path, count: int, plain: bool, cells: int) -> dict[str, float]:
    table = files.table_of(files.drafted(folder, "--cells", cells))
    (catalog,), mixing = table["catalog"], count == COUNTS[-1] and not plain
    catalog |= {"systematics": {"file": folder / f"{count}.fits"}} if count else {}
    if plain:
        del table["primordial"], table["redshift_space"], catalog["bias_law"], catalog["png_response"]
        catalog["radial_modes"] = "keep"
    began = time.process_time()
    model = fit.build(table)
    found, steps = {"set_up_seconds": time.process_time() - began}, []
    sampler = Sampler(model, SamplerSettings(warmup=WARMUP, tuning="own"))
    state = sampler.start(0)
    for _ in range(WARMUP + (STEPS_FOR_TAU if mixing else STEPS)):
        began = time.process_time()
        state, draw = sampler.step(state)
        steps.append((time.process_time() - began, draw.stats["ffts"], *draw.values.get("f_nl", ())))
    step, ffts, *f_nl = np.transpose(steps[WARMUP:])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    found |= {"step_seconds": step.mean(), "ffts_per_step": ffts.mean(), "peak_megabytes": peak}
    return found | ({"tau_of_f_nl": len(step) / float(array_stats.ess(np.array(f_nl)))} if mixing else {})


def write_inputs(folder: Path) -> None:
    files.write_quasars(folder, quasars.galaxies(1, 0.0), 1)
    for count in COUNTS[1:]:
        files.write_maps(folder, count).rename(folder / f"{count}.fits")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=72)
    cells, found = parser.parse_args().cells, {}
    with (
        tempfile.TemporaryDirectory() as name,
        multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool,
    ):
        pool.apply(write_inputs, [Path(name)])
        for label, count in [*(("f_nl", count) for count in COUNTS), ("plain", 0), ("plain", COUNTS[-1])]:
            found[f"{label}-{count}"] = figures = pool.apply(measure, [Path(name), count, label == "plain", cells])
            print(label, count, figures, flush=True)
    write_result("systematics_cost", {"cells": cells, **found})


if __name__ == "__main__":
    main()
