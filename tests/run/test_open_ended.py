"""A run whose config gives no length and no field samples."""

import h5py
import numpy as np
import pytest
from support.launch import ares
from support.problems import write_problem
from support.runs import after_each_step, assert_identical, results, run_here, stop_after

from ares_hpc import open_archive
from ares_hpc.config import load_config
from ares_hpc.run import machine, rounds, targets
from ares_hpc.run.field_samples import FieldSchedule
from ares_hpc.run.plan import field_schedule
from ares_hpc.run.resources import SurveySize, disk, sample_bytes

NO_CHOICES = {
    "spectrum": {"prior": None},
    "sampler": dict.fromkeys(("tuning", "warmup", "steps")),
    "output": {"field_every": None},
}
QUICK = {"method": "gibbs", "chains": 2, "warmup": 2}


def samples(path):
    """The chain and draw of each field sample in the archive, which the state folder has too, and no others."""
    with h5py.File(path) as file:
        found = sorted(zip(*(file[f"field_samples/{name}"][:].tolist() for name in ("chain", "draw")), strict=True))
    files = path.with_name(f"{path.name}.state").glob("chain-*/samples/*")
    assert sorted((int(file.parts[-3][6:]), int(file.name[7:])) for file in files) == found
    return found


def test_one_process_samples_until_it_is_trusted_and_no_further(tmp_path):
    config = write_problem(tmp_path, density=3e-3, **NO_CHOICES)
    with stop_after(4 * 21 + 30):
        assert not run_here(config).finished
    with open_archive(run_here(config).archive) as run:
        assert run.verdict.trusted and run.status == "finished"
        (length,) = set(run.draws_done)
        assert len(run.draws_done) == 4 and length < 2000
    draws = [draw for _, draw in samples(tmp_path / "tiny.h5")]
    assert 66 <= len(draws) <= 144 and np.histogram(draws, 4, (0, length))[0].min() > len(draws) / 6
    with after_each_step(lambda count: pytest.fail("a trusted run went on")):
        assert run_here(config).finished


@pytest.mark.parametrize(("density", "ends"), [(3e-3, False), (3e-5, True)])
def test_a_run_that_does_not_converge_ends_if_its_model_does_not_fit(tmp_path, monkeypatch, caplog, density, ends):
    caplog.set_level("INFO", "ares_hpc")
    monkeypatch.setattr(rounds, "targets_met", lambda *arguments: False)
    monkeypatch.setattr(targets, "PATIENCE", 0)
    monkeypatch.setattr(targets, "LEAST_TAU", 0)
    sampler = {"method": "gibbs", "chains": 1, "steps": None}
    config = write_problem(tmp_path, density=3e-3, sampler=sampler, catalog={"mean_density": density})
    with stop_after(5 + 110):
        assert run_here(config).finished == ends
    assert ("does not fit" in caplog.text) == ends


def test_samples_are_thinned_alike_whatever_the_stops_and_extensions(tmp_path):
    config = write_problem(tmp_path, sampler=QUICK | {"steps": 150}, output={"field_every": None})
    whole = results(run_here(config, "output.archive=whole.h5").archive)
    assert len(samples(run_here(config, "sampler.steps=60").archive)) == 120
    with stop_after(50):
        assert not run_here(config).finished
    assert_identical(run_here(config).archive, whole)
    assert len(samples(tmp_path / "tiny.h5")) == 2 * (150 // 4)


@pytest.mark.launches
def test_slabs_thin_their_samples_too(tmp_path):
    config = write_problem(tmp_path, sampler=QUICK | {"ranks_per_chain": 2}, output={"field_every": None})
    for steps, count in ((10, 20), (72, 72)):
        job = ares("run", config, "--set", f"sampler.steps={steps}", ranks=2)
        assert job.returncode == 0 and "left out" not in job.stderr, job.stderr
        assert len(list(tmp_path.glob("*.state/chain-*/samples/*"))) == 3 * count  # each has two parts


def test_samples_that_were_asked_for_are_never_thinned(tmp_path):
    config = write_problem(tmp_path, sampler=QUICK | {"steps": 80}, output={"field_every": None})
    asked = samples(run_here(config, "sampler.steps=9", "output.field_every=3").archive)
    assert len(asked) == 6 and set(asked) < set(samples(run_here(config).archive))


@pytest.mark.parametrize(("chains", "length"), [(1, 1000), (4, 183), (64, 14), (200, 200), (1000, 12), (4, 5000)])
def test_any_shape_of_run_keeps_about_a_hundred_samples_that_it_has_stored(chains, length):
    schedule = FieldSchedule("auto", chains)
    kept = [(chain, draw) for chain in range(chains) for draw in schedule.draws(chain, 0, length, length)]
    assert 60 <= len(kept) <= 150
    assert all(schedule.draws(chain, draw, draw + 1, draw + 1) for chain, draw in kept)


def test_samples_take_at_most_half_of_the_room_that_the_run_leaves(tmp_path, monkeypatch):
    config, size = load_config(write_problem(tmp_path, **NO_CHOICES)), SurveySize(100, 100, 3)
    need = disk(config, size, 1)
    for room, most in ((1000, 140), (100, 35), (1, 0)):
        free = need.total - need.field_samples + room * sample_bytes(config)
        monkeypatch.setattr(machine, "free_disk", lambda path, free=free: free)
        assert field_schedule(config, size, 1).most == most
    assert not field_schedule(config, size, 1).draws(0, 0, 1000, 1000)
