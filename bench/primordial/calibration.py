"""Simulation-based calibration of f_NL, on 100 small wide-angle surveys of two tracers with maps of systematics.

    python -m bench.primordial.calibration

It takes a minute. The truth is drawn from the prior, which is narrowed here so that it is proper. Its rank among a
chain's draws is then uniform. The surveys are Gaussian, in redshift space, and share no code with the operator.
"""

import itertools
from dataclasses import replace

import healpy
import numpy as np
from scipy import stats

from ares_hpc.mesh.box import Box
from ares_hpc.mock.potential import potential, response_to
from ares_hpc.model.primordial import F_NL_UNIT
from ares_hpc.theory.spectra import eisenstein_hu
from bench.common import write_result
from bench.primordial import fit
from bench.primordial.quasars import COSMOLOGY

BOX = Box((12, 12, 12), (4800.0, 4800.0, 4800.0), (-2400.0, -2400.0, -800.0))
SURVEYS, RANKS, THINNING, REDSHIFT, RATE, DENSITY = 100, 10, 3, 1.0, 0.85, 2e-4
BIASES, RESPONSES, F_NL_WIDTH, WIDTHS = np.array([1.4, 2.6]), (1.0, 1.6), 20.0, np.full(4, 0.15)
POSITION = np.array(np.meshgrid(*map(BOX.centres, range(3)), indexing="ij"))
DISTANCE = np.linalg.norm(POSITION, axis=0)
RESPONSE = (POSITION[2] > 0.3 * DISTANCE) * (DISTANCE < 2900) * np.exp(-((DISTANCE / 2500) ** 2))


def contrasts(random: np.random.Generator, f_nl: float, biases: np.ndarray) -> list[np.ndarray]:
    k = np.array(np.meshgrid(*[BOX.wavenumbers(0)] * 3, indexing="ij"))
    odd, size = np.where(np.abs(k) < 0.999 * BOX.k_nyquist, k, 0), np.linalg.norm(k, axis=0)
    size[0, 0, 0] = 1
    power = eisenstein_hu(COSMOLOGY.settings, wiggles=True)(size) * COSMOLOGY.growth(REDSHIFT) ** 2 * (size < 1)
    modes = np.fft.fftn(random.standard_normal(BOX.cells)) * np.sqrt(power / BOX.voxel_volume)
    matter, unit = np.fft.ifftn(modes).real, POSITION / DISTANCE
    shift = sum(unit[i] * np.fft.ifftn(1j * odd[i] * modes / size**2).real for i in range(3))
    squeeze = sum(
        unit[i] * unit[j] * np.fft.ifftn((k[i] ** 2 if i == j else odd[i] * odd[j]) * modes / size**2).real
        for i, j in itertools.product(range(3), repeat=2)
    )
    phi, flow = potential(BOX, matter, COSMOLOGY, REDSHIFT), RATE * (squeeze - 2 * shift / DISTANCE)
    return [b * matter + flow + response_to(phi, f_nl, b, p) for b, p in zip(biases, RESPONSES, strict=True)]


def first_model():
    x, y, z = healpy.pix2vec(8, np.arange(768))
    maps = {"file": {"dust": x, "stars": y * z, "depth": x * y}, "ordering": "ring", "frame": "equatorial"}
    shared = {"mean_density": DENSITY, "systematics": maps, "check_response": False, "sample_noise": True}
    shared["grid"] = {"counts": DENSITY * BOX.voxel_volume * RESPONSE, "response": RESPONSE}
    return fit.build(
        {
            "box": {"cells": BOX.cells, "length": BOX.length, "corner": BOX.corner},
            "spectrum": {"reference": "eisenstein_hu", "edges": [0, 0.003, 0.006, 0.02]},
            "redshift_space": {"growth_rate": RATE, "selection_term": False},
            "primordial": {"redshift": REDSHIFT},
            "catalog": [
                {"name": name, "bias_start": bias, "png_response": p} | shared
                for name, bias, p in zip("ab", BIASES.tolist(), RESPONSES, strict=True)
            ],
        }
    )


def main() -> None:
    base, pilot, ranks, scores, widths = first_model(), None, [], [], []
    base.spectrum.blocks[-1]._precision[0] = (F_NL_UNIT / F_NL_WIDTH) ** 2
    for seed in range(SURVEYS + 1):  # The first only tunes.
        random, tracers = np.random.default_rng([7, seed]), []
        f_nl, factors = F_NL_WIDTH * random.normal() * (seed > 0), np.exp(WIDTHS * random.normal(size=4) * (seed > 0))
        seen = contrasts(random, f_nl, BIASES * factors[:2])
        for tracer, contrast, noise in zip(base.counts.survey.tracers, seen, factors[2:], strict=True):
            mean, maps = tracer.mean_count * tracer.response, tracer.maps.values[tracer.maps.cells]
            contamination = maps / maps.std(axis=0) @ random.normal(0, 0.05, maps.shape[1])
            counts = random.normal(mean * (1 + contrast.ravel()[tracer.voxels] + contamination), np.sqrt(noise * mean))
            tracers.append(replace(tracer, counts=counts))
        model = base.with_survey(replace(base.counts.survey, tracers=tuple(tracers)))
        model.counts.prior_width[:] = WIDTHS
        if pilot is None:
            pilot = fit.tuned(model)
            continue
        found = fit.chain(model, pilot, (RANKS - 1) * THINNING, seed)
        draws = np.hstack([found["f_nl"], found["bias"] / BIASES, found["noise_amplitude"]]) - [f_nl, *factors]
        ranks.append(np.sum(draws[THINNING - 1 :: THINNING] < 0, axis=0))
        scores.append(draws.mean(axis=0))
        widths.append(draws.std(axis=0, ddof=1))
    figures = {}
    for name, own, offset, width in zip(
        ("f_nl", "bias_1", "bias_2", "noise_1", "noise_2"), *map(np.transpose, (ranks, scores, widths)), strict=True
    ):
        histogram = np.bincount(own, minlength=RANKS)
        figures[name] = {"ranks": histogram, "uniform_p": stats.chisquare(histogram).pvalue}
        figures[name] |= {"mean_score": np.mean(offset / width), "stated_error": np.sqrt(np.mean(width**2))}
        figures[name]["rms_error"] = np.sqrt(np.mean(offset**2))
    write_result("primordial_calibration", {"surveys": SURVEYS, "f_nl_prior_width": F_NL_WIDTH} | figures)


if __name__ == "__main__":
    main()
