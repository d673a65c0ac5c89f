"""The built-in theories against independent calculations, and the checks of `[theory]`."""

from dataclasses import replace

import numpy as np
import pytest

from ares_hpc.config import Config
from ares_hpc.config.box import CosmologySettings
from ares_hpc.config.theory import TheorySettings
from ares_hpc.errors import InputError
from ares_hpc.theory.cosmology import Cosmology
from ares_hpc.theory.models import load_theory
from ares_hpc.theory.spectra import Spectrum, eisenstein_hu

K, FIDUCIAL = np.geomspace(0.003, 0.5, 300), CosmologySettings()


def theory(model, fiducial=FIDUCIAL, redshift=0.0, **ranges):
    return load_theory(TheorySettings(model, ranges, redshift=redshift), fiducial)


def test_eisenstein_hu_is_the_reference_spectrum_of_its_cosmology():
    found = theory("eisenstein_hu", h=(0.6, 0.8))(K, omega_m=0.35, baryon_fraction=0.2, h=0.65, n_s=0.9, sigma8=0.85)
    assert found == pytest.approx(eisenstein_hu(CosmologySettings(0.35, 0.07, 0.65, 0.85, 0.9), True)(K), rel=2e-4)


@pytest.mark.parametrize("keys", [{}, {"omega_k": 0.1, "w": -0.8, "wprime": 0.3}, {"omega_k": -0.1}])
def test_at_a_redshift_it_grows_and_is_dilated_by_the_fiducial_distances(keys):
    fiducial, z = CosmologySettings(**keys), 0.8
    true = replace(fiducial, omega_m=0.4)
    across = [each.transverse_distance(each.distance(z)) for each in map(Cosmology, (true, fiducial))]
    along = [1 / each.hubble(z) for each in map(Cosmology, (true, fiducial))]
    q = np.cbrt((across[0] / across[1]) ** 2 * along[0] / along[1])
    log_stretch = np.linspace(0, np.log1p(z), 1000)
    growth = np.exp(-np.trapezoid(Cosmology(true).growth_rate(np.expm1(log_stretch)), log_stretch))
    found = theory("eisenstein_hu", fiducial, z, omega_m=(0.1, 0.5))(K, omega_m=0.4)
    assert q < 0.93 and found == pytest.approx(growth**2 * eisenstein_hu(true, True)(K / q) / q**3, rel=3e-4)


def test_the_bao_template_moves_and_damps_only_the_wiggles():
    power, (wiggly, smooth) = theory("bao", alpha=(0.8, 1.2)), (eisenstein_hu(FIDUCIAL, each) for each in (True, False))
    assert np.ptp(power(K) / wiggly(K)) < 5e-4
    assert power(K, wiggles=0) == pytest.approx(smooth(K))
    moved = power(1.1 * K, alpha=1.1, damping=8) / smooth(1.1 * K) - 1
    assert moved == pytest.approx((power(K) / smooth(K) - 1) * np.exp(-((8.8 * K) ** 2) / 2))


def test_camb_is_interpolated_to_its_tolerance():
    camb = pytest.importorskip("camb")
    settings = camb.set_params(
        H0=73, ombh2=0.16 * 0.27 * 0.73**2, omch2=0.84 * 0.27 * 0.73**2, mnu=0, ns=0.95, YHe=0.245
    )
    settings.WantCls = False
    settings.set_matter_power(redshifts=[0.0], kmax=5.0, silent=True)
    k, _, (power,) = camb.get_results(settings).get_matter_power_spectrum(1e-4, 5.0, 3000)
    exact = Spectrum(k, power)
    tabulated = load_theory(TheorySettings("camb", {"omega_m": (0.22, 0.34), "baryon_fraction": 0.16}), FIDUCIAL)
    found = tabulated(K, omega_m=0.27, baryon_fraction=0.16, n_s=0.95, sigma8=exact.sigma8())
    assert found == pytest.approx(exact(K), rel=0.003)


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
    ],
)
def test_a_wrong_section_is_refused(keys, words):
    section = {"model": "eisenstein_hu", "parameters": {"omega_m": [0.1, 0.5]}} | keys
    with pytest.raises(InputError) as refusal:
        Config.from_dict({"box": {"cells": 8, "length": 100}, "theory": section})
    assert words in str(refusal.value)
