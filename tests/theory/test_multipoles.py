"""The likelihood of multipoles, its BAO fit and its export, on ideal measurements."""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from support.catalogs import command
from support.multipoles import as_mapped, ideal

from ares_hpc import InputError
from ares_hpc.analysis.bands import MultipoleLikelihood, fit_bao
from ares_hpc.config.box import CosmologySettings
from ares_hpc.theory.spectra import eisenstein_hu

LINEAR, SMOOTH = (eisenstein_hu(CosmologySettings(), wiggles) for wiggles in (True, False))
ALPHAS = 1.06, 0.97


def galaxies(k, mu, bias=1.4, wiggles=1.0):
    kept = wiggles * np.exp(-(k**2) * (64 * mu**2 + 25 * (1 - mu**2)) / 2)
    return (bias + 0.55 * mu**2) ** 2 * (SMOOTH(k) + kept * (LINEAR(k) - SMOOTH(k))) * np.exp(-((3 * k * mu) ** 2))


@pytest.fixture(scope="module")
def measured():
    return ideal(as_mapped(galaxies, *ALPHAS) + 300, seeds=[1])


@pytest.fixture
def path(measured, tmp_path):
    measured.save(tmp_path / "m.h5")
    return tmp_path / "m.h5"


def test_the_truth_fits_only_with_its_stretches_and_shot_noise(path):
    likelihood = MultipoleLikelihood(path)
    assert likelihood(galaxies, *ALPHAS, shot_noise=300) > -1e-3
    assert max(likelihood(galaxies, *ALPHAS), likelihood(galaxies, *ALPHAS[::-1], shot_noise=300)) < -100
    assert likelihood(lambda k, mu: np.nan * k) == -np.inf


def test_a_part_of_the_data_has_its_marginal_density(measured):
    likelihood = MultipoleLikelihood(measured, 0.05, 0.15, ells=(0, 4), data_set=1)
    used = np.r_[3:13, 51:61]
    normal = stats.multivariate_normal(measured.poles[0].ravel()[used], measured.covariance[np.ix_(used, used)])
    expected = normal.logpdf(measured.poles[1].ravel()[used]) - normal.logpdf(normal.mean)
    assert likelihood(galaxies, *ALPHAS, shot_noise=300) == pytest.approx(expected, abs=0.02)


def test_two_caps_give_unbiased_alphas_with_honest_errors():
    seeds = np.arange(60).reshape(2, -1)
    caps = [
        ideal(as_mapped(lambda k, mu, b=bias: galaxies(k, mu, b), *ALPHAS) + 300, seeds=own)
        for bias, own in zip((1.4, 1.8), seeds, strict=True)
    ]
    exact, *fits = (
        fit_bao(*(MultipoleLikelihood(cap, data_set=n) for cap in caps), template="eisenstein_hu") for n in range(31)
    )
    assert np.all(np.abs(np.subtract((exact.alpha_parallel, exact.alpha_perp), ALPHAS)) < 0.2 * exact.errors)
    misses = np.array([(fit.alpha_parallel, fit.alpha_perp) for fit in fits]) - ALPHAS
    assert np.all(np.abs(misses.mean(axis=0)) < 3 * stats.sem(misses))
    distance = sum(miss @ np.linalg.solve(fit.covariance, miss) for miss, fit in zip(misses, fits, strict=True))
    assert 0.005 < stats.chi2.cdf(distance, misses.size) < 0.995
    assert 0.005 < stats.chi2.cdf(sum(fit.chi2 for fit in fits), len(fits) * exact.degrees_of_freedom) < 0.995
    one = fit_bao(MultipoleLikelihood(caps[0]), template="eisenstein_hu")
    assert np.all(exact.errors < 0.75 * one.errors) and exact.significance > 10


def test_a_spectrum_without_wiggles_is_said_to_have_none(caplog):
    smooth = ideal(as_mapped(lambda k, mu: galaxies(k, mu, wiggles=0), *ALPHAS))
    assert fit_bao(MultipoleLikelihood(smooth)).significance < 1 and "not clearly detected" in caplog.text


def test_what_cannot_be_fitted_is_refused(measured, tmp_path):
    whole, other = MultipoleLikelihood(measured), MultipoleLikelihood(replace(measured, cosmology={"omega_m": 0.25}))
    for message, call in {
        "not a measurement": lambda: MultipoleLikelihood(tmp_path / "none.h5"),
        "from k = 0.0": lambda: MultipoleLikelihood(measured, k_min=1),
        "not .0, 1.": lambda: MultipoleLikelihood(measured, ells=(0, 1)),
        "no data set 2": lambda: MultipoleLikelihood(measured, data_set=2),
        "shape of its k and mu": lambda: whole(lambda k, mu: k[:, 0]),
        "ratios of lengths": lambda: whole(galaxies, 0),
        "same .cosmology.": lambda: fit_bao(whole, other),
        "needs P0 and P2": lambda: fit_bao(MultipoleLikelihood(measured, ells=[0])),
        "across the wiggles": lambda: fit_bao(MultipoleLikelihood(measured, k_max=0.05)),
    }.items():
        with pytest.raises(InputError, match=message):
            call()


def test_the_export_says_what_it_needs(path, capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "lsstypes", None)
    for product, name, message in [
        ("lsstypes", "out.h5", "ares-hpc[lsstypes]"),
        ("lsstypes", "out.txt", "end it in .h5"),
        ("lsstypes", "m.h5", "files to be read"),
        ("getdist", "out", "is a measurement"),
    ]:
        status, _, error = command(capsys, "export", path, product, "-o", path.with_name(name))
        assert status == 2 and message in error and list(path.parent.iterdir()) == [path]


def test_lsstypes_reads_the_export_and_finds_the_same_likelihood(measured, path, capsys):
    lsstypes = pytest.importorskip("lsstypes", reason="the extra `lsstypes` is not on PyPI")
    assert command(capsys, "export", path, "lsstypes", "--data-set", 1, "-o", path.with_name("p.h5"))[0] == 0
    poles, window, covariance = (lsstypes.read(path.with_name(f"p{end}.h5")) for end in ("", "_window", "_covariance"))
    assert poles.get(0).values("shotnoise") == pytest.approx(measured.shot_noise[1])
    k = window.theory.get(0).coords("k")
    theory = np.concatenate([LINEAR(k) * factor for factor in (1 + 1 / 3, 2 / 3, 0)])
    chi2 = lsstypes.GaussianLikelihood(poles, window, covariance).chi2(theory)
    assert -chi2 / 2 == pytest.approx(MultipoleLikelihood(measured, data_set=1)(lambda k, mu: (1 + mu**2) * LINEAR(k)))


def test_the_manual_s_example_runs(measured, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name in ("north.h5", "south.h5"):
        measured.save(name)
    page = (Path(__file__).parents[2] / "docs" / "cosmology.md").read_text()
    exec(page.partition("## A likelihood of multipoles")[2].split("```")[1].removeprefix("python"), {})
    assert "alpha_perp = 0.9" in capsys.readouterr().out
