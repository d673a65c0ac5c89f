"""Tests that run inside mpiexec, on three ranks."""

import time

import numpy as np
import pytest
from support.problems import write_problem
from support.runs import assert_close, results

from ares_hpc.config import load_config
from ares_hpc.errors import InputError
from ares_hpc.mesh.team import Team
from ares_hpc.run.driver import run
from ares_hpc.run.transfer import write_spread
from ares_hpc.store import files
from ares_hpc.store.bundle import Bundle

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


class Watched:
    """A communicator that offers only typed sends, and notes their sizes."""

    def __init__(self, comm):
        self.sizes = []
        self.Get_rank, self.Get_size, self.allgather, self.Recv = (
            comm.Get_rank,
            comm.Get_size,
            comm.allgather,
            comm.Recv,
        )
        self.Ssend = lambda buffer, dest: (self.sizes.append(buffer.nbytes), comm.Ssend(buffer, dest))


def test_fields_move_in_bounded_typed_pieces_and_a_rank_may_have_none(world, mpi_tmp_path, monkeypatch):
    monkeypatch.setattr(files, "PIECE_BYTES", 64)
    whole, comm = np.arange(7 * 3 * 5, dtype=np.float32).reshape(7, 3, 5), Watched(world.comm)
    mine = {0: whole[:2], 2: whole[2:]}.get(world.rank, whole[:0])
    write_spread(Team(comm), mpi_tmp_path / "file", {}, {"k": np.ones(2)}, {"field": mine})
    world.meet()
    np.testing.assert_array_equal(Bundle(mpi_tmp_path / "file").read("field"), whole, strict=True)
    assert max(world.gather(max(comm.sizes, default=0))) == 64


def test_waiting_ranks_sleep(world, monkeypatch):
    naps, sleep = [], time.sleep
    monkeypatch.setattr(time, "sleep", lambda seconds: (naps.append(seconds), sleep(seconds)))
    world.comm.Barrier()
    world.on_root(lambda: sleep(1))
    assert all(world.gather(world.rank == 0 or max(naps, default=0) >= 0.01))
