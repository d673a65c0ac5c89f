"""How a linear theory's parameters change with k_max, in an N-body box at z = 0.

ARES_DATA=FOLDER python -m bench.cosmology.reach RUNS
"""

import h5py
import numpy as np

from ares_hpc import open_archive
from bench.common import data_file
from bench.cosmology.runs import arguments, draws, sample, worst_tau
from bench.models import update_result

EDGES = [*np.arange(0, 0.31, 0.025).round(3).tolist(), 0.34, 0.38, 0.44, 0.52, 0.8]
BOX_COSMOLOGY = {"omega_m": 0.307494, "omega_b": 0.0486, "h": 0.6774, "n_s": 0.9667, "sigma8": 0.816}


def nbody(folder):
    """A random fifth of the particles, which began on a lattice, has Poisson noise."""
    if not (path := folder / "particles.h5").exists():
        position = np.fromfile(data_file("fastpm_position.f4"), "<f4").reshape(-1, 3).astype(float) % 384
        with h5py.File(path, "w") as file:
            file.update(zip("xyz", position[np.random.default_rng(1).random(len(position)) < 0.2].T, strict=True))
    catalog = {"file": path.name, "columns": {axis: axis for axis in "xyz"}}
    return {"box": {"cells": 48, "length": 384, "periodic": True}, "catalog": [catalog], "cosmology": BOX_COSMOLOGY}


def main():
    options = arguments(__doc__, steps=1000)
    sections = nbody(options.folder) | {"spectrum": {"edges": EDGES}}
    ranges = {"omega_m": [0.1, 0.8], "sigma8": [0.4, 2.0], "baryon_fraction": 0.158}
    for k_max in (0.1, 0.15, 0.2):
        theory = {"model": "eisenstein_hu", "parameters": ranges, "k_max": k_max}
        archive, _ = sample(options.folder, f"nbody-{k_max}", options.steps, theory=theory, **sections)
        with open_archive(archive) as results:
            columns = *draws(results, "theory").T, *draws(results, "theory_noise").T
            found = zip(("omega_m", "sigma8", "noise"), columns, strict=True)
            figures = {key: {"mean": values.mean(), "sd": values.std()} for key, values in found}
            figures |= {"draws": options.steps, "worst_tau": worst_tau(results)}
        update_result("cosmology_reach", f"nbody, k_max = {k_max}", figures)


if __name__ == "__main__":
    main()
