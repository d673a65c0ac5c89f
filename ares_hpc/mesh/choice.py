"""Load a back end by its name. The reference back end stands in for tuned kernels that cannot be compiled."""

import functools
import logging

import numpy as np

from ares_hpc.mesh.backend import Backend
from ares_hpc.mesh.team import Team
from ares_hpc.mesh.threads import Threads

logger = logging.getLogger(__name__)

REALS: dict[str, np.dtype] = {"single": np.dtype(np.float32), "double": np.dtype(np.float64)}


def load_backend(name: str, team: Team, threads: Threads) -> Backend:
    """Collective: the ranks of a team exchange data, so all must use the same."""
    if name not in ("cpu", "cuda", "reference"):
        raise ValueError(f'the back end must be "cpu", "cuda" or "reference", not {name!r}')
    if name == "cuda":
        from ares_hpc.mesh.cuda.backend import Cuda

        if team.size > 1:
            raise ValueError('the back end "cuda" takes no slabs')
        return Cuda()
    if name == "cpu":
        failures = team.gather(_failure())
        if not any(failures):
            from ares_hpc.mesh.cpu.backend import Cpu

            return Cpu(threads)
        if team.rank == 0:
            _warn_once(next(filter(None, failures)))
    from ares_hpc.mesh.reference.backend import Reference

    return Reference()


@functools.cache
def _failure() -> str | None:
    """Compile and run one kernel, or say in one line why that failed. The others are compiled as they are needed."""
    try:
        from ares_hpc.mesh.cpu.kernels import dot

        dot(0, 1, *np.ones((2, 1), np.float32))
    except MemoryError:
        raise
    except Exception as error:  # llvmlite and LLVM raise errors of many unrelated classes
        return f"{type(error).__name__}: {error}".splitlines()[0]
    return None


@functools.cache
def _warn_once(failure: str) -> None:
    logger.warning(
        "the tuned kernels cannot be compiled (%s), so the reference back end stands in. Its results are the same, "
        'but it is several times slower. Reinstall llvmlite, or set sampler.backend = "reference" to accept that.',
        failure,
    )
