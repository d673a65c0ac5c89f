"""Compile the kernels of `kernels.cu`, and launch them."""

import re
from importlib import resources
from types import ModuleType
from typing import Any

import numpy as np

from ares_hpc.mesh.backend import Array

# About twice as many threads as the largest GPUs run at once.
MOST_THREADS = 2**19
_TYPES = {"integer": np.int64, "bits": np.uint64, "int": np.int32, "double": np.float64}


def source(real: np.dtype) -> str:
    text = resources.files(__package__).joinpath("kernels.cu").read_text(encoding="utf-8")
    text = re.sub("//.*", "", text)  # CuPy writes the source to a file, in the locale's encoding
    return f"typedef {'float' if real == np.float32 else 'double'} real;\n{text}"


class Kernels:
    """Those of one precision. CuPy passes arguments unchecked, so they are held to each kernel's declaration here."""

    def __init__(self, cupy: ModuleType, real: np.dtype) -> None:
        text, types = source(real), _TYPES | {"real": real.type, "pair": np.result_type(real, 1j).type}
        module, self._cupy, self._kernels = cupy.RawModule(code=text), cupy, {}
        for name, declared in re.findall(r"__global__ void (\w+)\((.*?)\)", text, re.DOTALL):
            parameters = re.findall(r"(\w+) (\*?)\w+,", declared.replace("LINKS,", "double link," * 4) + ",")
            self._kernels[name] = module.get_function(name), [(types[kind], star) for kind, star in parameters]

    def run(self, name: str, items: int, *arguments: Any, alone: bool = False) -> None:
        """Threads that take different branches are quicker if each runs `alone` in its warp."""
        assert items < 2**32
        self._launch(name, (max(items, 1), 1) if alone else _layout(items), items, *arguments)

    def add_up(self, name: str, items: int, *arguments: Any, count: int | None = None) -> Array:
        """Run a kernel that makes one sum, or `count` of them. They stay on the device."""
        blocks, width = _layout(min(items, max(items // 2, 2**20) // (count or 1)))
        partial = self._cupy.zeros((count or 1, blocks * width))
        self._launch(name, (blocks, width), items, *arguments, partial)
        return partial.sum() if count is None else partial.sum(axis=1)

    def _launch(self, name: str, layout: tuple[int, int], *arguments: Any) -> None:
        (kernel, parameters), typed = self._kernels[name], list[Any]()
        for argument, (kind, is_array) in zip(arguments, parameters, strict=True):
            if is_array and not (argument.dtype == kind and argument.flags.c_contiguous):
                raise TypeError(f"argument {len(typed)} of {name} must be a contiguous array of {kind.__name__}")
            typed.append(argument if is_array else kind(argument))
        kernel(layout[:1], layout[1:], tuple(typed))


def _layout(threads: int) -> tuple[int, int]:
    """The number of blocks, and their width. A few threads come in narrow blocks, which spread over the GPU."""
    width = 256 if threads > 2**15 else 32
    return max(-(-min(threads, MOST_THREADS) // width), 1), width
