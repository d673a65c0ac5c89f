"""`ares-hpc check`."""

import tomllib

import h5py
import numpy as np
import pytest
import tomli_w
from support.catalogs import command, points, write
from support.launch import python
from support.runs import run_here, snapshot
from support.surveys import uniform_points, write_points

from ares_hpc.cli.main import main
from ares_hpc.config.spectrum import SpectrumSettings
from ares_hpc.mesh.box import Box
from ares_hpc.mock import write_paper_mock
from ares_hpc.model.bins import make_bins
from ares_hpc.run.check.rough_box import RoughBox

CATALOGUE = """
[box]
cells = 16
length = 700.0
[[catalog]]
file = "galaxies.csv"
z_range = [0.01, 0.08]
mask = { galactic_cut = 5 }
"""


@pytest.fixture
def config(tmp_path):
    return write_paper_mock(tmp_path, cells=12, method="gibbs", warmup=0, steps=2)


@pytest.fixture
def check(config, capsys):
    def call(*options):
        status = main(["check", str(config), *options])
        return status, "".join(capsys.readouterr())

    return call


def test_it_writes_nothing_and_starts_no_mpi(tmp_path):
    random = np.random.default_rng(1)
    columns = (
        random.uniform(0, 360, 900),
        np.degrees(np.arcsin(random.uniform(-1, 1, 900))),
        random.uniform(0, 0.1, 900),
    )
    np.savetxt(tmp_path / "galaxies.csv", np.transpose(columns), delimiter=",", header="ra,dec,z", comments="")
    (tmp_path / "c.toml").write_text(CATALOGUE)
    before = sorted(tmp_path.rglob("*"))
    homes = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "XDG_CONFIG_HOME", "NUMBA_CACHE_DIR", "TMPDIR"), str(tmp_path))
    done = python("-X", "importtime", "-m", "ares_hpc", "check", "c.toml", cwd=tmp_path, env=homes)
    assert done.returncode == 0, done.stderr[-2000:]
    assert "900" in done.stdout and "galaxies.csv" in done.stdout
    assert "mpi4py" not in done.stderr and "llvmlite" not in done.stderr
    assert sorted(tmp_path.rglob("*")) == before


def test_it_says_what_it_read_and_what_is_needed(config, check):
    with h5py.File(config.with_name("survey.h5")) as grid:
        observed = np.count_nonzero(grid["response"][:])
    status, text = check("--cores", "8", "--node-cores", "4")
    assert status == 0
    for fact in (f"{observed:,} voxels are observed", "MB per rank", "Disk: ", "8 x 1 x 1", "will be new", "bind-to"):
        assert fact in text


def test_it_describes_the_run_of_a_config_that_makes_no_choices(tmp_path, capsys, check):
    write(tmp_path / "galaxies.csv", points(900))
    (tmp_path / "c.toml").write_text(CATALOGUE)
    status, text, _ = command(capsys, "check", tmp_path / "c.toml", "--cores", 2)
    assert status == 0
    for fact in ("omega_m = 0.31", "smooth prior", "4 chain(s), with a shared", "once it has converged", "samples of"):
        assert fact in text
    assert "it makes 2 draws a chain" in check()[1]


def test_a_box_may_lose_only_a_sliver(tmp_path, capsys):
    write(tmp_path / "galaxies.csv", points(3000))
    (tmp_path / "c.toml").write_text(CATALOGUE)
    status, _, said = command(capsys, "check", tmp_path / "c.toml", "--set", "box.corner=[-350, -350, -220]")
    assert status == 0 and "fall outside the box, and are dropped" in said
    status, _, said = command(capsys, "check", tmp_path / "c.toml", "--set", "box.corner=[-350, -350, -150]")
    assert status == 2 and "fall outside the box" in said


@pytest.mark.parametrize(("length", "motions", "is_wrong"), [(384, 0, 0), (384, 8, 0), (380, 0, 1), (400, 8, 1)])
def test_a_periodic_box_of_the_wrong_side_is_noticed(tmp_path, capsys, length, motions, is_wrong):
    generator = np.random.default_rng(2)
    position = generator.uniform(0, 384, (5000, 3)) + generator.normal(0, [0, 0, motions], (5000, 3))
    box = {"cells": 8, "length": length, "periodic": True}
    (tmp_path / "c.toml").write_text(tomli_w.dumps({"box": box, "catalog": write_points(tmp_path / "p.h5", position)}))
    status, _, said = command(capsys, "check", tmp_path / "c.toml")
    assert status == 0 and ("sides [384.0, 384.0, 384.0]" in said if is_wrong else not said)


def test_it_foresees_what_run_would_do_with_an_archive(config, check):
    run_here(config)
    before = snapshot(config.parent)
    assert "is finished" in check()[1]
    assert "will be resumed" in check("--set", "sampler.steps=3")[1]
    status, text = check("--set", "sampler.seed=2")
    assert status == 2 and "sampler.seed: old 1, new 2" in text
    assert snapshot(config.parent) == before


@pytest.mark.parametrize(
    ("override", "cause"),
    [
        ("sampler.step=3", "steps"),
        ("catalog.grid=absent.h5", "absent.h5"),
        ("box.cells=13", "survey.h5"),
        ("sampler.ranks_per_chain=13", "from 1 to 12"),
        ("spectrum.edges=[5, 6]", "no mode"),
        ("output.archive=survey.h5/run.h5", "not a folder"),
    ],
)
def test_bad_input_exits_with_2(check, override, cause):
    status, text = check("--set", override)
    assert status == 2 and cause in text and "valid" not in text.splitlines()[-1]


def test_small_nodes_are_a_warning(check):
    status, text = check("--node-memory", "0.1")
    assert status == 0 and "not one chain fits" in text


def test_a_box_that_is_mostly_empty_gets_a_better_one(tmp_path, capsys):
    cone = uniform_points(Box((1, 1, 1), (100.0, 200.0, 200.0), (200.0, -100.0, -100.0)), 2e-4)
    sky = {"mask": {"lon": [-15, 15], "lat": [-15, 15]}, "selection": {"kind": "uniform", "r_range": [220, 300]}}
    catalog = write_points(tmp_path / "points.h5", cone, **sky)

    def check(box, status=0):
        (tmp_path / "c.toml").write_text(tomli_w.dumps({"box": box, "catalog": [catalog]}))
        assert main(["check", str(tmp_path / "c.toml")]) == status
        return capsys.readouterr()

    lines = check({"cells": 16, "length": 2000}).out.splitlines()
    assert any(line.startswith("Extent: the galaxies span x 2") for line in lines)
    advice = next(number for number, line in enumerate(lines) if "mostly empty" in line)
    again = check(tomllib.loads("\n".join(lines[advice + 1 : advice + 4])))
    assert "mostly empty" not in again.out and "outside the box" not in again.out and not again.err

    refusal = check({"cells": 16}, status=2).err.splitlines()
    assert "box.length is missing" in refusal[0] and refusal[1].startswith("The galaxies span x 200")
    assert "outside the box" not in check(tomllib.loads("\n".join(refusal[2:]))).out


@pytest.mark.parametrize("cells", [(30, 21, 16), (400, 331, 12), (9, 8, 700)])
def test_pooled_modes_give_nearly_the_same_bins(cells):
    geometry = cells, tuple(10.0 * n for n in cells), (0.0, 0.0, 0.0)
    exact, rough = (make_bins(kind(*geometry), SpectrumSettings(bins=12), np.ones_like) for kind in (Box, RoughBox))
    assert rough.n_modes.sum() == exact.n_modes.sum() == np.prod(cells) - 1
    assert rough.n_modes == pytest.approx(exact.n_modes, rel=0 if rough.box.is_exact else 0.05)
