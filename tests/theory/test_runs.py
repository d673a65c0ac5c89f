"""Runs with a theory or a smooth prior, from the config to the report."""

import h5py
import numpy as np
import pytest
from scipy.special import hyp2f1
from support.problems import write_problem
from support.spectra import POWER_LAW

import ares_hpc
from ares_hpc.analysis.bands import band_likelihood
from ares_hpc.analysis.report import facts
from ares_hpc.analysis.report.figures import render
from ares_hpc.analysis.report.parameters import corner_entries
from ares_hpc.analysis.report.subject import Subject
from ares_hpc.analysis.report.theory import band_estimates
from ares_hpc.cli.main import main
from ares_hpc.config.spectrum import SpectrumSettings
from ares_hpc.errors import AresError, InputError
from ares_hpc.model.bins import make_bins
from ares_hpc.theory.spectra import eisenstein_hu

PARAMETERS = {"tilt": [-1.0, 1.0], "level": 3500.0, "amplitude": [0.2, 5.0]}
THEORY = {"model": "model.py:power", "parameters": PARAMETERS, "k_max": 0.08}


def problem(folder, theory=THEORY, text=POWER_LAW, **sections):
    config = write_problem(folder, theory=theory, **sections)
    (folder / "model.py").write_text(text)
    return config


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    """Its model.py is replaced after the run, so any reader that ran it would fail."""
    folder = tmp_path_factory.mktemp("theory")
    archive = ares_hpc.run_chains(problem(folder, sampler={"steps": 110, "warmup": 12})).archive
    (folder / "model.py").write_text("raise SystemExit('the theory was run')")
    return archive


def test_the_archive_has_the_sampled_parameters_in_order_and_their_power(archive):
    with h5py.File(archive) as file:
        (tilt, amplitude), power = file["posterior/theory"][0].T, file["posterior/power"][0]
        k, edges = file["spectrum/k"][1], file["spectrum/k_high"][:]
    assert list(edges) == [0.06, 0.08, 0.1, 0.25] and tilt.min() < 0 < amplitude.min()
    assert power[:, 1] == pytest.approx(3500 * amplitude * (k / 0.1) ** (tilt - 1.2), rel=0.03)


def test_readers_name_the_parameters_and_never_run_the_theory(archive, tmp_path, capsys):
    assert main(["summary", str(archive)]) == 0 and "amplitude" in capsys.readouterr().out
    assert main(["export", str(archive), "getdist", "-o", str(tmp_path / "chain")]) == 0
    assert "\ntilt\t" in (tmp_path / "chain.paramnames").read_text()
    assert main(["merge", str(archive), "-o", str(tmp_path / "merged.h5")]) == 0
    with ares_hpc.open_archive(archive) as results:
        assert all(render(Subject(results), name)[0] for name in ("theory", "marginals"))
        factor, error = band_estimates(results)
        assert np.all(np.abs(factor - 1) < 3 * error)
        assert np.isfinite(results.spectrum.std).all()


def test_blackwell_rao_holds_above_k_max_and_says_why_not_below(archive):
    with ares_hpc.open_archive(archive) as results:
        mixture, spectrum = results.blackwell_rao, results.spectrum
        assert np.all(np.abs(mixture.mean - spectrum.mean) < 0.4 * spectrum.std)
        assert mixture.density(3, spectrum.median[3]) > 0
        assert np.isfinite(results.with_prior("inverse_gamma", prior_modes=5.1).sample().values).all()
        for refused in (lambda: mixture.density(1, 1e3), lambda: results.with_prior("jeffreys", [0, 3])):
            with pytest.raises(AresError, match="or a theory ties"):
                refused()
    with pytest.raises(InputError, match="run again without"):
        band_likelihood(archive)


def test_outputs_say_which_bins_are_the_theory_s(archive, tmp_path, capsys):
    def header(*product):
        assert main(["export", str(archive), *product, "-o", str(tmp_path / "out.txt"), "--overwrite"]) == 0
        return (tmp_path / "out.txt").read_text()

    assert "under the run's theory below k = 0.08 and inverse_gamma prior above" in header("bands")
    changed = header("blackwell-rao", "--prior-modes", "5.1")
    assert "in all free bins" in changed and "Under the theory, in bins 0-1" in changed
    assert main(["check", str(problem(tmp_path, THEORY | {"k_max": 5.0}))]) == 0
    assert "modes; theory in every bin" in capsys.readouterr().out


def test_a_theory_in_redshift_space_reaches_every_output(tmp_path, capsys):
    theory = {"model": "bao", "parameters": {"alpha": [0.8, 1.2], "damping": [0.0, 12.0]}, "k_max": 0.08}
    sections = {"spectrum": {"prior": "smooth"}, "sampler": {"warmup": 2, "steps": 20}, "output": {"field_every": 10}}
    archive = ares_hpc.run_chains(problem(tmp_path, theory, redshift_space={}, **sections)).archive
    assert main(["summary", str(archive)]) == 0
    text = capsys.readouterr().out
    assert "theory below k = 0.08 and smooth prior above" in text and "f sigma8" in text and "Multipoles of" in text
    for product in ("parameters", "getdist", "wiener"):
        assert main(["export", str(archive), product, "-o", str(tmp_path / product)]) == 0
    listed, ranges = (tmp_path / "parameters").read_text(), (tmp_path / "getdist.ranges").read_text()
    for name in ("theory damping", "smooth level", "damping, in (Mpc/h)^2", "large scale growth rate"):
        assert f": {name}\n" in listed
    assert "\ndamping 0 12\n" in ranges and "\ndamping_ N N\n" in ranges
    with ares_hpc.open_archive(archive) as results:
        subject = Subject(results)
        first = [parameter.name for parameter, *_ in corner_entries(subject)[:4]]
        assert first == ["theory", "theory", "damping", "large_scale_growth_rate"]
        assert "theory below k = 0.08" in facts.subtitle(subject)
        assert "(Mpc/h)²" in "".join(facts.tables(subject, "Parameters"))


@pytest.mark.parametrize("periodic", [False, True])
def test_by_default_a_theory_holds_on_linear_scales_at_the_survey_s_redshift(tmp_path, periodic):
    """The box lies from 1,000 to 1,210 Mpc/h, which is from z = 0.36 to 0.45."""
    theory = {"model": "eisenstein_hu", "parameters": {"sigma8": [0.3, 3.0]}}
    box = {"corner": [1000.0, -96.0, -90.0], "periodic": periodic}
    config = problem(tmp_path, theory, box=box, cosmology={"omega_m": 0.3}, spectrum={"edges": [0.02, 0.06, 0.25]})
    with ares_hpc.open_archive(ares_hpc.run_chains(config).archive) as results:
        z, cosmology = results.effective_redshift, results.config.cosmology
        assert list(results.bins["k_high"]) == [0.06, 0.1, 0.25]
        scaled = results.spectrum.values / (results.parameters["theory"].values / cosmology.sigma8) ** 2
        today = make_bins(results.box, SpectrumSettings(edges=(0.02, 0.06, 0.1)), eisenstein_hu(cosmology, True))
    assert z == 0 if periodic else 0.36 < z < 0.45
    a = np.array([1 / (1 + z), 1])
    then, now = a * hyp2f1(1 / 3, 1, 11 / 6, -(a**3) * 0.7 / 0.3)
    assert scaled[:, :2] / today.reference == pytest.approx((then / now) ** 2, rel=0.003)
    assert np.ptp(scaled[:, 2]) > 0.01 * scaled[0, 2]


def test_a_theory_stops_where_the_grid_no_longer_resolves_the_spectrum(tmp_path):
    np.savetxt(tmp_path / "points.txt", np.random.default_rng(0).uniform(0, 400, (4000, 3)), header="x y z")
    sections = {"box": {"length": 400.0, "periodic": True}, "spectrum": {"edges": None}, "cells": (10, 10, 10)}
    catalog = [{"file": "points.txt", "columns": {axis: axis for axis in "xyz"}}]
    config = problem(tmp_path, THEORY | {"k_max": 5.0}, catalog=catalog, **sections)
    with ares_hpc.open_archive(ares_hpc.run_chains(config).archive) as results:
        tilt, amplitude = results.parameters["theory"].values.T[:, :, None]
        ratio = results.spectrum.values / (3500 * amplitude * (results.k / 0.1) ** (tilt - 1.2))
        follows = np.abs(ratio - 1).max(axis=0) < 0.05
        assert follows.any() and not follows.all() and list(follows) == list(results.resolved)


def test_a_changed_function_is_not_resumed(archive):
    with pytest.raises(InputError, match="theory.model.file"):
        ares_hpc.run_chains(archive.with_suffix(".toml"))


def test_a_template_under_a_smooth_prior_runs_beside_a_sampled_density(tmp_path):
    theory = {"model": "bao", "parameters": {"alpha": [0.8, 1.2]}, "k_max": 0.06}
    config = problem(tmp_path, theory, spectrum={"prior": "smooth"}, catalog={"mean_density": None})
    with ares_hpc.open_archive(ares_hpc.run_chains(config).archive) as results:
        assert {"theory", "broadband", "smooth", "mean_density"} <= set(results.parameters)
        assert all(np.ptp(each.values, axis=0).all() for each in results.parameters.values())
        with pytest.raises(AresError, match="the smooth prior"):
            _ = results.blackwell_rao


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"text": "def power(k, **_): return 1 / 0"}, "ZeroDivisionError in line 1"),
        ({"theory": THEORY | {"model": "absent.py:power"}}, "absent.py"),
        ({"theory": THEORY | {"k_max": 0.021}}, "below every mode"),
        ({"sampler": {"method": "gibbs"}}, "cannot draw a smooth prior or a theory"),
        ({"cells": (31, 29, 23), "spectrum": {"edges": None, "binning": "distinct"}}, "at most 1,000"),
    ],
)
def test_check_refuses_what_cannot_run(tmp_path, capsys, changes, words):
    assert main(["check", str(problem(tmp_path, **changes))]) == 2
    assert words in capsys.readouterr().err
