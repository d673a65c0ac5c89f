"""Whole runs on both back ends, and the reference as the fallback of the tuned one."""

import pytest
from support.problems import write_problem
from support.runs import largest_differences, results, run_here, steps_done, stop_after

from ares_hpc.mesh import multigrid

EXACT = {"precision": "double", "tolerance": 1e-9}
MODELS = {
    "gibbs": {"sampler": {"method": "gibbs"}},
    "mean density": {"catalog": {"mean_density": None}},
    "redshift space": {"redshift_space": {"hexadecapole": True}},
}


def problem(folder, model, **sampler):
    sections = MODELS[model] | {"sampler": EXACT | {"steps": 4} | MODELS[model].get("sampler", {}) | sampler}
    return write_problem(folder, **sections)


def assert_same_chain(first, second):
    differences = largest_differences(*(results(config.with_suffix(".h5")) for config in (first, second)))
    assert {"posterior/power", "fields/mean"} <= differences.keys()
    assert all(difference < 1e-6 for difference in differences.values()), differences


@pytest.mark.parametrize("model", MODELS)
def test_a_seed_gives_one_chain_on_either_back_end_and_across_a_change_of_them(tmp_path, model, monkeypatch):
    monkeypatch.setattr(multigrid, "FEWEST_VOXELS", 1)
    tuned, plain, moved = (problem(tmp_path / name, model) for name in ("tuned", "plain", "moved"))
    run_here(tuned)
    run_here(plain, "sampler.backend=reference")
    assert_same_chain(plain, tuned)

    for backend, steps, done in (("cpu", 3, 3), ("reference", 4, 7)):
        with stop_after(steps):
            run_here(moved, f"sampler.backend={backend}")
        assert steps_done(moved.with_suffix(".h5")) == done
    run_here(moved)
    assert_same_chain(moved, tuned)
