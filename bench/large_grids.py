"""The paper's mock on large grids.

mixing   one chain at 256³, until every bin has 100 effective samples in its bulk and its tails
slabs    512³ on two slabs: set-up, a shared warm-up and 20 draws, and then two Gibbs steps of an earlier commit

The earlier commit would spend most of the run on its tuning at 512³. So only its time for a transform is measured, and
multiplied by the transforms that its tuned steps take. A stopped `mixing` run resumes in the same `--folder`.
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

import ares_hpc
from ares_hpc.mock import write_paper_mock
from ares_hpc.store.archive import Archive
from bench.against_release import RELEASE, ROOT, autocorrelation, checked_out
from bench.models import update_result

RANKS, RANK_ALLOWANCE = 2, 200e6
# Of the earlier commit's steps at 512³, from `tests.long.large`.
EARLIER_FFTS = {"gibbs": 79, "collapsed": 267}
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


def step_figures(archive: Path, first: int = 0) -> dict[str, Any]:
    with h5py.File(archive) as file:
        stats = file["sample_stats"]
        names = {"seconds", "ffts", "solves", "iterations", "acceptance_rate", "diverging"}.intersection(stats)
        return {name: np.mean(stats[name][:, first:]) for name in sorted(names)}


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


def on_slabs(code: Path, config: Path, archive: Path, *keys: str) -> tuple[float, list[int]]:
    """The wall time of a whole job, and each rank's peak in bytes."""
    if archive.exists():
        raise SystemExit(f"{archive} is left from an earlier run: remove it and its state folder")
    command = ["mpiexec", "-n", str(RANKS), sys.executable, "-c", PROGRAM, str(config), f"output.archive={archive}"]
    command += [f"sampler.ranks_per_chain={RANKS}", "sampler.chains=1", "output.field_every=0", *keys]
    environment, began = os.environ | {"PYTHONPATH": str(code), "OPENBLAS_NUM_THREADS": "1"}, time.perf_counter()
    job = subprocess.run(command, cwd=code, env=environment, stdout=subprocess.PIPE, check=True, text=True)
    return time.perf_counter() - began, json.loads(job.stdout.splitlines()[-1])


def slabs(folder: Path, cells: int = 512, draws: int = 20) -> dict[str, Any]:
    config, new, old = mock(folder, cells), folder / "new.h5", folder / "old.h5"
    seconds, peaks = on_slabs(ROOT, config, new, "sampler.tuning=shared", "sampler.warmup=21", f"sampler.steps={draws}")
    step = step_figures(new)
    with Archive(new) as results:
        ratio = np.median(results.draws("power")[0] / results.spectrum["truth"])
    result = {
        "step": step,
        "seconds_besides_draws": seconds - draws * step["seconds"],
        "median_power_over_truth": ratio,
        "peak_bytes_by_rank": peaks,
        "bytes_per_voxel": (sum(peaks) - RANKS * RANK_ALLOWANCE) / cells**3,
    }
    print(result, flush=True)
    with checked_out() as release:
        on_slabs(release, config, old, "sampler.method=gibbs", "sampler.warmup=0", "sampler.steps=2", "sampler.start=1")
    earlier = step_figures(old, first=1)
    in_ffts = result["seconds_besides_draws"] / (earlier["seconds"] / earlier["ffts"])
    in_steps = {method: in_ffts / ffts for method, ffts in EARLIER_FFTS.items()}
    return result | {"commit": RELEASE, "earlier_untuned_step": earlier, "besides_draws_in_earlier_steps": in_steps}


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
