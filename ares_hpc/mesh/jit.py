"""The former names of `cpu.jit.compiled` and `choice.compile_ahead`, for their last callers."""

from types import SimpleNamespace

import numpy as np

from ares_hpc.mesh import choice


def compiled(dtype: np.dtype) -> SimpleNamespace:
    from ares_hpc.mesh.cpu import jit

    return jit.compiled(dtype)


def compile_ahead(dtype: np.dtype, rank: int) -> None:
    choice.compile_ahead("cpu", "single" if dtype == np.float32 else "double", rank)
