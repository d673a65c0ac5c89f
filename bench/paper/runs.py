"""The two mocks, and the runs on them."""

import json
import math
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ares_hpc.mock import paper, write_gaussian_mock
from ares_hpc.mock.files import CONFIG
from ares_hpc.mock.lognormal import write_lognormal_mock

GALAXY_DENSITY = 1e-2
FINE = {"spectrum.bin_width": 2 * math.pi / paper.LENGTH / 5}
FINEST = {"spectrum.bin_width": 2 * math.pi / paper.LENGTH / 20}
# This leaves out the grid's corner: the paper counts on six modes in every shell, and the corner has one.
JEFFREYS = {"spectrum.prior": "jeffreys", "spectrum.k_max": 0.231}
BOUNDED = {"spectrum.prior_range": 30.0}
TOO_HIGH = {"sampler.start": 10.0}
FROM_LINEAR = {
    "spectrum.prior": "jeffreys",
    "spectrum.prior_range": 100.0,
    "box.gridding": "supersampled",
    "catalog.mean_density": GALAXY_DENSITY,
    "spectrum.reference": "eisenstein_hu",
    "sampler.start": 1.0,
}


@dataclass(frozen=True)
class Run:
    """`keys` override those of the mock's config."""

    mock: str
    method: str
    chains: int
    warmup: int
    steps: int
    keys: dict[str, Any]


RUNS = {
    "collapsed": Run("gaussian", "collapsed", 2, 60, 1000, TOO_HIGH),
    "gibbs-fine-jeffreys": Run("gaussian", "gibbs", 1, 200, 2000, TOO_HIGH | FINE | JEFFREYS),
    "gibbs-fine": Run("gaussian", "gibbs", 1, 200, 5000, TOO_HIGH | FINE),
    "collapsed-fine": Run("gaussian", "collapsed", 1, 100, 1500, TOO_HIGH | FINE),
    "collapsed-fine-jeffreys": Run("gaussian", "collapsed", 1, 100, 2500, TOO_HIGH | FINE | JEFFREYS | BOUNDED),
    "collapsed-finest": Run("gaussian", "collapsed", 1, 100, 2000, TOO_HIGH | FINEST),
    "gibbs-nonlinear": Run("lognormal", "gibbs", 1, 120, 1, FROM_LINEAR),
    "collapsed-nonlinear": Run("lognormal", "collapsed", 1, 40, 60, FROM_LINEAR),
}


def archive(folder: Path, name: str) -> Path:
    return folder.resolve() / f"{name}.h5"


def sample(folder: Path, name: str, scale: float) -> None:
    """Bring a run to `scale` times its length with the `run` command, which resumes what it finds."""
    run = RUNS[name]
    keys = run.keys | {f"sampler.{key}": getattr(run, key) for key in ("method", "chains", "warmup")}
    keys |= {"sampler.steps": math.ceil(scale * run.steps), "output.archive": str(archive(folder, name))}
    keys |= {"sampler.tuning": "own", "output.field_every": 0, "output.checkpoint_seconds": 60}
    overrides = [f"--set={key}={json.dumps(value, ensure_ascii=False)}" for key, value in keys.items()]
    print(f"== {name}", flush=True)
    command = [sys.executable, "-m", "ares_hpc", "run", str(_mock(folder / run.mock)), *overrides]
    if status := subprocess.run(command, check=False).returncode:
        raise SystemExit(status)


def _mock(folder: Path) -> Path:
    if (folder / CONFIG).exists():
        return folder / CONFIG
    if folder.name == "gaussian":
        return write_gaussian_mock(folder, noise="poisson", overwrite=True)
    return write_lognormal_mock(folder, 128, 500.0, [GALAXY_DENSITY], nonlinear=True, overwrite=True)
