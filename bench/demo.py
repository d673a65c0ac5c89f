"""The wall time of the demo on two ranks, to its report, against that of an earlier commit. It needs two idle cores.

Each starts with no compiled kernels, as on a new machine.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import ares_hpc
from bench.against_release import RELEASE, ROOT, checked_out
from bench.common import write_result


def measure(code: Path) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        environment, began = os.environ | {"PYTHONPATH": str(code), "NUMBA_CACHE_DIR": folder}, time.perf_counter()
        command = ["mpiexec", "-n", "2", sys.executable, "-m", "ares_hpc", "demo"]
        subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)
        seconds = time.perf_counter() - began
        with ares_hpc.open_archive(Path(folder, "demo.h5")) as results:
            return {"seconds": seconds, "draws": results.draws_done, "trusted": results.verdict.trusted}


def main() -> None:
    with checked_out() as release:
        now, before = measure(ROOT), measure(release)
    write_result("demo", {"commit": RELEASE, "before": before, "now": now, "share": now["seconds"] / before["seconds"]})


if __name__ == "__main__":
    main()
