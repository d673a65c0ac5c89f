"""The `systematics` table of a catalogue."""

from dataclasses import dataclass, field
from typing import Literal

from ares_hpc.config.checks import above, ascending, require, unused, within
from ares_hpc.config.limits import MAX_REDSHIFT
from ares_hpc.config.schema import Files
from ares_hpc.config.sky import Frame


@dataclass(frozen=True)
class SystematicsSettings:
    """Functions of the sky whose effect on the counts is marginalised: maps, and all modes down to an `angle`.

    Each range between the `z_splits` has its own coefficients, and with `split_caps` so has each Galactic hemisphere.
    `width` is the prior's rms modulation of the counts by each map. Without it the prior is flat.
    """

    file: Files = field(default=None, metadata={"glob": True})
    columns: tuple[str, ...] | None = None
    frame: Frame | None = None
    ordering: Literal["ring", "nested"] | None = None
    width: float | None = None
    z_splits: tuple[float, ...] = ()
    split_caps: bool = False
    angle: float | None = None

    def __post_init__(self) -> None:
        require(self.file or self.angle, 'give file = "..." for maps, or angle = DEGREES for all modes of the sky')
        require(self.columns != (), "columns is empty: name some, or remove it to take all")
        above(self, 0, "width")
        within(self, 0.1, 180, "angle", hint="it is in degrees")
        within(self, 0, MAX_REDSHIFT, "z_splits")
        ascending(self, "z_splits")
        if not self.file:
            unused(self, "without maps", "columns", "frame", "ordering", "width", "split_caps")
