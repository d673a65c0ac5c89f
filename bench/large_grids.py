"""The paper's mock on large grids.

mixing   one chain at 256³, until every bin has 100 effective samples in its bulk and its tails
slabs    512³ on two slabs: set-up, a shared warm-up and 20 draws

A stopped `mixing` run resumes in the same `--folder`.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from arviz_stats.base import array_stats

import ares_hpc
from ares_hpc.mock import write_paper_mock
from ares_hpc.store.archive import Archive
from bench.models import update_result
from bench.real_runs import ROOT

RANKS, RANK_ALLOWANCE = 2, 200e6
PROGRAM = """
import resource, sys
import ares_hpc
from mpi4py.MPI import COMM_WORLD as world
ares_hpc.run_chains(ares_hpc.load_config(sys.argv[1], sys.argv[2:]))
if peaks := world.gather(1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss):
    print(peaks)
"""


def mock(folder: Path, cells: int) -> Path:
    return config if (config := folder / "mock.toml").exists() else write_paper_mock(folder, cells)


def step_figures(archive: Path) -> dict[str, Any]:
    with h5py.File(archive) as file:
        stats = file["sample_stats"]
        names = {"seconds", "ffts", "solves", "iterations", "acceptance_rate", "diverging"}.intersection(stats)
        return {name: np.mean(stats[name]) for name in sorted(names)}


def autocorrelation(theta: np.ndarray) -> dict[str, Any]:
    """The number of draws (chain, draw, bin) over the effective sample sizes of their bulk, widths and tails."""
    axes, width = {"chain_axis": 0, "draw_axis": 1}, np.abs(theta - np.median(theta, axis=(0, 1)))
    sizes = [array_stats.ess(values, method="bulk", **axes) for values in (theta, width)]
    sizes.append(array_stats.ess(theta, method="tail", prob=(0.05, 0.95), **axes))
    taus = theta[..., 0].size / np.array(sizes)
    return {
        f"tau_{name}": {"median": np.median(tau), "worst": tau.max(), "worst_bin": tau.argmax()}
        for name, tau in zip(("bulk", "width", "tail"), taus, strict=True)
    }


def mixing(folder: Path, cells: int = 256) -> dict[str, Any]:
    keys = [
        "sampler.tuning=own",
        "output.field_every=0",
        "sampler.chains=1",
        "sampler.warmup=36",
        "sampler.steps=1000",
        "sampler.target_ess=100",
    ]
    archive = ares_hpc.run_chains(ares_hpc.load_config(mock(folder, cells), keys)).archive
    with Archive(archive) as results:
        theta = np.log(results.draws("power"))
    found = autocorrelation(theta)
    sizes = {f"least_{name}_ess": theta.shape[1] / found[f"tau_{name}"]["worst"] for name in ("bulk", "tail", "width")}
    return {"draws": theta.shape[1], "bins": theta.shape[2], "step": step_figures(archive)} | found | sizes


def on_slabs(config: Path, archive: Path, *keys: str) -> tuple[float, list[int]]:
    """The wall time of a whole job, and each rank's peak in bytes."""
    if archive.exists():
        raise SystemExit(f"{archive} is left from an earlier run: remove it and its state folder")
    command = ["mpiexec", "-n", str(RANKS), sys.executable, "-c", PROGRAM, str(config), f"output.archive={archive}"]
    command += [f"sampler.ranks_per_chain={RANKS}", "sampler.chains=1", "output.field_every=0", *keys]
    environment, began = os.environ | {"PYTHONPATH": str(ROOT), "OPENBLAS_NUM_THREADS": "1"}, time.perf_counter()
    job = subprocess.run(command, cwd=ROOT, env=environment, stdout=subprocess.PIPE, check=True, text=True)
    return time.perf_counter() - began, json.loads(job.stdout.splitlines()[-1])


def slabs(folder: Path, cells: int = 512, draws: int = 20) -> dict[str, Any]:
    config, archive = mock(folder, cells), folder / "slabs.h5"
    seconds, peaks = on_slabs(config, archive, "sampler.tuning=shared", "sampler.warmup=21", f"sampler.steps={draws}")
    step = step_figures(archive)
    with Archive(archive) as results:
        ratio = np.median(results.draws("power")[0] / results.spectrum["truth"])
    return {
        "step": step,
        "seconds_besides_draws": seconds - draws * step["seconds"],
        "median_power_over_truth": ratio,
        "peak_bytes_by_rank": peaks,
        "bytes_per_voxel": (sum(peaks) - RANKS * RANK_ALLOWANCE) / cells**3,
    }


def main() -> None:
    parts = {"mixing": mixing, "slabs": slabs}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--folder", type=Path, help="keeps the mock and the run: 30 GB at 512³")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        update_result("large_grids", options.part, parts[options.part](Path(options.folder or scratch).resolve()))


if __name__ == "__main__":
    main()
