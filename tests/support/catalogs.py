"""Unclustered catalogues in the layouts of published ones, and the commands that read them."""

import numpy as np
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.cosmology import FlatLambdaCDM
from astropy.table import Table

from ares_hpc.cli.main import main
from ares_hpc.config import Config
from ares_hpc.config.box import PAPER_COSMOLOGY
from ares_hpc.inputs.catalog import CatalogReader

UNIVERSE = FlatLambdaCDM(H0=100, Om0=0.24)
"""With H0 = 100, astropy's Mpc are Mpc/h."""

_Z = np.linspace(0, 1.5, 3001)
_R = UNIVERSE.comoving_distance(_Z).value


def distance(z):
    return np.interp(z, _Z, _R)


def points(count, ra=(0, 360), dec=(-90, 90), z=(0.02, 0.08), seed=0):
    """RA, DEC and Z of a constant comoving density."""
    generator = np.random.default_rng(seed)
    return {
        "RA": generator.uniform(*ra, count) % 360,
        "DEC": np.degrees(np.arcsin(generator.uniform(*np.sin(np.radians(dec)), count))),
        "Z": np.interp(np.cbrt(generator.uniform(*distance(z) ** 3, count)), _R, _Z),
    }


def sky(columns):
    return SkyCoord(columns["RA"] * units.deg, columns["DEC"] * units.deg)


def positions(columns):
    return sky(columns).cartesian.xyz.value.T * distance(columns["Z"])[:, None]


def join(*parts):
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def take(columns, rows):
    return {name: column[rows] for name, column in columns.items()}


def write(path, columns, **options):
    """FITS, or CSV, or with the suffix .dat bare numbers."""
    kind = {".fits": "fits", ".csv": "ascii.csv", ".dat": "ascii.no_header"}[path.suffix]
    Table(columns, **options).write(path, format=kind, overwrite=True)
    return path


def configure(folder, **keys):
    """A config in `folder`, with one catalogue."""
    table = {"box": {"cells": 8, "length": 600}, "cosmology": PAPER_COSMOLOGY, "catalog": keys}
    return Config.from_dict(table, folder / "c.toml")


def read(folder, **keys):
    config = configure(folder, **keys)
    return CatalogReader(config).read(config.catalogs[0])


def command(capsys, *words):
    """The exit status, and what went to standard output and standard error."""
    return main(list(map(str, words))), *capsys.readouterr()
