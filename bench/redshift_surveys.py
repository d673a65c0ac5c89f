"""Redshift space on real surveys: β of SDSS DR7 and of 2MRS, and DR7's multipoles against Triumvirate's.

    pip install triumvirate
    ARES_DATA=FOLDER python -m bench.redshift_surveys

Triumvirate estimates the multipoles convolved with the survey's window, so each posterior draw is convolved too. Its
P2 follows the noise of each bin, which the posterior does only if each bin has its own growth rate.
"""

import argparse
import os
from pathlib import Path
from typing import Any

import healpy as hp
import numpy as np
from astropy.io import fits
from numpy.polynomial import legendre
from scipy import special

from ares_hpc import load_config, open_archive, run_chains
from ares_hpc.analysis.growth import DEGREES, Growth
from ares_hpc.analysis.results import Results
from ares_hpc.config.box import PAPER_COSMOLOGY
from ares_hpc.config.write import to_toml
from ares_hpc.inputs.spectrum_tables import reference_spectrum
from bench import sdss_fkp
from bench.common import FREE_BINS, data_file
from bench.models import update_result
from bench.real_runs import ROOT, parser, workspace

FKP_EDGES = np.linspace(0.02, 0.22, 11)
COMPARED = (0.04, 0.2)
MODELS = {
    "dr7": ("one f on large scales", {}),
    "dr7-free": ("free f in each bin", {"k_max": 0}),
    "dr7-quartic": ("free f and g in each bin", {"k_max": 0, "hexadecapole": True}),
}
PAIRS = 10_000
"""For each separation at which the window is measured."""


def sample(config: Path, folder: Path, options: argparse.Namespace) -> Results:
    keys = [*FREE_BINS, f"sampler.warmup={options.warmup}", f"sampler.steps={options.steps}"]
    return open_archive(run_chains(load_config(config, [*keys, f"output.archive='{folder / config.stem}.h5'"])).archive)


def growth_figures(results: Results) -> dict[str, Any]:
    growth = Growth(results)
    found = growth.large_scales
    return {
        "draws": results.draws_done,
        "effective_redshift": growth.redshift,
        "k_max": results.config.redshift_space.k_max,
        **{name: {"mean": found.mean[n], "sd": found.std[n]} for n, name in enumerate(("f_sigma8", "beta"))},
        "effective_samples_of_f": results.diagnostics["large_scale_growth_rate"].ess_bulk[0],
        "f_by_bin": results.samples("growth_rate").mean,
    }


def triumvirate(survey: sdss_fkp.Survey, randoms: np.ndarray, degree: int) -> np.ndarray:
    from triumvirate.catalogue import ParticleCatalogue
    from triumvirate.dataobjs import Binning
    from triumvirate.twopt import compute_powspec

    catalogues = (ParticleCatalogue(*points.T, nz=survey.density) for points in (survey.galaxies, randoms))
    binning = Binning("fourier", "lin", bin_min=FKP_EDGES[0], bin_max=FKP_EDGES[-1], num_bins=len(FKP_EDGES) - 1)
    mesh = {"boxsize": [sdss_fkp.FKP_LENGTH] * 3, "ngrid": [sdss_fkp.FKP_CELLS] * 3, "assignment": "tsc"}
    found = compute_powspec(*catalogues, degree=degree, binning=binning, sampling_params=mesh)
    return (found["pk_raw"] - found["pk_shot"]).real


def window_matrix(survey: sdss_fkp.Survey, randoms: np.ndarray, results: Results) -> np.ndarray:
    """The expected estimates (ℓ, bin), per unit of each of the run's multipoles (ℓ, bin).

    The window multiplies ξ(s, μ) by the share of pairs that the survey holds (Wilson et al. 2017).
    """
    generator, ell = np.random.default_rng(2), np.array(DEGREES)
    first, direction = generator.choice(randoms, PAIRS), generator.normal(size=(PAIRS, 3))
    direction /= np.linalg.norm(direction, axis=1)[:, None]
    basis = legendre.legvander(np.sum(first * direction, axis=1) / np.linalg.norm(first, axis=1), 4)[:, ell]
    # Whitening removes the chance departure of these directions from orthogonality.
    inverse, nodes = np.linalg.inv(basis.T @ basis), np.append(np.arange(0, 60, 4), np.arange(60, 620, 15))
    mixing = np.array([inverse @ (basis.T * survey.contains(first + s * direction)) @ basis for s in nodes])
    s, k = np.arange(0.5, 600), np.arange(0.00025, results.bins["k_high"][-1], 0.0005)
    mixing = np.apply_along_axis(lambda column: np.interp(s, nodes, column), 0, mixing)
    bessel = np.real(1j**ell)[:, None, None] * special.spherical_jn(ell[:, None, None], k[:, None] * s)
    inside = (k >= results.bins["k_low"][:, None]) & (k < results.bins["k_high"][:, None])
    shape = inside * reference_spectrum(results.config)(k) / results.bins["reference"][:, None]
    correlation = (shape * k**2 * 0.0005 / (2 * np.pi**2)) @ bessel
    weights = k**2 * (np.digitize(k, FKP_EDGES) == np.arange(1, len(FKP_EDGES))[:, None])
    estimate = weights / weights.sum(axis=1)[:, None] @ bessel * 4 * np.pi * s**2
    return np.einsum("ais,sab,bjs->aibj", estimate, mixing, correlation, optimize=True)


def sdss(folder: Path, options: argparse.Namespace) -> dict[str, Any]:
    table = fits.getdata(data_file(sdss_fkp.GALAXIES))
    directions = hp.ang2vec(table["ra"].astype(float), table["dec"].astype(float), lonlat=True)
    mask = sdss_fkp.footprint(hp.read_map(data_file(sdss_fkp.BOSS_MASK)), directions)
    hp.write_map(folder / "dr7-mask.fits", mask.astype(np.float32), coord="C", dtype=np.float32, overwrite=True)
    catalog = {"file": str(data_file(sdss_fkp.GALAXIES)), "z_range": sdss_fkp.Z_RANGE}
    catalog |= {"mask": {"file": "dr7-mask.fits"}, "selection": {"kind": "uniform"}}
    spectrum = {"edges": [0.0, *FKP_EDGES.tolist(), 0.25, 0.29, 0.35, 0.5]}
    survey = sdss_fkp.Survey(directions, table["z"].astype(float), mask)
    box, randoms = sdss_fkp.BOX | {"cells": [40, 64, 40]}, survey.randoms()
    k = (FKP_EDGES[1:] + FKP_EDGES[:-1]) / 2
    compared, figures = (k > COMPARED[0]) & (k < COMPARED[1]), {"k": k}
    theirs = {ell: triumvirate(survey, randoms, ell) for ell in DEGREES[:2]}
    for name, (label, keys) in MODELS.items():
        sections = {"box": box, "catalog": [catalog], "spectrum": spectrum, "redshift_space": keys}
        sections["cosmology"] = PAPER_COSMOLOGY
        (folder / f"{name}.toml").write_text(to_toml(sections))
        with sample(folder / f"{name}.toml", folder, options) as results:
            found, matrix = {} if keys else growth_figures(results), window_matrix(survey, randoms, results.trimmed)
            draws = np.tensordot(Growth(results).multipoles.values, matrix.reshape(*matrix.shape[:2], -1), (1, 2))
        for row, (ell, estimate) in enumerate(theirs.items()):
            mean, std = draws[:, row].mean(axis=0), draws[:, row].std(axis=0)
            rms = np.sqrt(np.mean(((mean - estimate) / std)[compared] ** 2))
            found[f"P{ell}"] = {"triumvirate": estimate, "convolved": mean, "sd": std, "rms_deviation_sigma": rms}
        figures[label] = found
    return figures


def twomrs(folder: Path, options: argparse.Namespace) -> dict[str, Any]:
    """The problem of jobs/2mrs.toml."""
    os.environ["ARES_DATA"] = str(data_file("2MRS_group_member_catalog.dat").parent)
    with sample(ROOT / "jobs" / "2mrs.toml", folder, options) as results:
        return growth_figures(results)


def main() -> None:
    surveys = {"sdss": sdss, "2mrs": twomrs}
    arguments = parser(__doc__, warmup=30, steps=100)
    arguments.add_argument("surveys", nargs="*", metavar="SURVEY", help=f"default: {' and '.join(surveys)}")
    options = arguments.parse_args()
    with workspace(options) as folder:
        for name in options.surveys or surveys:
            update_result("redshift_surveys", name, surveys[name](folder, options))


if __name__ == "__main__":
    main()
