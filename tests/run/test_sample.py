"""Runs from arrays: `sample`, which writes nothing, and `run_chains` with a mapping."""

import signal
import sys
import tomllib

import numpy as np
import pytest
import tomli_w
from support.problems import tiny_grid, write_problem
from support.runs import after_each_step, assert_identical, results, run_here, snapshot, stop_after

import ares_hpc
from ares_hpc import AresError, InputError, open_archive
from ares_hpc.memory import Limit
from ares_hpc.run import sample as module
from ares_hpc.sampling.sampler import Sampler
from ares_hpc.store.merge import merge_archives

NOTEBOOK = """\
import numpy as np
import ares_hpc

x, y, z = np.random.default_rng(1).uniform(-200, 200, (3, 5000))
catalog = {"file": {"x": x, "y": y, "z": z}, "columns": {"x": "x", "y": "y", "z": "z"}}
config = {"box": {"cells": 8, "length": 400, "periodic": True}, "catalog": catalog, "sampler": {"steps": 20}}
results = ares_hpc.sample(config)
figure = results.figure("spectrum")
"""


@pytest.fixture(autouse=True)
def without_mpi(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, "mpi4py", None)


def saved(found, path):
    found.save(path)
    return path


def test_a_notebook_plots_the_draws_of_a_run_from_files_and_writes_nothing(tmp_path, capsys):
    assert len(NOTEBOOK.splitlines()) <= 10
    exec(NOTEBOOK, notebook := {})
    assert not list(tmp_path.iterdir())
    assert "100% |" in capsys.readouterr().err
    assert notebook["figure"].axes[0].has_data()

    config, table = notebook["config"], notebook["catalog"]["file"]
    np.savetxt("galaxies.txt", np.column_stack(list(table.values())), "%.17g", header="x y z")
    config["catalog"] |= {"file": "galaxies.txt", "name": "catalog"}
    (tmp_path / "run.toml").write_text(tomli_w.dumps(config))
    expected = results(run_here(tmp_path / "run.toml").archive)
    assert expected["posterior/power"].shape[1] == 20 and len(expected["field_samples/density"]) == 20
    assert_identical(saved(notebook["results"], tmp_path / "saved.h5"), expected)


def test_the_defaults_pool_warm_up_thin_fields_and_end_as_a_run_from_files_does(tmp_path):
    unset = dict.fromkeys(("tuning", "warmup", "steps"))
    path = write_problem(tmp_path, density=3e-3, sampler=unset | {"target_ess": 150}, output={"field_every": None})
    before = snapshot(tmp_path)
    found = ares_hpc.sample(path, progress=False)
    assert snapshot(tmp_path) == before
    assert len(found.draws_done) == 4 and 140 < found.draws_done.sum() < 2000 and 70 <= len(found.fields) <= 140
    assert_identical(saved(found, tmp_path / "saved.h5"), results(run_here(path).archive))
    with open_archive(tmp_path / "tiny.h5") as stored:
        assert found.verdict.headline == stored.verdict.headline
        np.testing.assert_equal(found.archive.tuning, stored.archive.tuning)


@pytest.mark.parametrize(("steps", "draws"), [(2, [0, 0]), (10, [4, 0]), (25, [12, 1])])
def test_an_interrupt_returns_the_draws_so_far(tiny, undisturbed, steps, draws, monkeypatch, caplog):
    monkeypatch.setattr("ares_hpc.run.memory_storage._SWITCH_SECONDS", np.inf)
    handler = signal.getsignal(signal.SIGINT)
    with stop_after(steps, signal.SIGINT):
        found = ares_hpc.sample(tiny, progress=False)
    assert found.status == "stopped" and found.draws_done.tolist() == draws and "SIGINT" in caplog.text
    assert found.archive.field_count == sum(draws) and found.archive.warmup_done[0] == min(steps, 6)
    for chain, count in enumerate(draws):
        power = found.archive.draws("power")[chain]
        np.testing.assert_array_equal(power[:count], undisturbed["posterior/power"][chain, :count])
        assert np.isnan(power[count:]).all()
    assert signal.getsignal(signal.SIGINT) is handler


def test_a_failed_step_loses_no_draws_and_is_raised_if_there_are_none(tiny, monkeypatch):
    def fail(*_):
        raise AresError("no convergence")

    with after_each_step(lambda count: count > 8 and fail()):
        assert ares_hpc.sample(tiny, progress=False).archive.warmup_done.sum() > 0
    monkeypatch.setattr(Sampler, "step", fail)
    with pytest.raises(AresError, match="cannot take step 1: no convergence"):
        ares_hpc.sample(tiny, progress=False)


def test_field_samples_stay_within_memory(tmp_path, monkeypatch):
    path = write_problem(tmp_path, sampler={"method": "gibbs", "steps": 40}, output={"field_every": None})
    monkeypatch.setattr(module, "SAMPLE_BYTES", 10 * 2 * 4 * 7 * 6 * 5)
    assert 4 <= len(ares_hpc.sample(path, progress=False).fields) <= 10
    monkeypatch.setattr(module, "memory_limit", lambda: Limit(1e9, "there"))
    with pytest.raises(InputError, match="only 1 GB is there.*field_every"):
        ares_hpc.sample(ares_hpc.load_config(path, ["output.field_every=1", "sampler.steps=1000000"]))


def test_saved_results_merge_and_replace_nothing_unasked(tiny, tmp_path):
    for seed in (1, 2):
        found = ares_hpc.sample(ares_hpc.load_config(tiny, [f"sampler.seed={seed}"]), progress=False)
        found.save(f"{seed}.h5")
    with pytest.raises(InputError, match="exists"):
        found.save("1.h5")
    assert len(merge_archives([tmp_path / "1.h5", tmp_path / "2.h5"], tmp_path / "both.h5").chains) == 4


def test_a_run_resumes_with_the_same_arrays_and_refuses_others(tiny, undisturbed):
    config, (counts, response, _) = tomllib.loads(tiny.read_text()), tiny_grid()
    config["catalog"][0]["grid"] = {"counts": counts, "response": response}
    config["spectrum"]["reference"] = table = np.loadtxt("pk.txt")
    with stop_after(9):
        assert not ares_hpc.run_chains(config).finished
    table[5, 1] *= 2
    with pytest.raises(InputError, match="spectrum.reference: old arrays with the checksum"):
        ares_hpc.run_chains(config)
    table[5, 1] /= 2
    assert_identical(ares_hpc.run_chains(config).archive, undisturbed)
