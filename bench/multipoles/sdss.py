"""The multipoles of the volume-limited SDSS DR7 sample, against Triumvirate's.

    pip install triumvirate
    ARES_DATA=FOLDER python -m bench.multipoles.sdss

Triumvirate's are convolved with the survey's window, so ours and their covariance are convolved too. That side shares
only the input files with `measure`.
"""

import tempfile
import time
from pathlib import Path

import numpy as np
from scipy.special import eval_legendre, spherical_jn

from ares_hpc import load_config, measure
from ares_hpc.analysis.measurement import ELLS
from ares_hpc.inputs.spectrum_tables import reference_spectrum
from bench import sdss_fkp
from bench.common import write_result
from bench.multipoles.window import through_window

EDGES = np.arange(0.02, 0.23, 0.02)
BOX = {"cells": [48, 80, 48], "length": [456, 760, 456], "corner": [-385, -380, -85]}
FINE_EDGES, SEPARATIONS = np.arange(0, 0.5, 0.001), np.arange(0.5, 600)


def couplings(survey, count=200_000):
    """(s, ℓ, ℓ'): the mean of (2ℓ + 1) L_ℓ L_ℓ' over the steps of length s that start and end in the survey."""
    random, starts = np.random.default_rng(2), survey.randoms()[:count]
    steps = random.normal(size=starts.shape)
    steps /= np.linalg.norm(steps, axis=1, keepdims=True)
    legendre = eval_legendre(ELLS, (np.sum(steps * starts, axis=1) / np.linalg.norm(starts, axis=1))[:, None])
    lengths = np.linspace(0, SEPARATIONS[-1] ** 0.5, 50) ** 2
    ended = (legendre[survey.contains(starts + length * steps)] for length in lengths)
    sums = np.array([each.T @ each for each in ended])
    # The first is the unit matrix but for the sample's noise, which this takes out of all.
    return np.apply_along_axis(lambda each: np.interp(SEPARATIONS, lengths, each), 0, np.linalg.solve(sums[0], sums))


def window(survey, edges):
    """The matrix from the true multipoles in `FINE_EDGES` to the estimate's in `edges`, at small angles."""
    k, volumes = (FINE_EDGES[1:] + FINE_EDGES[:-1]) / 2, np.diff(FINE_EDGES**3) / 3
    waves = [(-1) ** (ell // 2) * spherical_jn(ell, np.outer(k, SEPARATIONS)) for ell in ELLS]
    means = np.array([volumes * (k > low) * (k < high) for low, high in edges])
    means /= means.sum(axis=1, keepdims=True)
    kernel = 2 / np.pi * SEPARATIONS**2 * couplings(survey).transpose(1, 2, 0)
    return np.block(
        [[(means @ a * kernel[i, j]) @ b.T * volumes for j, b in enumerate(waves)] for i, a in enumerate(waves)]
    )


def main():
    survey = sdss_fkp.Survey.load()
    with tempfile.TemporaryDirectory() as folder:
        settings = [f"box.{key}={value}" for key, value in BOX.items()] + [f"spectrum.edges={EDGES.round(3).tolist()}"]
        settings += ["cosmology.omega_m=0.24", "catalog.radial_modes=keep"]
        config = load_config(sdss_fkp.write_config(Path(folder), survey.mask), settings)
        began, found = time.process_time(), measure(config)
    figures = {"galaxies": len(survey.galaxies), "seconds": time.process_time() - began, "k": found.k}
    theirs = np.array([survey.fkp(ell, np.append(found.k_edges[:, 0], found.k_edges[-1, 1]))[1] for ell in ELLS])
    matrix = through_window(found, window(survey, found.k_edges), FINE_EDGES, reference_spectrum(config))
    compared = (found.k > sdss_fkp.COMPARED[0] - 0.01) & (found.k < sdss_fkp.COMPARED[1])
    figures |= {"compared": found.k_edges[compared][[0, -1], [0, 1]].round(3), "theirs": theirs.round()}
    for name, each in ("measured", np.eye(theirs.size)), ("convolved", matrix):
        poles = (each @ found.poles.ravel()).reshape(theirs.shape)
        errors = np.sqrt(np.diag(each @ found.covariance @ each.T)).reshape(theirs.shape)
        rms = np.sqrt(np.mean(((poles - theirs) / errors)[:, compared] ** 2, axis=1))
        figures[name] = {"poles": poles.round(), "errors": errors.round(), "rms_difference_in_sigma": rms}
    write_result("multipoles_sdss", figures)


if __name__ == "__main__":
    main()
