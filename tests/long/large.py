"""A large run on two slabs, end to end: it draws, saves, is killed, resumes and writes its archive. Linux only.

Memory is the peak resident size of each rank over both launches, set-up and collector included, summed over the ranks.
"""

import argparse
import re
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from support.launch import Job, start_ares
from support.record import update_result

from ares_hpc.mock import write_paper_mock
from ares_hpc.store.archive import Archive
from ares_hpc.store.chain import numbered

RANKS, RANK_ALLOWANCE = 2, 200e6


def peak_bytes(job: Job, until: Callable[[], bool] = lambda: False) -> np.ndarray:
    """Each rank's peak, watched until a condition holds or the job ends."""
    peaks = np.zeros(RANKS)
    while job.process.poll() is None and not until():
        for rank, pid in enumerate(job.rank_pids()):
            with suppress(OSError, IndexError):
                peaks[rank] = 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[0])
        time.sleep(0.5)
    return peaks


def measure(config: Path, cells: int, method: str, steps: int) -> dict[str, Any]:
    archive = config.with_name(f"{method}.h5")
    keys = {
        "sampler.method": f'"{method}"',
        "sampler.tuning": "own",
        "sampler.steps": steps,
        "output.archive": archive.name,
        "output.field_every": 0,
        "output.checkpoint_seconds": 1e-3,
    }
    command = "run", config, *(f"--set={key}={value}" for key, value in keys.items())
    chain = archive.with_name(f"{archive.name}.state") / "chain-0000"
    began = time.monotonic()
    with start_ares(*command, ranks=RANKS) as job:
        before = peak_bytes(job, until=lambda: max(numbered(chain, "checkpoint-"), default=0) >= 2)
        assert job.process.poll() is None, f"it ended before it could be killed:\n{job.output}"
    with start_ares(*command, ranks=RANKS) as job:
        after = peak_bytes(job)
        assert job.wait().returncode == 0 and "Resuming at step" in job.output, job.output
    wall = time.monotonic() - began

    peaks = np.maximum(before, after)
    with Archive(archive) as results:
        assert results.status == "finished" and results.file["fields"].attrs["count"] == steps
        ratio = results.draws("power")[0] / results.spectrum["truth"]
        stats = {name: results.stats(name).mean() for name in ("seconds", "ffts", "solves")}
        return {
            **{f"{name}_per_step": value for name, value in stats.items()},
            "warmup_seconds": results.stats("seconds", warmup=True).sum(),
            "wall_seconds": wall,
            "median_power_over_truth": np.median(ratio),
            "peak_bytes_by_rank": peaks.tolist(),
            "bytes_per_voxel": (peaks.sum() - RANKS * RANK_ALLOWANCE) / cells**3,
        }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=512)
    parser.add_argument("--steps", type=int, default=2)
    parser.add_argument("--methods", nargs="+", default=["gibbs", "collapsed"])
    parser.add_argument("--folder", help="for the run's files: 30 GB at 512³")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=options.folder) as folder:
        config = write_paper_mock(Path(folder), options.cells, warmup=1, start=1.0, ranks_per_chain=RANKS)
        for method in options.methods:
            update_result("large", f"{options.cells}-{method}", measure(config, options.cells, method, options.steps))


if __name__ == "__main__":
    main()
