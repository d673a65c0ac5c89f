"""The paper's mock on large grids.

sizes    the CPU time of an iteration of the solver, for each voxel, at 128³ and at 512³. It needs 8 GB.
cores    its wall time at 256³ on one core, two threads and two slabs. Start it with `mpiexec -n 2`, on a quiet machine.
memory   the peak of a short run at 256³, less that at 16³, without redshift space and with it

The cases of a part take turns, so that they meet the same machine. Ratios are medians over the turns.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ares_hpc.config.spectrum import SpectrumSettings
from ares_hpc.mesh.box import Box
from ares_hpc.mesh.mesh import Mesh
from ares_hpc.mesh.team import Team
from ares_hpc.mock import gaussian_survey, paper, write_paper_mock
from ares_hpc.sampling.model import Model
from ares_hpc.survey.data import Survey
from ares_hpc.theory.spectra import eisenstein_hu
from bench.models import update_result

ITERATIONS = 6
PROGRAM = """
import resource, sys
import ares_hpc
ares_hpc.run_chains(ares_hpc.load_config(sys.argv[1], sys.argv[2:]))
print(1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
"""


def iteration(mesh: Mesh, survey: Survey, clock: Callable[[], float]) -> Callable[[], float]:
    """A function that times an iteration of the data's solve, with the multigrid preconditioner."""
    (tracer,), planes = survey.tracers, mesh.share(survey.planes)
    mine = slice(*np.searchsorted(tracer.voxels, np.array([planes.start, planes.stop]) * mesh.box.plane_size))
    own = replace(
        tracer, **{name: getattr(tracer, name)[mine] for name in ("voxels", "counts", "response", "variance")}
    )
    model = Model(mesh, replace(survey, tracers=(own,)), SpectrumSettings(), eisenstein_hu(paper.COSMOLOGY, False))
    wiener = model.wiener(np.zeros(model.spectrum.size), model.counts.start, None)

    def seconds() -> float:
        solution, residual = 0 * wiener.forward.d, wiener.forward.d.copy()
        mesh.team.sum(0)
        began = clock()
        history = wiener.iterate(solution, residual, 0.0, ITERATIONS)
        return (clock() - began) / (len(history) - 1)

    seconds()
    return seconds


def sizes(cells: tuple[int, int] = (128, 512), turns: int = 7) -> dict[str, Any]:
    boxes = [Box.cube(n, paper.LENGTH) for n in cells]
    small, large = (iteration(Mesh(box), gaussian_survey(box).survey, time.process_time) for box in boxes)
    seconds = np.array([(np.median([small() for _ in range(5)]), large()) for _ in range(turns)])
    each = 1e9 * seconds / np.power(cells, 3)
    ratio = np.median(each[:, 1] / each[:, 0])
    return {"cells": cells, "nanoseconds_per_voxel": np.median(each, axis=0), "large_over_small": ratio}


def cores(cells: int = 256, turns: int = 15) -> dict[str, Any] | None:
    from mpi4py.MPI import COMM_WORLD

    box, team = Box.cube(cells, paper.LENGTH), Team(COMM_WORLD)
    if team.size != 2:
        raise SystemExit("start this part with: mpiexec -n 2 python -m bench.large_grids cores")
    survey = team.on_root(lambda: gaussian_survey(box).survey)
    slabs = iteration(Mesh(box, team), survey, time.perf_counter)
    alone = [iteration(Mesh(box, threads=n), survey, time.perf_counter) for n in (1, 2) if team.rank == 0]
    seconds = np.array([[*team.on_root(lambda: [each() for each in alone]), slabs()] for _ in range(turns)])
    speeds = seconds[:, :1] / seconds[:, 1:]
    figures = {
        "cells": cells,
        "seconds": dict(zip(("one_core", "two_threads", "two_slabs"), np.median(seconds, axis=0), strict=True)),
        "speed_up": dict(zip(("two_threads", "two_slabs"), np.median(speeds, axis=0), strict=True)),
        "quartiles_of_speed_up": np.percentile(speeds, [25, 75], axis=0).T,
    }
    return figures if team.rank == 0 else None


def memory(cells: int = 256) -> dict[str, Any]:
    keys = ["sampler.chains=1", "sampler.warmup=21", "sampler.steps=3", "output.field_every=0"]
    models = {"isotropic": [], "redshift_space": ["redshift_space.selection_term=false"]}
    peaks: dict[str, list[int]] = {name: [] for name in models}
    for n in 16, cells:
        with tempfile.TemporaryDirectory() as folder:
            config = write_paper_mock(Path(folder), n)
            for name, own in models.items():
                command = [sys.executable, "-c", PROGRAM, config, *keys, *own, f"output.archive={folder}/{name}.h5"]
                peaks[name].append(int(subprocess.check_output(command).split()[-1]))
    per_voxel = {name: (large - small) / cells**3 for name, (small, large) in peaks.items()}
    return {"cells": cells, "peak_bytes_at_16_cells_and_here": peaks, "bytes_per_voxel": per_voxel}


def main() -> None:
    parts: dict[str, Callable[[], Any]] = {"sizes": sizes, "cores": cores, "memory": memory}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", choices=parts)
    part = parser.parse_args().part
    if figures := parts[part]():
        update_result("large_grids", part, figures)


if __name__ == "__main__":
    main()
