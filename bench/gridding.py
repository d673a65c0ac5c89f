"""Do both griddings recover the spectrum of lognormal catalogues, and zero from uniform ones?

Chains on every realisation would be dear, so a Newton step (`bench.newton`) stands for them. For the first few
catalogues, real chains are set beside it.
"""

import argparse
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from ares_hpc.config.spectrum import SpectrumSettings
from ares_hpc.mesh.box import Box
from ares_hpc.mesh.mesh import Mesh
from ares_hpc.mesh.team import Team
from ares_hpc.mock import paper
from ares_hpc.mock.lognormal_field import Lognormal
from ares_hpc.sampling.model import Model
from bench.catalogues import grid_each, write_realisations
from bench.common import result_path, write_result
from bench.newton import Newton, chain_powers

EDGES = np.array([0.0, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0, 1.75])
"""In units of the Nyquist wavenumber."""
PROBES = 24
NULL_LEVEL = 0.02
"""The null test starts from a flat spectrum of this share of the shot noise, and reports in such shares."""


class Estimator:
    """P / `fiducial` in each bin, for surveys with the response and noise of `survey`, calibrated on Gaussian draws."""

    def __init__(self, mesh, survey, fiducial, draws):
        self.settings = SpectrumSettings(edges=tuple(np.maximum(EDGES * mesh.box.k_nyquist, 1e-6)))
        self.model = Model(mesh, survey, self.settings, fiducial)
        self.newton = Newton(self.model)
        self.draws, self.fisher = self.newton.pulls(self.newton.mocks(draws, seed=1)), self.newton.fisher(PROBES)

    def noise(self):
        """The power of as many draws of the model's noise alone."""
        random = np.random.default_rng(1)
        return self.newton.pulls(random.standard_normal(self.model.space.total, "f4") for _ in self.draws)

    def excess(self, surveys, baseline):
        """Each survey's power over that of the baseline's draws, and the standard error of their mean."""
        tracers = (survey.tracers[0] for survey in surveys)
        data = ((t.counts - t.mean_count * t.response) / np.sqrt(t.variance) for t in tracers)
        found, base = (np.linalg.solve(self.fisher, power.T).T for power in (self.newton.pulls(data), baseline))
        error = np.sqrt(found.var(axis=0, ddof=1) / len(found) + base.var(axis=0, ddof=1) / len(base))
        return found - base.mean(axis=0), error


def measure(mesh, truth, lognormal, uniform, gridding, args):
    clustered, empty = (grid_each(paths, mesh.box, args.density, gridding) for paths in (lognormal, uniform))
    estimator = Estimator(mesh, clustered[0], truth, args.draws)
    bias, error = estimator.excess(clustered, estimator.draws)
    faint = Estimator(mesh, empty[0], lambda k: np.full(np.shape(k), NULL_LEVEL / args.density), args.draws)
    null, null_error = (NULL_LEVEL * each for each in faint.excess(empty, faint.noise()))
    models = (Model(mesh, each, estimator.settings, truth) for each in clustered[: args.chains])
    chains = [chain_powers(model, 60).mean(axis=0) for model in models]
    tracers = [survey.tracers[0] for survey in empty]
    return {
        "k_over_nyquist": estimator.model.bins.k / mesh.box.k_nyquist,
        "bias": bias.mean(axis=0),
        "error": error,
        "null": null.mean(axis=0),
        "null_error": null_error,
        "null_chi2_per_voxel": np.mean([(t.counts - t.mean_count * t.response) ** 2 / t.variance for t in tracers]),
        "chain_minus_estimate": np.array(chains).reshape(-1, len(error)) - 1 - bias[: args.chains],
    }


def plot(results):
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    for shift, (gridding, result) in zip((-0.006, 0.006), results.items(), strict=True):
        for axis, value, error in zip(axes, ("bias", "null"), ("error", "null_error"), strict=True):
            k, values, errors = (result[key][:-1] for key in ("k_over_nyquist", value, error))
            axis.errorbar(k + shift, 100 * values, 100 * errors, fmt="o", markersize=4, label=gridding)
    axes[0].fill_between([0, 0.7], -3, 3, color="0.9")
    axes[0].set(title="Lognormal catalogues", ylabel="recovered / true power − 1 (%)")
    axes[1].set(title="Uniform catalogues", ylabel="recovered power (% of the shot noise)")
    for axis in axes:
        axis.axhline(0, color="0.4", linewidth=0.8)
        axis.set(xlabel="k / Nyquist", xlim=(0, 1))
    axes[0].legend(frameon=False)
    figure.savefig(result_path("gridding", ".png"), dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=64)
    parser.add_argument("--density", type=float, default=1e-3)
    parser.add_argument("--realisations", type=int, default=160)
    parser.add_argument("--uniform", type=int, default=256)
    parser.add_argument("--draws", type=int, default=640)
    parser.add_argument("--chains", type=int, default=1)
    args = parser.parse_args()
    box = Box.cube(args.cells, paper.LENGTH)
    mesh, model = Mesh(box, Team()), Lognormal(box, paper.paper_spectrum(), refine=3)
    with tempfile.TemporaryDirectory() as folder:
        lognormal = write_realisations(Path(folder), model, args.density, range(args.realisations))
        flat = Lognormal(box, paper.paper_spectrum(), refine=1)
        uniform = write_realisations(Path(folder), flat, args.density, range(args.uniform), clustered=False)
        griddings = ("counts", "supersampled")
        results = {name: measure(mesh, model.spectrum, lognormal, uniform, name, args) for name in griddings}
    for name, result in results.items():
        print(name, *(f"{key}: {np.round(value, 4)}" for key, value in result.items()), sep="\n  ")
    write_result("gridding", vars(args) | results)
    plot(results)


if __name__ == "__main__":
    main()
