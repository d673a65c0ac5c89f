"""A whole Gibbs step on the paper's mock, against bare transforms timed in the same run.

The step includes its random numbers, the field and the running moments. A bare transform is the quicker of ducc0's
and, where mpi4py-fft is installed, FFTW's with a measured plan.
"""

import argparse
import importlib.util
from collections.abc import Callable
from typing import Any

import numpy as np

from ares_hpc.config.sampling import SamplerSettings
from ares_hpc.mesh.moments import Moments
from ares_hpc.sampling.sampler import Sampler
from bench.models import cpu_seconds, ducc0_pair, paper_model, update_result


def fftw_pair(cells: int, dtype: type) -> Callable[[], object]:
    from mpi4py_fft import fftw

    forward = fftw.rfftn(fftw.aligned((cells,) * 3, dtype=dtype), axes=(0, 1, 2))
    backward = fftw.irfftn(forward.output_array, s=(cells,) * 3, axes=(0, 1, 2), output_array=forward.input_array)
    forward.input_array[...] = 0
    return lambda: (forward(), backward())


def measure(cells: int) -> dict[str, Any]:
    model = paper_model(cells)
    sampler = Sampler(model, SamplerSettings(method="gibbs", warmup=2, start=1.0))
    state, moments, ffts = sampler.start(0), Moments.empty(model.mesh.field_shape), []

    def step() -> None:
        nonlocal state
        state, draw = sampler.step(state)
        if draw.field is not None:
            moments.add(draw.field, model.mesh.backend)
            ffts.append(draw.stats["ffts"])

    for _ in range(3):
        step()
    libraries = {"ducc0": ducc0_pair} | ({"fftw": fftw_pair} if importlib.util.find_spec("mpi4py_fft") else {})
    types = {"single": np.float32, "double": np.float64}
    pairs = {f"{library}_{name}": make(cells, types[name]) for library, make in libraries.items() for name in types}
    # Steps and transforms take turns, so that both meet the same state of the machine. The first pair warms the cache.
    rounds = [
        [cpu_seconds(step), *([cpu_seconds(pair) for _ in range(2)][-1] / 2 for pair in pairs.values())]
        for _ in range(max(5, 2**25 // cells**3))
    ]
    seconds, *times = np.median(rounds, axis=0)
    bare = dict(zip(pairs, times, strict=True))
    single, double = (min(bare[f"{library}_{name}"] for library in libraries) for name in types)
    return {
        "step_seconds": seconds,
        "ffts_per_step": np.mean(ffts),
        "most_ffts_per_step": max(ffts),
        "bare_fft_seconds": bare,
        "step_over_its_ffts_bare_single_time": seconds / (np.mean(ffts) * single),
        "step_in_bare_double_ffts": seconds / double,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cells", type=int, nargs="*", default=[64, 128, 256])
    for cells in parser.parse_args().cells:
        update_result("step", f"paper-{cells}", measure(cells))


if __name__ == "__main__":
    main()
