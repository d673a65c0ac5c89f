"""Where the long checks of `tests/long` leave their figures: beside those of the benchmarks, and in their form."""

import json
import os
import platform
import re
from pathlib import Path

from ares_hpc.version import __version__


def write_result(name, figures):
    """Save figures as JSON, with the hardware that they were measured on."""
    _write(name, _hardware() | figures)


def update_result(name, case, figures):
    """Replace one case of a result file. The others keep their figures and their hardware."""
    old = json.loads(_path(name).read_text()) if _path(name).exists() else {"cases": {}}
    _write(name, old | {"cases": old["cases"] | {case: _hardware() | figures}})


def _path(name):
    return Path(os.environ.get("ARES_BENCH_RESULTS") or Path(__file__).parents[2] / "bench/results") / f"{name}.json"


def _write(name, record):
    _path(name).parent.mkdir(parents=True, exist_ok=True)
    _path(name).write_text(json.dumps(record, indent=1, default=lambda value: value.tolist()) + "\n")
    print(f"wrote {_path(name)}")


def _hardware():
    cpuinfo = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", cpuinfo.read_text() if cpuinfo.exists() else "")
    return {"version": __version__, "processor": model[1] if model else platform.processor(), "cores": os.cpu_count()}
