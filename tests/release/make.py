"""Write `files.tar.xz` with release 0.1: its runs, and what it answers to `programs.py`.

    git worktree add ../release 71887aa
    PYTHONPATH=../release python tests/release/make.py

Only the release can make these files, so a failing test is never a reason to make them again.
"""

import itertools
import json
import os
import shutil
import signal
import tarfile
import tempfile
import tomllib
from pathlib import Path
from unittest import mock

import h5py
import healpy
import numpy as np
import programs

import ares_hpc
from ares_hpc.config import Config
from ares_hpc.config.root import SECTIONS
from ares_hpc.config.schema import every_key
from ares_hpc.sampling.sampler import Sampler

HERE = Path(__file__).resolve().parent
CELLS, LENGTH, WARMUP = (7, 6, 5), (350.0, 320.0, 300.0), 20
GRIDS = """\
[box]
cells = {cells}
length = {length}

[[catalog]]
grid = "../faint.h5"

[[catalog]]
grid = "../bright.h5"
bias = "sample"

[[foreground]]
file = "../dust.fits"

[sampler]
chains = 2
warmup = {warmup}
steps = {steps}
{method}
[output]
field_every = 4
"""
INI = """\
[system]
N0 = 8\nN1 = 8\nN2 = 4\nL0 = 160\nL1 = 160\nL2 = 80\ncorner0 = -70\ncorner1 = -70\ncorner2 = 5\nNUM_MODES = 5\nseed = 12
[run]
NCAT = 1
[cosmology]
omega_m = 0.3\nomega_q = 0.7
[catalog_0]
datafile = old.txt\nradial_selection = piecewise\nbias = 1\nrefbias = true
"""


def write_dust(path):
    z = healpy.pix2vec(4, np.arange(192))[2]
    healpy.write_map(path, z**2, coord="C", dtype=np.float32, overwrite=True)


def write_grids():
    random = np.random.default_rng(1)
    x, y, z = np.ix_(*((np.arange(n) + 0.5) / n - 0.5 for n in CELLS))
    response = np.where(y + 0.6 * z - 0.3 * x < 0.25, np.exp(-3 * (x**2 + y**2 + z**2)), 0)
    field = 0.15 * random.standard_normal(CELLS)
    for name, count, bias in (("faint", 90, 1.0), ("bright", 40, 1.5)):
        with h5py.File(f"{name}.h5", "w") as file:
            file["counts"] = random.poisson(count * response * np.maximum(1 + bias * field, 0)).astype(float)
            file["response"] = response
    write_dust("dust.fits")


def run(folder, stop_after=None):
    """Paths stay relative, so that the files name no folder of this machine."""
    count, step = itertools.count(1), Sampler.step
    table = tomllib.loads(Path(folder, "run.toml").read_text())

    def relative(config, as_dict=Config.as_dict):
        stored = as_dict(config)
        stored["output"]["archive"] = "run.h5"  # which the run has made absolute
        return stored

    def stepping(*arguments):
        result = step(*arguments)
        if next(count) == stop_after:
            signal.raise_signal(signal.SIGUSR1)
        return result

    os.chdir(folder)
    with mock.patch.object(Sampler, "step", stepping), mock.patch.object(Config, "as_dict", relative):
        outcome = ares_hpc.run_chains(Config.from_dict(table))
    assert outcome.finished == (stop_after is None)
    os.chdir("..")


def run_grids(method, name, steps, stop_after=None):
    folder = Path(f"{method}-{name}")
    folder.mkdir()
    line = 'method = "gibbs"\n' * (method == "gibbs")
    text = GRIDS.format(cells=list(CELLS), length=list(LENGTH), warmup=WARMUP, steps=steps, method=line)
    (folder / "run.toml").write_text(text)
    run(folder, stop_after)
    return folder


def run_galaxies():
    programs.command(
        "mock galaxies --kind lognormal --cells 8 --length 800 --bias 1,1.5 --density 6e-5,3e-5 --foreground 0.05"
    )
    write_dust("galaxies/dust.fits")
    text = Path("galaxies/mock.toml").read_text()
    Path("galaxies/mock.toml").unlink()
    keys = "[spectrum]\nedges = [0.005, 0.02, 0.03, 0.04, 0.06]\n\n[sampler]\nchains = 2\nwarmup = 40\nsteps = 100"
    Path("galaxies/run.toml").write_text(text.replace("[sampler]", keys) + "field_every = 50\n")
    run("galaxies")


def write_inputs():
    with ares_hpc.open_archive(programs.RUN) as results:
        k = np.geomspace(0.001, 1, 30)
        power = np.interp(k, results.k, results.spectrum.mean)
    for number, factor in ((1, 1.0), (2, 1.05)):
        np.savetxt(f"theory{number}.txt", np.column_stack([k, factor * power]))
    Path("voids.py").write_text("def in_void(delta):\n    return delta < -0.01\n")
    Path("old.ini").write_text(INI)
    Path("old.txt").write_text("1 0.1 0.2 0.01 12.0 -20.0 0.01\n")


def require_every_key():
    def keys(value, place):
        yield place
        for key, item in value.items() if isinstance(value, dict) else ():
            for each in item if isinstance(item, list) else [item]:
                yield from keys(each, f"{place}.{key}".lstrip("."))

    given = {key for path in HERE.glob("keys/*") for key in keys(tomllib.loads(path.read_text()), "")}
    known = {key for name, section in SECTIONS.items() for key in every_key(section, name)}
    assert {key.replace("randoms_columns.", "columns.") for key in known} <= given, known - given


def anonymous(member):
    member.uid = member.gid = member.mtime = 0
    member.uname = member.gname = ""
    return member


def main():
    assert not hasattr(Config, "from_stored"), "this is not the release: put that on PYTHONPATH"
    require_every_key()
    with tempfile.TemporaryDirectory() as kept, tempfile.TemporaryDirectory() as scratch:
        os.chdir(kept)
        write_grids()
        for method in ("collapsed", "gibbs"):
            shutil.rmtree(run_grids(method, "whole", 12) / "run.h5.state")
            run_grids(method, "finished", 6)
            run_grids(method, "stopped", 12, stop_after=2 * WARMUP + 12 + 5)
            run_grids(method, "warming", 12, stop_after=13)
        run_galaxies()
        write_inputs()

        shutil.copytree(kept, scratch, dirs_exist_ok=True)
        shutil.copytree(HERE / "keys", Path(scratch, "keys"))
        os.chdir(scratch)
        answers = {program.__name__: program() for program in programs.PROGRAMS}
        Path(kept, "answers.json").write_text(json.dumps(answers, default=lambda value: value.tolist()))
        with tarfile.open(HERE / "files.tar.xz", "w:xz") as tar:
            tar.add(kept, ".", filter=anonymous)
        os.chdir(HERE)


if __name__ == "__main__":
    main()
