"""How a linear theory's parameters change with k_max, in SDSS DR7 and in an N-body box.

ARES_DATA=FOLDER python -m bench.cosmology.reach RUNS
"""

import h5py
import healpy
import numpy as np
from astropy.io import fits

from ares_hpc import open_archive
from bench.common import data_file
from bench.cosmology.runs import arguments, draws, sample, worst_tau
from bench.models import update_result
from bench.sdss_fkp import BOSS_MASK, GALAXIES, Z_RANGE, footprint

EDGES = [*np.arange(0, 0.31, 0.025).round(3).tolist(), 0.34, 0.38, 0.44, 0.52, 0.8]
# h and n_s are those of Percival et al. (2007).
SDSS_COSMOLOGY = {"h": 0.73, "n_s": 0.96, "sigma8": 1.0}
BOX_COSMOLOGY = {"omega_m": 0.307494, "omega_b": 0.0486, "h": 0.6774, "n_s": 0.9667, "sigma8": 0.816}


def sdss(folder):
    table = fits.getdata(data_file(GALAXIES))
    directions = healpy.ang2vec(table["ra"].astype(float), table["dec"].astype(float), lonlat=True)
    if not (path := folder / "dr7.fits").exists():
        mask = footprint(healpy.read_map(data_file(BOSS_MASK)), directions)
        healpy.write_map(path, mask.astype(np.float32), coord="C", dtype=np.float32)
    catalog = {"file": str(data_file(GALAXIES)), "z_range": Z_RANGE, "mask": {"file": path.name}}
    box = {"cells": [45, 72, 45], "length": [450, 720, 450], "corner": [-382.5, -360, -82.5]}
    return {"box": box, "catalog": [catalog | {"selection": {"kind": "uniform"}}], "cosmology": SDSS_COSMOLOGY}


def nbody(folder):
    """A random fifth of the particles, which began on a lattice, has Poisson noise."""
    if not (path := folder / "particles.h5").exists():
        position = np.fromfile(data_file("fastpm_position.f4"), "<f4").reshape(-1, 3).astype(float) % 384
        with h5py.File(path, "w") as file:
            file.update(zip("xyz", position[np.random.default_rng(1).random(len(position)) < 0.2].T, strict=True))
    catalog = {"file": path.name, "columns": {axis: axis for axis in "xyz"}}
    return {"box": {"cells": 48, "length": 384, "periodic": True}, "catalog": [catalog], "cosmology": BOX_COSMOLOGY}


def main():
    options = arguments(__doc__, steps=200)
    cases = [("sdss", sdss, 0.17, (0.1, 0.15, 0.2)), ("nbody", nbody, 0.158, (0.1, 0.15, 0.2, 0.25))]
    for name, survey, baryons, reaches in cases:
        sections = survey(options.folder) | {"spectrum": {"edges": EDGES, "prior": "smooth"}}
        for k_max in reaches:
            ranges = {"omega_m": [0.1, 0.8], "sigma8": [0.4, 2.0], "baryon_fraction": baryons}
            theory = {"model": "eisenstein_hu", "parameters": ranges, "k_max": k_max}
            archive, _ = sample(options.folder, f"{name}-{k_max}", options.steps, theory=theory, **sections)
            with open_archive(archive) as results:
                matter, sigma8 = draws(results, "theory").T
                found = {"omega_m": matter, "omega_m_h": matter * results.config.cosmology.h, "sigma8": sigma8}
                figures = {key: {"mean": values.mean(), "sd": values.std()} for key, values in found.items()}
                figures |= {"draws": len(matter), "worst_tau": worst_tau(results)}
            update_result("cosmology_reach", f"{name}, k_max = {k_max}", figures)


if __name__ == "__main__":
    main()
