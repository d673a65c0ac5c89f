"""Small catalogues of points, and what the product makes of them."""

import h5py
import numpy as np

from ares_hpc.config import Config
from ares_hpc.config.box import PAPER_COSMOLOGY
from ares_hpc.mesh.team import Team
from ares_hpc.survey.prepare import prepare_survey
from ares_hpc.survey.projected import ProjectedSurvey

CARTESIAN = {"x": "x", "y": "y", "z": "z"}


def uniform_points(box, density, seed=0):
    """Poisson points that fill a box."""
    random = np.random.default_rng(seed)
    return box.corner + box.length * random.random((random.poisson(density * box.voxel_volume * box.size), 3))


def write_points(path, position, weight=None, **keys):
    """Save Cartesian positions, and return their `[[catalog]]` section with the further `keys`."""
    with h5py.File(path, "w") as file:
        file.update(zip("xyz", position.T, strict=True))
        if weight is not None:
            file["w"] = weight
    return {"file": str(path), "columns": CARTESIAN | ({} if weight is None else {"weight": "w"}), **keys}


def thinned(points, chance, seed):
    """Each point is kept with its chance."""
    return points[np.random.default_rng([seed, 1]).random(len(points)) < chance]


def config_for(box, *catalogs, foreground=(), **box_keys):
    geometry = {"cells": box.cells, "length": box.length, "corner": box.corner}
    table = {"box": geometry | box_keys, "cosmology": PAPER_COSMOLOGY}
    return Config.from_dict(table | {"catalog": list(catalogs), "foreground": list(foreground)})


def project(config, folder):
    """The projected survey of a config, held in memory, and all of its voxels."""
    path = folder / "projected.h5"
    prepare_survey(config, Team(), path)
    with path.open("rb") as stream:
        projected = ProjectedSurvey(h5py.File.in_memory(stream.read()))
    return projected, projected.read(projected.planes)


def cube(box, tracer, name):
    """A tracer's array on the whole box."""
    values = np.zeros(box.size)
    values[tracer.voxels] = getattr(tracer, name)
    return values.reshape(box.cells)


def chi2(tracer):
    """Each voxel's squared residual from no clustering, in units of the model's noise."""
    return (tracer.counts - tracer.mean_count * tracer.response.astype(float)) ** 2 / tracer.variance
