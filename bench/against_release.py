"""The sampler against an earlier commit, on the same problems, side by side in one run.

    ARES_DATA=FOLDER python -m bench.against_release [--keep FOLDER] [CASE ...]

Each side is its own process on one core, and times are CPU times. τ is that of the worst bin, over the bulk, the tails
and the widths, and is given only for chains of 200 draws or more. A `shared` case runs 64 chains to a trusted verdict,
and sets a chain's share of the time against one of the earlier commit's steps. It then repeats them from 30 times too
little power, with three steps of warm-up and, if those are enough to settle them, with none.

With `--keep`, the earlier commit's chain stays in the folder, and a later run extends it. Its τ is then that of the
whole chain, and its time that of the steps made beside ours.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from arviz_stats.base import array_stats

import ares_hpc
from ares_hpc.mock import write_paper_mock
from bench.common import FREE_BINS, PAPER_MODEL, data_file
from bench.models import update_result

ROOT, RELEASE = Path(__file__).resolve().parents[1], "71887aa"
# The archive's seconds are then CPU seconds.
PROGRAM = """
import sys, time
time.perf_counter = time.process_time
import ares_hpc
ares_hpc.run_chains(ares_hpc.load_config(sys.argv[1], sys.argv[2:]))
print(time.process_time())
"""
TWOMRS = """
[box]
length = 500.0
[[catalog]]
file = "$ARES_DATA/2MRS_group_member_catalog.dat"
columns = { lon = 9, lat = 8, cz = 10 }
frame = "galactic"
z_range = [0.002, 0.067]
mask = { galactic_cut = 10 }
selection = { kind = "empirical" }
"""
SHARED = (
    "sampler.tuning=shared",
    "sampler.warmup=21",
    "sampler.chains=64",
    "sampler.target_ess=400",
    "sampler.target_rhat=1.01",
)
SETTINGS = (*FREE_BINS, *PAPER_MODEL)  # the earlier commit's defaults
LOW_START = f"sampler.start={1 / 30}"


@dataclass(frozen=True)
class Case:
    survey: str
    cells: int
    warmup: int
    steps: int
    method: str = "collapsed"
    shared: bool = False


CASES = {
    "paper-64": Case("paper", 64, 100, 1000),
    "2mrs-64": Case("2mrs", 64, 100, 1000),
    "2mpp-128": Case("2mpp", 128, 100, 300),
    "2mpp-256-gibbs": Case("2mpp", 256, 3, 4, "gibbs"),
    "shared-24": Case("paper", 24, 100, 3000, shared=True),  # Long enough to be timed beside all 64 chains.
    "shared-64": Case("paper", 64, 100, 1000, shared=True),
}


@contextmanager
def checked_out() -> Iterator[Path]:
    """A folder with the earlier commit's package."""
    with tempfile.TemporaryDirectory() as folder:
        files = subprocess.run(["git", "archive", RELEASE, "ares_hpc"], cwd=ROOT, capture_output=True, check=True)
        subprocess.run(["tar", "-x"], cwd=folder, input=files.stdout, check=True)
        yield Path(folder)


def write_config(case: Case, folder: Path) -> Path:
    if case.survey == "paper":
        return write_paper_mock(folder, cells=case.cells)
    os.environ["ARES_DATA"] = str(data_file("2MPP.txt").parent)
    (folder / "run.toml").write_text(TWOMRS if case.survey == "2mrs" else (ROOT / "jobs" / "2mpp.toml").read_text())
    return folder / "run.toml"


def start(code: Path, config: Path, archive: Path, keys: list[str]) -> subprocess.Popen[str]:
    command = [
        sys.executable,
        "-c",
        PROGRAM,
        str(config),
        f"output.archive={archive}",
        *(SETTINGS if code == ROOT else ()),
        *keys,
    ]
    environment = os.environ | {"PYTHONPATH": str(code), "OPENBLAS_NUM_THREADS": "1"}
    return subprocess.Popen(command, cwd=code, env=environment, stdout=subprocess.PIPE, text=True)


def draws_done(archive: Path) -> int:
    if not archive.exists():
        return 0
    with h5py.File(archive) as file:
        return int(file["chains/draws_done"][0])


def autocorrelation(theta: np.ndarray) -> dict[str, Any]:
    """The τ of draws (chain, draw, bin)."""
    axes, width = {"chain_axis": 0, "draw_axis": 1}, np.abs(theta - np.median(theta, axis=(0, 1)))
    sizes = [array_stats.ess(values, method="bulk", **axes) for values in (theta, width)]
    sizes.append(array_stats.ess(theta, method="tail", prob=(0.05, 0.95), **axes))
    taus, found = theta[..., 0].size / np.array(sizes), {}
    for name, tau in zip(("bulk", "width", "tail"), taus, strict=True):
        found[f"tau_{name}"] = {"median": np.median(tau), "worst": tau.max(), "worst_bin": tau.argmax()}
    return found | {"worst_tau": taus.max()}


def figures(job: subprocess.Popen[str], archive: Path, earlier: int = 0) -> dict[str, Any]:
    """The first `earlier` draws are not timed."""
    total = float(job.communicate()[0].split()[-1])
    with h5py.File(archive) as file:
        theta, stats = np.log(file["posterior/power"][:]), file["sample_stats"]
        found = {f"{name}_per_step": np.mean(stats[name][:, earlier:]) for name in ("seconds", "ffts", "iterations")}
        found |= {
            "warmup_seconds": np.sum(file["warmup_sample_stats/seconds"]),
            "timed_steps": theta.shape[1] - earlier,
        }
        found |= {} if earlier else {"total_seconds": total}
    found |= autocorrelation(theta) if theta.shape[1] >= 200 else {}
    return found | {"chains": len(theta), "draws": theta.shape[1]}


def against_long_chain(short: Path, long: Path) -> dict[str, Any]:
    """The verdict on the short chains, and how far their means and widths in ln P lie from the long chain's."""
    with ares_hpc.open_archive(short) as ours, ares_hpc.open_archive(long) as theirs:
        first, second = (np.log(results.spectrum.values) for results in (ours, theirs))
        sizes = [results.diagnostics["power"].ess_bulk for results in (ours, theirs)]
        scores = (first.mean(axis=0) - second.mean(axis=0)) / (second.std(axis=0) * np.hypot(*np.power(sizes, -0.5)))
        widths = first.std(axis=0) / second.std(axis=0)
        return {"trusted": ours.verdict.trusted, "rms_score": np.sqrt(np.mean(scores**2)), "width_ratio": widths.mean()}


def measure(case: Case, release: Path, kept: Path) -> dict[str, Any]:
    kept.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch:
        config, old, new = write_config(case, kept), kept / "old.h5", Path(scratch, "new.h5")
        if (earlier := draws_done(old)) >= case.steps:
            raise SystemExit(f"{old} has all its draws, so none is left to time: remove {kept}")
        common = [f"box.cells={case.cells}", f"sampler.method={case.method}", f"sampler.steps={case.steps}"]
        alone = [*common, f"sampler.warmup={case.warmup}", "sampler.chains=1"]
        jobs = (
            start(release, config, old, alone),
            start(ROOT, config, new, [*common, *SHARED] if case.shared else alone),
        )
        before, now = figures(jobs[0], old, earlier), figures(jobs[1], new)
        result: dict[str, Any] = {"commit": RELEASE, "before": before, "now": now}
        if case.shared:
            steps = now["total_seconds"] / now["chains"] / before["seconds_per_step"]
            result |= {"earlier_steps_per_chain": steps} | against_long_chain(new, old)
            for name, warmup in (("low_start_cut_short", 3), ("low_start_without_warmup", 0)):
                low, keys = Path(scratch, f"{name}.h5"), [f"sampler.warmup={warmup}", f"sampler.steps={now['draws']}"]
                start(ROOT, config, low, [*common, *SHARED, LOW_START, *keys]).communicate()
                result[name] = against_long_chain(low, old)
                if not result[name]["trusted"]:
                    break
            return result
        result["step_speedup"] = before["seconds_per_step"] / now["seconds_per_step"]
        if "worst_tau" in now:
            result["effective_speedup"] = result["step_speedup"] * before["worst_tau"] / now["worst_tau"]
        return result


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"default: all of {', '.join(CASES)}")
    parser.add_argument("--keep", type=Path, metavar="FOLDER")
    options = parser.parse_args()
    with checked_out() as release:
        for name in options.cases or CASES:
            kept = Path(options.keep or release, name).resolve()
            update_result("against_release", name, measure(CASES[name], release, kept))


if __name__ == "__main__":
    main()
