"""The CPU time of `ares-hpc velocities` on an archive of 128³ voxels with 200 field samples.

The time does not depend on what the samples hold, so they are noise.
"""

import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from ares_hpc.config import Config
from ares_hpc.mesh.box import Box
from ares_hpc.model.bins import make_bins
from ares_hpc.model.prior import make_prior
from ares_hpc.store.columns import by_column
from ares_hpc.store.layout import ArchiveLayout, ChainId
from ares_hpc.store.released import released_parameters
from ares_hpc.store.writer import new_archive
from ares_hpc.theory.spectra import eisenstein_hu
from bench.common import write_result

BOX, SAMPLES = Box.cube(128, 500.0), 200
CASES = {"100000_objects": (100_000, ["--corrected-redshift"]), "covariance_of_2000": (2000, ["--covariance", "c.npy"])}


def write_archive(path: Path) -> None:
    table = {"box": {"cells": BOX.cells, "length": BOX.length}, "redshift_space": {"growth_rate": 0.5}}
    config, rng = Config.from_dict(table), np.random.default_rng(1)
    bins = make_bins(BOX, config.spectrum, eisenstein_hu(config.cosmology, wiggles=True))
    group = {name: getattr(bins, name) for name in ("k", "k_low", "k_high", "n_modes", "reference")}
    group |= {f"prior_{name}": value for name, value in vars(make_prior(config.spectrum, bins)).items()}
    group |= {"effective_modes": 1.0 * bins.n_modes, "aliasing": 0 * bins.k, "no_wiggle": bins.reference}
    power, stats = bins.reference * rng.normal(1, 0.05, (SAMPLES, len(bins))), {"seconds": np.ones(SAMPLES)}
    described = released_parameters(config, len(bins))[:2]
    problem = {"problem": config.defining()}
    layout = ArchiveLayout(
        config, [ChainId(1, 0)], 0, SAMPLES, described, group, tuple(stats), (), SAMPLES, problem, None
    )
    noise = rng.standard_normal(BOX.cells, "f4")
    with new_archive(path, layout) as writer:
        writer.put_draws(0, 0, by_column({"power": power, "sigma": power * bins.n_modes}, stats, {}), False)
        for slot in range(SAMPLES):
            writer.put_sample(slot, 0, np.roll(noise, slot, 0))
            writer.label_sample(slot, 0, slot)
    writer.close()


def measure(folder: Path, count: int, options: list[str]) -> float:
    rng = np.random.default_rng(count)
    rows = rng.uniform(0, 360, count), np.degrees(np.arcsin(rng.uniform(-1, 1, count))), 0.07 * rng.random(count) ** 0.4
    np.savetxt(folder / "in.csv", np.transpose(rows), "%.6f", ",", header="ra,dec,z", comments="")
    command = [sys.executable, "-m", "ares_hpc", "velocities", "run.h5", "in.csv", "-o", "out.csv", "--overwrite"]
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    subprocess.run(command + options, cwd=folder, check=True)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        write_archive(Path(folder) / "run.h5")
        seconds = {name: measure(Path(folder), *case) for name, case in CASES.items()}
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024
    write_result("velocities_speed", {"cpu_seconds": seconds, "peak_megabytes": peak})


if __name__ == "__main__":
    main()
