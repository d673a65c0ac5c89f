"""Mocks and real surveys as a user would describe them: rightly, and with the usual mistakes."""

from pathlib import Path

import h5py
import healpy
import numpy as np
import tomli_w
from astropy.io import fits

from ares_hpc.config.box import PAPER_COSMOLOGY
from bench.common import data_file
from bench.fit.mocks import Mock, inside

RESPONSES = ("table", "randoms", "grid", "empirical", "weighted")
MISTAKES = ("wide table", "counts as density", "FKP weights", "two regions")
CELLS = 24
FKP_POWER = 1e4
SHALLOWER = 0.75
"""The depth of a catalogue that is narrower than its table, and of the shallower of two regions."""


def write_mock(folder: Path, mock: Mock, kind: str, seed: int, **sections: dict) -> Path:
    """`kind` is one of `RESPONSES` or `MISTAKES`. "weighted" makes up for galaxies lost at random."""
    generator = np.random.default_rng([seed, 1])
    galaxies, randoms = mock.galaxies, mock.randoms(int(np.clip(5 * len(mock.galaxies), 20_000, 250_000)), generator)
    low, high = randoms.min(axis=0), randoms.max(axis=0)
    side = 1.25 * float(np.max(high - low))
    box = {"cells": CELLS, "length": side, "corner": ((low + high - side) / 2).tolist()}
    r = np.linspace(0, mock.depth, 400)
    np.savetxt(folder / "nz.txt", np.column_stack([r, mock.density(r) * r ** (2 * (kind == "counts as density"))]))
    catalog = {
        "file": "galaxies.h5",
        "columns": {"x": "x", "y": "y", "z": "z", "weight": "w"},
        "mask": {key: list(ends) for key, ends in mock.footprint.items()},
        "selection": {"kind": "table", "file": "nz.txt", "columns": {"r": 1, "value": 2}},
        "check_response": False,
    }
    if kind == "wide table":
        galaxies = galaxies[np.linalg.norm(galaxies, axis=1) < SHALLOWER * mock.depth]
    if kind == "two regions":
        west = mock.footprint | {"lon": (mock.footprint["lon"][0], np.mean(mock.footprint["lon"]))}
        galaxies, randoms = (
            each[inside(west, each) | (np.linalg.norm(each, axis=1) < SHALLOWER * mock.depth)]
            for each in (galaxies, randoms)
        )
        catalog["selection"] = {"kind": "randoms", "file": "randoms.h5"}
    weight = np.ones(len(galaxies))
    if kind == "weighted":
        kept = generator.choice([1.0, 0.5, 0.25], len(galaxies), p=[0.6, 0.3, 0.1])
        seen = generator.random(len(galaxies)) < kept
        galaxies, weight = galaxies[seen], 1 / kept[seen]
    if kind == "FKP weights":
        weight = fkp_weights(mock)
    if kind == "empirical":
        catalog["selection"] = {"kind": "empirical"}
    if kind == "randoms":
        catalog = {key: catalog[key] for key in ("file", "columns", "check_response")} | {"randoms": "randoms.h5"}
    if kind == "grid":
        edges = [corner + np.linspace(0, side, CELLS + 1) for corner in box["corner"]]
        with h5py.File(folder / "grid.h5", "w") as file:
            file["counts"] = np.histogramdd(galaxies, edges)[0]
            file["response"] = np.histogramdd(mock.randoms(20 * len(galaxies) + 100_000, generator), edges)[0]
        catalog = {"grid": "grid.h5", "check_response": False}
    for name, position, weights in (("galaxies", galaxies, weight), ("randoms", randoms, np.ones(len(randoms)))):
        with h5py.File(folder / f"{name}.h5", "w") as file:
            file.update(zip("xyzw", (*position.T, weights), strict=True))
    return _write(folder / "mock.toml", box, catalog, **sections)


def fkp_weights(mock: Mock) -> np.ndarray:
    return 1 / (1 + FKP_POWER * mock.density(np.linalg.norm(mock.galaxies, axis=1)))


def write_real(folder: Path, **sections: dict) -> dict[str, Path]:
    """2M++ and 2MRS with fitted and with Schechter selections, and the volume-limited SDSS DR7."""
    from bench.sdss_fkp import BOSS_MASK, GALAXIES, Z_RANGE, footprint

    table = fits.getdata(data_file(GALAXIES))
    directions = healpy.ang2vec(table["ra"].astype(float), table["dec"].astype(float), lonlat=True)
    mask = footprint(healpy.read_map(data_file(BOSS_MASK)), directions)
    healpy.write_map(folder / "dr7.fits", mask.astype(np.float32), coord="C", dtype=np.float32, overwrite=True)
    twompp = {"file": str(data_file("2MPP.txt")), "columns": {"lon": 2, "lat": 3, "z": 7, "magnitude": 5}}
    twompp |= {
        "angles": "radians",
        "z_range": [0.002, 0.07],
        "magnitude_range": [0, 11.5],
        "mask": {"galactic_cut": 10},
    }
    twomrs = {"file": str(data_file("2MRS_group_member_catalog.dat")), "frame": "galactic"}
    twomrs |= {"columns": {"lon": 3, "lat": 2, "cz": 4, "magnitude": 5}, "redshift_frame": "heliocentric"}
    twomrs |= {"z_range": [0.002, 0.067], "magnitude_range": [0, 11.75], "mask": {"galactic_cut": 8}}
    sdss = {"file": str(data_file(GALAXIES)), "z_range": list(Z_RANGE), "mask": {"file": "dr7.fits"}}
    schechter, local = (
        {"selection": {"kind": "schechter", "m_star": -23.28, "alpha": -0.94}},
        {"cells": 48, "length": 500},
    )
    surveys = {
        "2M++": (local, twompp),
        "2M++, Schechter": (local, twompp | schechter),
        "2MRS": (local, twomrs),
        "2MRS, Schechter": (local, twomrs | schechter),
        "SDSS DR7": (
            {"cells": [40, 64, 40], "length": [450, 720, 450], "corner": [-382.5, -360, -82.5]},
            sdss | {"selection": {"kind": "uniform"}},
        ),
    }
    return {name: _write(folder / f"real{n}.toml", *pair, **sections) for n, (name, pair) in enumerate(surveys.items())}


def _write(path: Path, box: dict, catalog: dict, **sections: dict) -> Path:
    catalog = {"radial_modes": "marginalise" if "randoms" in catalog else "keep"} | catalog
    path.write_text(tomli_w.dumps({"box": box, "cosmology": PAPER_COSMOLOGY, "catalog": [catalog], **sections}))
    return path
