"""The band likelihood of a small masked survey with few modes in each bin, against dense linear algebra.

python -m bench.cosmology.likelihood
"""

import tempfile
from pathlib import Path

import h5py
import numpy as np
from scipy import stats

from ares_hpc import open_archive
from bench.common import write_result
from bench.cosmology.calibration import BOX, MEAN_COUNT, K, observe, reference
from bench.cosmology.runs import sample

STEPS = 2000
THEORIES = ((0.7, 0), (0.85, 0), (1.2, 0), (1.5, 0), (1, -0.5), (1, 0.5))


def theory(amplitude, tilt):
    return lambda k: amplitude * (k / 0.1) ** tilt * reference(k)


def exact(tracer, power):
    correlation = np.fft.ifftn(np.where(K > 0, power(np.maximum(K, 1e-9)), 0)).real / BOX.voxel_volume
    place, expected = np.array(np.unravel_index(tracer.voxels, K.shape)), MEAN_COUNT * tracer.response
    covariance = correlation[*(place[:, :, None] - place[:, None])] + np.diag(1 / expected)
    return stats.multivariate_normal(cov=covariance).logpdf(tracer.counts / expected - 1)


def main():
    (tracer,) = observe(np.random.default_rng(1), 1.0).tracers
    baseline = exact(tracer, reference)
    figures = {"theories": THEORIES, "exact": [exact(tracer, theory(*each)) - baseline for each in THEORIES]}
    with tempfile.TemporaryDirectory() as name:
        folder, k = Path(name), np.geomspace(1e-4, 100, 7)
        np.savetxt(folder / "pk.txt", np.column_stack([k, reference(k)]))
        with h5py.File(folder / "grid.h5", "w") as file:
            for key in ("counts", "response"):
                file[key] = np.bincount(tracer.voxels, getattr(tracer, key), K.size).reshape(K.shape)
        catalog = {"grid": "grid.h5", "mean_density": MEAN_COUNT / BOX.voxel_volume}
        for prior in ("smooth", "inverse_gamma"):
            spectrum = {"prior": prior, "reference": "pk.txt", "bins": 16}
            box = {"cells": BOX.cells, "length": BOX.length}
            with open_archive(
                sample(folder, prior, STEPS, box=box, catalog=[catalog], spectrum=spectrum)[0]
            ) as results:
                likelihood = results.likelihood()
            found = [likelihood(theory(*each), reference) for each in THEORIES]
            figures[prior] = {"bins": len(likelihood.bins), "value": found, "error": [each.error for each in found]}
    write_result("cosmology_likelihood", figures | {"draws": STEPS})


if __name__ == "__main__":
    main()
