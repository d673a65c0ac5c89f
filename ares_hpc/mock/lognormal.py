"""Lognormal mocks: Poisson catalogues of several tracers, seen through the paper's mask and selection."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import h5py
import healpy
import numpy as np

from ares_hpc.config.box import PAPER_COSMOLOGY
from ares_hpc.config.catalog import ForegroundSettings
from ares_hpc.errors import InputError
from ares_hpc.inputs.frames import lon_lat
from ares_hpc.inputs.templates import load_template
from ares_hpc.mesh.box import Box
from ares_hpc.mock import paper
from ares_hpc.mock.field import check_field, generator
from ares_hpc.mock.files import CONFIG, TRUTH, staged
from ares_hpc.mock.flow import Motions, moved, with_images
from ares_hpc.mock.lognormal_field import Lognormal
from ares_hpc.mock.potential import potential, response_to, with_primordial
from ares_hpc.survey.truth import ATTRIBUTE, create_field, write_truth
from ares_hpc.theory.cosmology import Cosmology

DENSITY = 1e-3
FOREGROUND, TEMPLATE = "dust", "dust.fits"
MAX_POINTS = 1e9
K_MAX = 0.1

_TEMPLATE_NSIDE = 64


def write_lognormal_mock(
    folder: Path,
    cells: int = paper.CELLS,
    length: float = paper.LENGTH,
    densities: Sequence[float] = (DENSITY,),
    biases: Sequence[float] = (1.0,),
    foreground: float | None = None,
    seed: int = 1,
    refine: int = 2,
    nonlinear: bool = False,
    overwrite: bool = False,
    sampler: Mapping[str, Any] | None = None,
    growth_rate: float | None = None,
    f_nl: float | None = None,
) -> Path:
    """Write a catalogue for each density and bias, their truth and a config. Returns the path of the config.

    The tracers are exactly linear in one field. `foreground` is the coefficient of a template that runs from 0 to 1.
    The config fixes the first bias, and samples the other biases, the densities and the coefficient.
    Given a `growth_rate`, the galaxies move with the field's linear flow, and the config samples in redshift space.
    Given `f_nl`, they respond to the potential with p = 1, and the config samples f_NL and every bias.
    """
    check_field(cells * refine, 32 if growth_rate is None else 48, seed)
    tracers = _tracers(densities, biases)
    check_mock(refine, length, max(densities), foreground, growth_rate)
    files = [f"{name}.h5" for name in tracers] + [TEMPLATE] * (foreground is not None)
    table = _config(cells, length, tracers, foreground is not None, sampler or {})
    if growth_rate is not None:
        table["redshift_space"] = {"growth_rate": "sample", "k_max": K_MAX}
    truth = _parameters(tracers, foreground, growth_rate)
    if f_nl is not None:
        with_primordial(table, [1.0] * len(tracers), 0.0)
        truth["f_nl"] = {"large scales": f_nl}
    with staged(Path(folder), files, table, overwrite) as scratch:
        model = Lognormal(Box.cube(cells, length), paper.paper_spectrum(), max(biases), refine, nonlinear)
        contrast = model.contrast(seed)
        with h5py.File(scratch / TRUTH, "w", locking=False) as known:
            write_truth(known, model.spectrum, model.realised(contrast), truth)
            create_field(known, model.box)[...] = model.voxel_means(contrast)
        response = _response(scratch / TEMPLATE, foreground)
        # Points are drawn at the highest density anywhere, and thinned. A negative coefficient raises it.
        peak = 1 - min(foreground or 0, 0)
        flow = None if growth_rate is None else Motions(model.fine, contrast * (growth_rate / model.bias))
        phi = potential(model.fine, contrast / model.bias, Cosmology(paper.COSMOLOGY), 0.0) if f_nl else None
        for name, (density, bias) in tracers.items():
            points = model.points(contrast, peak * density, bias, seed, name, response_to(phi, f_nl, bias, 1.0))
            if flow:
                points = (with_images(model.box, position, flow.reach) for position in points)
            write_catalogue(scratch / f"{name}.h5", thin(points, response, peak, seed, name), model.box, flow)
    return Path(folder) / CONFIG


def thin(
    points: Iterator[np.ndarray], response: Callable[[np.ndarray], np.ndarray], peak: float, seed: int, name: str
) -> Iterator[np.ndarray]:
    """Keep each point with the probability `response / peak`."""
    for plane, position in enumerate(points):
        yield position[peak * generator(seed, f"thinning {name}", plane).random(len(position)) < response(position)]


def write_catalogue(
    path: Path,
    batches: Iterator[np.ndarray],
    box: Box | None = None,
    flow: Motions | None = None,
    cosmology: Cosmology | None = None,
    truth: bool = True,
) -> None:
    """Save positions as the datasets `ra`, `dec` (degrees) and `z`, by default in the paper's cosmology.

    A `flow` moves them first, and those that end in the box are kept, with `true_distance` and radial `velocity`.
    With `truth`, the file names the truth beside it as its own.
    """
    cosmology = cosmology or Cosmology(paper.COSMOLOGY)
    names = ["ra", "dec", "z", *["true_distance", "velocity"] * bool(flow)]
    with h5py.File(path, "w", locking=False) as file:
        if truth:
            file.attrs[ATTRIBUTE] = TRUTH
        datasets = [file.create_dataset(name, (0,), "f8", chunks=(2**14,), maxshape=(None,)) for name in names]
        for position in batches:
            known = []
            if box and flow:
                distance, shift = np.linalg.norm(position, axis=1), flow.radial(position)
                position = moved(position, shift)
                kept = np.all((position >= box.corner) & (position < np.add(box.corner, box.length)), axis=1)
                kept &= distance + shift > 0
                position, known = position[kept], [distance[kept], 100 * shift[kept]]
            columns = (*np.degrees(lon_lat(position)), cosmology.redshift(np.linalg.norm(position, axis=1)), *known)
            for dataset, column in zip(datasets, columns, strict=True):
                dataset.resize((len(dataset) + len(column),))
                dataset[len(dataset) - len(column) :] = column


def _tracers(densities: Sequence[float], biases: Sequence[float]) -> dict[str, tuple[float, float]]:
    """The density and bias by name. One of either serves all tracers."""
    if len(densities) != len(biases) and 1 not in (len(densities), len(biases)):
        raise InputError(f"there are {len(densities)} densities but {len(biases)} biases: give one, or one per tracer")
    if not all(0 < value < np.inf for value in (*densities, *biases)):
        raise InputError("the densities and biases of a mock must be positive")
    pairs = np.column_stack(np.broadcast_arrays(densities, biases)).astype(float).tolist()
    names = ["galaxies"] if len(pairs) == 1 else [f"galaxies_{number + 1}" for number in range(len(pairs))]
    return {name: (density, bias) for name, (density, bias) in zip(names, pairs, strict=True)}


def check_mock(refine: int, length: float, density: float, foreground: float | None, growth_rate: float | None) -> None:
    if growth_rate is not None and not 0 <= growth_rate <= 2:
        raise InputError(f"the growth rate is {growth_rate:g}: give one from 0 to 2")
    if refine < 1:
        raise InputError(f"refine is {refine}: give 1 or more")
    if density * length**3 > MAX_POINTS:
        raise InputError(f"the box would hold more than {MAX_POINTS:.0e} galaxies: lower the density or the length")
    if foreground is not None and not -1 <= foreground < 1:
        raise InputError(f"the foreground's coefficient is {foreground:g}: give one from -1 to below 1")


def _config(
    cells: int, length: float, tracers: Mapping[str, tuple[float, float]], foreground: bool, sampler: Mapping[str, Any]
) -> dict[str, Any]:
    catalogs = [
        {
            "name": name,
            "file": f"{name}.h5",
            "columns": {"lon": "ra", "lat": "dec", "z": "z"},
            "mask": {"lon": paper.MASK.lon, "lat": paper.MASK.lat},
            "selection": {"kind": "paper"},
            "bias": "sample" if number else bias,
        }
        for number, (name, (_, bias)) in enumerate(tracers.items())
    ]
    return {
        "box": {"cells": cells, "length": length},
        "cosmology": PAPER_COSMOLOGY,
        "catalog": catalogs,
        "foreground": [{"name": FOREGROUND, "file": TEMPLATE, "coefficient": "sample"}] * foreground,
        "sampler": dict(sampler),
        "output": {"archive": "run.h5"},
    }


def _parameters(
    tracers: Mapping[str, tuple[float, float]], foreground: float | None, growth_rate: float | None
) -> dict[str, Any]:
    growth = {} if growth_rate is None else {"large_scale_growth_rate": {"large scales": growth_rate}}
    return growth | {
        "mean_density": {name: density for name, (density, _) in tracers.items()},
        "bias": {name: bias for name, (_, bias) in tracers.items()},
        "foreground": {} if foreground is None else {FOREGROUND: foreground},
    }


def _response(path: Path, coefficient: float | None) -> Callable[[np.ndarray], np.ndarray]:
    """The paper's response and, given a coefficient, a foreground whose template is written to `path`.

    The template has patches some 40 degrees wide, which contaminate the largest scales of the survey.
    """
    survey = paper.paper_response()
    if coefficient is None:
        return survey
    polar, lon = healpy.pix2ang(_TEMPLATE_NSIDE, np.arange(healpy.nside2npix(_TEMPLATE_NSIDE)))
    values = (1 + np.sin(polar) * np.sin(4 * lon) * np.cos(5 * polar)) / 2
    healpy.write_map(path, values, coord="C", dtype=np.float32)
    template = load_template(ForegroundSettings(FOREGROUND, path))

    def response(position: np.ndarray) -> np.ndarray:
        return survey(position) * (1 - coefficient * template(position / np.linalg.norm(position, axis=1)[:, None]))

    return response
