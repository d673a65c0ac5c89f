"""Many mock catalogues through the paper's mask, gridded by the product, for the benchmarks of the data model."""

import logging
from dataclasses import replace

import h5py
import numpy as np

from ares_hpc.config import Config
from ares_hpc.config.box import PAPER_COSMOLOGY
from ares_hpc.mesh.team import Team
from ares_hpc.mock import paper
from ares_hpc.mock.lognormal import thin, write_catalogue
from ares_hpc.survey.prepare import prepare_survey
from ares_hpc.survey.projected import ProjectedSurvey


def write_realisations(folder, model, density, seeds, clustered=True):
    """One catalogue for each seed, from a `Lognormal` or else uniform. Returns their paths."""
    paths = []
    for seed in seeds:
        contrast = model.contrast(seed) if clustered else np.zeros(model.fine.cells, dtype=np.float32)
        name = f"{'lognormal' if clustered else 'uniform'}_{seed}"
        paths.append(folder / f"{name}.h5")
        points = model.points(contrast, density, 1.0, seed, name)
        write_catalogue(paths[-1], thin(points, paper.paper_response(), 1.0, seed, name))
    return paths


def grid_each(paths, box, density, gridding="counts", **keys):
    """A survey for each catalogue. They are gridded as the tracers of one config, so the mask is projected once."""
    sky = {"mask": {"lon": paper.MASK.lon, "lat": paper.MASK.lat}, "selection": {"kind": "paper"}}
    config = Config.from_dict(
        {
            "box": {"cells": box.cells, "length": box.length, "gridding": gridding},
            "cosmology": PAPER_COSMOLOGY,
            "catalog": [{"file": str(path), "mean_density": density, **sky, **keys} for path in paths],
        }
    )
    # These surveys fill their box on purpose.
    logging.getLogger("ares_hpc").setLevel(logging.ERROR)
    projected = paths[0].with_name("projected.h5")
    prepare_survey(config, Team(), projected)
    with h5py.File(projected) as file:
        reader = ProjectedSurvey(file)
        survey = reader.read(reader.planes)
    return [replace(survey, tracers=(tracer,)) for tracer in survey.tracers]
