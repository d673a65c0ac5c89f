"""Timing `ares-hpc run` on the paper's mock, in one layout after another."""

import math
import os
import re
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.fft import next_fast_len

from ares_hpc.mock import write_paper_mock
from ares_hpc.run.resources import OVERRIDE
from ares_hpc.store.archive import Archive

PARTS = ("fft", "transpose", "reductions", "collector", "io", "other")
MOST_THREADS = 16


@dataclass(frozen=True, order=True)
class Case:
    """`chains` at once, each on `slabs` ranks of `threads` threads."""

    cells: int
    chains: int = 1
    slabs: int = 1
    threads: int = 1

    def __str__(self):
        return f"{self.cells}^3, {self.chains} x {self.slabs} x {self.threads}"


@dataclass(frozen=True)
class Timing:
    """A step of the slowest chain, on its first rank: its transforms, and its seconds by `PARTS`.

    `io` leaves out checkpoints, which the cost model adds. `setup` and `closing` are spent once in a launch.
    `observed` and `planes` are the survey's shares of the box's voxels and planes.
    """

    case: Case
    ffts: float
    parts: dict[str, float]
    setup: float
    closing: float
    observed: float
    planes: float

    @property
    def step(self):
        return sum(self.parts.values())


def doublings(limit):
    """1, 2, 4 and so on, and the limit itself."""
    return sorted({*(2**power for power in range(limit.bit_length())), limit})


def plan(sizes, cores, node_cores):
    """The cases of each series. Chains and weak scaling start from the second largest size."""
    base = sorted(sizes)[-2:][0]
    weak = [Case(next_fast_len(round(base * n ** (1 / 3) * 0.98), real=True), slabs=n) for n in doublings(cores)[1:]]
    return {
        "chains": [Case(base, chains=n) for n in doublings(cores)],
        "strong": [Case(cells, slabs=n) for cells in sizes for n in doublings(cores) if n <= cells // 2],
        "weak": [Case(base), *(case for case in weak if case.slabs <= case.cells // 2 <= max(sizes))],
        "threads": [Case(cells, threads=n) for cells in sizes for n in doublings(min(node_cores, MOST_THREADS))],
    }


def allocation():
    """The cores of this Slurm job and of its smallest node. Outside Slurm, None."""
    nodes = re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ.get("SLURM_JOB_CPUS_PER_NODE", ""))
    if not nodes:
        return None
    return sum(int(cores) * int(repeats or 1) for cores, repeats in nodes), min(int(cores) for cores, _ in nodes)


def launcher(case):
    """srun inside a Slurm job, on as few nodes as will do. Elsewhere the mpiexec beside Python, or on the PATH."""
    ranks = case.chains * case.slabs
    if job := allocation():
        nodes = min(math.ceil(ranks / (job[1] // case.threads)), int(os.environ["SLURM_JOB_NUM_NODES"]))
        return ["srun", f"--nodes={nodes}", f"--ntasks={ranks}", f"--cpus-per-task={case.threads}", "--wait=60"]
    search = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    return [shutil.which("mpiexec", path=search) or "mpiexec", "-n", str(ranks)]


def measure(case, folder, steps=None):
    """Time Gibbs steps from the reference spectrum, which do the same work in every layout.

    None if the run is refused for want of memory or disk.
    """
    config = folder / str(case.cells) / "mock.toml"
    if not config.exists():
        write_paper_mock(config.parent, case.cells, method="gibbs", start=1.0, warmup=0)
    settings = {
        "steps": steps or min(max(6 * 10**7 // case.cells**3, 6), 100),
        "chains": case.chains,
        "ranks_per_chain": case.slabs,
        "threads": case.threads,
    }
    command = [*launcher(case), sys.executable, "-m", "ares_hpc", "run", str(config), "--overwrite"]
    command += [f"--set=sampler.{key}={value}" for key, value in settings.items()]
    command += ["--set=output.field_every=0"]
    # Open MPI would bind all threads of a rank to one core.
    unbound = {"OMPI_MCA_hwloc_base_binding_policy": "none", "PRTE_MCA_hwloc_default_binding_policy": "none"}
    done = subprocess.run(command, env=unbound | os.environ, capture_output=True, text=True, timeout=3600)
    if done.returncode == 2 and OVERRIDE in done.stderr:
        return None
    if done.returncode:
        raise SystemExit(f"{case} ended with status {done.returncode}:\n{done.stdout}{done.stderr}")
    return _read_timing(case, config.with_name("run.h5"))


def _read_timing(case, path):
    with Archive(path) as archive:
        tables = {name: archive.timing(name) for name in PARTS[:-1]}
        tables |= {name: archive.stats(name) for name in ("seconds", "ffts")}
        launch = archive.last_launch
        survey = archive.survey
    # The collector's longest look lays out the archive. That happens once, at a step that the clock decides.
    looks = tables["collector"].copy()
    looks.flat[looks.argmax()] = 0
    # The first steps pay for touching new memory.
    parts = {name: table[:, 2:].mean(axis=1) for name, table in (tables | {"collector": looks}).items()}
    seconds, ffts = parts.pop("seconds"), parts.pop("ffts")
    # What rank 0 spent outside the tables: adding to the field's moments, and closing the archive.
    first = tables["collector"].sum(axis=1).argmax()
    seconds += (launch["steps"] - tables["seconds"][first].sum()) / tables["seconds"].shape[1]
    closing = max(launch["collector"] - float(tables["collector"][first].sum()), 0)
    parts["other"] = np.maximum(seconds - parts["fft"] - parts["transpose"] - parts["reductions"], 0)
    slowest = sum(parts.values()).argmax()
    return Timing(
        case,
        float(ffts[slowest]),
        {name: float(values[slowest]) for name, values in parts.items()},
        launch["setup"] + float(tables["collector"].max()),
        closing,
        survey.summary["tracers"][0]["voxels"] / case.cells**3,
        len(survey.planes) / case.cells,
    )
