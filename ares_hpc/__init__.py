"""Exact Bayesian sampling of the density field and power spectrum of a galaxy survey.

The functions load on first use, so importing the package starts neither MPI nor numpy's threads.
"""

from importlib import import_module

from ares_hpc.errors import AresError, InputError
from ares_hpc.version import __version__

TYPE_CHECKING = False  # importing `typing` would delay the signal handlers of `ares-hpc run`
if TYPE_CHECKING:
    from ares_hpc.analysis.results import open_archive
    from ares_hpc.config import load_config
    from ares_hpc.run.launch import run as run_chains
    from ares_hpc.run.measure import measure
    from ares_hpc.run.sample import sample

__all__ = ["AresError", "InputError", "__version__", "load_config", "measure", "open_archive", "run_chains", "sample"]

_LAZY = {
    "load_config": ("ares_hpc.config", "load_config"),
    "measure": ("ares_hpc.run.measure", "measure"),
    "open_archive": ("ares_hpc.analysis.results", "open_archive"),
    "run_chains": ("ares_hpc.run.launch", "run"),
    "sample": ("ares_hpc.run.sample", "sample"),
}


def __getattr__(name: str) -> object:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module, attribute = _LAZY[name]
    return getattr(import_module(module), attribute)


def __dir__() -> list[str]:
    return sorted({*globals(), *_LAZY})
