"""What this node lets a job use: cores and disk."""

import os
import shutil
import sys
from contextlib import suppress
from pathlib import Path

from ares_hpc.memory import slurm_count


def cores() -> int:
    """The processors that this job may use on this node."""
    if allocated := slurm_count("SLURM_CPUS_ON_NODE"):
        return allocated
    return len(affinity())


def affinity() -> frozenset[int]:
    """The processors that this process is bound to."""
    return frozenset(os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(os.cpu_count() or 1))


def has_open_mpi() -> bool:
    """Whether the mpiexec beside this Python, or else on the PATH, is Open MPI's."""
    found = shutil.which(
        "mpiexec", path=os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    )
    return (
        found is not None
        and (Path(found).resolve().parent / "ompi_info").exists()
        and "hydra" not in Path(found).resolve().name
    )


def nearest_folder(path: Path) -> Path:
    """The closest thing above a path that exists."""
    return next(parent for parent in path.absolute().parents if parent.exists())


def free_disk(path: Path) -> int:
    """The bytes free where this file will be. A quota may allow less."""
    return shutil.disk_usage(nearest_folder(path)).free


def disk_used(*paths: Path) -> int:
    """The bytes that these files and folders take up. Files that a live run removes meanwhile do not count."""
    total = 0
    for path in paths:
        for entry in (path, *path.rglob("*")) if path.is_dir() else (path,):
            with suppress(OSError):
                total += 512 * entry.stat().st_blocks
    return total
