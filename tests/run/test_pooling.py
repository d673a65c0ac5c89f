"""Chains that share one warm-up."""

import shutil
import signal
from unittest import mock

import numpy as np
import pytest
import xarray
from support.launch import python
from support.problems import write_problem
from support.runs import assert_identical, results, run_here, stop_after

from ares_hpc.config.sampling import SamplerSettings
from ares_hpc.errors import InputError
from ares_hpc.run.targets import lengths
from ares_hpc.sampling.sampler import Sampler
from ares_hpc.store.archive import Archive

SAMPLER = {"tuning": "shared", "chains": 3, "warmup": 9, "steps": 2}


@pytest.fixture
def config(tmp_path):
    return write_problem(tmp_path, sampler=SAMPLER)


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    return run_here(write_problem(tmp_path_factory.mktemp("shared"), sampler=SAMPLER)).archive


def pooling(before=lambda: None):
    pool = Sampler.pool
    return mock.patch.object(Sampler, "pool", autospec=True, side_effect=lambda *args: (before(), pool(*args))[1])


def test_stops_before_in_and_after_pooling_change_no_bit(config, whole):
    with pooling(lambda: signal.raise_signal(signal.SIGUSR1)) as pool:
        assert not run_here(config).finished
    assert pool.call_count == 1 and len(pool.call_args.args[2]) == 3
    finished = False
    while not finished:
        with stop_after(4):
            finished = run_here(config, "output.checkpoint_seconds=0").finished
    assert_identical(config.with_suffix(".h5"), results(whole))


def test_chains_added_or_drawn_again_take_what_was_agreed(whole, tmp_path):
    config = shutil.copytree(whole.parent, tmp_path / "copy") / "tiny.toml"
    state = config.with_name("tiny.h5.state")
    pooled = sorted(state.glob("meeting-*"))
    pooled[0].write_bytes(b"damaged")
    for path in list(state.glob("chain-0001/checkpoint-*")):
        path.write_bytes(b"damaged")
    with pooling() as pool:
        power = results(run_here(config, "sampler.chains=4").archive)["posterior/power"]
    assert not pool.called and np.isfinite(power[3]).all()
    np.testing.assert_array_equal(power[:3], results(whole)["posterior/power"])
    for path in pooled:
        path.unlink()
    with pytest.raises(InputError, match="meeting-.* and its copy are lost"):
        run_here(config, "sampler.chains=5")
    assert run_here(config, "sampler.chains=4", "sampler.steps=3").finished


def test_a_finer_run_starts_from_an_archives_tuning_and_keeps_its_own_copy(whole, tmp_path):
    with Archive(whole) as archive, xarray.open_datatree(whole) as tree:
        tuning, power = archive.tuning, archive.draws("power").mean(axis=(0, 1))
        assert len(tuning) > 2 and set(tree["tuning"].data_vars) == set(tuning)
    earlier = shutil.copy(whole, tmp_path / "coarse.h5")
    config = write_problem(tmp_path, cells=(8, 8, 6), sampler=SAMPLER | {"tuning": "coarse.h5", "warmup": 6})
    with mock.patch.object(Sampler, "__init__", autospec=True, side_effect=Sampler.__init__) as built:
        with stop_after(1):
            run_here(config)
        earlier.unlink()
        assert run_here(config).finished
    for call in built.call_args_list:
        np.testing.assert_equal({name: call.args[3][name] for name in tuning}, tuning)
        np.testing.assert_allclose(call.args[3]["power"], power)


def test_an_archive_without_draws_is_no_source_of_tuning(config):
    with stop_after(1):
        run_here(config, "output.archive=young.h5")
    for name, trouble in (("young.h5", "no draws after warm-up"), ("survey.h5", "not the archive")):
        with pytest.raises(InputError, match=f"sampler.tuning .*{name} .*{trouble}"):
            run_here(config, f"sampler.tuning={name}")


def test_many_short_chains_stop_themselves(tmp_path):
    sampler = {"method": "gibbs", "tuning": "shared", "chains": 16, "warmup": 12, "target_ess": 60, "steps": 1000}
    with Archive(run_here(write_problem(tmp_path, density=3e-3, sampler=sampler)).archive) as archive:
        (draws,) = set(archive.draws_done)
    assert draws < 50 and draws in lengths(SamplerSettings(**sampler), 0)


STOP_ONE_GROUP = """
import signal, sys
from mpi4py import MPI
from ares_hpc.run.launch import run
from ares_hpc.sampling import warmup

fit = warmup.fit_spectrum
if MPI.COMM_WORLD.rank == 1:
    warmup.fit_spectrum = lambda *args: (signal.raise_signal(signal.SIGUSR1), fit(*args))[1]
assert not run(sys.argv[1]).finished
"""


@pytest.mark.launches
def test_a_group_that_stops_in_its_own_part_of_a_fit_leaves_none_waiting(config):
    job = python("-c", STOP_ONE_GROUP, config, ranks=2)
    assert job.returncode == 0, job.stderr
    assert not list(config.parent.glob("*.state/meeting-*"))


def test_chains_are_not_checked_before_they_could_meet_the_target():
    few, many = (SamplerSettings(tuning="shared", chains=chains, target_ess=400, steps=400) for chains in (2, 100))
    assert lengths(few, 0) == [308, 322, 339, 356, 371, 390, 400] and lengths(many, 0)[:3] == [8, 10, 12]
