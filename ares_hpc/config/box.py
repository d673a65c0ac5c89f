"""The `[box]` and `[cosmology]` sections."""

import math
from dataclasses import dataclass, field
from typing import Any, Literal

from ares_hpc.config.checks import above, require, unused, within
from ares_hpc.config.limits import MAX_CELLS

_UNSET = (math.nan, math.nan, math.nan)
PAPER_COSMOLOGY = {"omega_m": 0.24, "omega_b": 0.04, "h": 0.73, "sigma8": 0.74, "n_s": 1.0}
"""That of Jasche et al. (2010)."""


def _per_axis(value: Any) -> Any:
    return (value,) * 3 if isinstance(value, int | float) else value


@dataclass(frozen=True)
class BoxSettings:
    """The grid, in Mpc/h. One number stands for all three axes.

    By default the observer is at the centre of a survey's box, and a periodic box starts at the origin.
    """

    cells: tuple[int, int, int] = field(metadata={"read": _per_axis})
    length: tuple[float, float, float] = field(metadata={"read": _per_axis})
    corner: tuple[float, float, float] = field(default=_UNSET, metadata={"read": _per_axis})
    periodic: bool = False
    gridding: Literal["counts", "supersampled"] = "counts"
    supersampling: int = 2

    def __post_init__(self) -> None:
        object.__setattr__(self, "cells", tuple(_per_axis(self.cells)))
        object.__setattr__(self, "length", tuple(map(float, _per_axis(self.length))))
        default = [0.0 if self.periodic else -side / 2 for side in self.length]
        corner = default if self.corner is _UNSET else _per_axis(self.corner)
        object.__setattr__(self, "corner", tuple(map(float, corner)))
        within(self, 2, MAX_CELLS, "cells")
        above(self, 0, "length")
        within(self, 0.001, 1_000_000, "length")
        within(self, -1_000_000, 1_000_000, "corner")
        within(self, 2, 8, "supersampling")
        if self.gridding == "counts":
            unused(self, 'without gridding = "supersampled"', "supersampling")


@dataclass(frozen=True)
class CosmologySettings:
    """The background and the linear spectrum; the defaults are those of Planck 2018, with lensing and BAO.

    Dark energy fills what matter, curvature and radiation leave, with the equation of state `w + wprime (1 - a)`.
    """

    omega_m: float = 0.3111
    omega_b: float = 0.049
    h: float = 0.6766
    sigma8: float = 0.8102
    n_s: float = 0.9665
    omega_k: float = 0.0
    omega_r: float = 0.0
    w: float = -1.0
    wprime: float = 0.0
    t_cmb: float = 2.7255

    def __post_init__(self) -> None:
        above(self, 0, "omega_b", "sigma8")
        require(self.h < 10, f"h is H0 / (100 km/s/Mpc): write {self.h / 100:g}, not {self.h:g}")
        within(self, 0.1, 2, "h")
        within(self, 0.01, 2, "omega_m")
        within(self, 0, 10, "sigma8")
        within(self, 0, 2, "n_s")
        within(self, -1, 1, "omega_k")
        within(self, 0, 0.01, "omega_r")
        within(self, -3, 0, "w")
        within(self, -5, 5, "wprime")
        within(self, 1, 10, "t_cmb")
        require(self.omega_b < self.omega_m, "omega_b must be below omega_m, which includes the baryons")

    @property
    def omega_q(self) -> float:
        """The density of dark energy today."""
        return 1 - self.omega_m - self.omega_k - self.omega_r
