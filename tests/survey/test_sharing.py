"""The projection is the same in memory and for any team, and a stop or an error leaves nothing behind."""

import errno
import json
import os
from itertools import count

import h5py
import healpy
import numpy as np
import pytest
from support.launch import python
from support.problems import write_problem
from support.surveys import config_for, uniform_points, write_points

from ares_hpc.config import load_config
from ares_hpc.errors import AresError
from ares_hpc.mesh.box import Box
from ares_hpc.mesh.team import Interrupted, Team
from ares_hpc.survey.prepare import prepare_survey, project_survey
from ares_hpc.survey.projected import ProjectedSurvey
from ares_hpc.survey.workers import Workers

BOX = Box((7, 6, 5), (280.0, 270.0, 260.0), (200.0, -130.0, -125.0))
SMALL_TASKS = {
    "ares_hpc.survey.gridding.voxels._FEWEST_VOXELS": 60,
    "ares_hpc.survey.gridding.supersampled._STRIP_VALUES": 200,
    "ares_hpc.survey.gridding.response._POINT_BUDGET": 1e4,
    "ares_hpc.survey.randoms.sums._BATCH": 1,
}


@pytest.fixture
def small_tasks(monkeypatch):
    for name, value in SMALL_TASKS.items():
        monkeypatch.setattr(name, value)


def mixed(folder, gridding="counts"):
    """Two catalogues of one file and mask, one with three files of randoms, a ready grid, and a fitted foreground."""
    galaxies = uniform_points(BOX, 1e-4)
    masked = write_points(folder / "g.h5", galaxies, mask={"lat": [-10, 90]}, selection={"kind": "uniform"})
    files = [write_points(folder / f"r{n}.h5", uniform_points(BOX, 2e-4, n))["file"] for n in (1, 2, 3)]
    with_randoms = write_points(folder / "h.h5", galaxies, randoms=files)
    with h5py.File(folder / "grid.h5", "w") as file:
        file.update(counts=np.random.default_rng(1).poisson(9.0, BOX.cells), response=np.ones(BOX.cells))
    healpy.write_map(folder / "dust.fits", healpy.pix2vec(4, np.arange(192))[1], coord="C", dtype=float, overwrite=True)
    catalogs = masked, with_randoms, masked | {"name": "again", "noise": "counts"}, {"grid": str(folder / "grid.h5")}
    return config_for(BOX, *catalogs, foreground=[{"file": str(folder / "dust.fits")}], gridding=gridding)


def fresh(config, folder):
    prepare_survey(config, Team(), folder / "fresh.h5")
    return (folder / "fresh.h5").read_bytes()


@pytest.mark.parametrize("gridding", ["counts", "supersampled"])
def test_the_size_of_the_tasks_changes_only_the_rounding(tmp_path, monkeypatch, gridding):
    config, surveys = mixed(tmp_path, gridding), []
    for names in (["ares_hpc.survey.gridding.response._POINT_BUDGET"], SMALL_TASKS):
        for name in names:
            monkeypatch.setattr(name, SMALL_TASKS[name])
        surveys.append(ProjectedSurvey(h5py.File.in_memory(fresh(config, tmp_path))).read(range(7)))
    for one, other in zip(*(survey.tracers for survey in surveys), strict=True):
        for name in ("voxels", "counts", "response", "variance"):
            assert np.allclose(getattr(one, name), getattr(other, name), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("gridding", ["counts", "supersampled"])
def test_a_projection_in_memory_has_the_same_bits(tmp_path, small_tasks, gridding):
    config = mixed(tmp_path, gridding)
    held, written, names = project_survey(config).group, h5py.File.in_memory(fresh(config, tmp_path)), []
    written.visit(names.append)
    assert held.attrs["summary"] == written.attrs["summary"]
    for name in names:
        if isinstance(written[name], h5py.Dataset):
            assert held[name][:].tobytes() == written[name][:].tobytes(), name


def test_a_stop_at_any_point_leaves_nothing(tmp_path, small_tasks):
    config, path = load_config(write_problem(tmp_path)), tmp_path / "out" / "stopped.h5"
    for allowed in count(0, 3):
        polls = count()
        try:
            prepare_survey(config, Team(should_stop=lambda polls=polls, most=allowed: next(polls) >= most), path)
            break
        except Interrupted:
            assert not list(path.parent.glob("*"))
    assert allowed > 20 and list(path.parent.iterdir()) == [path]
    assert path.read_bytes() == fresh(config, tmp_path)


def test_a_large_value_is_stored_in_pieces_between_which_it_can_stop(tmp_path):
    scratch, values = tmp_path / "0", np.arange(2.0**21).reshape(2, -1).T
    workers = Workers(Team(should_stop=lambda: scratch.exists() and scratch.stat().st_size > 2**20), tmp_path)
    with pytest.raises(Interrupted):
        workers.once(lambda: workers.store(values))
    assert scratch.stat().st_size < values.nbytes / 3
    fetch = workers.store(values)
    assert np.array_equal(fetch(), values)
    os.truncate(scratch, values.nbytes)
    with pytest.raises(AresError, match="cannot read back"):
        fetch()


def test_a_full_disk_is_named_and_leaves_nothing(tmp_path, monkeypatch):
    config = load_config(write_problem(tmp_path))

    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(AresError, match="full.h5.*the disk is full"):
        prepare_survey(config, Team(), tmp_path / "full.h5")
    assert not list(tmp_path.glob("*full.h5*"))


ON_A_TEAM = """
import itertools, json, sys, time
from pathlib import Path
from unittest.mock import patch
from mpi4py import MPI
from ares_hpc.config import Config, load_config
from ares_hpc.errors import InputError
from ares_hpc.mesh.team import Interrupted, Team
from ares_hpc.survey.prepare import prepare_survey
from ares_hpc.survey.workers import Workers

team, folder = Team(MPI.COMM_WORLD), Path(sys.argv[1])
job = json.loads((folder / "job.json").read_text())
prepare_survey(load_config(job["grid"]), team, folder / "grid-only.h5")
assert not {"astropy", "healpy", "scipy.stats"} & set(sys.modules)
for name, value in job["patches"].items():
    patch(name, value).start()

# One rank's stop, or its error, ends the endless tasks of the others.
def endless():
    while True:
        workers.poll()
        time.sleep(0.001)

def faulty():
    raise InputError("bad")

for stop, last, expected in ((True, endless, Interrupted), (False, faulty, InputError)):
    workers = Workers(Team(team.comm, lambda: stop and team.rank == 2))
    try:
        workers.map(lambda task: task(), [endless, endless, last])
    except expected:
        continue
    sys.exit("went on")

assert Workers(team).map(lambda item: (item, team.rank), range(7)) == [(item, item % 3) for item in range(7)]

config, path, polls = Config.from_dict(job["config"]), folder / "team.h5", itertools.count()
try:
    prepare_survey(config, Team(team.comm, lambda: team.rank == 1 and next(polls) > 20), path)
except Interrupted:
    prepare_survey(config, team, path)
else:
    sys.exit("did not stop")
"""


@pytest.mark.launches
def test_a_team_writes_the_same_bytes_and_stops_together(tmp_path, small_tasks):
    config = mixed(tmp_path, "supersampled")
    job = {"config": config.as_dict(), "grid": str(write_problem(tmp_path / "tiny")), "patches": SMALL_TASKS}
    (tmp_path / "job.json").write_text(json.dumps(job))
    done = python("-m", "mpi4py", "-c", ON_A_TEAM, tmp_path, ranks=3)
    assert done.returncode == 0, done.stderr
    assert (tmp_path / "team.h5").read_bytes() == fresh(config, tmp_path)
