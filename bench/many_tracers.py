"""The CPU time of many catalogues, without redshift space and with it.

classes   2M++ at 64³ in the eight luminosity classes of jobs/2mpp-classes.toml, against the same galaxies as one tracer
shares    the paper's survey at 32³, dealt out at random to up to 50 catalogues with sampled densities and biases

The chains of a part take turns step by step. An iteration is that of the solver, at a chain's last state.
"""

import argparse
import os
import time
import tomllib
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ares_hpc.config import Config
from ares_hpc.config.sampling import SamplerSettings
from ares_hpc.mesh.team import Team
from ares_hpc.run.building import build_sampler
from ares_hpc.sampling.model import Model
from ares_hpc.sampling.sampler import Sampler
from ares_hpc.survey.prepare import project_survey
from bench.common import data_file
from bench.models import cpu_seconds, paper_model, update_result
from bench.real_runs import ROOT
from bench.redshift_cost import distorted_model

WARMUP, STEPS, NUMBERS = 40, 30, (2, 5, 10, 25, 50)


def classes(distorted: bool) -> dict[int, Sampler]:
    os.environ["ARES_DATA"], path = str(data_file("2MPP.txt").parent), ROOT / "jobs" / "2mpp-classes.toml"
    table = tomllib.loads(path.read_text()) | {"sampler": {"tuning": "own", "warmup": WARMUP}}
    table |= {"redshift_space": {}} if distorted else {}
    whole = table["catalog"][0] | {"bias": 1.0}
    edges = whole.pop("absolute_magnitude_edges")
    tables = {1: table | {"catalog": [whole | {"absolute_magnitude_range": [min(edges), max(edges)]}]}, 8: table}
    configs = {number: Config.from_dict(own, path) for number, own in tables.items()}
    return {number: build_sampler(c, project_survey(c), Team(), None)[0] for number, c in configs.items()}


def shares(distorted: bool) -> dict[int, Sampler]:
    model = distorted_model(32) if distorted else paper_model(32)
    return {number: Sampler(dealt(model, number), SamplerSettings(warmup=WARMUP)) for number in NUMBERS}


def dealt(model: Model, number: int) -> Model:
    """The catalogues have independent noise, and their counts add up to the model's."""
    survey = model.counts.survey
    (tracer,), noise = survey.tracers, np.random.default_rng(number).normal(size=(number, model.observed.size))
    counts = tracer.counts / number + (noise - noise.mean(axis=0)) * np.sqrt(tracer.variance / number)
    share = partial(replace, tracer, variance=tracer.variance / number, mean_count=tracer.mean_count / number)
    tracers = (share(name=str(i), counts=own, sample_density=True, sample_bias=i > 0) for i, own in enumerate(counts))
    return model.with_survey(replace(survey, tracers=tuple(tracers)))


def measure(samplers: Mapping[int, Sampler]) -> dict[str, Any]:
    """Each figure is a list over the numbers of catalogues."""
    states = {number: sampler.start(0) for number, sampler in samplers.items()}
    steps: dict[int, list[tuple[float, ...]]] = {number: [] for number in samplers}
    for _ in range(WARMUP + STEPS):
        for number, sampler in samplers.items():
            began = time.process_time()
            states[number], draw = sampler.step(states[number])
            steps[number].append((time.process_time() - began, draw.stats["solves"], draw.stats["iterations"]))

    def iteration(number: int) -> float:
        wiener = samplers[number].moves.wiener(states[number])
        iterate = partial(wiener.iterate, 0 * wiener.forward.d, wiener.forward.d.copy(), 0.0)
        iterate(1)
        return cpu_seconds(partial(iterate, 5)) / 5

    records = np.array(list(steps.values()))
    seconds, solves, iterations = records[:, WARMUP:].mean(axis=1).T
    return {
        "catalogues": list(samplers),
        "warmup_seconds": records[:, :WARMUP, 0].sum(axis=1),
        "seconds_per_step": seconds,
        "solves_per_step": solves,
        "iterations_per_step": iterations,
        "seconds_per_iteration": np.median([list(map(iteration, samplers)) for _ in range(15)], axis=0),
    }


def main() -> None:
    parts = {"classes": classes, "shares": shares}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", choices=parts)
    part = parser.parse_args().part
    for name, distorted in ("isotropic", False), ("redshift_space", True):
        update_result("many_tracers", f"{part}-{name}", measure(parts[part](distorted)))


if __name__ == "__main__":
    main()
