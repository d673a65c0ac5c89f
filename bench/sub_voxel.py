"""What does the spectrum gain from the footprint's structure inside voxels? See `desi_mock` for the survey.

A voxel holds the integral of R δ, where the model has the mean of R times the mean of δ. Both are made here from the
true response and the true field, without shot noise, and given a Newton step. Their difference has little cosmic
variance, so a few realisations measure it. It is the same for randoms as for a mask.
"""

import argparse
import logging
import tempfile
from pathlib import Path

import numpy as np

from ares_hpc.config import load_config
from ares_hpc.mesh.box import Box
from ares_hpc.mesh.mesh import Mesh
from ares_hpc.mesh.team import Team
from ares_hpc.survey.gridding.rules import sobol_points
from ares_hpc.survey.gridding.voxels import centres
from bench.common import write_result
from bench.desi_mock import Mock
from bench.newton import Newton
from bench.randoms import BASE, EDGES, load, mean_and_error, project

POINTS = 64


def measure(mock, folder, cells, realisations):
    project(mock, folder, 0, cells, paired=False)
    config = load_config(folder / "survey.toml")
    box, fine = Box.of(config.box), mock.field.fine
    model = load(Mesh(box, Team()), mock.spectrum, folder, BASE, 0, (*EDGES[:-1], 0.225, EDGES[-1]))[0]
    newton, samples = Newton(model), []
    for tracer in model.counts.survey.tracers:
        points = (centres(box, tracer.voxels)[:, None] + sobol_points(POINTS) * box.spacing).reshape(-1, 3)
        cell = np.ravel_multi_index(tuple(((points - fine.corner) / fine.spacing).astype(int).T), fine.cells, "wrap")
        expected = mock.density(tracer.name[-1], points) * box.voxel_volume
        samples.append((expected.reshape(-1, POINTS), cell.reshape(-1, POINTS)))
    differences = []
    for seed in range(realisations):
        contrast = mock.field.contrast(seed).ravel()
        exact = newton.forward.reduce([(mean * contrast[cell]).mean(axis=1) for mean, cell in samples])
        modelled = newton.forward.reduce([mean.mean(axis=1) * contrast[cell].mean(axis=1) for mean, cell in samples])
        differences.append(np.subtract(*newton.pulls([exact, modelled])))
    bias, error = mean_and_error(np.linalg.solve(newton.fisher(1), np.transpose(differences)).T)
    return {"voxel": box.spacing[0], "k_low": model.bins.k_low, "k": model.bins.k, "bias": bias, "error": error}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, nargs="+", default=[64, 128], help="`init` itself chooses 128")
    parser.add_argument("--realisations", type=int, default=6)
    args = parser.parse_args()
    logging.getLogger("ares_hpc").setLevel(logging.ERROR)
    mock, results = Mock(), {}
    for cells in args.cells:
        with tempfile.TemporaryDirectory() as folder:
            results[cells] = measure(mock, Path(folder), cells, args.realisations)
        print(cells, *(f"{key}: {np.round(value, 4)}" for key, value in results[cells].items()), sep="\n  ", flush=True)
    write_result("sub_voxel", {"realisations": args.realisations, "by_cells": results})


if __name__ == "__main__":
    main()
