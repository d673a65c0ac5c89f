"""Whole runs on the back end "cuda" give the chains of the CPU, and move between the two."""

import numpy as np
import pytest
from support import extension
from support.problems import write_problem
from support.runs import assert_identical, largest_differences, results, run_here, steps_done, stop_after

import ares_hpc
from ares_hpc.mesh import multigrid
from ares_hpc.mesh.backend import BLOCK
from ares_hpc.mesh.box import Box
from ares_hpc.mesh.mesh import Mesh
from ares_hpc.mesh.random import Streams
from ares_hpc.mesh.team import to_host
from ares_hpc.model import extensions

CUDA = "sampler.backend=cuda"
TRACERS = [
    {"name": "faint", "grid": "survey.h5", "bias": 1.2},
    {"name": "bright", "grid": "survey.h5", "bias": "sample"},
]
MODELS = {
    "gibbs": {"sampler": {"method": "gibbs", "fluctuation": "poisson"}},
    "mean density": {"catalog": {"mean_density": None}, "sampler": {"tuning": "shared", "chains": 2}},
    "two tracers": {"catalog": TRACERS, "spectrum": {"edges": [0.02, 0.06, 0.1]}},
    "light cone": {"redshift_space": {"light_cone": True}},
    "periodic": {"box": {"periodic": True}, "redshift_space": {"hexadecapole": True, "effective_redshift": 0.1}},
    "extension": {"model": {"extensions": ["instrument"]}},
}


@pytest.fixture(autouse=True)
def every_part(monkeypatch):
    monkeypatch.setattr(multigrid, "FEWEST_VOXELS", 1)
    monkeypatch.setitem(extensions._registered, "instrument", extension.INSTRUMENT)


def problem(folder, model, **sampler):
    keys = {"precision": "double", "tolerance": 1e-9, "warmup": 3, "steps": 4} | MODELS[model].get("sampler", {})
    return write_problem(folder, **MODELS[model] | {"sampler": keys | sampler, "output": {"field_every": 2}})


def assert_same_chain(first, second):
    differences = largest_differences(results(first), results(second))
    assert {"posterior/power", "fields/mean", "field_samples/density"} <= differences.keys()
    assert all(difference < 1e-6 for difference in differences.values()), differences


@pytest.mark.parametrize("model", MODELS)
def test_a_run_that_moves_to_and_fro_gives_the_chain_of_the_cpu(cuda, tmp_path, model):
    """The GPU makes the warm-up, and each back end takes over moments from the other."""
    plain, moved = (problem(tmp_path / name, model) for name in ("plain", "moved"))
    chains = MODELS[model].get("sampler", {}).get("chains", 1)
    for backend, steps in (("cuda", 4 * chains), ("cpu", 1)):
        with stop_after(steps):
            assert not run_here(moved, f"sampler.backend={backend}").finished
    assert steps_done(moved.with_suffix(".h5")) >= 3
    assert_same_chain(run_here(moved, CUDA).archive, run_here(plain).archive)


def test_a_stopped_run_repeats_bit_for_bit(cuda, tmp_path):
    calm, stopped = (problem(tmp_path / name, "mean density", precision="single", tolerance=1e-3) for name in "ab")
    with stop_after(4):
        run_here(stopped, CUDA)
    assert_identical(run_here(stopped, CUDA).archive, results(run_here(calm, CUDA).archive))


def test_a_run_in_memory_gives_the_chain_of_the_cpu(cuda, tmp_path):
    config = problem(tmp_path, "gibbs")
    ares_hpc.sample(ares_hpc.load_config(config, [CUDA]), progress=False).save(tmp_path / "memory.h5")
    assert_same_chain(tmp_path / "memory.h5", run_here(config).archive)


def test_a_solve_that_single_precision_cannot_finish_goes_on_in_double(cuda, tmp_path):
    configs = [problem(tmp_path / name, "gibbs", precision="single", tolerance=1e-8) for name in "ab"]
    differences = largest_differences(
        results(run_here(configs[0], CUDA).archive), results(run_here(configs[1]).archive)
    )
    assert max(differences.values()) < 1e-3


@pytest.mark.parametrize(("start", "stop"), [(0, 40 * BLOCK), (7, 7), (0, 0), (BLOCK - 3, 2 * BLOCK + 1)])
def test_the_normal_numbers_are_numpys(cuda, start, stop):
    """The longest case has about 700 numbers from the ziggurat's tail."""
    streams, mesh = Streams(5, 1, 2), Mesh(Box.cube(4, 1.0), precision="double", threads=2, backend="cuda")
    whole = np.concatenate([streams.generator("noise", block).standard_normal(BLOCK) for block in range(40)])
    found = to_host(streams.normals("noise", mesh, start, stop, scale=0.5))
    np.testing.assert_allclose(found, 0.5 * whole[start:stop], rtol=1e-11, strict=True)
