"""The projection is the same for any team and any stops, and never uses a part of other inputs."""

import errno
import json
import os
from pathlib import Path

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
from ares_hpc.survey.work.parts import DamagedPart, Part, new_part

BOX = Box((7, 6, 5), (280.0, 270.0, 260.0), (200.0, -130.0, -125.0))
SMALL_TASKS = {
    "ares_hpc.survey.gridding.voxels._FEWEST_VOXELS": 60,
    "ares_hpc.survey.gridding.supersampled._STRIP_VALUES": 200,
    "ares_hpc.survey.gridding.response._POINT_BUDGET": 1e4,
    "ares_hpc.survey.stages.gridded._VOXELS_PER_TASK": 150,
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


def parts_of(path):
    return {part.name for part in Path(f"{path}.parts").glob("*/[!.]*")}


def attempt(config, path, parts):
    """Project until so many parts are new. True if that finished it."""
    before = len(parts_of(path))
    try:
        prepare_survey(config, Team(should_stop=lambda: len(parts_of(path)) >= before + parts), path)
    except Interrupted:
        assert not path.exists()
    return path.exists()


def fresh(config, folder):
    prepare_survey(config, Team(), folder / "fresh.h5")
    return (folder / "fresh.h5").read_bytes()


@pytest.mark.parametrize("gridding", ["counts", "supersampled"])
def test_short_jobs_finish_with_the_same_bytes(tmp_path, small_tasks, gridding):
    config, path, stages = mixed(tmp_path, gridding), tmp_path / "stopped.h5", set()
    for _ in range(40):
        if attempt(config, path, parts=1 if any(name.startswith("totals") for name in parts_of(path)) else 4):
            break
        stages |= {name.split("-")[0] for name in parts_of(path)}
    assert {"randoms", "galaxies", "sample", "fit", "voxels", "moments", "totals", "noise", "layout"} <= stages
    assert path.read_bytes() == fresh(config, tmp_path)
    assert not list(tmp_path.glob("*.parts"))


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


def rewrite_counts(folder):
    with h5py.File(folder / "survey.h5", "r+") as file:
        file["counts"][3] = file["counts"][3] * 1.01


@pytest.mark.parametrize("change", ["file", "setting", "damage", "loss", "sampler"])
def test_parts_are_taken_up_only_if_they_are_sound(tmp_path, small_tasks, caplog, change):
    source, path = write_problem(tmp_path), tmp_path / "stopped.h5"
    assert not attempt(load_config(source), path, parts=3)
    (part,) = tmp_path.glob("*.parts/*/voxels-0-1")
    overrides = {"setting": ["catalog.bias=1.7"], "sampler": ["sampler.seed=5"]}.get(change, [])
    if change == "file":
        rewrite_counts(tmp_path)
    elif change == "damage":
        part.write_bytes(bytes(64) + part.read_bytes()[64:])
    elif change == "loss":
        part.unlink()
    config = load_config(source, overrides)
    assert not attempt(config, path, parts=0 if change == "sampler" else -2)
    assert part.exists() == (change in ("damage", "sampler"))
    prepare_survey(config, Team(), path)
    assert path.read_bytes() == fresh(config, tmp_path)
    assert ("starts again" in caplog.text) == (change == "damage")


def test_a_full_disk_keeps_what_is_done(tmp_path, small_tasks, monkeypatch):
    config, path = load_config(write_problem(tmp_path)), tmp_path / "full.h5"
    attempt(config, path, parts=2)

    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch, pytest.raises(AresError, match="full.h5.*the disk is full"):
        patch.setattr(os, "fsync", full)
        prepare_survey(config, Team(), path)
    assert len(parts_of(path)) == 2 and not path.exists()


def test_any_damage_to_a_part_is_noticed(tmp_path):
    path, values = tmp_path / "part", np.arange(12.0).reshape(3, 4).T
    with new_part(path, lambda: None) as part:
        part.put("table", {"values": values, "empty": np.empty((0, 3)), "far": np.inf})
    whole, read = path.read_bytes(), Part(path, lambda: None).get("table")
    assert np.array_equal(read["values"], values) and read["empty"].shape == (0, 3) and read["far"] == np.inf
    for at in range(len(whole)):
        for damaged in (whole[:at], whole[:at] + bytes([whole[at] ^ 0x81]) + whole[at + 1 :]):
            path.write_bytes(damaged)
            with pytest.raises(DamagedPart):
                Part(path, lambda: None).get("table")


ON_A_TEAM = """
import glob, json, sys, time
from pathlib import Path
from unittest.mock import patch
from mpi4py import MPI
from ares_hpc.config import Config, load_config
from ares_hpc.errors import InputError
from ares_hpc.mesh.team import Interrupted, Team
from ares_hpc.survey.prepare import prepare_survey
from ares_hpc.survey.work.crew import Crew

team, folder = Team(MPI.COMM_WORLD), Path(sys.argv[1])
job = json.loads((folder / "job.json").read_text())
prepare_survey(load_config(job["grid"]), team, folder / "grid-only.h5")
assert not {"astropy", "healpy", "scipy.stats"} & set(sys.modules)
for name, value in job["patches"].items():
    patch(name, value).start()

# One rank's stop, or its error, ends the endless tasks of the others.
def endless(part):
    while True:
        crew.poll()
        time.sleep(0.001)

def faulty(part):
    raise InputError("bad")

for stop, last, expected in ((True, endless, Interrupted), (False, faulty, InputError)):
    crew = Crew(Team(team.comm, lambda: stop and team.rank == 2), folder / "crew" / "key")
    if team.rank == 0:
        crew.folder.mkdir(parents=True, exist_ok=True)
    team.meet()
    try:
        crew.make({"a": endless, "b": endless, "c": last})
    except expected:
        continue
    sys.exit("went on")

# A rank that is held up loses its other tasks to the rank before it. None is done twice.
crew, ran = Crew(team, folder / "crew" / "key"), []
crew.open()

def task(name, part):
    ran.append(name)
    while name == 1 and not (crew.folder / "4").exists():
        time.sleep(0.001)

crew.make({str(name): lambda part, name=name: task(name, part) for name in range(9)})
ran = team.gather(ran)
assert sorted(sum(ran, [])) == list(range(9)) and {4, 7} <= set(ran[0]), ran

config, path, stops = Config.from_dict(job["config"]), folder / "team.h5", 0
parts = lambda: len(glob.glob(f"{path}.parts/*/*"))  # pathlib's glob fails if the folder goes meanwhile
while True:
    enough = parts() + 12
    stop = lambda: team.rank == stops % 3 and parts() >= enough
    try:
        prepare_survey(config, Team(team.comm, stop), path)
        break
    except Interrupted:
        stops += 1
assert len(set(team.gather(stops))) == 1 and stops > 1
"""


@pytest.mark.launches
def test_a_team_writes_the_same_bytes_and_stops_together(tmp_path, small_tasks):
    config = mixed(tmp_path, "supersampled")
    job = {"config": config.as_dict(), "grid": str(write_problem(tmp_path / "tiny")), "patches": SMALL_TASKS}
    (tmp_path / "job.json").write_text(json.dumps(job))
    done = python("-m", "mpi4py", "-c", ON_A_TEAM, tmp_path, ranks=3)
    assert done.returncode == 0, done.stderr
    assert (tmp_path / "team.h5").read_bytes() == fresh(config, tmp_path)
