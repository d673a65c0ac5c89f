"""How far do the paper's other noise models, and its Poisson fluctuation term, move the posterior spectrum?

Each option is run on the same lognormal catalogues and with the same seeds as the default, whose own bias is measured
by `bench.gridding`. The figures are the mean ratio of the posteriors' geometric means, and its standard error.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np

from ares_hpc.config.sampling import SamplerSettings
from ares_hpc.config.spectrum import SpectrumSettings
from ares_hpc.mesh.box import Box
from ares_hpc.mesh.mesh import Mesh
from ares_hpc.mesh.team import Team
from ares_hpc.mock import paper
from ares_hpc.mock.lognormal_field import Lognormal
from ares_hpc.sampling.model import Model
from ares_hpc.sampling.sampler import Sampler
from bench.catalogues import grid_each, write_realisations
from bench.common import write_result

BOX = Box.cube(24, 562.5)
"""Voxels of the paper's size, in a box small enough for many chains."""
EDGES = np.array([1e-6, 0.4, 0.7, 1.0, 1.75]) * BOX.k_nyquist
MEAN_COUNTS = (1.0, 10.0, 100.0)
WARMUP = 40


def mean_log_power(mesh, survey, truth, steps, **keys):
    model = Model(mesh, survey, SpectrumSettings(edges=tuple(EDGES)), truth)
    sampler = Sampler(model, SamplerSettings(warmup=WARMUP, start=1.0, **keys))
    state, powers = sampler.start(0), []
    for _ in range(WARMUP + steps):
        state, draw = sampler.step(state)
        powers.append(draw.values["power"])
    return np.mean(np.log(powers[WARMUP:]), axis=0)


def compare(option, default):
    difference = np.array(option) - default
    ratio = np.exp(difference.mean(axis=0))
    return {"ratio": ratio, "error": ratio * difference.std(axis=0, ddof=1) / np.sqrt(len(difference))}


def measure(mesh, model, mean_count, args):
    density = mean_count / BOX.voxel_volume
    with tempfile.TemporaryDirectory() as folder:
        paths = write_realisations(Path(folder), model, density, range(args.realisations))
        surveys = {
            noise: grid_each(paths, BOX, density, noise=noise) for noise in ("expected", "counts", "counts_plus_one")
        }

    def run(noise, steps, **keys):
        return [
            mean_log_power(mesh, each, model.spectrum, steps, seed=n, **keys) for n, each in enumerate(surveys[noise])
        ]

    default = run("expected", args.steps)
    results = {noise: compare(run(noise, args.steps), default) for noise in ("counts", "counts_plus_one")}
    gibbs = [run("expected", args.gibbs_steps, method="gibbs", fluctuation=kind) for kind in ("poisson", "gaussian")]
    return results | {"poisson_fluctuation": compare(*gibbs)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--realisations", type=int, default=4)
    parser.add_argument("--steps", type=int, default=80)
    parser.add_argument("--gibbs-steps", type=int, default=800)
    args = parser.parse_args()
    mesh, model = Mesh(BOX, Team()), Lognormal(BOX, paper.paper_spectrum(), refine=3)
    results = {f"{mean_count:g}": measure(mesh, model, mean_count, args) for mean_count in MEAN_COUNTS}
    for mean_count, options in results.items():
        for name, result in options.items():
            print(
                f"λ = {mean_count:>3} {name:20}",
                *(f"{r:6.3f} ± {e:.3f}" for r, e in zip(*result.values(), strict=True)),
            )
    write_result("noise_models", vars(args) | {"edges_over_nyquist": EDGES / BOX.k_nyquist, "by_mean_count": results})


if __name__ == "__main__":
    main()
