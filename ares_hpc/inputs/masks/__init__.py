"""Angular masks: the completeness of a catalogue in each direction."""

from ares_hpc.inputs.masks.load import geometric_mask, load_mask
from ares_hpc.inputs.masks.mask import Mask
from ares_hpc.inputs.masks.outside import check_outside

__all__ = ["Mask", "check_outside", "geometric_mask", "load_mask"]
