"""Masks and selections from a few keys, as a config would give them."""

import healpy as hp
import numpy as np

from ares_hpc.config import Config
from ares_hpc.config.box import PAPER_COSMOLOGY
from ares_hpc.inputs.catalog import CatalogReader
from ares_hpc.inputs.masks import load_mask
from ares_hpc.inputs.selection import load_selection
from ares_hpc.theory.cosmology import Cosmology


def config_of(**catalog):
    """A config with one catalogue, whose own file need not exist."""
    table = {"box": {"cells": 8, "length": 100}, "cosmology": PAPER_COSMOLOGY}
    return Config.from_dict(_plain(table | {"catalog": [{"file": "/g.txt", **catalog}]}))


def mask_of(catalog_frame="equatorial", **keys):
    config = config_of(mask=keys, frame=catalog_frame)
    return load_mask(config.catalogs[0], CatalogReader(config))


def selection_of(keys, distances=(), weights=None, **catalog):
    config = config_of(selection=keys, **catalog)
    cosmology = Cosmology(config.cosmology)
    return load_selection(config.catalogs[0], cosmology, np.array(distances), weights, CatalogReader(config))


def at(lon, lat):
    """Unit vectors from degrees."""
    return hp.ang2vec(np.atleast_1d(lon), np.atleast_1d(lat), lonlat=True)


def isotropic(count, seed=0):
    vectors = np.random.default_rng(seed).normal(size=(count, 3))
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def write_map(path, values, **options):
    """A HEALPix file as healpy writes it, equatorial unless `coord` says otherwise."""
    hp.write_map(path, values, **{"coord": "C", "dtype": np.asarray(values).dtype, **options})
    return path


def _plain(value):
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return str(value) if hasattr(value, "__fspath__") else value
