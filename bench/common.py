"""Where benchmarks find public data and leave their results."""

import json
import os
import platform
from pathlib import Path
from typing import Any

from ares_hpc.config.box import PAPER_COSMOLOGY
from ares_hpc.version import __version__

FREE_BINS = ("spectrum.prior=inverse_gamma", "sampler.tuning=own", "output.field_every=0")
"""Overrides for a benchmark of free bins, on chains that tune themselves and store no fields."""
PAPER_MODEL = (*(f"cosmology.{key}={value}" for key, value in PAPER_COSMOLOGY.items()), "catalog.radial_modes=keep")
"""Overrides for a benchmark of a real survey in the paper's cosmology, whose selection is taken as given."""


def result_path(name: str, suffix: str) -> Path:
    """A file in `bench/results`, or in the folder that ARES_BENCH_RESULTS names."""
    folder = Path(os.environ.get("ARES_BENCH_RESULTS") or Path(__file__).parent / "results")
    folder.mkdir(parents=True, exist_ok=True)
    return folder / f"{name}{suffix}"


def hardware() -> dict[str, Any]:
    """What a figure is measured with."""
    return {"version": __version__, "processor": _processor(), "cores": os.cpu_count()}


def write_result(name: str, figures: dict[str, Any]) -> None:
    """Save figures as JSON, with the hardware that they were measured on."""
    record = hardware() | figures
    path = result_path(name, ".json")
    path.write_text(json.dumps(record, indent=1, default=lambda value: value.tolist()) + "\n")
    print(f"wrote {path}")


def data_file(name: str) -> Path:
    """A public survey file in the folder that ARES_DATA names."""
    path = Path(os.environ.get("ARES_DATA", ".")) / name
    if not path.exists():
        raise SystemExit(f"{path} is absent: set ARES_DATA to the folder that holds {name} (see docs/inputs.md)")
    return path.resolve()


def _processor() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    return next((line.split(":")[1].strip() for line in lines if line.startswith("model name")), platform.processor())
