"""The first release's archives and stopped runs open, resume, extend and merge."""

import json
import re
import shutil
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from release.checks import DRAWN, assert_goes_on, assert_keeps, assert_same_draws, resume, steps_done
from release.programs import command, stored_names
from support.launch import python

import ares_hpc

methods = pytest.mark.parametrize("method", ["collapsed", "gibbs"])
STATUS = {"whole": "finished", "finished": "finished", "stopped": "stopped", "warming": "stopped"}


def test_the_files_name_no_folder_of_a_machine(unpacked):
    absolute = re.compile(rb"""(?<![\w./)\]])/(tmp|home|root|work|usr|opt|var|mnt|scratch|Users)/|lock@""")
    files = [path for path in unpacked.rglob("*") if path.is_file()]
    assert len(files) > 50
    assert [path for path in files if absolute.search(path.read_bytes()) or "@" in path.name] == []


@methods
@pytest.mark.parametrize("name", STATUS)
def test_an_archive_opens_whole_and_stays_unchanged(method, name):
    path = Path(f"{method}-{name}/run.h5")
    before = path.read_bytes()
    assert command(f"summary {path}")
    with ares_hpc.open_archive(path) as results, h5py.File(path) as file:
        assert results.config.sampler.method == method and results.status == STATUS[name]
        for chain, done in enumerate(file["chains/draws_done"]):
            assert np.array_equal(results.traces("power")[chain], file["posterior/power"][chain, :done])
        if name != "warming":
            names = {kind: list(samples.names) for kind, samples in results.nuisance.items()}
            assert names == {"bias": ["bright"], "mean_density": ["faint", "bright"], "foreground": ["dust"]}
            command(f"export {path} wiener -o wiener.fits")
            command(f"export {path} getdist -o chains")
    assert path.read_bytes() == before


@pytest.mark.parametrize("folder", ["collapsed-warming", "gibbs-finished"])
def test_an_archive_is_reported(folder):
    command(f"report {folder}/run.h5")
    page = Path(folder, "run.html").read_text()
    assert "<img" in page and "dust" in page


def test_opening_looks_for_no_file_that_the_config_names(monkeypatch):
    with h5py.File("galaxies/run.h5", "r+") as file:
        config = json.loads(file.attrs["config"])
        config["catalog"][0]["file"] = "/untouched/*.h5"
        config["spectrum"]["reference"] = "/untouched/pk.txt"
        config["cosmology"]["t_cmb"] = 11.0  # as if the checks had been tightened since
        file.attrs["config"] = json.dumps(config)
    touched, watching = [], [True]
    sys.addaudithook(lambda event, values: watching and event.startswith(("open", "os.", "glob")) and note(values))

    def note(values):
        touched.extend(value for value in values if isinstance(value, str | Path) and "untouched" in str(value))

    try:
        command("summary galaxies/run.h5")
        command("merge galaxies/run.h5 -o merged.h5")
        with ares_hpc.open_archive("merged.h5") as results:
            assert results.config.catalogs[0].file == Path("/untouched/*.h5")
    finally:
        watching.clear()
    assert not touched


@methods
@pytest.mark.parametrize("name", ["stopped", "finished"])
def test_a_run_goes_on_from_the_state_of_the_release(method, name):
    """Gibbs has no surrogate, so it repeats all the release's draws."""
    path, whole = f"{method}-{name}/run.h5", f"{method}-whole/run.h5"
    done = steps_done(path)
    resume(f"{method}-{name}", steps=12)
    assert_goes_on(path, whole, done)
    if method == "gibbs":
        assert_same_draws(path, whole)


@methods
def test_a_run_that_was_stopped_in_warm_up_keeps_its_steps_and_finishes(method):
    """It ends its warm-up with this release's tuning, so its later draws are its own."""
    resume(f"{method}-warming", steps=12)
    with (
        ares_hpc.open_archive(f"{method}-warming/run.h5") as new,
        ares_hpc.open_archive(f"{method}-whole/run.h5") as old,
    ):
        assert new.status == "finished" and new.draws_done.tolist() == [12, 12] and new.config.revision == 2
        # Each run has at least two independent draws, so the difference of the means has an error of one width.
        new_power, old_power = np.log(new.spectrum.values), np.log(old.spectrum.values)
        scores = (new_power.mean(axis=0) - old_power.mean(axis=0)) / old_power.std(axis=0)
        assert np.abs(scores).max() < 4


def test_a_run_on_galaxies_is_extended():
    with ares_hpc.open_archive("galaxies/run.h5") as results:
        before = results.traces("power")[1].copy()
    resume("galaxies", steps=102)
    with ares_hpc.open_archive("galaxies/run.h5") as results:
        assert np.array_equal(results.traces("power")[1][:-2], before)


def test_a_finished_run_is_left_alone_and_a_lost_archive_is_rebuilt():
    path = Path("collapsed-finished/run.h5")
    before = shutil.copy(path, "before.h5")
    command("run collapsed-finished/run.toml")
    assert path.read_bytes() == Path(before).read_bytes()
    path.unlink()
    command("run collapsed-finished/run.toml")
    with h5py.File(path) as file, h5py.File(before) as expected:
        for name in ("posterior/power", "posterior/bias", "sample_stats/seconds", "field_samples/density"):
            assert np.array_equal(file[name], expected[name]), name


@pytest.mark.parametrize("change", ["sampler.seed=2", "spectrum.k_max=0.05", "catalog.1.mean_density=0.001"])
def test_a_changed_setting_is_refused(change):
    assert change.partition("=")[0] in command(f"run collapsed-stopped/run.toml --set {change}", status=2)


@methods
def test_a_new_run_has_the_names_of_the_release(method):
    command(f"run {method}-whole/run.toml --set output.archive=new.h5")
    assert_keeps(stored_names(f"{method}-whole/new.h5"), stored_names(f"{method}-whole/run.h5"))


@pytest.mark.parametrize("order", [1, -1])
def test_an_old_archive_merges_with_a_new_one_of_its_revision(order):
    keys = ("output.archive=new.h5", "sampler.first_chain=2", "sampler.chains=1", "sampler.steps=4", "sampler.warmup=2")
    ares_hpc.run_chains(ares_hpc.load_config("collapsed-whole/run.toml", keys).at_revision(2))
    parts = ["gibbs-stopped/run.h5", "collapsed-whole/new.h5"][::order]
    command(f"merge {' '.join(parts)} -o all.h5")
    assert command("summary all.h5")
    with h5py.File("all.h5") as merged, h5py.File(parts[0]) as first, h5py.File(parts[1]) as second:
        chains = [(file, *pair) for file in (first, second) for pair in enumerate(file["chains/draws_done"])]
        assert merged["fields"].attrs["count"] == sum(done for *_, done in chains)
        for row, (file, chain, done) in enumerate(chains):
            for name in DRAWN:
                assert np.array_equal(merged["posterior"][name][row, :done], file["posterior"][name][chain, :done])


def test_runs_of_other_problems_or_the_same_chains_do_not_merge():
    keys = ("output.archive=new.h5", "sampler.seed=2", "sampler.steps=1", "sampler.warmup=0", "spectrum.prior_modes=6")
    command(f"run gibbs-whole/run.toml --set {' --set '.join(keys)}")
    assert "spectrum.prior_modes" in command("merge gibbs-whole/run.h5 gibbs-whole/new.h5 -o all.h5", status=2)
    assert "chain 0" in command("merge gibbs-whole/run.h5 collapsed-whole/run.h5 -o all.h5 --overwrite", status=2)


@pytest.mark.launches
def test_a_program_resumes_a_run_on_two_ranks():
    program = """
from mpi4py import MPI
import ares_hpc
config = ares_hpc.load_config("collapsed-stopped/run.toml", ["sampler.ranks_per_chain=2"])
outcome = ares_hpc.run_chains(config, MPI.COMM_WORLD)
assert outcome.finished and outcome.archive.name == "run.h5" and outcome.seconds["total"] > 0
"""
    done = steps_done("collapsed-stopped/run.h5")
    job = python("-c", program, ranks=2)
    assert job.returncode == 0, job.stderr
    assert_goes_on("collapsed-stopped/run.h5", "collapsed-whole/run.h5", done)
