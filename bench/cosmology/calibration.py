"""Simulation-based calibration of the smooth prior and of a two-parameter theory, on surveys drawn from their priors.

    python -m bench.cosmology.calibration

The priors and the masked 10³ surveys are made here with NumPy alone, and every mode has the theory's own power. The
same draws are also ranked against a truth that is a fifth too high, to show that the test can fail.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
from scipy import stats

from ares_hpc.config.box import CosmologySettings
from ares_hpc.config.sampling import SamplerSettings
from ares_hpc.config.spectrum import SpectrumSettings
from ares_hpc.config.theory import TheorySettings, UserFunction
from ares_hpc.mesh.box import Box
from ares_hpc.mesh.mesh import Mesh
from ares_hpc.model.choice import binned_spectrum, theory_spectrum
from ares_hpc.sampling.model import Model
from ares_hpc.survey.data import Survey, Tracer
from bench.models import run_chain, update_result

BOX = Box.cube(10, 250.0)
EDGES = tuple(BOX.k_fundamental * np.array([0.5, 1.5, 2.5, 3.5, 4.5, 5.5, 9.0]))
MEAN_COUNT, WARMUP, RANKED_DRAWS, THINNING = 30.0, 21, 9, 3
RANGES, K_MAX = {"amplitude": (0.2, 5.0), "tilt": (-1.0, 1.0)}, EDGES[4]
FUNCTION = "def power(k, amplitude, tilt):\n    return 5000 * amplitude * (k / 0.1) ** (tilt - 1.2)\n"
K = np.sqrt(sum(axis**2 for axis in np.ix_(*[BOX.wavenumbers(0)] * 3)))
BIN = np.digitize(K, EDGES) - 1


def reference(k):
    return 5000 * (k / 0.1) ** -1.2


def draw_smooth(generator):
    """The true bins, level, slope and roughness, and each mode's power over the reference."""
    k = np.array([K[np.equal(BIN, number)].mean() for number in range(len(EDGES) - 1)])
    x, roughness = np.log(k) - np.log(k).mean(), 0.3 * generator.lognormal()
    apart, fading = np.abs(np.subtract.outer(x, x)), 0.07 * np.exp(-((k / 0.3) ** 2))
    kernel = roughness**2 * (np.exp(-(apart**2) / 2) + np.exp(-apart) / 16) + 0.002**2 * np.eye(len(k))
    kernel += np.outer(fading, fading) * np.exp(-(np.subtract.outer(k, k) ** 2) / (2 * 0.012**2))
    bends, (level, slope) = generator.multivariate_normal(0 * k, kernel), generator.normal(0, [4, 1.5])
    ratio = np.exp(level + slope * x + bends - np.polyval(np.polyfit(x, bends, 1), x))
    return np.array([*ratio, level, slope, roughness]), ratio[BIN]


def draw_theory(generator):
    """The true free bins, amplitude and tilt, and each mode's power over the reference."""
    free, (amplitude, tilt) = 5 / generator.chisquare(5, 2), generator.uniform(*np.transpose(list(RANGES.values())))
    ratio = np.where(K < K_MAX, amplitude * (np.maximum(K, 1e-9) / 0.1) ** tilt, free[np.maximum(BIN - 4, 0)])
    return np.array([*free, amplitude, tilt]), ratio


def observe(generator, ratio):
    x, y, z = np.meshgrid(*(BOX.centres(axis) for axis in range(3)), indexing="ij")
    r = np.sqrt(x**2 + y**2 + z**2)
    response = np.exp(-((r / 140) ** 2)) * ((np.abs(z) > 0.2 * r) & ~((x > 0) & (y > 0)) & (r < 180))
    variance = np.where(K > 0, ratio * reference(np.maximum(K, 1e-9)), 0) / BOX.voxel_volume
    field = np.fft.ifftn(np.fft.fftn(generator.normal(size=K.shape)) * np.sqrt(variance)).real
    voxels = np.flatnonzero(response)
    expected = MEAN_COUNT * response.ravel()[voxels]
    counts = generator.normal(expected * (1 + field.ravel()[voxels]), np.sqrt(expected))
    return Survey((Tracer("mock", voxels, counts, expected / MEAN_COUNT, expected, MEAN_COUNT),), range(10))


def calibrate(name, spectrum, draw, surveys):
    mesh, ranks, wrong, diverging = Mesh(BOX), [], [], 0
    for number in range(surveys):
        generator = np.random.default_rng([2014, number])
        truth, ratio = draw(generator)
        settings = SamplerSettings(warmup=WARMUP, steps=RANKED_DRAWS * THINNING, seed=number)
        chain = run_chain(Model(mesh, observe(generator, ratio), spectrum, reference), settings)
        found = np.hstack([chain.power / spectrum.bins.reference, chain.nuisance[name]])
        found = found[THINNING - 1 :: THINNING, -len(truth) :]
        ranks.append((found < truth).sum(axis=0))
        wrong.append((found < 1.2 * truth).sum(axis=0))
        diverging += chain.stats["diverging"].sum()
    figures = {"surveys": surveys, "diverging": diverging, **judge(ranks), "wrong": judge(wrong)}
    update_result("cosmology_calibration", name, figures)


def judge(ranks):
    """A χ² test of each parameter's histogram. Uniform means no p below 1%, after Bonferroni."""
    histograms = np.array([np.bincount(column, minlength=RANKED_DRAWS + 1) for column in np.transpose(ranks)])
    p_values = stats.chisquare(histograms, axis=1).pvalue
    uniform = bool(p_values.min() * len(p_values) > 0.01)
    return {"uniform": uniform, "p_values": p_values.tolist(), "ranks": histograms.tolist()}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--surveys", type=int, default=100)
    surveys = parser.parse_args().surveys
    calibrate(
        "smooth", binned_spectrum(BOX, SpectrumSettings(edges=EDGES, prior="smooth"), reference), draw_smooth, surveys
    )
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder, "model.py")).write_text(FUNCTION)
        theory = TheorySettings(UserFunction(file, "power"), RANGES, K_MAX)
        spectrum = theory_spectrum(BOX, theory, CosmologySettings(), SpectrumSettings(edges=EDGES), reference)
        calibrate("theory", spectrum, draw_theory, surveys)


if __name__ == "__main__":
    main()
