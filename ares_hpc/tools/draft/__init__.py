"""A first config, guessed from the files alone: the work of `ares-hpc init`."""

from ares_hpc.tools.draft.geometry import Resolution
from ares_hpc.tools.draft.survey import Draft

__all__ = ["Draft", "Resolution"]
