"""The share of a run of the paper's mock that goes into saving and collecting, at the default output settings.

It is measured on rank 0, which does both. A short run overstates it: laying out and closing the archive happen once.
"""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

from ares_hpc.mock import write_paper_mock
from ares_hpc.store.archive import Archive
from bench.common import FREE_BINS, write_result


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=128)
    parser.add_argument("--ranks", type=int, default=2)
    parser.add_argument("--warmup", type=int, default=40)
    parser.add_argument("--steps", type=int, default=100)
    parser.add_argument("--folder", help="on the file system to measure")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=args.folder) as folder:
        config = write_paper_mock(Path(folder), args.cells, warmup=args.warmup, steps=args.steps, chains=args.ranks)
        command = [sys.executable, "-m", "ares_hpc", "run", str(config), "--set=output.archive=overhead.h5"]
        command += [f"--set={key}" for key in FREE_BINS]
        subprocess.run(["mpiexec", "-n", str(args.ranks), *command], check=True)
        with Archive(config.parent / "overhead.h5") as archive:
            seconds = archive.last_launch
    share = (seconds["io"] + seconds["collector"]) / (seconds["total"] - seconds["setup"])
    print(f"saving and collecting: {share:.2%}", seconds)
    write_result(
        "overhead", {"cells": args.cells, "warmup": args.warmup, "draws": args.steps, "share": share, **seconds}
    )


if __name__ == "__main__":
    main()
