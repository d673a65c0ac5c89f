"""The `[primordial]` section."""

from dataclasses import dataclass
from typing import Literal

from ares_hpc.config.checks import above, within


@dataclass(frozen=True)
class PrimordialSettings:
    """Local primordial non-Gaussianity. Below `k_max` (h/Mpc) the matter has the linear spectrum at `redshift`.

    By default that is the survey's effective redshift, or 0 in a periodic box.
    """

    f_nl: Literal["sample"] | float = "sample"
    k_max: float = 0.08
    redshift: float | None = None

    def __post_init__(self) -> None:
        above(self, 0, "k_max")
        within(self, 0, 20, "redshift")
