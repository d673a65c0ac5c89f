"""A stand-in for CuPy on a machine without a GPU. `installed` puts it in CuPy's place, and counts its traffic.

Like CuPy's arrays, these never turn into NumPy's unasked, mix with no NumPy array, and take the NumPy functions that
CuPy has, with CuPy's keywords. They also refuse a host array as an index, which CuPy would upload each time.
The fused kernels are compiled as C and run one thread after another. `tests/cuda/test_stand_in.py` holds the lists
below to the real CuPy.
"""

import ctypes
import functools
import math
import re
import subprocess
import sys
import tempfile
import weakref
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.fft

FUNCTIONS = set(
    """all any argmax argmin argsort ascontiguousarray bincount broadcast_to clip column_stack concatenate copy
    count_nonzero cumsum diff dot einsum empty_like flatnonzero full_like hstack interp max mean min ndim ones_like
    outer ravel repeat reshape searchsorted shape size split stack sum take tensordot unique unravel_index vdot vstack
    where zeros_like""".split()  # noqa: SIM905
)
METHODS = set(
    "all any astype clip conj copy fill max mean min ravel repeat reshape sum swapaxes take view".split()  # noqa: SIM905
)
CREATORS = ("arange", "empty", "eye", "full", "ones", "zeros")
UFUNCS = {each.__name__ for each in vars(np).values() if isinstance(each, np.ufunc)}
UFUNCS -= {"isnat", "matvec", "spacing", "vecdot", "vecmat"}
# Keywords of NumPy's that CuPy lacks on ufuncs and reductions.
REFUSED = {"where", "initial", "mode", "order", "signature"}
# The shapes of their results depend on the data, so the host waits for the device.
_WAITING = {"bincount", "flatnonzero", "unique", "unravel_index"}


@dataclass
class Gpu:
    """The entries of each transfer, and the `waits` of the host. Memory is counted only if it has a `capacity`."""

    count: int = 1
    capacity: float = math.inf
    current: int = 0
    downloads: list[int] = field(default_factory=list)
    uploads: list[int] = field(default_factory=list)
    waits: int = 0
    used: int = 0
    peak: int = 0
    _held: set[int] = field(default_factory=set)

    def forget(self):
        self.downloads, self.uploads, self.waits, self.peak = [], [], 0, self.used

    def allocate(self, array):
        while isinstance(array.base, np.ndarray):
            array = array.base
        if id(array) not in self._held:
            if self.used + array.nbytes > self.capacity:
                raise OutOfMemoryError(f"Out of memory allocating {array.nbytes:,} bytes.")
            self._held.add(id(array))
            self.used += array.nbytes
            self.peak = max(self.peak, self.used)
            weakref.finalize(array, self._free, id(array), array.nbytes)

    def _free(self, key, size):
        self._held.remove(key)
        self.used -= size


class OutOfMemoryError(MemoryError):
    __module__ = "cupy.cuda.memory"


gpu = Gpu()


def _wrapped(value):
    if isinstance(value, np.ndarray | np.generic):
        return DeviceArray(np.asarray(value))
    return type(value)(map(_wrapped, value)) if isinstance(value, tuple | list) else value


def _unwrapped(value):
    kind = type(value)
    if kind is DeviceArray:
        return value._data
    if kind is tuple or kind is list:
        return kind(map(_unwrapped, value))
    if isinstance(value, np.ndarray):
        raise TypeError("a host array in an operation on the device")
    return value


def _call(function, /, *arguments, **keys):
    if keys:
        if refused := REFUSED.intersection(keys):
            raise TypeError(f"CuPy's {function.__name__} takes no {refused}")
        keys = {name: _unwrapped(key) for name, key in keys.items()}
    return _wrapped(function(*map(_unwrapped, arguments), **keys))


def _operator(name):
    method = getattr(np.ndarray, name)

    def operate(self, other):
        if isinstance(other, tuple | list):
            raise TypeError("a host sequence in an operation on the device")
        return DeviceArray(np.asarray(method(self._data, _unwrapped(other))))

    return operate


class DeviceArray:
    __slots__ = ("_data", "__weakref__")
    __cuda_array_interface__ = None

    def __init__(self, data):
        if gpu.capacity < math.inf:
            gpu.allocate(data)
        self._data = data

    def __array__(self, *arguments, **keys):
        raise TypeError("an implicit transfer to the host")

    def __array_ufunc__(self, ufunc, method, *arguments, **keys):
        if method != "__call__" or ufunc.__name__ not in UFUNCS:
            return NotImplemented
        if any(isinstance(each, tuple | list) for each in arguments):
            raise TypeError("a host sequence in an operation on the device")
        return _call(ufunc, *arguments, **keys)

    def __array_function__(self, function, types, arguments, keys):
        name = function.__name__
        if function.__module__ != "numpy" or not hasattr(cupy, name):
            raise TypeError(f"the stand-in has no {name}. If CuPy has it, add it to tests/support/device.py")
        return getattr(cupy, name)(*arguments, **keys)

    def __getattr__(self, name):
        if name in ("shape", "dtype", "size", "ndim", "nbytes", "itemsize", "flags"):
            return getattr(self._data, name)
        if name in ("real", "imag", "T"):
            return DeviceArray(getattr(self._data, name))
        if name in METHODS:
            return functools.partial(_call, getattr(self._data, name))
        raise AttributeError(name)

    def __getitem__(self, index):
        return DeviceArray(np.asarray(self._data[_index(index)]))

    def __setitem__(self, index, value):
        self._data[_index(index)] = _unwrapped(value)

    def __len__(self):
        return len(self._data)

    def __iter__(self):
        return (self[place] for place in range(len(self)))

    def __neg__(self):
        return _wrapped(-self._data)

    def __invert__(self):
        return _wrapped(~self._data)

    def __abs__(self):
        return _wrapped(abs(self._data))

    def get(self):
        gpu.downloads.append(self.size)
        gpu.waits += 1
        return self._data.copy()

    def __float__(self):
        return float(self.get())

    def __int__(self):
        return int(self.get())

    def __bool__(self):
        return bool(self.get())


for _name in ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "and", "or"):
    for _side in ("", "r", "i"):
        setattr(DeviceArray, f"__{_side}{_name}__", _operator(f"__{_side}{_name}__"))
for _name in ("matmul", "eq", "ne", "lt", "le", "gt", "ge"):
    setattr(DeviceArray, f"__{_name}__", _operator(f"__{_name}__"))


def _index(index):
    index = _unwrapped(index)
    gpu.waits += isinstance(index, np.ndarray) and index.dtype == bool
    return index


def _array(values, dtype=None, copy=True):
    if isinstance(values, DeviceArray):
        return DeviceArray(np.array(values._data, dtype, copy=copy))
    if isinstance(values, tuple | list) and any(isinstance(each, DeviceArray) for each in values):
        return DeviceArray(np.array(_unwrapped(values), dtype))
    gpu.uploads.append(np.size(values))
    return DeviceArray(np.array(values, dtype))


def _function(name):
    def call(*arguments, **keys):
        gpu.waits += name in _WAITING
        result = _call(getattr(np, name), *arguments, **keys)
        if name.startswith("empty") and result.dtype.kind in "fc":
            result.fill(np.nan)
        return _wrapped(np.int64(result)) if name == "count_nonzero" and isinstance(result, int) else result

    return call


def _irfftn(modes, shape, norm, overwrite_x):
    """cuFFT destroys its input, and NumPy's result is not promised unless that is the spectrum of a real field."""
    field = _call(scipy.fft.irfftn, modes, shape, norm=norm)
    if overwrite_x:
        modes.fill(np.nan)
    return field


@functools.cache
def _compiled(code):
    """Each kernel gets a function that runs its threads, from the last to the first."""
    text = "#include <math.h>\n#define __global__ static\n#define __device__\n"
    text += "static struct { unsigned x; } gridDim, blockDim, blockIdx, threadIdx;\n" + code.replace('extern "C"', "")
    links = re.search("#define LINKS (.*)", code)[1]
    for name, declared in re.findall(r"__global__ void (\w+)\((.*?)\)", code.replace("LINKS,", f"{links},"), re.DOTALL):
        names = ", ".join(re.findall(r"(\w+),", declared + ","))
        text += f"""void run_{name}(int blocks, int width, {declared}) {{
            gridDim.x = blocks, blockDim.x = width;
            for (blockIdx.x = blocks; blockIdx.x--;) for (threadIdx.x = width; threadIdx.x--;) {name}({names});
        }}\n"""
    with tempfile.TemporaryDirectory() as folder:
        library = Path(folder, "kernels.so")
        command = ["cc", "-O1", "-shared", "-fPIC", "-x", "c", "-", "-o", library, "-lm"]
        subprocess.run(command, input=text, text=True, check=True)
        return ctypes.CDLL(str(library))


def _launch(function, grid, block, arguments):
    """As in CuPy, each argument is passed by its own type, whatever the kernel declares."""
    assert len(grid) == len(block) == 1 and grid[0] > 0 and 0 < block[0] <= 1024 and type(arguments) is tuple
    scalars = {np.int64: ctypes.c_longlong, np.float64: ctypes.c_double}
    passed = [
        ctypes.c_void_p(each._data.ctypes.data) if type(each) is DeviceArray else scalars[type(each)](each)
        for each in arguments
    ]
    function(*grid, *block, *passed)


class _Device:
    def __init__(self, number):
        self.id, self.pci_bus_id = number, f"0000:{number:02}:00.0"
        self.mem_info = min(gpu.capacity, 80e9) - gpu.used, min(gpu.capacity, 80e9)

    def use(self):
        gpu.current = self.id

    def synchronize(self):
        gpu.waits += 1


def _device_count():
    if not gpu.count:
        raise RuntimeError("cudaErrorNoDevice: no CUDA-capable device is detected")
    return gpu.count


_FFTS = ("fft", "ifft", "rfft2", "irfft2", "rfftn")
cupy = SimpleNamespace(
    __version__="14.0.0",
    array=_array,
    asarray=functools.partial(_array, copy=None),
    fft=SimpleNamespace(**{name: functools.partial(_call, getattr(scipy.fft, name)) for name in _FFTS}),
    RawModule=lambda code: SimpleNamespace(
        get_function=lambda name: functools.partial(_launch, getattr(_compiled(code), f"run_{name}"))
    ),
    get_default_memory_pool=lambda: SimpleNamespace(free_all_blocks=lambda: None, total_bytes=lambda: gpu.peak),
    cuda=SimpleNamespace(
        Device=_Device,
        runtime=SimpleNamespace(getDeviceCount=_device_count, getDeviceProperties=lambda _: {"name": b"Stand-in"}),
    ),
    **{name: _function(name) for name in (*FUNCTIONS, *CREATORS)},
    **{name: functools.partial(_call, getattr(np, name)) for name in UFUNCS},
)


@contextmanager
def installed(**keys):
    """Within the block, `sampler.backend = "cuda"` runs on the stand-in, on a fresh `Gpu(**keys)`."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys.modules[__name__], "gpu", Gpu(**keys))
        patch.setitem(sys.modules, "cupy", cupy)
        patch.setitem(sys.modules, "cupyx.scipy.fft", SimpleNamespace(irfftn=_irfftn))
        yield gpu
