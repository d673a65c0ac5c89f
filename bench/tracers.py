"""Three tracers with unknown densities and biases behind a foreground: calibration, and what ignoring it costs.

Each survey is the paper's geometry with its own Gaussian field, spectrum (from the prior), biases and coefficient.
With a calibrated posterior, (mean − truth) / sd has mean 0 and spread 1 over the surveys, and the 68% intervals hold
the truth 68% of the time. The first survey is then analysed with and without the template.
"""

import argparse
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ares_hpc.config.sampling import SamplerSettings
from ares_hpc.config.spectrum import SpectrumSettings
from ares_hpc.mesh.box import Box
from ares_hpc.mesh.mesh import Mesh
from ares_hpc.mock.paper import COSMOLOGY, paper_response
from ares_hpc.model.bins import make_bins
from ares_hpc.sampling.model import Model
from ares_hpc.survey.data import Foreground, Survey, Tracer
from ares_hpc.theory.spectra import eisenstein_hu
from bench.common import result_path, write_result
from bench.models import Chain, run_chain

BOX = Box.cube(16, 1500.0)
REFERENCE = eisenstein_hu(COSMOLOGY, wiggles=False)
BINS = make_bins(BOX, SpectrumSettings(), REFERENCE)
DENSITIES, BIASES, ALPHA_WIDTH = np.array([1e-3, 5e-4, 2e-4]), np.array([1.0, 1.4, 2.0]), 0.2


def draw_survey(number: int, amplitude: np.ndarray | None = None) -> tuple[dict[str, np.ndarray], Survey]:
    """The truth, and a survey that starts from biases of 1, no foreground, and the densities that it counts."""
    generator = np.random.default_rng([1998, number])
    drawn = 5 / generator.chisquare(5, len(BINS)), generator.normal(0, ALPHA_WIDTH)
    amplitude, alpha = drawn if amplitude is None else (amplitude, 0.2)
    biases = BIASES * np.exp([0, *generator.normal(0, 0.1, 2)])
    k = np.sqrt(BOX.wavenumbers(0)[:, None, None] ** 2 + BOX.wavenumbers(1)[:, None] ** 2 + BOX.wavenumbers(2) ** 2)
    variance = np.append(amplitude, 0)[BINS.index(k)] * REFERENCE(np.maximum(k, 1e-9)) / BOX.voxel_volume
    field = np.fft.irfftn(np.fft.rfftn(generator.normal(size=BOX.cells)) * np.sqrt(variance)).ravel()

    position = np.stack(np.meshgrid(*map(BOX.centres, range(3)), indexing="ij"), axis=-1).reshape(-1, 3)
    voxels = np.flatnonzero(paper_response()(position))
    response, direction = (
        paper_response()(position[voxels]),
        position[voxels].T / np.linalg.norm(position[voxels], axis=1),
    )
    template = (1 + np.sin(3 * direction[1]) * np.cos(2 * direction[2])) / 2
    tracers = []
    for place, (density, bias) in enumerate(zip(DENSITIES, biases, strict=True)):
        mean = density * BOX.voxel_volume * response * (1 - alpha * template)
        counts = generator.normal(mean * (1 + bias * field[voxels]), np.sqrt(mean))
        keys = {"sample_density": True, "sample_bias": place > 0, "templates": {"dust": template}}
        tracers.append(Tracer(str(place), voxels, counts, response, mean, counts.sum() / response.sum(), **keys))
    truth = {
        "power": amplitude * BINS.reference,
        "mean_density": DENSITIES,
        "bias": biases,
        "foreground": np.array([alpha]),
    }
    return truth, Survey(tuple(tracers), range(8), (Foreground("dust", 0.0, ALPHA_WIDTH),))


def sample(survey: Survey, steps: int, seed: int) -> Chain:
    model = Model(Mesh(BOX), survey, SpectrumSettings(), REFERENCE)
    return run_chain(model, SamplerSettings(warmup=50, steps=steps, seed=seed))


def calibrate(surveys: int) -> dict[str, Any]:
    scores: dict[str, list[np.ndarray]] = {}
    for number in range(surveys):
        truth, survey = draw_survey(number)
        chain = sample(survey, 80, number)
        for name, draws in {"power": chain.power, **chain.nuisance}.items():
            first, transform = int(name == "bias"), np.log if name == "power" else np.asarray
            draws, true = transform(draws[:, first:]), transform(truth[name][first:])
            scores.setdefault(name, []).append((draws.mean(axis=0) - true) / draws.std(axis=0, ddof=1))
    return {name: _summary(np.array(values)) for name, values in scores.items()}


def _summary(scores: np.ndarray) -> dict[str, list[float]]:
    """Each figure and its standard error. Surveys are independent, and one survey's parameters need not be."""
    figures = {"mean": scores, "mean_square": scores**2, "within_one_sigma": np.abs(scores) < 1}
    by_survey = {name: values.mean(axis=1) for name, values in figures.items()}
    return {name: [values.mean(), values.std(ddof=1) / np.sqrt(len(values))] for name, values in by_survey.items()}


def contamination() -> dict[str, Any]:
    truth, survey = draw_survey(0, np.ones(len(BINS)))
    blind = Survey(tuple(replace(tracer, templates={}) for tracer in survey.tracers), survey.planes)
    figure, result = Figure(figsize=(5.5, 3.6), layout="constrained"), {"k": BINS.k}
    axes = figure.subplots()
    for name, analysed in (("template left out", blind), ("template sampled", survey)):
        low, median, high = np.percentile(sample(analysed, 600, 1).power / truth["power"], [16, 50, 84], axis=0)
        axes.errorbar(BINS.k, median, [median - low, high - median], fmt="o", capsize=2, label=name)
        result[name] = median
    axes.axhline(1, color="k", lw=0.8)
    axes.set(xlabel="k [h/Mpc]", ylabel="posterior power / true power", yscale="log")
    axes.legend()
    figure.savefig(result_path("tracers", ".png"), dpi=100)
    return result


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--surveys", type=int, default=40)
    surveys = parser.parse_args().surveys
    write_result("tracers", {"surveys": surveys, "over_truth": contamination(), "scores": calibrate(surveys)})


if __name__ == "__main__":
    main()
