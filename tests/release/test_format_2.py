"""Runs of the second release open, resume from their unchanged configs and merge, with the defaults that they had."""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from release.checks import TOLERANCE, assert_keeps, resume
from release.programs import command, stored_names
from support.runs import stop_after

import ares_hpc

runs = pytest.mark.parametrize("name", ["classes", "theory", "randoms"])


@pytest.fixture(autouse=True)
def second_release(released, monkeypatch):
    monkeypatch.chdir("format-2")


def steps(path):
    with h5py.File(path) as file:
        return file["chains/warmup_done"][:].sum() + file["chains/draws_done"][:].sum()


def assert_old_defaults(config, name):
    assert (config.revision, config.cosmology.omega_m, config.output.field_every) == (2, 0.24, 0)
    assert config.spectrum.prior == ("smooth" if name == "randoms" else "inverse_gamma")
    assert (config.sampler.tuning, config.sampler.warmup) == (("own", 100) if name == "classes" else ("shared", 21))
    assert {each.marginalises_radial_modes for each in config.catalogs} == {name == "randoms"}
    assert name != "theory" or (config.theory.redshift, config.theory.k_max) == (0, None)


@runs
def test_an_archive_opens_with_the_model_that_it_had(name):
    path = Path(f"{name}-whole/run.h5")
    before = path.read_bytes()
    assert command(f"summary {path}")
    with ares_hpc.open_archive(path) as results:
        assert_old_defaults(results.config, name)
        # Each of the two solves is good to the tolerance, in posterior standard deviations.
        error = results.fields.wiener_mean(0, 11) - np.load(path.with_name("wiener.npy"))
        assert np.sqrt(np.mean(error**2) / results.fields.variance.mean()) < 2 * TOLERANCE
    assert path.read_bytes() == before


@runs
def test_a_stopped_run_resumes_from_its_unchanged_config(name):
    path = f"{name}-stopped/run.h5"
    assert "will be resumed" in command(f"check {name}-stopped/run.toml")
    for _ in range(2):
        before = steps(path)
        with stop_after(2):
            command(f"run {name}-stopped/run.toml", status=75)
        with ares_hpc.open_archive(path) as results:
            assert_old_defaults(results.config, name)
            assert steps(path) == before + 2 and results.config.sampler.steps == 1000


@runs
@pytest.mark.parametrize("lost", [None, "survey.h5"])
def test_a_stopped_run_goes_on_to_the_draws_of_the_release(name, lost):
    """No other test would notice so slight a change to its model."""
    if lost:
        Path(f"{name}-stopped/run.h5.state", lost).unlink()
        command(f"run {name}-stopped/run.toml --set sampler.steps=12")
    else:
        resume(f"{name}-stopped", steps=12)
    with h5py.File(f"{name}-stopped/run.h5") as file, h5py.File(f"{name}-whole/run.h5") as whole:
        assert_keeps(file["posterior/power"][:], whole["posterior/power"][:])
        assert_keeps(file["fields/mean"][:], whole["fields/mean"][:])
    assert_keeps(stored_names(f"{name}-stopped/run.h5"), stored_names(f"{name}-whole/run.h5"))


def test_a_survey_that_is_lost_twice_is_not_projected_anew():
    for name in ("run.h5", "run.h5.state/survey.h5"):
        Path("classes-stopped", name).unlink()
    assert "an earlier release projected it" in command("run classes-stopped/run.toml", status=2)


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("classes", "cosmology.omega_m=0.3111"),
        ("classes", "spectrum.prior=smooth"),
        ("classes", "sampler.tuning=shared"),
        ("classes", "catalog.1.radial_modes=marginalise"),
        ("randoms", "catalog.1.radial_modes=keep"),
        ("theory", "theory.redshift=0.03"),
        ("theory", "theory.k_max=0.05"),
    ],
)
def test_a_key_that_was_changed_is_refused_even_if_it_is_the_new_default(name, change):
    assert change.partition("=")[0] in command(f"run {name}-stopped/run.toml --set {change}", status=2)


def test_the_old_defaults_may_be_written_out():
    keys = "cosmology.omega_m=0.24", "spectrum.prior=inverse_gamma", "catalog.radial_modes=keep", "sampler.steps=6"
    command(f"run classes-stopped/run.toml --set {' --set '.join(keys)}")


def test_a_finished_run_is_left_alone():
    before = shutil.copy("classes-whole/run.h5", "before.h5")
    assert "is finished" in command("run classes-whole/run.toml")
    assert Path("classes-whole/run.h5").read_bytes() == Path(before).read_bytes()


def test_a_resumed_run_merges_with_an_old_one_and_stays_of_its_revision():
    command("run classes-stopped/run.toml --set sampler.steps=6")
    command("merge classes-stopped/run.h5 classes-other/run.h5 -o all.h5")
    with ares_hpc.open_archive("all.h5") as results:
        assert_old_defaults(results.config, "classes")
        assert results.draws_done.tolist() == [6, 4]


def test_a_run_that_starts_afresh_has_the_new_defaults_and_does_not_merge():
    keys = "--set sampler.first_chain=5 --set sampler.warmup=0 --set sampler.steps=1"
    command(f"run randoms-stopped/run.toml --overwrite {keys}")
    with ares_hpc.open_archive("randoms-stopped/run.h5") as results:
        assert (results.config.revision, results.config.cosmology.omega_m) == (3, 0.3111)
    assert "revision: first 2, second 3" in command("merge randoms-whole/run.h5 randoms-stopped/run.h5 -o a.h5", 2)
