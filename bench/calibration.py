"""Simulation-based calibration (Talts et al. 2018) on masked 16³ surveys drawn from the prior.

If a sampler is exact, the rank of the true power among its thinned draws is uniform in every bin. The surveys are
made here with NumPy alone. With a shared warm-up, the draws are the last of nine short chains. A last arm, told of 15%
too many modes, shows that the test can fail.
"""

import argparse
import json
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

from ares_hpc.config.sampling import SamplerSettings
from ares_hpc.config.spectrum import SpectrumSettings
from ares_hpc.mesh.box import Box
from ares_hpc.mesh.mesh import Mesh
from ares_hpc.sampling.model import Model
from ares_hpc.sampling.sampler import Sampler
from ares_hpc.survey.data import Survey, Tracer
from bench.common import result_path
from bench.models import run_chain, update_result

BOX = Box.cube(16, 400.0)
EDGES = BOX.k_fundamental * np.array([0.5, 1.5, 2.5, 3.5, 4.5, 5.5, 6.5, 7.5, 9.5, 14.0])
MEAN_COUNT, PRIOR_MODES, RANKED_DRAWS = 60.0, 5, 9
# method, warm-up, thinning, share of the surveys, and which set of surveys
ARMS = {
    "collapsed": ("collapsed", 36, 5, 1.0, 0),
    "collapsed, anew": ("collapsed", 36, 5, 1.0, 2),
    "collapsed, many": ("collapsed", 36, 5, 5.0, 10),
    "shared": ("collapsed", 21, 3, 1.0, 0),
    "shared, anew": ("collapsed", 21, 3, 1.0, 2),
    "shared briefly": ("collapsed", 12, 3, 1.0, 0),
    "shared briefly, anew": ("collapsed", 12, 3, 1.0, 1),
    "gibbs": ("gibbs", 80, 25, 1.0, 0),
    "wrong": ("gibbs", 40, 5, 0.1, 0),
}


def reference(k: np.ndarray) -> np.ndarray:
    return 5000 * (k / 0.1) ** -1.2


def response() -> np.ndarray:
    """A selection that fades with distance, behind a Galactic cut and a missing wedge: 57% of the box."""
    x, y, z = np.meshgrid(*(BOX.centres(axis) for axis in range(3)), indexing="ij")
    r = np.sqrt(x**2 + y**2 + z**2)
    return np.exp(-((r / 220) ** 2)) * ((np.abs(z) > 0.2 * r) & ~((x > 0) & (y > 0)) & (r < 290))


def draw_survey(generator: np.random.Generator) -> tuple[np.ndarray, Survey]:
    """True amplitudes from the inverse-gamma prior, and a survey made with them."""
    amplitude = PRIOR_MODES / generator.chisquare(PRIOR_MODES, len(EDGES) - 1)
    axis = 2 * np.pi * np.fft.fftfreq(16, 25.0)
    k = np.sqrt(axis[:, None, None] ** 2 + axis[:, None] ** 2 + axis**2)
    power = np.where(k > 0, amplitude[np.digitize(k, EDGES) - 1] * reference(np.maximum(k, 1e-9)), 0)
    field = np.fft.ifftn(np.fft.fftn(generator.normal(size=k.shape)) * np.sqrt(power / BOX.voxel_volume)).real
    voxels = np.flatnonzero(response())
    expected = MEAN_COUNT * response().ravel()[voxels]
    counts = generator.normal(expected * (1 + field.ravel()[voxels]), np.sqrt(expected))
    return amplitude, Survey((Tracer("mock", voxels, counts, expected / MEAN_COUNT, expected, MEAN_COUNT),), range(16))


def last_draws(model: Model, settings: SamplerSettings) -> np.ndarray:
    sampler = Sampler(model, settings)
    states = [sampler.start(number) for number in range(RANKED_DRAWS)]
    for step in range(settings.warmup + settings.steps):
        if step in sampler.pooling_steps:
            agreed = sampler.pool(step, [sampler.save(state)[0] for state in states])
            states = [sampler.adopt(state, agreed) for state in states]
        states, draws = zip(*map(sampler.step, states), strict=True)
    return np.array([draw.values["power"] for draw in draws])


def ranks(arm: str, surveys: int) -> np.ndarray:
    method, warmup, thinning, share, first = ARMS[arm]
    mesh, found = Mesh(BOX), []
    for number in range(first * surveys, round(surveys * (first + share))):
        amplitude, survey = draw_survey(np.random.default_rng([2010, number]))
        model = Model(mesh, survey, SpectrumSettings(edges=tuple(EDGES)), reference)
        if arm == "wrong":
            model.bins = replace(model.bins, n_modes=1.15 * model.bins.n_modes)
        if arm.startswith("shared"):
            power = last_draws(model, SamplerSettings(warmup=warmup, steps=thinning, seed=number, tuning="shared"))
        else:
            settings = SamplerSettings(method, warmup=warmup, steps=RANKED_DRAWS * thinning, seed=number)
            power = run_chain(model, settings).power[thinning - 1 :: thinning]
        found.append((power < amplitude * model.bins.reference).sum(axis=0))
    return np.array(found)


def judge(found: np.ndarray) -> dict[str, Any]:
    """A χ² test of each bin's histogram, and of all together. Uniform means no p below 1%, after Bonferroni."""
    histograms = np.array([np.bincount(column, minlength=RANKED_DRAWS + 1) for column in found.T])
    p_values, pooled = stats.chisquare(histograms, axis=1).pvalue, stats.chisquare(histograms.sum(axis=0)).pvalue
    uniform = bool(p_values.min() * len(p_values) > 0.01)
    print(f"smallest p {p_values.min():.3g} of {len(p_values)} bins, pooled p {pooled:.3g}, uniform: {uniform}")
    return {"surveys": len(found), "uniform": uniform, "p_values": p_values, "pooled_p": pooled, "ranks": histograms}


def plot(results: dict[str, Any]) -> None:
    figure = Figure(figsize=(11, 0.4 + 1.2 * len(results)), layout="constrained")
    panels = figure.subplots(len(results), len(EDGES) - 1, sharex=True, sharey="row", squeeze=False)
    for row, (arm, result) in zip(panels, results.items(), strict=True):
        band = stats.binom.interval(0.99, result["surveys"], 1 / (RANKED_DRAWS + 1))
        for axes, histogram, p_value in zip(row, result["ranks"], result["p_values"], strict=True):
            axes.axhspan(*band, color="0.88")
            axes.stairs(histogram, np.arange(RANKED_DRAWS + 2) - 0.5, color="C3" if arm == "wrong" else "C0")
            axes.set_title(f"p = {p_value:.2f}", fontsize=8)
        row[0].set_ylabel(f"{arm}\n{result['surveys']} surveys", fontsize=8)
    for number, axes in enumerate(panels[-1]):
        axes.set_xlabel(f"rank, bin {number}")
    figure.savefig(result_path("calibration", ".png"), dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("arms", nargs="*", metavar="ARM", help=f"default: all of {'; '.join(ARMS)}")
    parser.add_argument("--surveys", type=int, default=300)
    options = parser.parse_args()
    for arm in options.arms or ARMS:
        update_result("calibration", arm, judge(ranks(arm, options.surveys)))
    results = json.loads(result_path("calibration", ".json").read_text())["cases"]
    plot({arm: results[arm] for arm in ARMS if arm in results})


if __name__ == "__main__":
    main()
