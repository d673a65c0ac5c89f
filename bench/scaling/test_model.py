"""The cost model of the scaling benchmark, on timings made up from known costs."""

import math

import pytest

from bench.scaling.measure import Case, Timing, launcher, plan
from bench.scaling.model import Cluster, fit


def timing(case):
    """Per transform: 50 µs of Python, 0.1 ns a butterfly, a fifth of it serial, and 1 ns a voxel sent."""
    voxels, slabs = case.cells**3, case.slabs
    work = 1e-10 * voxels * math.log2(voxels) / slabs * (0.2 + 0.8 / case.threads)
    transpose = (slabs > 1) * (2e-5 + 5e-6 * (slabs - 2) + 1e-9 * voxels * (slabs - 1) / slabs**2)
    parts = {"fft": work, "other": 5e-5, "transpose": transpose, "reductions": 1e-5 * math.log2(slabs)}
    return Timing(case, 40, {name: 40 * value for name, value in parts.items()}, 1, 2e-8 * voxels, 0.2, 0.5)


@pytest.fixture(scope="module")
def model():
    series = plan([32, 64, 128, 256], cores=8, node_cores=8)
    del series["weak"]
    return fit([timing(case) for cases in series.values() for case in cases], Cluster(bandwidth=math.inf))


@pytest.mark.parametrize("case", [Case(512), Case(512, slabs=128), Case(1024, 4, 64, 4)], ids=str)
def test_it_predicts_layouts_that_it_has_not_seen(model, case):
    assert 40 * model.per_fft(case) == pytest.approx(timing(case).step, rel=1e-6)


def test_slabs_pay_longer_on_larger_grids(model):
    assert 1 < model.most_slabs(64) < model.most_slabs(256) < model.most_slabs(1024) < 1024


def test_advice_respects_cores_and_memory(model):
    assert model.advise(128, 16, draws=4000, warmup=100) == Case(128, chains=16)
    assert model.advise(1024, 4, draws=4000, warmup=100) is None
    large = model.advise(512, 4096, draws=4000, warmup=100)
    assert large.slabs > 1 and large.chains * large.slabs * large.threads <= 4096


def test_slabs_save_side_by_side_until_the_file_system_is_full(model):
    one, four, crowd = (model.checkpoint_seconds(Case(512, *shape)) for shape in ((1, 1), (1, 4), (20, 4)))
    assert [one, 4 * four, crowd / 2] == pytest.approx([16.8 * 512**3 / 5e8] * 3)


def test_a_shared_warm_up_lets_more_chains_help(model):
    own, shared = model.advise(64, 256, 2000, 200), model.advise(64, 256, 2000, 42, shared=True)
    assert own.chains <= 20 < shared.chains
    assert model.run_seconds(shared, 2000, 42, shared=True) < model.run_seconds(own, 2000, 200)


def test_under_slurm_ranks_are_packed_onto_few_nodes(monkeypatch):
    monkeypatch.setenv("SLURM_JOB_CPUS_PER_NODE", "16(x3),20")
    monkeypatch.setenv("SLURM_JOB_NUM_NODES", "4")
    assert launcher(Case(64, slabs=32))[:3] == ["srun", "--nodes=2", "--ntasks=32"]
