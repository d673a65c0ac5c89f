"""The Cobaya component, against CAMB and astropy called directly."""

import inspect

import numpy as np
import pytest
from astropy.cosmology import FlatLambdaCDM
from support.multipoles import as_mapped, ideal
from support.problems import write_problem

import ares_hpc
from ares_hpc.analysis.bands import band_likelihood

camb, cobaya = pytest.importorskip("camb"), pytest.importorskip("cobaya")

# The neutrinos are heavy, so that the spectra with and without them differ by several percent.
TRUE = {"H0": 60, "ombh2": 0.02, "omch2": 0.124, "mnu": 0.6, "As": 2e-9}
FIDUCIAL = FlatLambdaCDM(100, 0.25)
OWN = {"bias": 2.0, "b_north": 3.0, "f_north": 1.2, "south_bias": 2.5, "south_growth_rate": 0.4}


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    """A run in redshift space, whose box lies from z = 0.36 to 0.45."""
    sections = {"box": {"corner": [1000.0, -96.0, -90.0]}, "cosmology": {"omega_m": 0.25}, "redshift_space": {}}
    config = write_problem(tmp_path_factory.mktemp("run"), sampler={"steps": 170, "warmup": 21}, **sections)
    return ares_hpc.run_chains(config).archive


def model(archive, parameters, **samples):
    common = {"class": "ares_hpc.analysis.bands.component.Bands", "archive": str(archive), "k_max": 0.06}
    likelihoods = {name: common | options for name, options in samples.items()}
    return cobaya.get_model({"likelihood": likelihoods, "theory": {"camb": None}, "params": TRUE | parameters})


@pytest.fixture(scope="module")
def found(archive):
    samples = {
        "plain": {},
        "later": {"redshift": 0.1},
        "north": {"input_params": ["f_north", "b_north"]},
        "south": {"input_params_prefix": "south_"},
    }
    logs, derived = model(archive, OWN | {"sigma8": None}, **samples).loglikes({}, as_dict=True)
    return logs | derived


@pytest.fixture(scope="module")
def direct():
    settings = camb.set_params(**TRUE, WantCls=False)
    settings.set_matter_power(redshifts=[0.5, 0.45, 0.4, 0.35, 0.2, 0.1, 0.0], kmax=10.0, silent=True)
    return camb.get_results(settings)


def test_sigma8_does_not_depend_on_the_bins_that_are_used(found, direct):
    assert found["sigma8"] == pytest.approx(direct.get_sigma8_0(), rel=5e-4)


@pytest.mark.parametrize(
    ("sample", "bias", "rate"), [("plain", 2.0, None), ("later", 2.0, None), ("north", 3.0, 1.2), ("south", 2.5, 0.4)]
)
def test_each_sample_gets_the_cold_matter_s_spectrum_with_its_own_parameters(
    archive, found, direct, sample, bias, rate
):
    with ares_hpc.open_archive(archive) as results:
        z = 0.1 if sample == "later" else results.archive.draws("effective_redshift")[0, 0, 0]
    across = 0.6 * direct.comoving_radial_distance(z) / FIDUCIAL.comoving_distance(z).value
    q = np.cbrt(across**2 * 0.6 * FIDUCIAL.H(z).value / direct.hubble_parameter(z))
    likelihood = band_likelihood(archive, k_max=0.06)

    def expected(kind):
        matter = direct.get_matter_power_interpolator(nonlinear=False, var1=kind, var2=kind)
        return likelihood(lambda k: bias**2 * matter.P(z, k / q) / q**3, growth_rate=rate and rate / bias)

    assert abs(found[sample] - expected("delta_nonu")) < 0.1 * abs(expected("delta_tot") - expected("delta_nonu"))


@pytest.mark.parametrize("names", [["amplitude"], ["b_north", "b_south"]])
def test_a_parameter_that_it_would_ignore_is_refused(archive, names):
    with pytest.raises(cobaya.LoggedError, match=f"cannot use the parameter '{names[-1]}'"):
        model(archive, dict.fromkeys(names, 1.0), north={"input_params": names})


def boosted(k, mu, matter, b1, b1_slope=0.0):
    return (b1 + b1_slope * k) ** 2 * matter(k)


@pytest.fixture(scope="module")
def multipoles(direct, tmp_path_factory):
    """ln L of exact measurements: two caps that share a damping, a nearer bin, and a model of the user's."""
    folder = tmp_path_factory.mktemp("multipoles")
    matter = direct.get_matter_power_interpolator(nonlinear=False, var1="delta_nonu", var2="delta_nonu")
    rates = dict(zip(direct.transfer_redshifts, direct.get_fsigma8() / direct.get_sigma8(), strict=True))

    def sample(z, power, noise=0.0, **options):
        along = 0.6 * FIDUCIAL.H(z).value / direct.hubble_parameter(z)
        across = 0.6 * direct.comoving_radial_distance(z) / FIDUCIAL.comoving_distance(z).value
        mapped = as_mapped(
            lambda k, mu: power(k, mu) * matter.P(z, k.ravel(), grid=False).reshape(k.shape), along, across
        )
        path = folder / f"{len(list(folder.iterdir()))}.h5"
        ideal(mapped + noise, redshift=z, cosmology={"omega_m": 0.25}).save(path)
        return {"class": "ares_hpc.analysis.bands.component.Multipoles", "measurement": str(path), **options}

    def kaiser(bias, rate, damping=0.0):
        return lambda k, mu: (bias + rate * mu**2) ** 2 / (1 + (k * mu * damping) ** 2 / 2) ** 2

    (folder / "mine.py").write_text(inspect.getsource(boosted))
    samples = {
        "north": sample(0.5, kaiser(2, rates[0.5], 4), 500, input_params=["b_north", "damping", "north_shot_noise"]),
        "south": sample(0.5, kaiser(3, rates[0.5], 4), input_params=["b_south", "damping"]),
        "near": sample(0.2, kaiser(1.5, 0.3), input_params_prefix="near_", ells=[0, 2], k_max=0.2),
        "mine": sample(0.4, lambda k, mu: (2 + k) ** 2, input_params_prefix="my_", model=f"{folder}/mine.py:boosted"),
        "wrong": sample(0.5, kaiser(3, rates[0.5], 4), input_params=["b_south", "damping"], redshift=0.45),
    }
    own = {"b_north": 2, "b_south": 3, "damping": 4, "north_shot_noise": 500, "near_bias": 1.5, "near_f": 0.3}
    info = {"likelihood": samples, "theory": {"camb": None}, "params": TRUE | own | {"my_b1": 2, "my_b1_slope": 1}}
    return cobaya.get_model(info).loglikes({}, as_dict=True)[0]


def test_multipoles_get_both_stretches_and_their_own_or_shared_parameters(multipoles):
    assert multipoles.pop("wrong") < -100
    assert all(value > -0.5 for value in multipoles.values()), multipoles
