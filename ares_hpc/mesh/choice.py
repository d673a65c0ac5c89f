"""Load a back end by its name. The reference back end stands in for tuned kernels that cannot be compiled."""

import functools
import importlib
import logging

import numpy as np

from ares_hpc.mesh.backend import Backend
from ares_hpc.mesh.team import Team

logger = logging.getLogger(__name__)

REALS: dict[str, np.dtype] = {"single": np.dtype(np.float32), "double": np.dtype(np.float64)}

# The modules of `cpu/` that each part of the work needs. A part is compiled when it is first used.
_MODULES = {
    "the sampler": ("kernels", "fourier_kernels"),
    "multigrid": ("stencils",),
    "redshift space": ("sightline_kernels",),
}


def load_backend(name: str, real: np.dtype, team: Team, part: str = "the sampler") -> Backend:
    """The back end for a part of the work. Collective: the ranks of a team exchange data, so all must use the same."""
    if name not in ("cpu", "cuda", "reference"):
        raise ValueError(f'the back end must be "cpu", "cuda" or "reference", not {name!r}')
    if name == "cuda":
        from ares_hpc.mesh.cuda.backend import Cuda

        if team.size > 1:
            raise ValueError('the back end "cuda" takes no slabs')
        return Cuda()
    if name == "cpu":
        failures = team.gather(next(filter(None, (_compile(module, real) for module in _MODULES[part])), None))
        if not any(failures):
            from ares_hpc.mesh.cpu.backend import Cpu

            return Cpu()
        if team.rank == 0:
            _warn_once(part, next(filter(None, failures)))
    from ares_hpc.mesh.reference.backend import Reference

    return Reference()


def compile_ahead(name: str, precision: str, rank: int) -> None:
    """Neighbouring ranks begin with different halves of the kernels, and each then finds the other in the cache."""
    if name == "cpu":
        for module in ("kernels", "stencils") if rank % 2 else ("fourier_kernels",):
            _compile(module, REALS[precision])


@functools.cache
def _compile(module: str, real: np.dtype) -> str | None:
    """Compile a module of `cpu/`, or say in one line why that failed."""
    try:
        from ares_hpc.mesh.cpu.jit import compiled

        compiled(real, importlib.import_module(f"ares_hpc.mesh.cpu.{module}"))
    except MemoryError:
        raise
    except Exception as error:  # numba and LLVM raise errors of many unrelated classes
        return f"{type(error).__name__}: {error}".splitlines()[0]
    return None


@functools.cache
def _warn_once(part: str, failure: str) -> None:
    logger.warning(
        "the tuned kernels for %s cannot be compiled (%s), so the reference back end stands in. Its results are the "
        'same, but it is several times slower. Reinstall numba, or set sampler.backend = "reference" to accept that.',
        part,
        failure,
    )
