"""A small wide-angle survey of two tracers in redshift space, and its distortion as dense matrices.

The matrices are built from full complex transforms, term by term, and use none of the product.
"""

import functools
import itertools

import numpy as np
from support import dense, small

from ares_hpc.config.spectrum import SpectrumSettings
from ares_hpc.mesh.box import Box
from ares_hpc.mesh.mesh import Mesh
from ares_hpc.model.assembly import with_growth
from ares_hpc.model.choice import binned_spectrum
from ares_hpc.model.distortion import survey_operator
from ares_hpc.sampling.model import Model
from ares_hpc.survey.data import Survey

BOX = Box((8, 7, 6), (160.0, 150.0, 110.0), (-80.0, -43.0, -37.0))
PLANES, EDGES = range(2, 7), (0.03, 0.11, 0.4)
BIASES, MEAN_COUNTS = (1.0, 1.8), (30.0, 12.0)
SLOPES = (lambda r: -((r / 45) ** 2), lambda r: -r / 60)


def positions(box):
    axes = [
        low + (np.arange(n) + 0.5) * side / n for low, n, side in zip(box.corner, box.cells, box.length, strict=True)
    ]
    return np.array(np.meshgrid(*axes, indexing="ij")).reshape(3, -1)


def derivative(box, axes, power):
    """The matrix of ∂_axes / k^power. A factor that is odd in a component of k is zero at its Nyquist value."""
    steps = np.meshgrid(*(np.rint(np.fft.fftfreq(n) * n) for n in box.cells), indexing="ij")
    k = dense.wavenumbers(box.cells, box.length)
    factor = np.where(k > 0, k, np.inf) ** -power + 0j
    for axis in set(axes):
        factor *= (2j * np.pi * steps[axis] / box.length[axis]) ** axes.count(axis)
        factor *= axes.count(axis) % 2 == 0 or 2 * np.abs(steps[axis]) != box.cells[axis]
    return dense.covariance(factor)


@functools.cache
def along_sight(box, order, power):
    unit = positions(box) / np.linalg.norm(positions(box), axis=0)
    terms = itertools.product(range(3), repeat=order)
    return sum(unit[list(axes)].prod(axis=0)[:, None] * derivative(box, axes, power) for axes in terms)


def distortion(box, slope):
    r = np.linalg.norm(positions(box), axis=0)
    return -along_sight(box, 2, 2) - ((2 + slope(r)) / r)[:, None] * along_sight(box, 1, 2)


@functools.cache
def responses():
    """Each tracer's, on voxels of its own."""
    generator = np.random.default_rng(5)
    cubes = generator.uniform(0.2, 1, (2, *BOX.cells)) * (generator.random((2, *BOX.cells)) < 0.45)
    cubes[:, : PLANES.start] = cubes[:, PLANES.stop :] = cubes[:, :, 0] = 0
    return cubes


def survey(counts, planes=PLANES, **keys):
    tracers = [
        small.tracer(cube, response, mean, planes, name, bias=bias, selection_slope=slope, **keys)
        for cube, response, mean, name, bias, slope in zip(
            counts, responses(), MEAN_COUNTS, ("faint", "bright"), BIASES, SLOPES, strict=True
        )
    ]
    return Survey(tuple(tracers), PLANES)


def model(counts, settings, team=None, precision="single", backend="cpu"):
    mesh = Mesh(BOX, team, precision, backend=backend)
    spectrum = with_growth(binned_spectrum(BOX, SpectrumSettings(edges=EDGES), small.reference), settings, 0.0, 0.5)
    operator = functools.partial(survey_operator, settings=settings)
    return Model(mesh, survey(counts, mesh.share(PLANES)), spectrum, small.reference, operator=operator)


@functools.cache
def field():
    return dense.DenseField(BOX.cells, BOX.length, small.reference, EDGES)


@functools.cache
def covariance_terms():
    """The contrasts' covariance on both tracers' voxels, as the coefficients (power of f, bin) of e^θ."""
    seen = [np.flatnonzero(response) for response in responses()]
    plain = np.vstack([bias * np.eye(BOX.size)[voxels] for bias, voxels in zip(BIASES, seen, strict=True)])
    moved = np.vstack([distortion(BOX, slope)[voxels] for slope, voxels in zip(SLOPES, seen, strict=True)])
    parts = field().parts[:2]
    return np.array(
        [plain @ parts @ plain.T, plain @ parts @ moved.T + moved @ parts @ plain.T, moved @ parts @ moved.T]
    )


def expected():
    return np.reshape(MEAN_COUNTS, (2, 1, 1, 1)) * responses()


def covariance(theta, rates):
    signal = np.tensordot(np.exp(theta) * np.asarray(rates) ** np.arange(3)[:, None], covariance_terms(), 2)
    return signal + np.diag(1 / expected()[expected() > 0])


def draw_counts(generator, theta, rates):
    counts, matrix = expected(), covariance(theta, rates)
    counts[counts > 0] *= 1 + np.linalg.cholesky(matrix) @ generator.standard_normal(len(matrix))
    return counts
