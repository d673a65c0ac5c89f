"""A stand-in for CuPy on a machine without a GPU.

Like CuPy's arrays, these never turn into NumPy's unasked, and mix with no NumPy array. `xp` has only functions that
CuPy has too.
"""

from types import SimpleNamespace

import numpy as np


def _wrapped(value):
    return DeviceArray(np.asarray(value)) if isinstance(value, np.ndarray | np.generic) else value


def _unwrapped(value):
    if isinstance(value, np.ndarray):
        raise TypeError("a host array in an operation on the device")
    if isinstance(value, tuple | list):
        return type(value)(map(_unwrapped, value))
    return value._data if isinstance(value, DeviceArray) else value


def _on_device(function):
    def call(*arguments, **keys):
        return _wrapped(function(*_unwrapped(arguments), **{name: _unwrapped(key) for name, key in keys.items()}))

    return call


class DeviceArray(np.lib.mixins.NDArrayOperatorsMixin):
    def __init__(self, data):
        self._data = data

    def __array__(self, *arguments, **keys):
        raise TypeError("an implicit transfer to the host")

    def __array_ufunc__(self, ufunc, method, *arguments, **keys):
        return _on_device(getattr(ufunc, method))(*arguments, **keys)

    def __getattr__(self, name):
        if name in ("shape", "dtype", "size", "real", "imag"):
            return _wrapped(getattr(self._data, name))
        if name in ("astype", "conj", "ravel", "repeat", "reshape", "sum", "swapaxes", "view"):
            return _on_device(getattr(self._data, name))
        raise AttributeError(name)

    def __getitem__(self, index):
        return _wrapped(self._data[_unwrapped(index)])

    def __setitem__(self, index, value):
        self._data[_unwrapped(index)] = _unwrapped(value)

    def __len__(self):
        return len(self._data)

    def __float__(self):
        return float(self._data)


def to_host(array):
    return array._data if isinstance(array, DeviceArray) else np.asarray(array)


_FUNCTIONS = ("ascontiguousarray", "bincount", "empty", "multiply", "ones", "sqrt", "zeros", "zeros_like")
xp = SimpleNamespace(
    asarray=lambda array, dtype=None: DeviceArray(np.array(to_host(array), dtype)),
    fft=SimpleNamespace(**{name: _on_device(getattr(np.fft, name)) for name in ("fft", "ifft", "rfft2", "irfft2")}),
    **{name: _on_device(getattr(np, name)) for name in _FUNCTIONS},
)
