"""The cost of redshift space on the paper's mock, over that of the isotropic model, measured in one run.

Each model samples counts drawn from itself, with f = 0.5, in a process of its own. τ is the worst over all that is
sampled. Warm-up is not in the cost of an effective sample. Memory is the process's peak.
"""

import argparse
import multiprocessing
import resource
import time
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from arviz_stats.base import array_stats

from ares_hpc.config.box import CosmologySettings
from ares_hpc.config.redshift_space import RedshiftSpaceSettings
from ares_hpc.config.sampling import SamplerSettings
from ares_hpc.config.spectrum import SpectrumSettings
from ares_hpc.mesh.box import Box
from ares_hpc.mesh.mesh import Mesh
from ares_hpc.mesh.random import Streams
from ares_hpc.mock import gaussian_survey
from ares_hpc.model.assembly import with_growth
from ares_hpc.model.choice import binned_spectrum
from ares_hpc.model.distortion import survey_operator
from ares_hpc.model.growth import RATE_PRIOR
from ares_hpc.sampling.model import Model
from ares_hpc.theory.spectra import eisenstein_hu
from bench.models import paper_model, run_chain, update_result

RATE = RATE_PRIOR[0]


def distorted_model(cells: int) -> Model:
    box, settings = Box.cube(cells, 1500.0), RedshiftSpaceSettings()
    reference, survey = eisenstein_hu(CosmologySettings(), wiggles=False), gaussian_survey(box).survey
    spectrum = with_growth(binned_spectrum(box, SpectrumSettings(), reference), settings, 0.0, RATE)
    make = partial(Model, Mesh(box), spectrum=spectrum, reference=reference)
    operator, bins = partial(survey_operator, settings=settings), spectrum.bins
    theta, (tracer,) = np.zeros(spectrum.size), survey.tracers  # At 0, every bin's f is its prior's mean, RATE.
    theta[: len(bins)] = np.log(bins.average(eisenstein_hu(CosmologySettings(), True)) / bins.reference)
    noise_units = make(survey, operator=operator).wiener(theta, np.zeros(0), None).mock(Streams(1, 0, 0, "data/"))[1]
    counts = tracer.mean_count * tracer.response + np.sqrt(tracer.variance) * noise_units
    return make(replace(survey, tracers=(replace(tracer, counts=counts.astype("f4")),)), operator=operator)


def measure(distorted: bool, cells: int, settings: SamplerSettings) -> dict[str, Any]:
    model = distorted_model(cells) if distorted else paper_model(cells)
    began = time.process_time()
    chain = run_chain(model, settings)
    warmup_seconds = time.process_time() - began - chain.cpu_seconds
    others = [chain.nuisance[each.name][:, each.sampled] for each in model.parameters if each.name in chain.nuisance]
    tau = settings.steps / array_stats.ess(np.hstack([chain.power, *others])[None], chain_axis=0, draw_axis=1)
    names = [f"power {n}" for n in range(len(model.bins))]
    names += [f"{p.name} {n}" for p in model.parameters if p.name in chain.nuisance for n in p.sampled]
    return {
        "worst_tau": tau.max(),
        "slowest": {names[n]: tau[n].round(2) for n in np.argsort(-tau)[:5]},
        "median_tau": np.median(tau),
        **{f"mean_{name}": values.mean() for name, values in chain.stats.items() if "seconds" not in name},
        "warmup_cpu_seconds": warmup_seconds,
        "cpu_seconds_per_step": chain.cpu_seconds / settings.steps,
        "cpu_seconds_per_effective_sample": chain.cpu_seconds / settings.steps * tau.max(),
        "peak_megabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cells", type=int, nargs="*", default=[64, 128])
    parser.add_argument("--warmup", type=int, default=100)
    parser.add_argument("--steps", type=int, default=1000)
    options = parser.parse_args()
    settings = SamplerSettings(warmup=options.warmup, steps=options.steps)
    for cells in options.cells:
        with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
            plain, distorted = (pool.apply(measure, (flag, cells, settings)) for flag in (False, True))
        keys = ("cpu_seconds_per_step", "cpu_seconds_per_effective_sample", "warmup_cpu_seconds", "peak_megabytes")
        figures = {
            "isotropic": plain,
            "redshift_space": distorted,
            "ratios": {k: distorted[k] / plain[k] for k in keys},
        }
        update_result("redshift_cost", f"paper-{cells}", {"warmup": options.warmup, "steps": options.steps, **figures})


if __name__ == "__main__":
    main()
