"""Compile the kernels, through a cache that any number of ranks may share.

numba numbers the variants of a function in one index file, so processes that compile different variants at once can
mix them up. Here a cache folder only ever holds one variant: its name covers the precision, the processor, the
compiler and the source. Racing writers then rename equivalent files into place, and no order of events does harm.
"""

import functools
import hashlib
import logging
import os
import pickle
import sys
from pathlib import Path
from types import ModuleType, SimpleNamespace
from typing import Any

import llvmlite.binding
import numba
import numpy as np

from ares_hpc.mesh.cpu import fourier_kernels, kernels, simd

log = logging.getLogger(__name__)

# Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "fastmath": {"reassoc", "contract", "nsz"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}


@functools.cache
def compiled(dtype: np.dtype, module: ModuleType = kernels) -> SimpleNamespace:
    """Every function in a module's `SIGNATURES`, compiled for float32 or float64."""
    scalar = f"f{dtype.itemsize}"
    config: Any = numba.config
    if config.DISABLE_JIT:
        raise RuntimeError("NUMBA_DISABLE_JIT is set")
    theirs = config.CACHE_DIR
    try:
        config.CACHE_DIR = str(_cache_folder(module, scalar))
        return _compile(module, scalar, cache=True)
    except (OSError, RuntimeError, EOFError, pickle.UnpicklingError) as error:
        log.debug("compiling without a cache: %s", error)
        return _compile(module, scalar, cache=False)
    finally:
        config.CACHE_DIR = theirs


def _compile(module: ModuleType, scalar: str, cache: bool) -> SimpleNamespace:
    functions = SimpleNamespace()
    for name, signature in module.SIGNATURES.items():
        decorate = numba.njit(
            signature.format(v=f"{scalar}[::1]", s=scalar), cache=cache, **_OPTIONS, **getattr(module, "OPTIONS", {})
        )
        setattr(functions, name, decorate(getattr(module, name)))
    return functions


def _cache_folder(module: ModuleType, scalar: str) -> Path:
    processor = llvmlite.binding.get_host_cpu_name(), simd.FEATURES
    sources = [Path(str(each.__file__)).read_bytes() for each in (module, fourier_kernels, simd)]
    variant = repr((scalar, processor, numba.__version__, sys.version, sources))
    root = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    folder = Path(root) / "ares-hpc" / hashlib.sha256(variant.encode()).hexdigest()[:20]
    folder.mkdir(parents=True, exist_ok=True)
    if not os.access(folder, os.W_OK):
        raise PermissionError(f"{folder} is read-only")
    return folder
