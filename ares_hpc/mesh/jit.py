"""The former names of `cpu.jit.compiled` and `choice.compile_ahead`, for their last callers."""

import numpy as np

from ares_hpc.mesh import choice
from ares_hpc.mesh.cpu.jit import compiled

__all__ = ["compile_ahead", "compiled"]


def compile_ahead(dtype: np.dtype, rank: int) -> None:
    choice.compile_ahead("cpu", "single" if dtype == np.float32 else "double", rank)
