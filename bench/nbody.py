"""Surveys cut from an N-body box, in redshift space, and runs on them.

The box is FastPM's at z = 0, and its axes serve as the equatorial ones. A survey covers |b| > 10° out to 180 Mpc/h.
It keeps each particle with the probability 1 / (1 + (r/90)³) of its true distance r, which gives about 25,000.
"""

import functools
import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.cosmology import FlatLambdaCDM

from ares_hpc import load_config, run_chains
from ares_hpc.config.write import to_toml
from bench.common import data_file

SIDE, DEPTH, GALACTIC_CUT, GROWTH_RATE = 384.0, 180.0, 10.0, 0.523
COSMOLOGY = {"omega_m": 0.307494, "omega_b": 0.0486, "h": 0.6774, "sigma8": 0.816, "n_s": 0.9667}
OBSERVERS = list(itertools.product((96.0, 288.0), repeat=3))
BOX = {"cells": 40, "length": 400.0}
EDGES = [0.01, 0.03, 0.06, 0.08, 0.1, 0.13, 0.16, 0.19, 0.22, 0.25, 0.29, 0.34, 0.4, 0.55]
WARMUP, STEPS = 30, 50


@functools.cache
def snapshot() -> tuple[np.ndarray, np.ndarray]:
    """The positions (Mpc/h) and velocities (km/s) of all particles."""
    position, velocity = (np.fromfile(data_file(f"fastpm_{name}.f4"), "<f4") for name in ("position", "velocity"))
    return position.reshape(-1, 3).astype(float), velocity.reshape(-1, 3).astype(float)


def particles(observer: Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
    """The same, with each particle's nearest image placed relative to an observer at rest."""
    position, velocity = snapshot()
    return (position - observer + SIDE / 2) % SIDE - SIDE / 2, velocity


def selection(r: np.ndarray) -> np.ndarray:
    return 1 / (1 + (r / 90) ** 3)


def survey(observer: Sequence[float]) -> dict[str, np.ndarray]:
    """`ra`, `dec`, `z`, `true_distance` and radial `velocity`."""
    position, velocity = particles(observer)
    r = np.linalg.norm(position, axis=1)
    unit = position / r[:, None]
    radial = np.sum(unit * velocity, axis=1)
    seen = r + radial / 100
    pole = SkyCoord(0 * units.deg, 90 * units.deg, frame="galactic").icrs.cartesian.xyz.value
    kept = np.random.default_rng([round(x) for x in observer]).random(len(r)) < selection(r)
    kept &= (np.abs(unit @ pole) > np.sin(np.radians(GALACTIC_CUT))) & (seen > 0) & (seen < DEPTH)
    z = np.linspace(0, 0.07, 200)
    distances = FlatLambdaCDM(H0=100, Om0=COSMOLOGY["omega_m"]).comoving_distance(z).value
    ra, dec = np.degrees([np.arctan2(unit[:, 1], unit[:, 0]) % (2 * np.pi), np.arcsin(unit[:, 2])])
    columns = {"ra": ra, "dec": dec, "z": np.interp(seen, distances, z), "true_distance": r, "velocity": radial}
    return {name: values[kept] for name, values in columns.items()}


def sample(folder: Path, name: str, columns: dict[str, np.ndarray], catalog: dict[str, Any], **sections: Any) -> Path:
    """Write a catalogue and its config, and run one chain to its end. A run that is there is resumed."""
    folder.mkdir(parents=True, exist_ok=True)
    if not (folder / f"{name}-objects.h5").exists():
        with h5py.File(folder / f"{name}-objects.h5", "w") as file:
            file.update(columns)
    table = {"cosmology": COSMOLOGY, "catalog": [{"file": f"{name}-objects.h5", **catalog}], **sections}
    (folder / f"{name}.toml").write_text(to_toml(table))
    return run_chains(load_config(folder / f"{name}.toml")).archive


def run(observer: Sequence[float], folder: Path, steps: int = STEPS) -> Path:
    """The archive of one observer's survey, with every field sample."""
    folder.mkdir(parents=True, exist_ok=True)
    r = np.linspace(0, 200, 401)
    np.savetxt(folder / "selection.txt", np.column_stack([r, selection(r)]), header="r value")
    catalog = {
        "columns": {"lon": "ra", "lat": "dec", "z": "z"},
        "mask": {"galactic_cut": GALACTIC_CUT},
        "selection": {"kind": "table", "file": "selection.txt", "r_range": [0.0, DEPTH]},
        "mean_density": len(snapshot()[0]) / SIDE**3,
    }
    return sample(
        folder,
        "-".join(["redshift", *(f"{x:g}" for x in observer)]),
        survey(observer),
        catalog,
        box=BOX,
        spectrum={"edges": EDGES},
        sampler={"chains": 1, "warmup": WARMUP, "steps": steps},
        output={"field_every": 1},
        redshift_space={},
    )
