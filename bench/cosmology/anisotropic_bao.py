"""α∥ and α⊥ over 50 mock surveys, whose redshifts are turned into distances with a wrong cosmology.

    python -m bench.cosmology.anisotropic_bao FOLDER

The mocks share no code and no formula with the fit. CAMB gives their linear spectrum, distances, growth rate and sound
horizon. Galaxies of Lagrangian bias 1 move by the Zel'dovich approximation, which damps the wiggles and makes the
redshift distortions along each galaxy's own line of sight. FOLDER keeps the catalogues and the measurement.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import camb
import h5py
import numpy as np
from scipy import fft, stats

from ares_hpc.analysis.bands import MultipoleLikelihood, fit_bao
from ares_hpc.analysis.measurement import Measurement
from ares_hpc.cli.main import main as command
from ares_hpc.config.write import to_toml
from bench.common import write_result

MOCKS, DENSITY = 50, 6e-4
Z_RANGE, REDSHIFT, HALF_ANGLE = (0.6, 0.9), 0.76, 25.0
CELL, CELLS, CORNER = 10.0, (108, 200, 200), np.array([1170.0, -1000.0, -1000.0])
TRUE = {"omega_m": 0.3111, "omega_b": 0.049, "h": 0.6766}
WRONG = {"omega_m": 0.22, "omega_b": 0.04, "h": 0.75}
BOX = {"cells": [80, 144, 144], "length": [1200.0, 2160.0, 2160.0], "corner": [1190.0, -1080.0, -1080.0]}
K_RANGE = 0.02, 0.18


def universe(omega_m, omega_b, h, neutrinos):
    cold = (omega_m - omega_b) * h**2 - neutrinos / 93.14
    settings = camb.set_params(H0=100 * h, ombh2=omega_b * h**2, omch2=cold, mnu=neutrinos, ns=0.9665, As=2.1e-9)
    settings.WantCls = False
    settings.set_matter_power(redshifts=[REDSHIFT], kmax=2.0, silent=True)
    return camb.get_results(settings)


def bao_scales(found, z):
    """D_H / r_d and D_M / r_d."""
    return np.array([1 / found.h_of_z(z), found.comoving_radial_distance(z)]) / found.get_derived_params()["rdrag"]


class Surveys:
    def __init__(self, found):
        self.z = np.linspace(0, 2, 2001)
        self.r = TRUE["h"] * found.comoving_radial_distance(self.z)
        self.rate = (found.get_fsigma8() / found.get_sigma8()).item()
        frequencies = (fft.fftfreq(CELLS[0], CELL), fft.fftfreq(CELLS[1], CELL), fft.rfftfreq(CELLS[2], CELL))
        self.k = np.ix_(*(2 * np.pi * each.astype("f4") for each in frequencies))
        self.square = np.maximum(sum(k**2 for k in self.k), 1e-8)
        k, _, (power,) = found.get_matter_power_spectrum(1e-4, 2.0, 3000, "delta_nonu", "delta_nonu")
        self.rms = np.sqrt(np.interp(self.square**0.5, k, power) / CELL**3).astype("f4")
        self.rms[0, 0, 0] = 0
        centres = CORNER + CELL * (np.indices(CELLS).reshape(3, -1).T + 0.5)
        self.near = np.flatnonzero(self.inside(self.sky(centres, 0), margin=1))
        self.corners = centres[self.near] - CELL / 2

    def sky(self, x, shift):
        r = np.linalg.norm(x, axis=1)
        ra, dec = np.degrees([np.arctan2(x[:, 1], x[:, 0]), np.arcsin(x[:, 2] / r)])
        return {"ra": ra, "dec": dec, "z": np.interp(r + shift, self.r, self.z)}

    def inside(self, sky, margin=0):
        """With a margin, all that can move into the survey."""
        on_sky = np.maximum(np.abs(sky["ra"]), np.abs(sky["dec"])) < HALF_ANGLE + 1.2 * margin
        return on_sky & (sky["z"] > Z_RANGE[0] - 0.025 * margin) & (sky["z"] < Z_RANGE[1] + 0.025 * margin)

    def write(self, path, seed):
        random = np.random.default_rng(seed)
        modes = fft.rfftn(random.standard_normal(CELLS, dtype="f4")) * self.rms
        contrast = fft.irfftn(modes).ravel()[self.near]
        cell = np.repeat(np.arange(len(contrast)), random.poisson(DENSITY * CELL**3 * np.maximum(1 + contrast, 0)))
        move = np.column_stack([fft.irfftn(modes * (1j * k / self.square)).ravel()[self.near[cell]] for k in self.k])
        x = self.corners[cell] + CELL * random.random((len(cell), 3)) + move
        sky = self.sky(x, self.rate * np.einsum("ij,ij->i", move, x) / np.linalg.norm(x, axis=1))
        kept, sky["ra"] = self.inside(sky), sky["ra"] % 360
        with h5py.File(path, "w") as file:
            file.update({name: column[kept].astype("f4") for name, column in sky.items()})


def fit_mean(measured, numbers):
    poles, covariance = measured.all_poles[numbers].mean(axis=0, keepdims=True), measured.all_covariance / len(numbers)
    mean = replace(measured, all_poles=poles, all_covariance=covariance)
    return fit_bao(MultipoleLikelihood(mean, *K_RANGE, ells=(0, 2)))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder.resolve()
    folder.mkdir(exist_ok=True)
    true, wrong = universe(**TRUE, neutrinos=0.06), universe(**WRONG, neutrinos=0.0)
    surveys, paths = Surveys(true), [folder / f"{seed}.h5" for seed in range(MOCKS)]
    for seed, path in enumerate(paths):
        if not path.exists():
            surveys.write(path, seed)
    mask = {"lon": [360 - HALF_ANGLE, HALF_ANGLE], "lat": [-HALF_ANGLE, HALF_ANGLE]}
    catalog = {"file": paths[0].name, "z_range": Z_RANGE, "mask": mask, "selection": {"kind": "empirical"}}
    config = {"box": BOX, "cosmology": WRONG, "catalog": [catalog], "spectrum": {"bin_width": 0.01}}
    (folder / "survey.toml").write_text(to_toml(config | {"redshift_space": {"selection_term": False}}))
    words = "measure", folder / "survey.toml", "--data", *paths, "-o", folder / "measured.h5"
    assert command(list(map(str, words))) == 0

    measured = Measurement.load(folder / "measured.h5")
    fits = [fit_mean(measured, [number]) for number in range(MOCKS)]
    whole = fit_mean(measured, range(MOCKS))
    alphas, z = np.array([(fit.alpha_parallel, fit.alpha_perp) for fit in fits]), measured.effective_redshift
    truth, errors = bao_scales(true, z) / bao_scales(wrong, z), np.array([fit.errors for fit in fits])
    figures = {
        "mocks": MOCKS,
        "effective_redshift": z,
        "order": ["alpha_parallel", "alpha_perp"],
        "truth": truth,
        "mean": alphas.mean(axis=0),
        "standard_error": stats.sem(alphas),
        "scatter": alphas.std(axis=0, ddof=1),
        "median_stated_error": np.median(errors, axis=0),
        "rms_miss_in_stated_errors": np.sqrt(np.mean(((alphas - truth) / errors) ** 2, axis=0)),
        "chi2_per_degree_of_freedom": np.mean([fit.chi2 / fit.degrees_of_freedom for fit in fits]),
        "least_and_median_significance": np.quantile([fit.significance for fit in fits], [0, 0.5]),
        "fit_of_the_mean": {
            "alphas": [whole.alpha_parallel, whole.alpha_perp],
            "errors": whole.errors,
            "chi2_and_degrees_of_freedom": [whole.chi2, whole.degrees_of_freedom],
        },
    }
    write_result("cosmology_anisotropic_bao", figures)


if __name__ == "__main__":
    main()
