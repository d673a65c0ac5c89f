"""A tiny masked survey on a non-cubic ready grid, drawn from the model, with its config."""

import h5py
import numpy as np
import tomli_w

from ares_hpc.config.box import PAPER_COSMOLOGY
from ares_hpc.mesh.box import Box

CELLS = (7, 6, 5)
SPACING = (30.0, 32.0, 36.0)
EDGES = [0.02, 0.06, 0.1, 0.25]


def tiny_power(k):
    """The true and the reference spectrum: a power law, which a table in log-log holds exactly."""
    return 8000.0 * (k / 0.05) ** -1.2


def tiny_box(cells=CELLS):
    length = tuple(float(side) for side in np.multiply(cells, SPACING))
    return Box(tuple(cells), length, tuple(-side / 2 for side in length))


def tiny_grid(cells=CELLS, density=3e-4, seed=0, bias=1.0):
    """Counts, response and true field. Half the voxels are observed, and none in the first plane."""
    box, random = tiny_box(cells), np.random.default_rng(seed)
    k = np.sqrt(sum(axis**2 for axis in np.ix_(*(box.wavenumbers(axis) for axis in range(3)))))
    amplitude = np.where(k > 0, np.sqrt(tiny_power(np.maximum(k, 1e-9)) / box.voxel_volume), 0)
    field = np.fft.irfftn(amplitude * np.fft.rfftn(random.standard_normal(cells)), cells, axes=(0, 1, 2))
    x, y, z = np.ix_(*((np.arange(n) + 0.5) / n for n in cells))
    response = np.where(y + 0.6 * z - 0.3 * x < 0.75, np.exp(-2 * ((x - 0.6) ** 2 + y**2 + (z - 0.4) ** 2)), 0)
    response[0] = 0
    expected = density * box.voxel_volume * response
    return expected * (1 + bias * field) + np.sqrt(expected) * random.standard_normal(cells), response, field


def write_problem(folder, cells=CELLS, density=3e-4, data_seed=0, name="tiny", **sections):
    """Write survey.h5, pk.txt and NAME.toml into a folder, and return the config's path. The archive is NAME.h5.

    Each further argument updates a section, as in `sampler={"steps": 5}` or `catalog={"noise": "counts"}`. A value of
    None removes a key, and a list replaces a repeated section.
    """
    folder.mkdir(parents=True, exist_ok=True)
    counts, response, _ = tiny_grid(cells, density, data_seed)
    with h5py.File(folder / "survey.h5", "w") as file:
        file["counts"], file["response"] = counts, response
    k = np.geomspace(1e-4, 100, 61)
    np.savetxt(folder / "pk.txt", np.column_stack([k, tiny_power(k)]))
    table = {
        "box": {"cells": list(cells), "length": list(tiny_box(cells).length)},
        "cosmology": PAPER_COSMOLOGY,
        "catalog": {"grid": "survey.h5", "mean_density": density, "bias": 1.0},
        "spectrum": {"reference": "pk.txt", "edges": EDGES, "prior": "inverse_gamma"},
        "sampler": {"tuning": "own", "warmup": 5, "steps": 10, "seed": 1},
        "output": {"archive": f"{name}.h5", "field_every": 0},
    }
    for section, keys in sections.items():
        if isinstance(keys, list):
            table[section] = keys
        else:
            table[section] = {key: value for key, value in (table.get(section, {}) | keys).items() if value is not None}
    if isinstance(table["catalog"], dict):
        table["catalog"] = [table["catalog"]]
    path = folder / f"{name}.toml"
    path.write_text(tomli_w.dumps(table))
    return path
