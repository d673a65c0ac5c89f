"""What 20 and 200 marginalised maps cost in set-up, in a step and in memory, against a run without any.

The survey is a mock of quasars with f_NL sampled. Its `plain` variant has the cheapest operator that there is: real
space, with no f_NL and no radial modes. Each run has a process of its own, and reads the maps from one FITS table.
"""

import argparse
import multiprocessing
import resource
import tempfile
import time
from pathlib import Path

import numpy as np
from astropy.table import Table

from ares_hpc.config.sampling import SamplerSettings
from ares_hpc.sampling.sampler import Sampler
from bench.common import write_result
from bench.primordial import contamination, fit, quasars

COUNTS, WARMUP, STEPS = (0, 20, 200), 21, 20


def measure(folder: Path, count: int, plain: bool, cells: int) -> dict[str, float]:
    keys = {"systematics": {"file": folder / f"{count}.fits"}} if count else {}
    table = quasars.config(dict(np.load(folder / "quasars.npz")), 1, **keys)
    table["box"] = table["box"] | {"cells": [cells, cells, cells * 7 // 12]}
    if plain:
        del table["primordial"], table["redshift_space"], table["catalog"][0]["bias_law"]
        table["catalog"][0] |= {"radial_modes": "keep", "png_response": None}
    began = time.process_time()
    model = fit.build(table)
    found, seconds = {"set_up_seconds": time.process_time() - began}, []
    sampler = Sampler(model, SamplerSettings(warmup=WARMUP, tuning="own"))
    state = sampler.start(0)
    for _ in range(WARMUP + STEPS):
        began = time.process_time()
        state, draw = sampler.step(state)
        seconds.append((time.process_time() - began, draw.stats["ffts"]))
    step, ffts = np.mean(seconds[WARMUP:], axis=0)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return found | {"step_seconds": step, "ffts_per_step": ffts, "peak_megabytes": peak}


def write_inputs(folder: Path) -> None:
    np.savez(folder / "quasars.npz", **quasars.galaxies(1, 0.0))
    for count in COUNTS[1:]:
        Table(contamination.maps(count), meta={"ORDERING": "RING", "COORDSYS": "C"}).write(folder / f"{count}.fits")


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
