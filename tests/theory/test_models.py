"""The built-in theories against independent calculations, and the checks of `[theory]`."""

import sys
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

from ares_hpc.config import Config
from ares_hpc.config.box import CosmologySettings
from ares_hpc.config.theory import TheorySettings
from ares_hpc.errors import InputError
from ares_hpc.model.theory import Broadband
from ares_hpc.theory.cosmology import Cosmology
from ares_hpc.theory.models import load_theory
from ares_hpc.theory.spectra import Spectrum, eisenstein_hu

K, FIDUCIAL = np.geomspace(0.003, 0.5, 300), CosmologySettings(0.24, 0.04, 0.73, 0.74, 1.0)
PLANCK = CosmologySettings(0.3153, 0.0493, 0.6736, 0.811, 0.965)


def theory(model, fiducial=FIDUCIAL, redshift=None, template="camb", **ranges):
    return load_theory(TheorySettings(model, ranges, redshift=redshift, template=template), fiducial)


@cache
def from_camb(cosmology, neutrinos=0.0):
    """The spectrum of the cold dark matter and baryons. `neutrinos` is their mass in eV, and counts in Ωm."""
    camb, c = pytest.importorskip("camb"), cosmology
    cold = (c.omega_m - c.omega_b) * c.h**2 - neutrinos / 93.14
    settings = camb.set_params(H0=100 * c.h, ombh2=c.omega_b * c.h**2, omch2=cold, mnu=neutrinos, ns=c.n_s, YHe=0.245)
    settings.WantCls = False
    settings.set_matter_power(redshifts=[0.0], kmax=5.0, silent=True)
    k, _, (power,) = camb.get_results(settings).get_matter_power_spectrum(1e-4, 5.0, 3000, "delta_nonu", "delta_nonu")
    return Spectrum(k, power)


def best_alpha(template, spectrum, k_max):
    """The least-squares fit of the template and its broadband, with the errors of a noiseless survey."""
    k = np.arange(0.01, k_max, 0.002)
    design = k[:, None] * Broadband(k).terms

    def misfit(alpha):
        return np.linalg.lstsq(design, k * np.log(spectrum(k) / template(k, alpha=alpha)))[1][0]

    return minimize_scalar(misfit, bounds=(0.9, 1.1)).x


def test_eisenstein_hu_is_the_reference_spectrum_of_its_cosmology():
    found = theory("eisenstein_hu", h=(0.6, 0.8))(K, omega_m=0.35, baryon_fraction=0.2, h=0.65, n_s=0.9, sigma8=0.85)
    assert found == pytest.approx(eisenstein_hu(CosmologySettings(0.35, 0.07, 0.65, 0.85, 0.9), True)(K), rel=2e-4)


@pytest.mark.parametrize("keys", [{}, {"omega_k": 0.1, "w": -0.8, "wprime": 0.3}, {"omega_k": -0.1}])
def test_at_a_redshift_it_grows_and_is_dilated_by_the_fiducial_distances(keys):
    fiducial, z = replace(FIDUCIAL, **keys), 0.8
    true = replace(fiducial, omega_m=0.4)
    across = [each.transverse_distance(each.distance(z)) for each in map(Cosmology, (true, fiducial))]
    along = [1 / each.hubble(z) for each in map(Cosmology, (true, fiducial))]
    q = np.cbrt((across[0] / across[1]) ** 2 * along[0] / along[1])
    log_stretch = np.linspace(0, np.log1p(z), 1000)
    growth = np.exp(-np.trapezoid(Cosmology(true).growth_rate(np.expm1(log_stretch)), log_stretch))
    found = theory("eisenstein_hu", fiducial, z, omega_m=(0.1, 0.5))(K, omega_m=0.4)
    assert q < 0.93 and found == pytest.approx(growth**2 * eisenstein_hu(true, True)(K / q) / q**3, rel=3e-4)


def test_the_bao_template_moves_and_damps_only_the_wiggles():
    power = theory("bao", template="eisenstein_hu", alpha=(0.8, 1.2))
    wiggly, smooth = (eisenstein_hu(FIDUCIAL, each) for each in (True, False))
    assert np.ptp(power(K) / wiggly(K)) < 5e-4
    assert power(K, wiggles=0) == pytest.approx(smooth(K))
    moved = power(1.1 * K, alpha=1.1, damping=8) / smooth(1.1 * K) - 1
    assert moved == pytest.approx((power(K) / smooth(K) - 1) * np.exp(-((8.8 * K) ** 2) / 2))


@pytest.mark.parametrize("k_max", [0.1, 0.15, 0.2, 0.3])
@pytest.mark.parametrize(("cosmology", "neutrinos"), [(PLANCK, 0.06), (FIDUCIAL, 0.0)])
def test_the_bao_template_finds_the_scale_of_camb_s_spectrum_without_camb(monkeypatch, cosmology, neutrinos, k_max):
    spectrum = from_camb(cosmology, neutrinos)
    monkeypatch.setitem(sys.modules, "camb", None)
    template = theory("bao", cosmology, alpha=(0.8, 1.2))
    assert best_alpha(template, spectrum, k_max) == pytest.approx(1, abs=0.003)
    assert best_alpha(template, lambda k: spectrum(k / 1.05), k_max) == pytest.approx(1.05, abs=0.003)


def test_eisenstein_and_hu_s_wiggles_miss_that_scale():
    template = theory("bao", PLANCK, template="eisenstein_hu", alpha=(0.8, 1.2))
    assert best_alpha(template, from_camb(PLANCK, 0.06), 0.15) < 0.99


@pytest.mark.parametrize(("share", "packaged"), [(0.16, True), (0.3, False)])
def test_camb_is_interpolated_to_its_tolerance(monkeypatch, share, packaged):
    exact = from_camb(CosmologySettings(0.27, 0.27 * share, 0.73, n_s=0.95))
    if packaged:
        monkeypatch.setitem(sys.modules, "camb", None)
    tabulated = theory("camb", omega_m=(0.22, 0.34), baryon_fraction=share)
    found = tabulated(K, omega_m=0.27, baryon_fraction=share, n_s=0.95, sigma8=exact.sigma8())
    assert found == pytest.approx(exact(K), rel=0.003)


def test_a_cosmology_outside_the_packaged_table_asks_for_camb(monkeypatch):
    monkeypatch.setitem(sys.modules, "camb", None)
    with pytest.raises(InputError, match="outside the built-in table.*pip install camb"):
        theory("bao", replace(PLANCK, omega_b=0.01), alpha=(0.8, 1.2))


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"model": "model.py"}, 'write "model.py:power"'),
        ({"model": "eisenstein-hu"}, 'Did you mean "eisenstein_hu"'),
        ({"parameters": {"Omega_m": [0.1, 0.5]}}, "Did you mean 'omega_m'"),
        ({"parameters": {"omega_m": 0.3}}, "none to sample"),
        ({"parameters": {"omega_m": [0.5, 0.1]}}, "low below high"),
        ({"parameters": {"omega_m": [0.1, 0.2, 0.3]}}, "theory.parameters.omega_m must be"),
        ({"parameters": {"omega_m": [0.02, 0.5]}}, "reach omega_m = 0.02, but omega_b must be below"),
        ({"parameters": {"omega_b": 0.04, "baryon_fraction": [0.1, 0.2]}}, "exclude each other"),
        ({"model": "bao", "parameters": {"alpha": [0.0, 2.0]}}, "alpha must lie"),
        ({"model": "a.py:f", "parameters": {"k": [0, 1]}}, "k is the wavenumber"),
        ({"model": "a.py:f", "redshift": 0.5}, "redshift has no effect"),
        ({"template": "eisenstein_hu"}, "template has no effect"),
    ],
)
def test_a_wrong_section_is_refused(keys, words):
    section = {"model": "eisenstein_hu", "parameters": {"omega_m": [0.1, 0.5]}} | keys
    with pytest.raises(InputError) as refusal:
        Config.from_dict({"box": {"cells": 8, "length": 100}, "theory": section})
    assert words in str(refusal.value)
