"""Extensions: nuisance parameters and channels from outside the package, which a config chooses by name.

A name is either registered in the running program, or declared by an installed package as an entry point in the group
`ares_hpc.extensions`. An archive keeps only the names, so opening one runs no code that it points to.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from importlib.metadata import entry_points
from typing import NamedTuple

from ares_hpc.config import Config
from ares_hpc.errors import InputError
from ares_hpc.model.counts import Counts
from ares_hpc.model.nuisance import BlockMaker
from ares_hpc.model.parameters import Parameter
from ares_hpc.model.stacked import Channel

ENTRY_POINTS = "ares_hpc.extensions"


class ExtraChannel(NamedTuple):
    """A channel whose `gain` is one sampled number, under a normal prior of mean 0 and this `width`."""

    make: Callable[[Counts], Channel]
    gain: Parameter
    width: float


@dataclass(frozen=True)
class Extension:
    """The checks of the fit also make these on a coarser grid, so they should be defined in physical lengths."""

    nuisance: Sequence[BlockMaker] = ()
    channels: Sequence[ExtraChannel] = ()


class MissingExtension(InputError):
    """A config names an extension that this program does not know."""


_registered: dict[str, Extension] = {}


def register_extension(name: str, extension: Extension) -> None:
    """Let a config's `model.extensions` choose it. Call this on every rank, and again before analysing the run."""
    _registered[name] = extension


def chosen_extension(config: Config) -> Extension:
    """All that a config chooses, as one."""
    chosen = [_find(name) for name in (config.model.extensions if config.model else ())]
    return Extension([make for each in chosen for make in each.nuisance], [c for each in chosen for c in each.channels])


def _find(name: str) -> Extension:
    if name in _registered:
        return _registered[name]
    for point in entry_points(group=ENTRY_POINTS, name=name):
        return point.load()
    raise MissingExtension(
        f"model.extensions names {name!r}, which is neither registered nor installed. Call register_extension first, "
        f"or install a package that declares it as an entry point in the group {ENTRY_POINTS}"
    )
