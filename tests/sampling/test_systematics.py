"""Marginalised maps and modes of the sky, against dense algebra in which their coefficients are part of the noise."""

import functools
from dataclasses import replace

import numpy as np
import pytest
from support import small

from ares_hpc.analysis.systematics import draw_coefficients
from ares_hpc.config.spectrum import SpectrumSettings
from ares_hpc.mesh.mesh import Mesh
from ares_hpc.mesh.random import Streams
from ares_hpc.mesh.team import to_host
from ares_hpc.sampling.model import Model
from ares_hpc.survey.data import MapTable, Survey
from ares_hpc.survey.systematics import _orthonormal

PLANES, STEP, SPLIT, THETA, FLAT = range(2, 7), 25.0, 55.0, np.array([0.3, -0.2]), 1e3
COUNTS, RESPONSE = small.cubes()
VOXELS = np.flatnonzero(RESPONSE)
MEAN = small.MEAN_COUNT * RESPONSE.flat[VOXELS]
X, Y, Z = (each.flat[VOXELS] for each in np.meshgrid(*map(small.BOX.centres, range(3)), indexing="ij"))
R = np.sqrt(X**2 + Y**2 + Z**2)
FAR = R > SPLIT
# Twenty cells of sky in each of two ranges. The maps are a depth, a column density, a dust, and a sum of two of those.
CELLS = (20 * FAR + np.arange(len(R)) % 20).astype(np.int32)
DEPTH, GAS, DUST = np.random.default_rng(2).normal(size=(3, 40))
MAPS = np.column_stack([24 + 0.2 * DEPTH, 1e20 * (3 + GAS), 1e-3 * DUST, DEPTH - GAS])
DATA = COUNTS.flat[VOXELS] + MEAN * (0.3 * DEPTH[CELLS] * FAR - 0.2 * DUST[CELLS] + 0.4 * Z / R)

CASES = {
    "flat maps": {"maps": True},
    "maps with a prior": {"maps": True, "width": 0.1},
    "sky": {"angle": 90.0},
    "all": {"maps": True, "width": 0.1, "angle": 90.0, "step": STEP},
}
TWINS = {"maps": {"maps": False}, "width": {"width": 0.2}, "angle": {"angle": 180.0}, "step": {"step": 0.0}}


def model(mesh, maps=False, width=None, angle=0.0, step=0.0):
    counts = np.zeros(small.BOX.cells)
    counts.flat[VOXELS] = DATA
    tracer = small.tracer(counts, RESPONSE, small.MEAN_COUNT, mesh.share(PLANES), radial_step=step)
    if maps:
        groups = zip(np.split(MAPS, 2), np.split(np.bincount(CELLS, MEAN), 2), strict=True)
        values, *rest = map(np.array, zip(*(_orthonormal(*group) for group in groups), strict=True))
        arrays = CELLS[np.isin(VOXELS, tracer.voxels)], np.vstack(values), np.array([0, 20, 40]), *rest
        tracer = replace(tracer, maps=MapTable(tuple("abcd"), ("near", "far"), width, *arrays))
    tracer = replace(tracer, sky_angle=angle, sky_splits=(SPLIT,))
    return Model(mesh, Survey((tracer,), PLANES), SpectrumSettings(edges=small.EDGES), small.reference)


def standardised():
    """Each map in each range, with the mean 0 and the variance 1 there; and their spreads."""
    columns, spreads = [], []
    for inside in ~FAR, FAR:
        centred = MAPS[CELLS] - np.average(MAPS[CELLS], axis=0, weights=MEAN * inside)
        spreads.append(np.sqrt(np.average(centred**2, axis=0, weights=MEAN * inside)))
        columns.append(inside[:, None] * centred / spreads[-1])
    return np.hstack(columns), np.concatenate(spreads)


def hats():
    """Knots 90° apart: four arcs on the equator, and one at each pole."""
    turns, height = np.arctan2(Y, X) / (2 * np.pi) % 1, np.arcsin(Z / R) / (np.pi / 2)
    circles = (-1, 1), (0, 4), (1, 1)
    return np.column_stack(
        [
            inside * np.maximum(1 - abs(height - level), 0) * np.maximum(1 - abs(turns * arcs - knot), 0)
            for inside in (~FAR, FAR)
            for level, arcs in circles
            for knot in range(arcs + 1)
        ]
    )


@functools.cache
def dense(maps=False, width=None, angle=0.0, step=0.0):
    """The covariances of the noise, and of the signal."""
    flat = [hats()] * bool(angle) + [np.maximum(1 - np.abs(R[:, None] / STEP - np.arange(7)), 0)] * bool(step)
    columns = [FLAT * (each - np.average(each, axis=0, weights=MEAN)) for each in flat]
    columns = MEAN[:, None] * np.hstack(columns + [(width or FLAT) * standardised()[0]] * maps)
    field = small.dense_field().covariance(THETA)[np.ix_(VOXELS, VOXELS)]
    return np.diag(MEAN) + columns @ columns.T, np.outer(MEAN, MEAN) * field


def misfit(own):
    wiener = own.wiener(THETA, own.counts.start, own.preconditioners.first_tilt)
    return own.space.dot(wiener.solve(wiener.forward.d, 1e-6), wiener.forward.d)


def check(case, mesh):
    keys, residual = CASES[case], DATA - MEAN
    noise, signal = dense(**keys)
    exact, own = residual @ np.linalg.solve(noise + signal, residual), model(mesh, **keys)
    assert misfit(own) == pytest.approx(exact, abs=0.01)
    (prediction,), mine = own.counts.predictions(own.counts.start), np.isin(VOXELS, own.counts.observed.voxels)
    weighted = to_host(prediction.weigh(mesh.placed(residual[mine])))
    assert weighted == pytest.approx(np.linalg.solve(noise, residual)[mine], abs=2e-3)
    for key in keys:
        assert abs(misfit(model(mesh, **keys | TWINS[key])) - exact) > 0.1, f"a wrong {key} passes"


@pytest.mark.parametrize("case", CASES)
def test_the_likelihood_is_that_of_dense_algebra(case):
    check(case, Mesh(small.BOX))


def test_it_is_so_on_a_gpu(cuda):
    check("all", Mesh(small.BOX, backend="cuda"))


@pytest.mark.mpi(min_size=2)
def test_it_is_so_on_slabs():
    check("all", Mesh(small.BOX, small.world()))


def test_the_coefficients_have_the_dense_posterior():
    """The dust's, since it repeats no other map. Without the field's variance the errors would be far too small."""
    keys, count, (columns, spreads) = CASES["all"], 400, standardised()
    own = model(Mesh(small.BOX), **keys)
    wiener = own.wiener(THETA, own.counts.start, own.preconditioners.first_tilt)
    drawn = np.array([next(draw_coefficients(wiener, Streams(1, 0, number))) for number in range(count)])

    def scores(covariance):
        gain = keys["width"] ** 2 * np.linalg.solve(covariance, MEAN[:, None] * columns).T
        variance = keys["width"] ** 2 * (1 - np.diag(gain @ (MEAN[:, None] * columns)))
        standard = ((-drawn * spreads - gain @ (DATA - MEAN)) / np.sqrt(variance))[:, [2, 6]]
        return np.abs([standard.mean(axis=0) * count**0.5, (standard.var(axis=0) - 1) * (count / 2) ** 0.5])

    noise, signal = dense(**keys)
    assert scores(noise + signal).max() < 4 < scores(noise).max()
