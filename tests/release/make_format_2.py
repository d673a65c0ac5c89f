"""Write `format-2.tar.xz`: runs of the second release, whose configs leave to it every default that has since changed.

    git worktree add ../release de2f494
    PYTHONPATH=../release python tests/release/make_format_2.py

Only that release can make these files, so a failing test is never a reason to make them again.
"""

import os
import shutil
import tarfile
import tempfile
from pathlib import Path

import h5py
import numpy as np
from make import HERE, anonymous, run

import ares_hpc
from ares_hpc.store.archive import FORMAT_VERSION

STEPS = 12
# With solves this exact, a draw depends on the model and not on the preconditioner.
EXACT = 'precision = "double"\ntolerance = 1e-7\n'
BOX = """\
[box]
cells = [8, 7, 6]
length = [320.0, 300.0, 280.0]

[[catalog]]
file = "../galaxies.h5"
columns = { lon = "ra", lat = "dec", z = "z", absolute_magnitude = "M" }
z_range = [0.004, 0.045]
"""
# Each with its `[sampler]` section last, and the step at which it is stopped.
CONFIGS = {
    "classes": (
        'absolute_magnitude_edges = [-20, -21, -23]\nbias = [1.0, "sample"]\n\n[redshift_space]\n\n[sampler]\n',
        100 + 5,
    ),
    "theory": (
        '\n[theory]\nmodel = "eisenstein_hu"\nparameters = { sigma8 = [0.1, 1.5] }\n\n[sampler]\ntuning = "shared"\n',
        21 + 5,
    ),
    "randoms": (
        'randoms = "../randoms.h5"\nrandoms_columns = { lon = "ra", lat = "dec", z = "z" }\n\n'
        '[spectrum]\nprior = "smooth"\n\n[sampler]\ntuning = "shared"\nchains = 2\ntarget_ess = 400\n',
        2 * 21 + 5,
    ),
}


def write_points(path, count, contrast, seed):
    """Points that thin out with distance, the fainter ones sooner, and cluster in a few plane waves."""
    random, waves = np.random.default_rng(seed), np.random.default_rng(0).normal(0, 0.03, (12, 3))
    position, magnitude = random.uniform(-135, 135, (count, 3)), random.uniform(-23, -20, count)
    r = np.linalg.norm(position, axis=1)
    density = 1 + contrast * np.cos(position @ waves.T + np.arange(12)).sum(axis=1)
    kept = 2 * random.random(count) < density * np.exp(-r / (60 * (-19 - magnitude)))
    x, y, z = position[kept].T
    columns = {"ra": np.degrees(np.arctan2(y, x)) % 360, "dec": np.degrees(np.arcsin(z / r[kept]))}
    with h5py.File(path, "w") as file:
        for name, values in (columns | {"z": r[kept] / 2998, "M": magnitude[kept]}).items():
            file[name] = values.astype(np.float32)


def write_run(folder, text, stop_after=None):
    Path(folder).mkdir()
    Path(folder, "run.toml").write_text(BOX + text + EXACT)
    run(folder, stop_after)


def main():
    assert FORMAT_VERSION == 2, "this is not the second release: put that on PYTHONPATH"
    with tempfile.TemporaryDirectory() as kept:
        os.chdir(kept)
        write_points("galaxies.h5", 10_000, 0.1, 1)
        write_points("randoms.h5", 40_000, 0.0, 2)
        for name, (text, stop_after) in CONFIGS.items():
            write_run(f"{name}-stopped", text, stop_after)
            write_run(f"{name}-whole", f"{text}steps = {STEPS}\n")
            shutil.rmtree(f"{name}-whole/run.h5.state")
            with ares_hpc.open_archive(f"{name}-whole/run.h5") as results:
                np.save(f"{name}-whole/wiener.npy", results.fields.wiener_mean(0, STEPS - 1))
        write_run("classes-other", CONFIGS["classes"][0] + "first_chain = 1\nwarmup = 10\nsteps = 4\n")
        shutil.rmtree("classes-other/run.h5.state")
        with tarfile.open(HERE / "format-2.tar.xz", "w:xz") as tar:
            tar.add(kept, "format-2", filter=anonymous)
        os.chdir(HERE)


if __name__ == "__main__":
    main()
