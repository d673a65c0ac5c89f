"""The memory that this node lets a job use."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple


class Limit(NamedTuple):
    """An amount of memory for all ranks on a node, and who imposes it."""

    size: float
    source: str


def memory_limit(root: Path = Path("/")) -> Limit:
    """The tightest of the node's memory, its control groups and Slurm's allocation. `root` holds /proc and /sys."""
    installed = Limit(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), "installed on this machine")
    return min([installed, *_slurm_limits(), *_cgroup_limits(root)], key=lambda limit: limit.size)


def _slurm_limits() -> Iterator[Limit]:
    """Slurm counts in MiB, and 0 stands for the whole node."""
    per_node, per_cpu, cpus = map(slurm_count, ("SLURM_MEM_PER_NODE", "SLURM_MEM_PER_CPU", "SLURM_CPUS_ON_NODE"))
    if per_node:
        yield Limit(per_node * 2**20, "allocated by Slurm (--mem)")
    elif per_cpu and cpus:
        yield Limit(per_cpu * cpus * 2**20, "allocated by Slurm (--mem-per-cpu)")


def slurm_count(variable: str) -> int:
    text = os.environ.get(variable, "")
    return int(text) if text.isdecimal() else 0


def _cgroup_limits(root: Path) -> Iterator[Limit]:
    """The limit of this process's group and of each one above it, in both versions of the interface."""
    try:
        entries = [line.split(":", 2) for line in (root / "proc/self/cgroup").read_text().splitlines()]
    except OSError:
        return
    for _, controllers, name in entries:
        if controllers and "memory" not in controllers.split(","):
            continue
        group = Path(name.lstrip("/"))
        mount, file = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
        for level in (group, *group.parents):
            with suppress(OSError, ValueError):
                size = int((root / "sys/fs/cgroup" / mount / level / file).read_text())
                yield Limit(size, "allowed by the control group")
