"""What `make gpu-check` runs on a GPU: the tests of the back end "cuda", and its speed on the paper's survey.

The targets are for one H100. The largest grid is only required to run, so it shares the GPU with the tests.
The result file is renewed after each part, and the exit status says whether all passed.
"""

import argparse
import gc
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

from ares_hpc.config.redshift_space import RedshiftSpaceSettings
from ares_hpc.config.sampling import SamplerSettings
from ares_hpc.config.spectrum import SpectrumSettings
from ares_hpc.errors import AresError, on_gpu
from ares_hpc.mesh.box import Box
from ares_hpc.mesh.cuda.gpus import import_cupy, take_gpu
from ares_hpc.mesh.mesh import Mesh
from ares_hpc.mesh.moments import Moments
from ares_hpc.mesh.random import Streams
from ares_hpc.mock import paper
from ares_hpc.model.assembly import plain_operator, with_growth
from ares_hpc.model.choice import binned_spectrum
from ares_hpc.model.distortion import survey_operator
from ares_hpc.sampling.model import Model
from ares_hpc.sampling.sampler import Sampler
from ares_hpc.sampling.state import State
from ares_hpc.survey.data import Survey, Tracer
from bench.common import write_result

ROOT = Path(__file__).parents[1]
ISOTROPIC_SECONDS, REDSHIFT_SECONDS, ITERATION_OVER_TRANSFORMS, CHECK_SECONDS = 0.5, 0.3, 3.0, 480.0
# The GPU memory that the largest grid leaves to the tests.
TEST_WORKERS, TEST_BYTES = 3, 3 * 10**9


def paper_survey(box: Box) -> Survey:
    """Its response, without data. A whole mock of 1024³ would take the host longer than this check may."""
    response_at, y, z = paper.paper_response(), box.centres(1)[:, None], box.centres(2)

    def observed(plane: int) -> tuple[np.ndarray, np.ndarray]:
        response = response_at(np.stack(np.broadcast_arrays(box.centres(0)[plane], y, z)).reshape(3, -1).T)
        response = response.astype(np.float32)
        return np.flatnonzero(response) + plane * box.plane_size, response[response > 0]

    with ThreadPoolExecutor() as pool:
        voxels, response = map(np.concatenate, zip(*pool.map(observed, range(box.cells[0])), strict=True))
    mean = paper.DENSITY * box.voxel_volume
    planes = range(voxels[0] // box.plane_size, voxels[-1] // box.plane_size + 1)
    return Survey((Tracer("survey", voxels, mean * response, response, mean * response, mean),), planes)


def mock_model(cells: int, settings: RedshiftSpaceSettings | None) -> Model:
    """The data are drawn on the GPU, from the model itself."""
    box, reference = Box.cube(cells, paper.LENGTH), paper.paper_spectrum()
    spectrum, operator = binned_spectrum(box, SpectrumSettings(), reference), plain_operator
    if settings:
        spectrum, operator = with_growth(spectrum, settings, 0.0, 0.5), partial(survey_operator, settings=settings)
    model = Model(Mesh(box, backend="cuda"), paper_survey(box), spectrum, reference, operator=operator)
    wiener = model.wiener(spectrum.start(1.0, np.random.default_rng(0)), model.counts.start, None)
    wiener.forward.d[:] = wiener.mock(Streams(0, 0, 0))[1]
    return model


def seconds(work: Callable[[], object], repeats: int = 1) -> float:
    """The median, with the GPU's queue empty before and after."""
    device, times = import_cupy().cuda.Device(0), []
    for _ in range(repeats):
        device.synchronize()
        began = time.perf_counter()
        work()
        device.synchronize()
        times.append(time.perf_counter() - began)
    return float(np.median(times))


def iteration_over_transforms(sampler: Sampler, state: State, iterations: int = 10, repeats: int = 5) -> float:
    """The time of a solve's iteration over that of its bare cuFFT transforms, which come in pairs."""
    from cupyx.scipy.fft import irfftn

    mesh, wiener = sampler.mesh, sampler.moves.wiener(state)
    data, rfftn, pairs = wiener.forward.d, mesh.xp.fft.rfftn, []

    def counted(grids: Any, *shape: Any) -> Any:
        pairs.append(grids.size // mesh.box.size)
        return rfftn(grids, *shape)

    with mock.patch.object(mesh.xp.fft, "rfftn", counted):
        solve = seconds(lambda: wiener.iterate(np.zeros_like(data), data.copy(), 0.0, iterations), repeats)
    grid = mesh.xp.zeros(mesh.box.cells, mesh.real)
    pair = seconds(lambda: irfftn(rfftn(grid), grid.shape, norm="forward", overwrite_x=True), repeats)
    return solve / (sum(pairs) / repeats * pair)


def emptied_pool() -> Any:
    """CuPy's memory pool, without what an earlier part has left."""
    cupy = import_cupy()
    gc.collect()
    cupy.fft.config.get_plan_cache().clear()
    cupy.get_default_memory_pool().free_all_blocks()
    return cupy.get_default_memory_pool()


def measure(cells: int, settings: RedshiftSpaceSettings | None, warmup: int, draws: int) -> dict[str, Any]:
    """A draw is a whole step of the sampler, with its field and the field's moments."""
    began, pool = time.perf_counter(), emptied_pool()
    sampler = Sampler(mock_model(cells, settings), SamplerSettings(warmup=warmup, start=1.0))
    mesh, state, stats = sampler.mesh, sampler.start(0), []
    moments, built = Moments.empty(mesh.field_shape, mesh.xp), time.perf_counter()

    def step() -> None:
        nonlocal state
        state, draw = sampler.step(state)
        if draw.field is not None:
            moments.add(draw.field, mesh.backend)
            stats.append(
                draw.stats | {"power_over_truth": np.median(draw.values["power"] / sampler.model.bins.reference)}
            )

    warming = sum(seconds(step) for _ in range(warmup + 1))
    figures = {"cells": cells, "setup_seconds": built - began, "warmup_seconds": warming}
    figures |= {"draw_seconds": seconds(step, draws), "pool_bytes_per_voxel": pool.total_bytes() / mesh.box.size}
    names = "ffts", "iterations", "acceptance_rate", "power_over_truth"
    figures |= {name: float(np.mean([each[name] for each in stats[1:]])) for name in names}
    return figures | {"iteration_over_transforms": iteration_over_transforms(sampler, state)}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--cells", type=int, nargs=3, default=[512, 256, 1024], help="isotropic, redshift space, largest"
    )
    parser.add_argument("--no-tests", action="store_true", help="only measure")
    options, began = parser.parse_args(), time.perf_counter()
    try:
        gpu = take_gpu()
    except AresError as error:
        raise SystemExit(f"error: {error}") from None
    result: dict[str, Any] = {"gpu": gpu.name, "free_bytes": gpu.free, "cupy": import_cupy().__version__, "passed": {}}
    passed = result["passed"]

    def part(name: str, limit: float | None, *arguments: Any) -> None:
        try:
            with on_gpu():
                result[name] = figures = measure(*arguments)
            passed[name] = bool(np.isfinite(figures["power_over_truth"]))
            if limit:
                passed[f"{name}_draw"] = figures["draw_seconds"] < limit
                passed[f"{name}_iteration"] = figures["iteration_over_transforms"] <= ITERATION_OVER_TRANSFORMS
        except AresError as error:
            result[name], passed[name] = str(error), False
        print(name, result[name], flush=True)
        write_result("gpu", result)

    isotropic, redshift, largest = options.cells
    part("isotropic", ISOTROPIC_SECONDS, isotropic, None, 21, 15)
    part("redshift_space", REDSHIFT_SECONDS, redshift, RedshiftSpaceSettings(), 21, 15)
    emptied_pool().set_limit(size=gpu.free - TEST_BYTES)
    files = sorted(file for file in ROOT.glob("tests/**/test_*.py") if "(cuda" in file.read_text(encoding="utf-8"))
    command = [sys.executable, "-m", "pytest", "-q", "--gpu", "-n", str(TEST_WORKERS), *files]
    tests = None if options.no_tests else subprocess.Popen(command, cwd=ROOT)
    part("largest", None, largest, None, 0, 2)
    if tests:
        passed["tests"] = tests.wait() == 0
    result["seconds"] = time.perf_counter() - began
    passed["in_time"] = result["seconds"] < CHECK_SECONDS
    write_result("gpu", result)
    print("Failed:", ", ".join(name for name, good in passed.items() if not good) or "nothing")
    return int(not all(passed.values()))


if __name__ == "__main__":
    sys.exit(main())
