"""The error of f_NL against that of an FKP monopole and quadrupole, and the gain from a second tracer.

    python -m bench.primordial.fkp FOLDER

It takes a minute, after `bench.primordial.recovery` has filled the folder. The FKP fit has every advantage but
optimal weights: the same modes, the same contamination removed, and its exact window, integral constraints and
covariance, which come from Gaussian mocks of the model. Both marginalise the bias and the growth rate.
"""

import itertools
import sys
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from scipy import fft

from ares_hpc.mesh.random import Streams
from ares_hpc.model.primordial import F_NL_UNIT
from bench.common import write_result
from bench.primordial import fit, quasars
from bench.primordial.recovery import (
    GROWTH_RATE,
    KEYS,
    PILOT_SEED,
    SEEDS,
    fisher_bounds,
    fisher_error,
    kept,
    pilot_models,
    runs_of,
)

P_FKP, MOCKS, DIFFERENCED = 3e4, 800, 80
EDGES = np.append(np.arange(0, 0.025, 0.002), [0.03, 0.05])


class Multipoles:
    """Yamamoto's monopole and quadrupole of a vector of whitened data, without their normalisation."""

    def __init__(self, model) -> None:
        self.box, (self.tracer,) = model.mesh.box, model.counts.survey.tracers
        box, tracer = self.box, self.tracer
        self.weight = np.sqrt(tracer.variance) / (1 + tracer.mean_count * tracer.response / box.voxel_volume * P_FKP)
        x, k = (np.array(np.meshgrid(*map(axis, range(3)), indexing="ij")) for axis in (box.centres, box.wavenumbers))
        size = np.linalg.norm(k, axis=0)
        x, k = (x / np.linalg.norm(x, axis=0)).astype(np.float32), (k / np.maximum(size, 1e-9)).astype(np.float32)
        pairs = itertools.combinations_with_replacement(range(3), 2)
        self.terms = [(x[i] * x[j], k[i] * k[j] * (1 + (i != j))) for i, j in pairs]
        self.bin, self.copies = np.searchsorted(EDGES[1:], size).ravel(), box.mode_weights() * (size > 0)

    def __call__(self, data: np.ndarray) -> np.ndarray:
        field = np.zeros(self.box.cells, np.float32)
        field.ravel()[self.tracer.voxels] = self.weight * data
        modes = fft.rfftn(field)
        second = 1.5 * sum(along * fft.rfftn(field * sight) for sight, along in self.terms) - modes / 2
        products = (self.copies * (modes * each.conj()).real for each in (modes, second))
        return np.concatenate([np.bincount(self.bin, each.ravel()) for each in products])


def fkp_fit(model, f_nl: float, residuals: list[np.ndarray]) -> tuple[float, np.ndarray]:
    """The error of f_NL, and its estimate in each cube of residual counts, by least squares about the truth."""
    poles, truth = Multipoles(model), fit.at_truth(model, f_nl, GROWTH_RATE)

    def mean(state, count: int, noise: float = 0.0) -> np.ndarray:
        wiener, found = model.wiener(state.theta, state.phi, state.tilt), []
        for streams in (Streams(5, 0, number) for number in range(count)):
            errors = model.counts.templates[0].remove(streams.generator("errors").normal(size=model.space.size))
            found.append(poles(noise * errors + wiener.mock(streams, np.zeros(1))[1]))
        return np.array(found)

    def slope(theta: np.ndarray | float = 0.0, phi: np.ndarray | float = 0.0) -> np.ndarray:
        ends = (replace(truth, theta=truth.theta + step * theta, phi=truth.phi + step * phi) for step in (0.05, -0.05))
        return np.subtract(*(mean(each, DIFFERENCED).mean(axis=0) for each in ends)) / 0.1

    mocks, units = mean(truth, MOCKS, noise=1.0), np.eye(model.spectrum.size)
    slopes = np.array([slope(units[-1]), slope(units[0] + units[2:-1].sum(axis=0)), slope(phi=np.eye(2)[1])])
    precision = np.linalg.inv(np.cov(mocks.T)) * (MOCKS - mocks.shape[1] - 2) / (MOCKS - 1)
    covariance = np.linalg.inv(slopes @ precision @ slopes.T + np.diag([0, 1, 1]))
    forward = model.forward(truth.phi)
    found = np.array([poles(forward.reduce([cube[poles.tracer.voxels]])) for cube in residuals]) - mocks.mean(axis=0)
    return F_NL_UNIT * covariance[0, 0] ** 0.5, f_nl + F_NL_UNIT * found @ (covariance @ slopes @ precision)[0]


def two_tracers() -> float:
    """The Fisher error at f_NL = 0, with emission-line galaxies in the quasars' nearer part."""
    table, second = quasars.config(quasars.galaxies(PILOT_SEED, 0), PILOT_SEED, **KEYS), quasars.EMISSION_LINE
    table["catalog"].append(quasars.catalog(quasars.galaxies(PILOT_SEED, 0, sample=second), PILOT_SEED, second, **KEYS))
    return fisher_error(fit.build(table), 0)


def main(folder: Path) -> None:
    figures: dict = {}
    for f_nl, seeds in SEEDS.items():
        runs, models = [runs_of(folder, seed, f_nl) for seed in seeds], pilot_models(f_nl)
        for name, bound in fisher_bounds(folder, f_nl).items():
            work = partial(fkp_fit, models[name], f_nl, [each[name]["residuals"] for each in runs])
            error, theirs = kept(folder / f"fkp-{name}-{f_nl}", work)
            ours = np.array([each[name]["f_nl"].mean() for each in runs])
            figures.setdefault(name, {})[f"f_nl={f_nl}"] = {
                "fisher_error": bound,
                "fkp_error": error,
                "ratio": bound / error,
                "scatter": ours.std(ddof=1),
                "fkp_scatter": theirs.std(ddof=1),
                "fkp_mean": theirs.mean(),
                "correlation": np.corrcoef(ours, theirs)[0, 1],
            }
    both = kept(folder / "two-tracers", two_tracers)
    figures["two_tracers"] = {"fisher_error": both, "ratio": both / fisher_bounds(folder, 0)["clean"]}
    write_result("primordial_fkp", figures)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
