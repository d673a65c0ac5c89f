"""Find CuPy and this node's GPUs, or say in one line what is missing."""

from types import ModuleType
from typing import NamedTuple

import numpy as np

from ares_hpc.errors import GpuFull, InputError, on_gpu

# Earlier ones mix single and double precision by other rules than NumPy 2.
OLDEST_CUPY = 14


class Gpu(NamedTuple):
    """`place` tells the GPUs of a node apart, however a rank numbers them. `free` is in bytes."""

    name: str
    place: str
    free: int


def import_cupy() -> ModuleType:
    cure = 'Run: pip install ".[cuda]" in the folder of ares-hpc'
    try:
        import cupy
    except ImportError as error:
        state = "is not installed" if error.name == "cupy" else f"cannot be loaded ({_last_line(error)})"
        raise _missing(f"CuPy, which {state}. {cure}") from None
    if int(cupy.__version__.split(".")[0]) < OLDEST_CUPY:
        raise _missing(f"CuPy {OLDEST_CUPY} or later, not {cupy.__version__}. {cure}")
    return cupy


def count_gpus() -> int:
    """Those that this process may use. There is at least one."""
    runtime, reason = import_cupy().cuda.runtime, "no device"
    try:
        if count := runtime.getDeviceCount():
            return count
    except (RuntimeError, OSError) as error:
        reason = _last_line(error)
    raise _missing(f"an NVIDIA GPU, but this node shows none ({reason}). Ask for one, as with sbatch --gpus-per-node=1")


def take_gpu(turn: int = 0) -> Gpu:
    """Give this thread the next GPU in turn, and try the libraries that a step needs on it."""
    cupy, number = import_cupy(), turn % count_gpus()
    try:
        with on_gpu():
            (device := cupy.cuda.Device(number)).use()
            matrix = cupy.asarray(np.eye(2))
            cupy.fft.rfftn(matrix @ matrix + 1)
            cupy.get_default_memory_pool().free_all_blocks()
            name = cupy.cuda.runtime.getDeviceProperties(number)["name"].decode()
            return Gpu(name, device.pci_bus_id, device.mem_info[0])
    except GpuFull:
        raise
    except Exception as error:  # the loader, the compiler and the driver raise errors of unrelated classes
        raise _missing(
            f"a free GPU with NVRTC, cuFFT and cuBLAS, but GPU {number} fails ({_last_line(error)}). Load your site's "
            "CUDA module, or start one rank for each GPU if they cannot be shared"
        ) from None


def _missing(what: str) -> InputError:
    return InputError(f'sampler.backend = "cuda" needs {what}, or set sampler.backend = "cpu".')


def _last_line(error: Exception) -> str:
    """CuPy wraps the cause of a failed import in a page of advice."""
    return (str(error.__cause__ or error).strip() or type(error).__name__).splitlines()[-1].strip()
