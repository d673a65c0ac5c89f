"""The former name of `launch`."""

from ares_hpc.run.launch import Outcome, launch, run

__all__ = ["Outcome", "launch", "run"]
