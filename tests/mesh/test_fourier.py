"""The solver's transforms against NumPy's, on views of larger arrays, beyond which they must touch nothing."""

import numpy as np
import pytest

from ares_hpc.mesh.cpu.fourier import Columns, Planes

LENGTHS = [*range(1, 37), 45, 48, 49, 50, 64, 96, 100, 127, 128, 210, 256, 384, 512, 1024]
pytestmark = pytest.mark.parametrize("real", [np.float32, np.float64])


def framed(values):
    """A copy inside a frame of NaN, and a check that the frame is whole."""
    frame = np.full(np.add(values.shape, 3), np.nan, values.dtype)
    inner = frame[(slice(1, -2),) * values.ndim]
    inner[...] = values
    return inner, lambda: np.isnan(frame).sum() == frame.size - values.size


def noise(generator, shape, real):
    return (generator.normal(size=shape) + 1j * generator.normal(size=shape)).astype(np.result_type(real, 1j))


def assert_close(found, expected, real):
    assert np.abs(found - expected).max() <= 12 * np.finfo(real).eps * np.abs(expected).max()


def test_padded_columns_go_forward_back_and_through_a_filter(real):
    for n in LENGTHS:
        generator, fourier = np.random.default_rng(n), Columns(n, np.dtype(real))
        first, depth = int(generator.integers(n)), int(generator.integers(1, 40))
        span = slice(first, int(generator.integers(first, n)) + 1)
        whole = np.zeros((2, n, depth), complex)
        whole[:, span] = given = noise(generator, whole[:, span].shape, real)
        (lines, lines_whole), (modes, modes_whole) = framed(given), framed(np.zeros(whole.shape, given.dtype))
        factor, spectrum = framed(generator.uniform(1, 2, whole.shape).astype(real))[0], np.fft.fft(whole, axis=1)

        fourier.forward(lines, modes, first)
        assert_close(modes, spectrum, real)
        fourier.convolve(lines, factor, first)
        assert_close(lines, n * np.fft.ifft(factor * spectrum, axis=1)[:, span], real)
        fourier.backward(modes, lines, first)
        assert_close(lines, n * given, real)
        assert lines_whole() and modes_whole(), n


def test_voxels_go_to_the_spectra_of_their_planes_and_back(real):
    for number, n in enumerate(LENGTHS):
        generator = np.random.default_rng(n)
        other = int(generator.integers(1, 70))
        for ny, nz in ((n, other), (other, n)):
            seen = generator.random((3, ny, nz)) < (0.3, 0.9, 1.0)[number % 3]
            seen[1, : generator.integers(ny)] = seen[2, ny // 4 : 3 * ny // 4] = seen[0] = False
            seen[1, -1, 0], grid = True, np.zeros(seen.shape)
            vector, weight = generator.uniform(-2, 2, (2, seen.sum() + 9)).astype(real)
            given = noise(generator, (3, ny, nz // 2 + 1), real)
            (spectra, spectra_whole), (out, out_whole) = framed(given), framed(np.zeros_like(vector))
            planes, own = Planes(spectra, nz, np.flatnonzero(seen), 5), slice(5, -4)

            planes.backward(out, weight, 0.5)
            field = ny * nz * np.fft.irfft2(given.astype(complex), (ny, nz))
            assert (
                np.abs(out[own] - 0.5 * weight[own] * field[seen]).max() <= 12 * np.finfo(real).eps * abs(field).max()
            )
            grid[seen] = 0.5 * weight[own] * vector[own]
            planes.forward(vector, weight, 0.5)
            assert_close(spectra, np.fft.rfft2(grid), real)
            assert spectra_whole() and out_whole() and not (out[:5].any() or out[-4:].any()), (ny, nz)


def test_arrays_that_do_not_fit_are_refused(real):
    fourier, lines = Columns(8, np.dtype(real)), noise(np.random.default_rng(0), (2, 8, 5), real)
    other_precision = lines.astype(np.complex64 if real is np.float64 else complex)
    for modes, first in ((lines[:, 1:], 0), (lines[:, :, 1:], 0), (lines, 1), (other_precision, 0)):
        with pytest.raises(AssertionError):
            fourier.forward(lines, modes, first)


def test_a_plane_does_not_depend_on_the_others(real):
    generator = np.random.default_rng(0)
    seen = generator.random((3, 40, 24)) < 0.5
    seen[1, :7] = False
    vector = generator.normal(size=seen.sum()).astype(real)
    whole, part = np.zeros((2, 3, 40, 13), np.result_type(real, 1j))
    Planes(whole, 24, np.flatnonzero(seen), 0).forward(vector, vector, 1.0)
    Planes(part[1:2], 24, np.flatnonzero(seen[1]), seen[0].sum()).forward(vector, vector, 1.0)
    assert np.array_equal(part[1], whole[1])
