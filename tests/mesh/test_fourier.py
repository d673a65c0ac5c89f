"""The solver's transforms against NumPy's, on views of larger arrays, beyond which they must touch nothing."""

import numpy as np
import pytest

from ares_hpc.mesh.fourier import Fourier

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
        generator, fourier = np.random.default_rng(n), Fourier(n, np.dtype(real))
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


def test_real_lines_go_forward_and_back(real):
    for n in LENGTHS:
        generator, fourier = np.random.default_rng(n), Fourier(n, np.dtype(real))
        given = generator.normal(size=(2, 3, generator.integers(1, 40), n)).astype(real)
        other = noise(generator, (*given.shape[:3], n // 2 + 1), real)
        (lines, lines_whole), (modes, modes_whole) = framed(given), framed(other)

        fourier.to_real(modes, lines)
        assert_close(lines, n * np.fft.irfft(other.astype(complex), n), real)
        lines[...] = given
        fourier.from_real(lines, modes)
        assert_close(modes, np.fft.rfft(given.astype(float)), real)
        assert lines_whole() and modes_whole(), n


def test_arrays_that_do_not_fit_are_refused(real):
    fourier, lines = Fourier(8, np.dtype(real)), noise(np.random.default_rng(0), (2, 8, 5), real)
    other_precision = lines.astype(np.complex64 if real is np.float64 else complex)
    for modes, first in ((lines[:, 1:], 0), (lines[:, :, 1:], 0), (lines, 1), (other_precision, 0)):
        with pytest.raises(AssertionError):
            fourier.forward(lines, modes, first)


def test_a_line_does_not_depend_on_those_outside_its_pair(real):
    fourier, given = Fourier(24, np.dtype(real)), np.random.default_rng(0).normal(size=(1, 1, 40, 24)).astype(real)
    whole, part = np.zeros((2, 1, 1, 40, 13), np.result_type(real, 1j))
    fourier.from_real(given, whole)
    fourier.from_real(given[:, :, 6:28], part[:, :, 6:28])
    assert np.array_equal(part[:, :, 6:28], whole[:, :, 6:28])
