"""The stand-in is no more lenient than CuPy, and NVIDIA's own compiler takes the kernels."""

import ctypes
import importlib.metadata
import inspect
import re
import sys

import numpy as np
import pytest
from support import device

from ares_hpc.mesh.choice import REALS
from ares_hpc.mesh.cuda.launch import Kernels, source

SLIPS = [
    np.asarray,
    lambda x: x + np.ones(2),
    lambda x: np.ones(2) * x,
    lambda x: x * [1.0, 2.0],
    lambda x: np.concatenate([x, np.ones(2)]),
    lambda x: np.interp(x, np.arange(2.0), np.ones(2)),
    lambda x: np.ones(2)[x.astype(int)],
    lambda x: x.__setitem__(slice(None), np.ones(2)),
    lambda x: np.divide(x, x, where=x > 0),
    lambda x: x.max(initial=0),
    lambda x: np.insert(x, 0, 1),
    lambda x: np.vecdot(x, x),
]


@pytest.mark.parametrize("slip", SLIPS)
def test_it_refuses_what_cupy_refuses(cuda, slip):
    import cupy

    with pytest.raises((TypeError, ValueError, IndexError, NotImplementedError)):
        slip(cupy.ones(2))


def test_cupy_has_all_that_it_has():
    """It needs CuPy, but no GPU."""
    cupy = pytest.importorskip("cupy")

    def missing(own, real):
        for name, value in vars(own).items():
            if not hasattr(real, name):
                yield name
            elif isinstance(value, type(own)):
                yield from missing(value, getattr(real, name))

    assert [*missing(device.cupy, cupy), *(name for name in device.METHODS if not hasattr(cupy.ndarray, name))] == []
    assert {"norm", "overwrite_x"} <= inspect.signature(pytest.importorskip("cupyx.scipy.fft").irfftn).parameters.keys()
    assert cupy.cuda.memory.OutOfMemoryError.__module__ == device.OutOfMemoryError.__module__


def test_a_kernel_refuses_an_array_that_it_would_misread():
    dot, ones = Kernels(device.cupy, REALS["single"]).add_up, device.cupy.ones(8, np.float32)
    assert float(dot("dot", 8, ones, ones)) == 8
    for other in (ones[::2], ones.astype(float)):
        with pytest.raises(TypeError, match="contiguous array of float32"):
            dot("dot", 4, ones, other)


@pytest.mark.skipif(sys.platform != "linux", reason="NVIDIA's compiler comes with the test extra on Linux only")
@pytest.mark.parametrize("precision", REALS)
def test_the_kernels_compile_for_an_h100_without_a_warning(precision):
    files = importlib.metadata.files("nvidia-cuda-nvrtc-cu12")
    _, nvrtc = (
        ctypes.CDLL(str(next(file for file in files if file.name.startswith(name)).locate()))
        for name in ("libnvrtc-builtins.so", "libnvrtc.so")
    )
    program, text = ctypes.c_void_p(), source(REALS[precision])

    def fetched(what):
        size = ctypes.c_size_t()
        assert getattr(nvrtc, f"nvrtcGet{what}Size")(program, ctypes.byref(size)) == 0
        assert getattr(nvrtc, f"nvrtcGet{what}")(program, buffer := ctypes.create_string_buffer(size.value)) == 0
        return buffer.raw

    assert nvrtc.nvrtcCreateProgram(ctypes.byref(program), text.encode("ascii"), b"kernels.cu", 0, None, None) == 0
    status = nvrtc.nvrtcCompileProgram(program, 1, (ctypes.c_char_p * 1)(b"-arch=sm_90"))
    assert (status, fetched("ProgramLog").rstrip(b"\0").decode()) == (0, "")
    names, machine_code = re.findall(r"__global__ void (\w+)", text), fetched("CUBIN")
    assert names and all(f".text.{name}\0".encode() in machine_code for name in names)
