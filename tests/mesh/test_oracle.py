"""Every tuned kernel against the reference back end, on random odd shapes, alone and on uneven slabs."""

import numpy as np
import pytest
from support.small import world

from ares_hpc.mesh.box import Box
from ares_hpc.mesh.cpu import backend as tuned_backend
from ares_hpc.mesh.cuda.gpus import import_cupy
from ares_hpc.mesh.mesh import Mesh
from ares_hpc.mesh.moments import Moments
from ares_hpc.mesh.multigrid import Levels, Multigrid
from ares_hpc.mesh.observed import Observed
from ares_hpc.mesh.random import Streams
from ares_hpc.mesh.reference.backend import Reference
from ares_hpc.mesh.shells import Shells
from ares_hpc.mesh.sightlines import Sightlines, Weighted
from ares_hpc.mesh.team import to_host

# Primes, powers of two, and lengths on both sides of a SIMD vector's.
LENGTHS = [3, 4, 5, 6, 7, 9, 12, 15, 16, 17, 22, 32, 33]


class Case:
    """A random ragged survey. Its numbers depend on the seed and the rank, and not on the back end."""

    def __init__(self, seed, backend, precision, team=None):
        generator = np.random.default_rng(seed)
        cells, length = tuple(generator.choice(LENGTHS, 3).tolist()), generator.uniform(50, 90, 3)
        box = Box(cells, tuple(length), tuple(-length * generator.uniform(-0.5, 1, 3)))
        self.mesh = mesh = Mesh(box, team, precision, 1 + seed % 2, backend)
        first = int(generator.integers(cells[0]))
        planes = range(first, int(generator.integers(first, cells[0])) + 1)
        seen = generator.random(cells) < generator.choice([0.1, 0.6, 1.0])
        seen[:, : generator.integers(3)] = False
        seen[first, -1, -1] = True
        voxels = np.flatnonzero(seen)
        self.observed = Observed(mesh, planes, voxels[np.isin(voxels // box.plane_size, mesh.share(planes))])
        self.streams, self.generator = Streams(seed, 0, 0), np.random.default_rng([seed, mesh.team.rank])

    def uniform(self, shape=None, low=-1.0):
        shape = self.observed.size if shape is None else shape
        return self.mesh.xp.asarray(self.generator.uniform(low, 1, shape).astype(self.mesh.real))

    def modes(self, name):
        return self.streams.within(name).white_modes(self.mesh)

    def factor(self):
        """A positive function of |k|, which keeps a field real."""
        shells = Shells(self.mesh, 4, lambda k: np.minimum(4 * k, 4))
        return shells.expand(self.generator.uniform(0.5, 2, 5), self.mesh.xp.ones(shells.index.shape, self.mesh.real))


def transforms(case):
    observed, vector, weight = case.observed, case.uniform(), case.uniform()
    yield observed.to_modes(vector, weight)
    yield observed.from_modes(case.modes("a"), weight)
    yield observed.convolve(vector, weight, case.factor(), case.uniform())
    yield case.mesh.to_field(case.modes("b"))


def vector_work(case):
    backend, (x, direction, residual, image) = case.mesh.backend, (case.uniform(low=0) for _ in range(4))
    yield case.observed.dot(x, direction)
    yield backend.add_and_dot(image, direction)
    backend.scale_and_add(direction, np.float64(0.3), residual)
    yield backend.descend(x, direction, residual, image, np.float64(0.7))
    yield from (x, direction, residual, image)
    yield backend.step_length(backend.dot(x, x) + 1, backend.dot(image, image) + 1)

    knot = case.mesh.xp.asarray(case.generator.integers(5, size=len(x), dtype=np.int32))
    yield backend.spread_to_knots(x, direction, image, knot, 7)
    yield backend.sums(knot, x.astype(float), 6)
    backend.subtract_knots(case.mesh.xp.arange(7.0), direction, image, knot, x)
    yield x


def mode_work(case):
    backend, first, second, factor = case.mesh.backend, case.modes("a"), case.modes("b"), case.factor()
    shells = Shells(case.mesh, 6, lambda k: np.minimum(5 * k, 6))
    backend.add_filtered(first, second, factor, -1.0)
    backend.add_product(first, second, factor)
    yield from (factor, first, backend.product(first, factor), backend.multiply(second, factor))
    yield shells.products(first, first)
    yield shells.products(first, second, factor)


def moments(case):
    shape, xp = case.mesh.field_shape, case.mesh.xp
    running = Moments(0, xp.zeros(shape), xp.zeros(shape))
    for _ in range(4):
        running.add(case.uniform(shape), case.mesh.backend)
    yield from (running.mean, running.m2)


def multigrid(case):
    cycle = Multigrid(Levels(case.observed), 5 * case.uniform(low=0), 0.01, np.array([0.2, 0.5, 0.9]))
    yield from (cycle(case.uniform(), case.uniform()) for _ in range(2))


def sightlines(case):
    """Each row of weights is scaled so that no derivative hides behind another."""
    observed, box = case.observed, case.mesh.box
    r = np.linalg.norm(np.abs(box.corner) + box.length)
    for channels in (2, 3):
        scales = np.array([box.k_fundamental / r, r**-2, r**-4])[:channels, None]
        sets = []
        for share in (0.4, 1.0):
            voxels = observed.voxels[case.generator.random(observed.size) < share]
            weights = scales * case.generator.uniform(-1, 1, (channels, len(voxels)))
            sets.append(Weighted(voxels, weights.astype(case.mesh.real)))
        transform = Sightlines(observed, sets, channels)
        pairs = [(case.uniform(len(voxels)), case.uniform(len(voxels))) for voxels, _ in sets]
        yield from transform.to_modes(pairs)
        forward = transform.from_modes([case.modes(name) for name in "abc"[:channels]])
        convolved = transform.convolve(pairs, case.factor(), [case.factor() for _ in range(channels - 1)])
        yield from (vector for pair in (*forward, *convolved) for vector in pair)


WORK = pytest.mark.parametrize("work", [transforms, vector_work, mode_work, moments, multigrid, sightlines])
PRECISIONS = pytest.mark.parametrize("precision", ["single", "double"])


def assert_agree(work, tuned, plain):
    """To within rounding of the largest entry on any rank."""
    for number, (found, expected) in enumerate(zip(work(tuned), map(to_host, work(plain)), strict=True)):
        expected = np.asarray(expected)
        scale = max(tuned.mesh.team.gather(np.abs(expected).max(initial=0)))
        tolerance = 100 * np.finfo(tuned.mesh.real).eps * scale
        place = f"result {number} on {tuned.mesh.box.cells}"
        np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance, err_msg=place, strict=True)
        assert expected.flags.c_contiguous, place
    assert tuned.mesh.transforms == plain.mesh.transforms


@WORK
@PRECISIONS
def test_the_tuned_kernels_agree_with_the_reference(work, precision):
    for seed in range(20):
        assert_agree(work, Case(seed, "cpu", precision), Case(seed, "reference", precision))


@WORK
def test_loops_that_are_cut_into_parts_agree_with_the_reference(work, monkeypatch):
    monkeypatch.setattr(tuned_backend, "SMALLEST_PART", 37)
    for seed in range(1, 20, 2):  # These have two threads.
        assert_agree(work, Case(seed, "cpu", "single"), Case(seed, "reference", "single"))


@WORK
@PRECISIONS
def test_the_fused_kernels_agree_with_the_reference(cuda, work, precision):
    for seed in range(10):
        assert_agree(work, Case(seed, "reference", precision), Case(seed, "cuda", precision))


def test_lines_of_sight_agree_when_their_terms_need_several_batches(cuda, monkeypatch):
    monkeypatch.setattr("ares_hpc.mesh.cuda.sightlines.BATCH_CELLS", 5000)
    for seed in range(10):
        assert_agree(sightlines, Case(seed, "reference", "single"), Case(seed, "cuda", "single"))


@WORK
def test_the_reference_runs_on_arrays_that_stay_on_a_device(cuda, work):
    for seed in range(3):
        assert_agree(work, Case(seed, "cpu", "single"), Case(seed, Reference(import_cupy()), "single"))


@WORK
@PRECISIONS
@pytest.mark.mpi(min_size=2)
def test_they_agree_on_uneven_and_empty_slabs(work, precision):
    for seed in range(8):
        team = world()
        assert_agree(work, *(Case(seed, backend, precision, team) for backend in ("cpu", "reference")))
        team.free_borrowed()


@PRECISIONS
def test_the_tuned_kernels_compile_here(precision):
    """Or the reference would stand in for them, and be compared with itself."""
    assert Mesh(Box.cube(4, 1.0), precision=precision).backend.name == "cpu"
