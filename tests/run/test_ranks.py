"""Tests that run inside mpiexec, on three ranks."""

import shutil
import socket
import time
from contextlib import suppress
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from support.problems import write_problem
from support.runs import assert_close, results

from ares_hpc.config import load_config
from ares_hpc.errors import InputError
from ares_hpc.mesh.team import Team
from ares_hpc.run import machine
from ares_hpc.run.launch import run
from ares_hpc.sampling.model import Model
from ares_hpc.store.bundle import Bundle
from ares_hpc.store.spread import Spread, part_path, write_spread

pytestmark = pytest.mark.mpi(min_size=3)


@pytest.fixture
def world():
    from mpi4py import MPI

    return Team(MPI.COMM_WORLD)


def run_on(world, ranks, config, *overrides):
    """Run on the first ranks, while the others sleep, and return the results."""
    part = world.comm.Split(int(world.rank < ranks))
    settings = load_config(config, overrides)
    if world.rank < ranks:
        assert run(settings, part).finished
    world.meet()
    part.Free()
    return world.on_root(lambda: results(settings.output.archive))


@pytest.fixture(params=["collapsed", "gibbs"])
def config(request, world, mpi_tmp_path):
    sampler = {"method": request.param, "chains": 2, "warmup": 2, "steps": 4}
    return world.on_root(lambda: write_problem(mpi_tmp_path, sampler=sampler, output={"field_every": 2}))


def test_one_seed_gives_the_same_chains_on_any_layout(world, config):
    expected = run_on(world, 1, config)
    for ranks, slabs in ((2, 1), (3, 1), (2, 2), (3, 3)):
        found = run_on(world, ranks, config, f"sampler.ranks_per_chain={slabs}", f"output.archive={ranks}-{slabs}.h5")
        assert_close(found, expected, exactly=slabs == 1)


def test_a_chain_saved_on_two_slabs_goes_on_as_before_on_one_and_on_three(world, config):
    expected = run_on(world, 2, config, "sampler.chains=1", "sampler.ranks_per_chain=2")
    for slabs in (1, 3):
        common = ("sampler.chains=1", f"output.archive=to-{slabs}.h5")
        run_on(world, 2, config, *common, "sampler.ranks_per_chain=2", "sampler.steps=1")
        assert_close(run_on(world, slabs, config, *common, f"sampler.ranks_per_chain={slabs}"), expected)


def test_a_run_keeps_its_chains_on_other_ranks(world, mpi_tmp_path):
    config = world.on_root(lambda: write_problem(mpi_tmp_path, sampler={"warmup": 0}))
    shapes = [
        run_on(world, n, config, f"sampler.steps={i}")["posterior/power"].shape for i, n in enumerate((2, 3, 1), 1)
    ]
    assert shapes == [(2, 1, 3), (2, 2, 3), (2, 3, 3)]


def test_bad_input_is_raised_on_every_rank_and_names_usable_counts(world, mpi_tmp_path):
    config = world.on_root(lambda: write_problem(mpi_tmp_path, sampler={"ranks_per_chain": world.size - 1}))
    with pytest.raises(InputError, match=f"does not divide the {world.size} ranks.*one of: 1, "):
        run(config, world.comm)
    with pytest.raises(InputError, match="absent.toml"):
        run(mpi_tmp_path / "absent.toml", world.comm)


def test_each_rank_writes_its_own_part_and_a_rank_may_have_none(world, mpi_tmp_path):
    whole, path = np.arange(7 * 3 * 5, dtype=np.float32).reshape(7, 3, 5), mpi_tmp_path / "file"
    mine = {0: whole[:2], 2: whole[2:]}.get(world.rank, whole[:0])
    write_spread(world, path, {}, {"k": np.ones(2)}, {"field": mine})
    np.testing.assert_array_equal(Bundle(part_path(path, world.rank)).read("field"), mine, strict=True)
    for start in range(8):
        for stop in range(start, 8):
            np.testing.assert_array_equal(
                Spread(path).read("field", range(start, stop)), whole[start:stop], strict=True
            )
    np.testing.assert_array_equal(np.concatenate(list(Spread(path).stream("field"))), whole)


@pytest.mark.parametrize("damage", [Path.unlink, lambda path: shutil.copy(str(path).replace("0006", "0005"), path)])
def test_a_lost_or_foreign_part_falls_back_to_the_checkpoint_before(world, mpi_tmp_path, damage):
    settings = {"sampler": {"warmup": 2, "steps": 4, "ranks_per_chain": 2}, "output": {"checkpoint_seconds": 0}}
    config = world.on_root(lambda: write_problem(mpi_tmp_path, **settings))
    expected, folder = run_on(world, 2, config), mpi_tmp_path / "tiny.h5.state/chain-0000"
    world.on_root(lambda: (damage(folder / "part-0001-checkpoint-000000006"), (mpi_tmp_path / "tiny.h5").unlink()))
    assert_close(run_on(world, 2, config), expected, exactly=True)
    assert len(list(folder.glob("*.damaged"))) == 1 and len(list(folder.glob("part-*"))) == 4


def test_idle_ranks_build_no_model_but_share_its_errors(world, mpi_tmp_path):
    config = world.on_root(lambda: write_problem(mpi_tmp_path, sampler={"chains": 1, "warmup": 0, "steps": 2}))
    with pytest.raises(InputError, match="no mode"):
        run(load_config(config, ["spectrum.edges=[5, 6]"]), world.comm)
    with mock.patch.object(Model, "of_survey", side_effect=Model.of_survey) as built:
        assert run(config, world.comm).finished
    assert world.gather(built.call_count) == [0] * (world.size - 1) + [1]


def test_warnings_of_other_nodes_reach_the_log_once(world, mpi_tmp_path, monkeypatch, caplog):
    config = world.on_root(lambda: write_problem(mpi_tmp_path, sampler={"warmup": 0, "steps": 1, "threads": 2}))
    monkeypatch.setattr(socket, "gethostname", lambda: f"node{world.rank}")
    monkeypatch.setattr(machine, "affinity", lambda: frozenset(range(1 if world.rank else 2)))
    run(config, world.comm)
    lines = [line for share in world.gather(caplog.messages) for line in share if "threads wait" in line]
    assert len(lines) == 1 and lines[0].startswith("on node1: sampler.threads = 2, but a rank has 1 of")


def test_a_run_gives_back_its_communicators(world, mpi_tmp_path):
    from mpi4py import MPI

    def spare():
        comms = []
        with suppress(MPI.Exception):
            while len(comms) < 5000:
                comms.append(MPI.COMM_SELF.Dup())
        return len([comm.Free() for comm in comms])

    if (before := spare()) == 5000:
        pytest.skip("this MPI has too many communicators to count them")
    sampler = {"method": "gibbs", "warmup": 0, "steps": 1, "ranks_per_chain": world.size}
    config = world.on_root(lambda: write_problem(mpi_tmp_path, sampler=sampler))
    run(config, world.comm)
    with pytest.raises(InputError, match="no mode"):
        run(load_config(config, ["spectrum.edges=[5, 6]"]), world.comm, overwrite=True)
    assert spare() == before


def test_waiting_ranks_sleep(world, monkeypatch):
    naps, sleep = [], time.sleep
    monkeypatch.setattr(time, "sleep", lambda seconds: (naps.append(seconds), sleep(seconds)))
    world.comm.Barrier()
    world.on_root(lambda: sleep(1))
    assert all(world.gather(world.rank == 0 or max(naps, default=0) >= 0.01))


def test_a_shared_warm_up_gives_the_same_chains_on_any_layout(world, mpi_tmp_path):
    """Groups that take turns, an idle group, and slabs."""
    sampler = {"tuning": "shared", "chains": 2, "warmup": 6, "steps": 2}
    config = world.on_root(lambda: write_problem(mpi_tmp_path, sampler=sampler))
    expected = run_on(world, 1, config)
    for ranks, slabs in ((3, 1), (2, 2)):
        found = run_on(world, ranks, config, f"sampler.ranks_per_chain={slabs}", f"output.archive={ranks}.h5")
        assert_close(found, expected, exactly=slabs == 1)
