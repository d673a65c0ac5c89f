"""Whole runs on both back ends, and the reference as the fallback of the tuned one."""

import subprocess
import sys
import time

import numpy as np
import pytest
from support import redshift, small
from support.problems import write_problem
from support.runs import largest_differences, results, run_here, steps_done, stop_after

from ares_hpc import signals
from ares_hpc.config import load_config
from ares_hpc.config.redshift_space import RedshiftSpaceSettings
from ares_hpc.mesh import choice, multigrid
from ares_hpc.mesh.box import Box
from ares_hpc.mesh.cpu import jit, kernels
from ares_hpc.mesh.cpu.tracing import Int, Reals
from ares_hpc.mesh.mesh import Mesh
from ares_hpc.mesh.team import Team
from ares_hpc.run.launch import launch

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


@pytest.mark.mpi(min_size=2)
@pytest.mark.parametrize("model", ["mean density", "redshift space"])
def test_the_reference_on_slabs_gives_the_tuned_chain_of_one_rank(mpi_tmp_path, model, monkeypatch):
    monkeypatch.setattr(multigrid, "FEWEST_VOXELS", 1)
    with small.pair() as team:
        if team:
            folders = mpi_tmp_path / "alone", mpi_tmp_path / "spread"
            alone, spread = team.on_root(lambda: [problem(folder, model, warmup=0, steps=2) for folder in folders])
            team.on_root(lambda: bool(run_here(alone)))
            config = load_config(spread, ["sampler.backend=reference", "sampler.ranks_per_chain=2"])
            with signals.caught():
                launch(config, team, False, time.monotonic())
            team.on_root(lambda: assert_same_chain(spread, alone))


WITHOUT_LLVM = """
import sys
sys.modules["llvmlite"] = None
from ares_hpc.cli.main import main
sys.exit(main(sys.argv[1:]))
"""


@pytest.mark.parametrize(("backend", "reason"), [("reference", None), ("cpu", "ModuleNotFoundError")])
def test_a_run_needs_no_compiler_and_says_once_that_it_has_none(tmp_path, backend, reason):
    tuned, plain = (problem(tmp_path / name, "redshift space", warmup=0, steps=2) for name in ("tuned", "plain"))
    command = [sys.executable, "-c", WITHOUT_LLVM, "run", plain, "--set", f"sampler.backend={backend}"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    lines = [line for line in (done.stdout + done.stderr).splitlines() if "cannot be compiled" in line]
    assert [reason in line for line in lines] == ([True] if reason else [])
    run_here(tuned)
    assert_same_chain(plain, tuned)


def check_fallback(team, monkeypatch, caplog):
    """The last rank's compiler refuses the kernels."""

    def broken(part: Int, parts: Int, first: Reals, second: Reals):
        return first[0].apply("sqrt", second[0])

    monkeypatch.setattr(choice, "_failure", choice._failure.__wrapped__)
    if team.rank == team.size - 1:
        monkeypatch.setattr(kernels, "dot", jit.Kernel(broken))
    choice._warn_once.cache_clear()
    assert [Mesh(Box.cube(4, 1.0), team).backend.name for _ in range(2)] == ["reference"] * 2
    assert len(caplog.messages) == (team.rank == 0)
    assert all("RuntimeError" in line and "\n" not in line for line in caplog.messages)

    counts, settings = redshift.draw_counts(np.random.default_rng(0), [0, 0], [0.5, 0.5]), RedshiftSpaceSettings()

    def solution():
        model = redshift.model(counts, settings, team, "double")
        wiener = model.wiener(np.zeros(model.spectrum.size), model.counts.start, np.zeros(2))
        return wiener.solve(wiener.forward.d, 1e-18)

    plain = solution()
    monkeypatch.undo()
    np.testing.assert_allclose(plain, solution(), atol=1e-8)


def test_the_reference_stands_in_for_kernels_that_do_not_compile(monkeypatch, caplog):
    check_fallback(Team(), monkeypatch, caplog)


@pytest.mark.mpi(min_size=2)
def test_all_slabs_fall_back_if_one_must(monkeypatch, caplog):
    with small.pair() as team:
        if team:
            check_fallback(team, monkeypatch, caplog)
