"""Reference spectra, scale-dependent biases and other experiments' shells."""

import logging
import math

import numpy as np
import pytest
from support.data import data_file

from ares_hpc.config import Config
from ares_hpc.config.box import PAPER_COSMOLOGY, CosmologySettings
from ares_hpc.errors import InputError
from ares_hpc.inputs.spectrum_tables import prior_shells, reference_spectrum, scale_bias
from ares_hpc.theory.spectra import Spectrum, eisenstein_hu

# Computed with Colossus 1.4.0 (Diemer 2018), as its models eisenstein98 and eisenstein98_zb.
K = [0.001, 0.01, 0.03, 0.05, 0.07, 0.1, 0.13, 0.2, 0.5, 1, 10]
PAPER = CosmologySettings(**PAPER_COSMOLOGY)
PLANCK = CosmologySettings(omega_m=0.31, omega_b=0.049, h=0.677, sigma8=0.81, n_s=0.965)
COLOSSUS = {
    (PAPER, True): "4296.15 23878.1 18232.4 11414.5 8701.86 4651.55 3379.89 1504.16 243.087 52.2036 0.180949",
    (PAPER, False): "4257.34 24074.2 18514.5 11741.1 8009.31 4921.25 3267.68 1536.74 240.416 51.0097 0.175857",
    (PLANCK, True): "3759.31 21442.7 19231.4 12250.7 9544.91 5596.37 4008.74 1927.42 306.127 66.0343 0.223738",
    (PLANCK, False): "3733.21 21628.9 19281.6 12829.8 9046.97 5748.91 3901.14 1887.1 303.959 64.7267 0.217506",
}
TRUTH = eisenstein_hu(PAPER, wiggles=True)
GRID = np.geomspace(1e-4, 10, 100)


def configure(**spectrum):
    return Config.from_dict({"box": {"cells": 16, "length": 500}, "cosmology": PAPER_COSMOLOGY, "spectrum": spectrum})


def save(folder, *columns, header=""):
    np.savetxt(folder / "pk.dat", np.column_stack(columns), header=header)
    return folder / "pk.dat"


@pytest.mark.parametrize(("cosmology", "wiggles"), COLOSSUS)
def test_eisenstein_hu_is_that_of_an_independent_code(cosmology, wiggles):
    spectrum = eisenstein_hu(cosmology, wiggles)
    np.testing.assert_allclose(spectrum(K), np.array(COLOSSUS[cosmology, wiggles].split(), float), rtol=5e-5)
    assert spectrum.sigma8() == pytest.approx(cosmology.sigma8)


def test_the_built_in_references_go_by_name():
    assert reference_spectrum(configure(reference="eisenstein_hu"))(0.07) == TRUTH(0.07)
    assert reference_spectrum(configure())(0.07) == eisenstein_hu(PAPER, wiggles=False)(0.07)
    with pytest.raises(InputError, match='Did you mean spectrum.reference = "eisenstein_hu"'):
        reference_spectrum(configure(reference="eisenstein-hu"))


def test_a_spectrum_is_a_power_law_between_and_beyond_its_points():
    spectrum = Spectrum(np.array([1.0, 2, 4]), np.array([1.0, 4, 2]))
    np.testing.assert_allclose(spectrum([[0.1, 1.5], [3, 80]]), [[0.01, 2.25], [8 / 3, 0.1]])


def test_sigma8_of_white_noise_is_that_of_counts_in_a_sphere():
    sphere = 4 / 3 * math.pi * 8**3
    assert Spectrum(np.array([1.0, 2]), np.full(2, sphere)).sigma8() == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(
    ("header", "keys", "h"),
    [
        ("", {}, 1),
        ("", {"reference_units": "1/Mpc"}, 0.73),
        ("   k/h    P", {}, 1),
        ("Matter power spectrum P(k) at redshift z=0\nfor k=0.0001 to 10 h/Mpc,\n 1:k (h/Mpc)  2:P (Mpc/h)^3", {}, 1),
        (" 1:k (1/Mpc)  2:P (Mpc)^3", {}, 0.73),
        ("k [Mpc^-1]  P [Mpc^3]", {}, 0.73),
        ("k in 1/Mpc, for H0 = 73 km/s/Mpc", {}, 0.73),
        ("k [h Mpc^-1]  P [h^-3 Mpc^3]", {}, 1),
        ("k [Mpc^-1 h]  P", {}, 1),
        ("H0 = 73 km s^-1 Mpc^-1", {}, 1),
        ("box of 500 Mpc/h\nk [1/Mpc] P", {}, 0.73),
        ("k [h/Mpc] P", {"reference_units": "1/Mpc"}, 0.73),
    ],
)
def test_units_come_from_the_config_or_the_header_and_sigma8_is_logged(tmp_path, caplog, header, keys, h):
    path = save(tmp_path, TRUTH.k[::4] * h, TRUTH.power[::4] / h**3, header=header)
    with caplog.at_level(logging.INFO):
        spectrum = reference_spectrum(configure(reference=path, **keys))
    np.testing.assert_allclose(spectrum(K), TRUTH(K), rtol=1e-3)
    assert "implies sigma8 = 0.740" in caplog.text


def test_a_table_that_seems_to_lack_h_or_to_be_too_short_draws_a_warning(tmp_path, caplog):
    reference_spectrum(configure(reference=save(tmp_path, GRID, TRUTH(GRID))))
    assert not [record for record in caplog.records if record.levelno >= logging.WARNING]
    reference_spectrum(configure(reference=save(tmp_path, GRID * 0.73, TRUTH(GRID) / 0.73**3)))
    assert "if k is in 1/Mpc" in caplog.text
    reference_spectrum(configure(reference=save(tmp_path, GRID[:50], TRUTH(GRID[:50]))))
    assert "continued as a power law" in caplog.text


@pytest.mark.parametrize(
    ("columns", "header", "keys"),
    [
        ((GRID[::-1], TRUTH(GRID[::-1])), "", {}),
        ((np.append(0, GRID), np.append(0, TRUTH(GRID))), "", {}),
        ((TRUTH(GRID), GRID), "P(k) k", {}),
        ((GRID, GRID, TRUTH(GRID)), "k error Pk", {}),
        ((GRID, GRID, TRUTH(GRID)), "", {"reference_columns": [1, 3]}),
    ],
)
def test_the_columns_are_found_in_any_order(tmp_path, columns, header, keys):
    spectrum = reference_spectrum(configure(reference=save(tmp_path, *columns, header=header), **keys))
    np.testing.assert_array_equal([spectrum.k, spectrum.power], [GRID, TRUTH(GRID)])


@pytest.mark.parametrize(
    ("columns", "header", "message"),
    [
        ((GRID, GRID, GRID), "k/h CDM baryon", "cannot tell k and P among 3 columns.*reference_columns"),
        ((np.log(GRID), GRID), "", "line 1: k is -9.21034, but must be positive"),
        (([1, 2, 3], [1, 0, 1]), "k P", "line 3: P is 0"),
        (([1, 2, 3], [1, np.nan, 1]), "", "line 2: .* not finite"),
        (([1, 2, 1, 2], [4, 3, 2, 1]), "", "line 3: k = 1 appears again"),
        (([1], [1]), "", "too few"),
    ],
)
def test_a_bad_table_is_refused(tmp_path, columns, header, message):
    with pytest.raises(InputError, match=f"pk.dat.*{message}"):
        reference_spectrum(configure(reference=save(tmp_path, *columns, header=header)))


def test_a_scale_dependent_bias_is_constant_beyond_its_table(tmp_path):
    bias = scale_bias(configure(scale_bias=save(tmp_path, [0.01, 1], [1, 4])))
    np.testing.assert_allclose(bias([1e-5, 0.1, 1e3]), [1, 2, 4])
    assert scale_bias(configure()) is None


def test_prior_shells(tmp_path):
    path = save(tmp_path, [6, 18], [0.01, 0.02], [1, 2], [5e4, 9e4], header="n_modes k power sigma")
    np.testing.assert_array_equal(prior_shells(path), [[0.01, 0.02], [5e4, 9e4], [6, 18]])


def test_the_camb_table():
    spectrum = reference_spectrum(configure(reference=data_file("Pk_CAMB_test.dat")))
    assert (spectrum.k[0], spectrum.power[0], spectrum.k[-1]) == (1e-4, 483.88, 1001.9)
    assert spectrum.sigma8() == pytest.approx(0.804, abs=0.001)
