"""Running a config on a real survey the way a user does, for the benchmarks on public data."""

import argparse
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from bench.common import FREE_BINS, PAPER_MODEL

ROOT = Path(__file__).resolve().parents[1]


def parser(description: str | None, warmup: int, steps: int) -> argparse.ArgumentParser:
    options = argparse.ArgumentParser(description=description)
    options.add_argument("--warmup", type=int, default=warmup)
    options.add_argument("--steps", type=int, default=steps)
    options.add_argument("--folder", type=Path, help="keep the archives here; a run found there is resumed")
    return options


@contextmanager
def workspace(options: argparse.Namespace) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(options.folder or scratch).resolve()
        folder.mkdir(parents=True, exist_ok=True)
        yield folder


def run_on_two_ranks(
    config: Path, archive: Path, options: argparse.Namespace, overrides: Sequence[str] = ()
) -> dict[str, float | None]:
    """The wall and CPU seconds of `mpiexec -n 2 ares-hpc run`, or None for a run that had begun before."""
    keys = [f"output.archive='{archive}'", f"sampler.warmup={options.warmup}", f"sampler.steps={options.steps}"]
    command = ["mpiexec", "-n", "2", sys.executable, "-m", "ares_hpc", "run", str(config)]
    fresh = not archive.exists()
    wall, cpu = time.monotonic(), _children_seconds()
    subprocess.run(command + [f"--set={key}" for key in (*FREE_BINS, *PAPER_MODEL, *keys, *overrides)], check=True)
    return {
        "wall_seconds": time.monotonic() - wall if fresh else None,
        "cpu_seconds": _children_seconds() - cpu if fresh else None,
    }


def _children_seconds() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime
