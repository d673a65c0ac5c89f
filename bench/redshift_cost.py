"""The cost of redshift space on the paper's mock, over that of the isotropic model, measured in one run.

Each model samples counts drawn from itself, with f = 0.5, in a process of its own. The two take turns step by step, so
that they meet the same machine. τ is the worst bulk τ of all that is sampled. Warm-up is not in the cost of an
effective sample. Memory is the process's peak.
"""

import argparse
import multiprocessing
import resource
import time
from collections.abc import Iterator
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from ares_hpc.config.redshift_space import RedshiftSpaceSettings
from ares_hpc.config.sampling import SamplerSettings
from ares_hpc.config.spectrum import SpectrumSettings
from ares_hpc.mesh.box import Box
from ares_hpc.mesh.mesh import Mesh
from ares_hpc.mesh.random import Streams
from ares_hpc.mock import gaussian_survey
from ares_hpc.mock.paper import COSMOLOGY
from ares_hpc.model.assembly import with_growth
from ares_hpc.model.choice import binned_spectrum
from ares_hpc.model.distortion import survey_operator
from ares_hpc.model.growth import RATE_PRIOR
from ares_hpc.sampling.model import Model
from ares_hpc.sampling.sampler import Sampler
from ares_hpc.theory.spectra import eisenstein_hu
from bench.models import paper_model, update_result

RATE = RATE_PRIOR[0]


def distorted_model(cells: int) -> Model:
    box, settings = Box.cube(cells, 1500.0), RedshiftSpaceSettings()
    reference, survey = eisenstein_hu(COSMOLOGY, wiggles=False), gaussian_survey(box).survey
    spectrum = with_growth(binned_spectrum(box, SpectrumSettings(), reference), settings, 0.0, RATE)
    make = partial(Model, Mesh(box), spectrum=spectrum, reference=reference)
    operator, bins = partial(survey_operator, settings=settings), spectrum.bins
    theta, (tracer,) = np.zeros(spectrum.size), survey.tracers  # At 0, every bin's f is its prior's mean, RATE.
    theta[: len(bins)] = np.log(bins.average(eisenstein_hu(COSMOLOGY, True)) / bins.reference)
    noise_units = make(survey, operator=operator).wiener(theta, np.zeros(0), None).mock(Streams(1, 0, 0, "data/"))[1]
    counts = tracer.mean_count * tracer.response + np.sqrt(tracer.variance) * noise_units
    return make(replace(survey, tracers=(replace(tracer, counts=counts.astype("f4")),)), operator=operator)


@cache
def steps(distorted: bool, cells: int, settings: SamplerSettings) -> Iterator[dict[str, Any]]:
    """This process's chain."""
    sampler = Sampler(distorted_model(cells) if distorted else paper_model(cells), settings)
    state = sampler.start(0)
    while True:
        began = time.process_time()
        state, draw = sampler.step(state)
        spent = {"cpu_seconds": time.process_time() - began, "peak": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss}
        yield draw.stats | spent | {"theta": state.theta}


def advance(*arguments: Any) -> dict[str, Any]:
    return next(steps(*arguments))


def autocorrelation(theta: np.ndarray) -> dict[str, Any]:
    """The number of draws (chain, draw, bin) over the effective sample sizes of their bulk, widths and tails."""
    from arviz_stats.base import array_stats  # It stays out of the processes that are measured.

    axes, width = {"chain_axis": 0, "draw_axis": 1}, np.abs(theta - np.median(theta, axis=(0, 1)))
    sizes = [array_stats.ess(values, method="bulk", **axes) for values in (theta, width)]
    sizes.append(array_stats.ess(theta, method="tail", prob=(0.05, 0.95), **axes))
    taus = theta[..., 0].size / np.array(sizes)
    return {
        f"tau_{name}": {"median": np.median(tau), "worst": tau.max(), "worst_bin": tau.argmax()}
        for name, tau in zip(("bulk", "width", "tail"), taus, strict=True)
    }


def summary(records: tuple[dict[str, Any], ...], warmup: int) -> dict[str, Any]:
    kept = {name: np.array([record[name] for record in records[warmup:]]) for name in records[0]}
    mixing, seconds = autocorrelation(kept.pop("theta")[None]), kept.pop("cpu_seconds").mean()
    return {
        **{name: value for name, value in mixing.items() if name.startswith("tau")},
        "peak_megabytes": kept.pop("peak")[-1] / 1024,
        **{f"mean_{name}": values.mean() for name, values in kept.items() if name != "seconds"},
        "warmup_cpu_seconds": sum(record["cpu_seconds"] for record in records[:warmup]),
        "cpu_seconds_per_step": seconds,
        "cpu_seconds_per_effective_sample": seconds * mixing["tau_bulk"]["worst"],
        "cpu_seconds_per_median_effective_sample": seconds * mixing["tau_bulk"]["median"],
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cells", type=int, nargs="*", default=[64, 128])
    parser.add_argument("--warmup", type=int, default=100)
    parser.add_argument("--steps", type=int, default=1000)
    options = parser.parse_args()
    settings = SamplerSettings(warmup=options.warmup, steps=options.steps)
    for cells in options.cells:
        pool = partial(multiprocessing.get_context("spawn").Pool, 1)
        with pool() as first, pool() as second:
            turns = [
                (first.apply(advance, (False, cells, settings)), second.apply(advance, (True, cells, settings)))
                for _ in range(settings.warmup + settings.steps)
            ]
        plain, distorted = (summary(records, settings.warmup) for records in zip(*turns, strict=True))
        keys = [key for key in plain if "seconds" in key or "megabytes" in key]
        figures = {
            "isotropic": plain,
            "redshift_space": distorted,
            "ratios": {k: distorted[k] / plain[k] for k in keys},
        }
        update_result("redshift_cost", f"paper-{cells}", {"warmup": options.warmup, "steps": options.steps, **figures})


if __name__ == "__main__":
    main()
