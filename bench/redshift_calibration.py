"""Simulation-based calibration of powers and growth rates, on small wide-angle surveys of two tracers.

The truth is drawn from the priors, and the counts are made here with NumPy alone. If the sampler is exact, the rank of
each true value among the thinned draws is uniform. The same ranks of a truth 20% off show that the test can fail.
"""

import argparse
import itertools
from functools import partial

import numpy as np

from ares_hpc.config.redshift_space import RedshiftSpaceSettings
from ares_hpc.config.sampling import SamplerSettings
from ares_hpc.config.spectrum import SpectrumSettings
from ares_hpc.mesh.box import Box
from ares_hpc.mesh.mesh import Mesh
from ares_hpc.model.assembly import with_growth
from ares_hpc.model.choice import binned_spectrum
from ares_hpc.model.distortion import survey_operator
from ares_hpc.sampling.model import Model
from ares_hpc.survey.data import Survey, Tracer
from bench.calibration import RANKED_DRAWS, judge, reference
from bench.common import write_result
from bench.models import run_chain

CELLS, SIDE = 9, 225.0
BOX = Box((CELLS,) * 3, (SIDE,) * 3, (-50.0, -100.0, -125.0))
EDGES, SETTINGS = (0.01, 0.07, 0.11, 0.25), RedshiftSpaceSettings(k_max=0.11)
TRACERS = {"faint": (1.0, 60.0, 150.0), "bright": (1.8, 15.0, 250.0)}  # bias, mean count, depth
NAMES = ("P in bin 0", "P in bin 1", "P in bin 2", "f0", "damping", "f in bin 2")
WARMUP, THINNING = 16, 3

X = np.array(np.meshgrid(*map(BOX.centres, range(3)), indexing="ij"))
K = np.array(np.meshgrid(*[2 * np.pi * np.fft.fftfreq(CELLS, SIDE / CELLS)] * 3, indexing="ij"))
R, K_LENGTH = np.linalg.norm(X, axis=0), np.maximum(np.linalg.norm(K, axis=0), 1e-9)


def slope(r: np.ndarray, depth: float) -> np.ndarray:
    return -2 * (r / depth) ** 2


def draw_survey(generator: np.random.Generator) -> tuple[np.ndarray, Survey]:
    """The truth, in the order of `NAMES` with powers over the reference, and a survey made with it."""
    amplitude = 5 / generator.chisquare(5, 3)
    rate, damping, free = generator.normal([0.5, 0, 0.5], [1, 30, 1])
    number = np.digitize(K_LENGTH, EDGES) - 1
    rates = np.array([*(rate - damping * K_LENGTH[number == n].mean() ** 2 / 2 for n in range(2)), free])
    power = np.where(number >= 0, amplitude[number] * reference(K_LENGTH), 0)
    modes = np.fft.fftn(generator.normal(size=R.shape)) * np.sqrt(power / BOX.voxel_volume)
    flow = [1j * k * rates[number] * modes / K_LENGTH**2 for k in K]
    shift = sum(X[i] / R * np.fft.ifftn(flow[i]).real for i in range(3))
    pairs = itertools.product(range(3), repeat=2)
    stretch = sum(X[i] * X[j] / R**2 * np.fft.ifftn(1j * K[j] * flow[i]).real for i, j in pairs)
    tracers = []
    for name, (bias, mean_count, depth) in TRACERS.items():
        response = (np.exp(-((R / depth) ** 2)) * (np.abs(X[2]) > 0.2 * R) * (depth > R)).ravel()
        contrast = bias * np.fft.ifftn(modes).real - stretch - (2 + slope(R, depth)) * shift / R
        voxels = np.flatnonzero(response)
        expected = mean_count * response[voxels]
        counts = generator.normal(expected * (1 + contrast.ravel()[voxels]), np.sqrt(expected))
        arrays = voxels, counts, response[voxels], expected
        tracers.append(Tracer(name, *arrays, mean_count, bias, selection_slope=partial(slope, depth=depth)))
    return np.array([*amplitude, rate, damping, free]), Survey(tuple(tracers), range(CELLS))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--surveys", type=int, default=100)
    spectrum = with_growth(binned_spectrum(BOX, SpectrumSettings(edges=EDGES), reference), SETTINGS, 0.0, 0.5)
    ranks = []
    for number in range(parser.parse_args().surveys):
        truth, survey = draw_survey(np.random.default_rng([1987, number]))
        model = Model(Mesh(BOX), survey, spectrum, reference, operator=partial(survey_operator, settings=SETTINGS))
        chain = run_chain(model, SamplerSettings(warmup=WARMUP, steps=RANKED_DRAWS * THINNING, seed=number))
        rate, damping, rates = (chain.nuisance[name] for name in ("large_scale_growth_rate", "damping", "growth_rate"))
        draws = np.hstack([chain.power / model.bins.reference, rate, damping, rates[:, 2:]])[THINNING - 1 :: THINNING]
        ranks.append([(draws < factor * truth).sum(axis=0) for factor in (1, 1.2)])
        print(number, ranks[-1][0], flush=True)
    right, wrong = map(judge, np.swapaxes(ranks, 0, 1))
    figures = {"parameters": NAMES, "warmup": WARMUP, "thinning": THINNING, "right": right, "wrong": wrong}
    write_result("redshift_calibration", figures)


if __name__ == "__main__":
    main()
