"""The solver's transforms against NumPy's, on parts of larger arrays, beyond which they must touch nothing."""

import numpy as np
import pytest

from ares_hpc.mesh.box import Box
from ares_hpc.mesh.mesh import Mesh
from ares_hpc.mesh.observed import Observed

LENGTHS = [*range(1, 37), 45, 48, 49, 50, 64, 96, 100, 127, 128, 210, 256, 323, 384, 512, 1024]
pytestmark = pytest.mark.parametrize("precision", ["single", "double"])


def framed(values):
    """A copy inside a frame of NaN, and a check that the frame is whole."""
    frame = np.full(values.size + 40, np.nan, values.dtype)
    inner = frame[17:-23].reshape(values.shape)
    inner[...] = values
    return inner, lambda: np.isnan(frame).sum() == 40


def survey(seen, precision, threads=1):
    planes = np.flatnonzero(seen.any(axis=(1, 2)))
    mesh = Mesh(Box(seen.shape, (1, 1, 1), (0, 0, 0)), precision=precision, threads=threads)
    return Observed(mesh, range(planes[0], planes[-1] + 1), np.flatnonzero(seen))


def assert_close(found, expected, scale):
    assert np.abs(found - expected).max() <= 12 * np.finfo(found.dtype).eps * np.abs(scale).max(), scale.shape


@pytest.mark.parametrize("axis", range(3))
def test_voxels_go_to_modes_back_and_through_a_filter(precision, axis):
    for number, n in enumerate(LENGTHS):
        generator = np.random.default_rng([n, axis])
        cells = [3, *generator.integers(1, 70, 2).tolist()]
        cells[axis] = n
        (nx, ny, _), seen = cells, generator.random(cells) < (0.3, 0.9, 1.0)[number % 3]
        first = generator.integers(nx)
        seen[:first] = seen[generator.integers(first, nx) + 1 :] = False
        seen[first, : generator.integers(ny)] = seen[-1, ny // 4 : 3 * ny // 4] = False
        seen[first, -1, 0] = True
        observed, grid = survey(seen, precision), np.zeros(cells)
        mesh, shape = observed.mesh, observed.mesh.modes_shape
        vector, weight, (out, out_whole) = (
            *(framed(each)[0] for each in generator.uniform(-1, 1, (2, seen.sum())).astype(mesh.real)),
            framed(np.zeros(seen.sum(), mesh.real)),
        )
        modes = framed((generator.normal(size=shape) + 1j * generator.normal(size=shape)).astype(mesh.complex))[0]
        factor = framed(generator.uniform(1, 2, shape).astype(mesh.real))[0]
        grid[seen] = weight.astype(float) * vector
        spectrum = np.fft.rfftn(grid, norm="ortho").swapaxes(0, 1)

        assert_close(observed.to_modes(vector, weight), spectrum, spectrum)
        results = observed.from_modes(modes, weight), observed.convolve(vector, weight, factor, out)
        for found, given in zip(results, (modes.astype(complex), factor * spectrum), strict=True):
            field = np.fft.irfftn(given.swapaxes(0, 1), cells, range(3), norm="ortho")
            assert_close(found, weight * field[seen], field)
        assert out_whole(), cells


def test_arrays_that_do_not_fit_are_refused(precision):
    observed = survey(np.ones((2, 8, 5), bool), precision)
    vector, factor = np.ones(80, observed.mesh.real), np.ones((8, 2, 3), observed.mesh.real)
    other = np.float32 if precision == "double" else float
    for given in (vector[1:], vector, factor), (vector, vector[1:], factor), (vector, vector, factor[1:]):
        with pytest.raises(AssertionError):
            observed.convolve(*given, vector.copy())
    for given in (vector.astype(other), vector, factor), (vector.repeat(2)[::2], vector, factor):
        with pytest.raises(TypeError, match="must be contiguous"):
            observed.convolve(*given, vector.copy())


def test_a_result_depends_neither_on_the_threads_nor_on_earlier_work(precision):
    generator = np.random.default_rng(0)
    seen = generator.random((5, 39, 24)) < 0.5
    seen[1, :7] = False
    alone, shared = survey(seen, precision), survey(seen, precision, 3)
    vector = generator.normal(size=seen.sum()).astype(alone.mesh.real)
    factor = generator.random(alone.mesh.modes_shape, alone.mesh.real)
    shared.convolve(vector * np.nan, vector, factor, vector.copy())
    assert np.array_equal(*(each.convolve(vector, vector, factor, vector.copy()) for each in (alone, shared)))
