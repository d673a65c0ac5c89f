"""The cost of analysing a very large archive.

python -m tests.long.analysis [--cells 512] [--only speed|memory|fit]
"""

import argparse
import tempfile
import time
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
from support.archives import write_archive
from support.posteriors import autoregressive, noiseless_archive, problem
from support.record import write_result

from ares_hpc import open_archive
from ares_hpc.analysis.summary import summarise
from ares_hpc.mesh.team import Team
from ares_hpc.survey.prepare import prepare_survey

CHAINS, DRAWS = 24, 40_000


def speed(folder: Path, cells: int) -> dict:
    """CPU seconds for each stage, on the 222 default bins of a 256³ box."""
    config, bins, _, group = problem(256, 1500.0)
    power = np.empty((CHAINS, DRAWS, len(bins)))
    for chain, draws in enumerate(power):
        draws[:] = bins.reference * np.exp(0.1 * autoregressive((1, *draws.shape), 0.6, chain)[0])
    path = write_archive(folder / "speed.h5", config, group, {"power": power})
    del power, draws
    with open_archive(path) as results:
        stages = {
            "read": results.traces,
            "diagnostics": lambda: results.diagnostics,
            "rest of summary": lambda: summarise(results),
            "autocorrelation": lambda: results.autocorrelation,
            "covariance": lambda: results.spectrum.covariance,
            "wiggles": lambda: results.wiggles().interval(),
        }
        seconds = {}
        for name, stage in stages.items():
            began = time.process_time()
            stage()
            seconds[name] = time.process_time() - began
    return {"chains": CHAINS, "draws": DRAWS, "bins": len(bins), "cpu_seconds": seconds}


def memory(folder: Path, cells: int) -> dict:
    """The peak of allocated arrays, and the time, for the potential over two samples."""
    cube = np.random.default_rng(1).standard_normal((cells,) * 3, np.float32)
    settings = {"cells": cells, "bins": 4}
    path = noiseless_archive(folder / "fields.h5", (2,), settings=settings, samples={(0, 0): cube, (0, 1): cube})
    del cube
    with open_archive(path) as results:
        results.fields.apply(lambda field: field[0])
        tracemalloc.start()
        began = time.process_time()
        results.fields.potential()
        seconds, peak = time.process_time() - began, tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    return {"cells": cells, "bytes_per_voxel": peak / cells**3, "cpu_seconds_per_sample": seconds / 2}


def fit(folder: Path, cells: int) -> dict:
    """The time and the peak of allocated arrays of the checks of the fit, on a ready grid that fills an eighth."""
    random, inner = np.random.default_rng(1), slice(cells // 4, 3 * cells // 4)
    with h5py.File(folder / "grid.h5", "w") as file:
        counts, response = (file.create_dataset(name, (cells,) * 3, "f4") for name in ("counts", "response"))
        for plane in range(cells)[inner]:
            sheets = np.zeros((2, cells, cells), np.float32)
            sheets[0, inner, inner], sheets[1, inner, inner] = random.poisson(0.5, (cells // 2,) * 2), 1
            counts[plane], response[plane] = sheets
    config, bins, _, group = problem(cells, 1500.0, [{"grid": str(folder / "grid.h5")}], edges=[0.004, 0.05, 0.2, 2.0])
    prepare_survey(config, Team(), folder / "projected.h5")
    power = bins.reference * np.exp(0.1 * autoregressive((2, 50, len(bins)), 0, 1))
    path = write_archive(folder / "fit.h5", config, group, {"power": power}, survey=folder / "projected.h5")
    with open_archive(path) as results:
        tracemalloc.start()
        began = time.process_time()
        checks = [check.name for check in results.fit.checks]
        seconds, peak = time.process_time() - began, tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    return {"cells": cells, "checks": checks, "cpu_seconds": seconds, "megabytes": peak / 1e6}


def main() -> None:
    parts = {part.__name__: part for part in (speed, memory, fit)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=512, help="the grid on which memory and the fit are measured")
    parser.add_argument("--only", choices=parts)
    args = parser.parse_args()
    for name in [args.only] if args.only else parts:
        with tempfile.TemporaryDirectory() as folder:
            write_result(f"analysis_{name}", parts[name](Path(folder), args.cells))


if __name__ == "__main__":
    main()
