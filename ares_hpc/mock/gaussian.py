"""Gaussian mocks: ready grids that follow the model exactly, `N = λR (1 + s) + noise`."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import h5py
import numpy as np

from ares_hpc.config.box import PAPER_COSMOLOGY
from ares_hpc.mesh.box import Box
from ares_hpc.mock import paper
from ares_hpc.mock.field import GaussianField, check_field, generator
from ares_hpc.mock.files import CONFIG, TRUTH, staged
from ares_hpc.survey.data import Survey, Tracer
from ares_hpc.survey.truth import ATTRIBUTE, RealisedPower, create_field, write_truth
from ares_hpc.theory.spectra import Spectrum

Noise = Literal["gaussian", "poisson"]
NAME, GRID = "survey", "survey.h5"


@dataclass(frozen=True)
class GaussianMock:
    """A mock in memory: what the sampler sees, and the true field, its spectrum and its own realised spectrum."""

    survey: Survey
    field: np.ndarray
    spectrum: Spectrum
    realised: RealisedPower


def gaussian_survey(
    box: Box, density: float = paper.DENSITY, seed: int = 1, noise: Noise = "gaussian", spectrum: Spectrum | None = None
) -> GaussianMock:
    """The paper's survey in any box. It is the one that `write_gaussian_mock` writes for the same arguments."""
    spectrum = spectrum or paper.paper_spectrum()
    truth = GaussianField(box, lambda _, k: spectrum(k), seed)
    field = np.empty(box.cells, dtype=np.float32)
    parts = []
    for plane, (contrast, counts, response) in enumerate(_planes(truth, density, seed, noise)):
        field[plane], observed = contrast, response > 0
        parts.append((np.flatnonzero(observed) + plane * box.plane_size, counts[observed], response[observed]))
    voxels, counts, response = map(np.concatenate, zip(*parts, strict=True))
    mean_count = density * box.voxel_volume
    tracer = Tracer(NAME, voxels, counts, response, mean_count * response, mean_count)
    planes = range(voxels[0] // box.plane_size, voxels[-1] // box.plane_size + 1)
    return GaussianMock(Survey((tracer,), planes), field, spectrum, truth.realised)


def write_gaussian_mock(
    folder: Path,
    cells: int = paper.CELLS,
    length: float = paper.LENGTH,
    density: float = paper.DENSITY,
    seed: int = 1,
    noise: Noise = "gaussian",
    overwrite: bool = False,
    sampler: Mapping[str, Any] | None = None,
) -> Path:
    """Write the grid, its truth and a config with the keys `sampler`. Returns the path of the config."""
    check_field(cells, 4, seed)
    table = {
        "box": {"cells": cells, "length": length},
        "cosmology": PAPER_COSMOLOGY,
        "catalog": [{"name": NAME, "grid": GRID, "mean_density": density, "bias": 1.0}],
        "spectrum": {"prior": "inverse_gamma"},
        "sampler": dict(sampler or {}),
        "output": {"archive": "run.h5"},
    }
    with staged(Path(folder), [GRID], table, overwrite) as scratch:
        box, spectrum = Box.cube(cells, length), paper.paper_spectrum()
        truth = GaussianField(box, lambda _, k: spectrum(k), seed)
        with (
            h5py.File(scratch / GRID, "w", locking=False) as grid,
            h5py.File(scratch / TRUTH, "w", locking=False) as known,
        ):
            grid.attrs[ATTRIBUTE] = TRUTH
            write_truth(known, spectrum, truth.realised, {"bias": {NAME: 1.0}, "mean_density": {NAME: density}})
            datasets = [create_field(known, box)]
            datasets += [grid.create_dataset(name, box.cells, "f4") for name in ("counts", "response")]
            for plane, arrays in enumerate(_planes(truth, density, seed, noise)):
                for dataset, values in zip(datasets, arrays, strict=True):
                    dataset[plane] = values
    return Path(folder) / CONFIG


def write_paper_mock(
    folder: Path, cells: int = paper.CELLS, density: float = paper.DENSITY, seed: int = 1, **sampler: Any
) -> Path:
    """`write_gaussian_mock` in the paper's box, with the `[sampler]` keys as arguments."""
    return write_gaussian_mock(folder, cells, density=density, seed=seed, sampler=sampler)


def _planes(
    truth: GaussianField, density: float, seed: int, noise: Noise
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """The field, counts and response of each plane. As in the paper, the response is that at a voxel's centre.

    The paper's Poisson noise is the scatter of counts without clustering, so it too is independent of the field.
    """
    box, response_at = truth.box, paper.paper_response()
    position = np.stack(np.broadcast_arrays(0.0, box.centres(1)[:, None], box.centres(2))).reshape(3, -1)
    for plane, x in enumerate(box.centres(0)):
        position[0] = x
        field = truth.plane(plane)
        response = response_at(position.T).reshape(field.shape).astype(np.float32)
        observed = response > 0
        expected = density * box.voxel_volume * response[observed].astype(float)
        random = generator(seed, "noise", plane)
        scattered = random.poisson(expected) if noise == "poisson" else random.normal(expected, np.sqrt(expected))
        counts = np.zeros_like(response)
        counts[observed] = scattered + expected * field[observed]
        yield field, counts, response
