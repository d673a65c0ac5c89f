"""Radial selections: the share of the galaxies at each distance that a catalogue holds."""

from ares_hpc.inputs.selection.curve import Selection
from ares_hpc.inputs.selection.formulas import paper_selection
from ares_hpc.inputs.selection.load import load_selection

__all__ = ["Selection", "load_selection", "paper_selection"]
