"""The `[theory]` section."""

import itertools
import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

from ares_hpc.config.box import CosmologySettings
from ares_hpc.config.checks import above, nearest, require, unused, within
from ares_hpc.config.limits import MAX_REDSHIFT

COSMOLOGICAL = ("omega_m", "omega_b", "baryon_fraction", "h", "n_s", "sigma8")
BAO_DEFAULTS = {"alpha": 1.0, "damping": 0.0, "wiggles": 1.0}
MAX_PARAMETERS = 64


@dataclass(frozen=True)
class UserFunction:
    """A function in a Python file. A config writes it as "file.py:function"."""

    file: Path
    function: str

    def __post_init__(self) -> None:
        require(self.function.isidentifier(), f"{self.function!r} is not the name of a function")


def _read_model(value: Any) -> Any:
    if isinstance(value, str) and ":" in value:
        file, _, function = value.rpartition(":")
        return {"file": file.strip(), "function": function.strip()}
    if isinstance(value, str) and value.endswith(".py"):
        raise ValueError(f'names no function: write "{value}:power" for its function power')
    return value


@dataclass(frozen=True)
class TheorySettings:
    """A theory of the spectrum below `k_max`, in h/Mpc. A pair of numbers is a uniform prior, and a number is fixed.

    By default it covers the scales where linear theory holds today, at the survey's effective redshift.
    """

    model: Literal["eisenstein_hu", "camb", "bao"] | UserFunction = field(metadata={"read": _read_model})
    parameters: dict[str, float | tuple[float, float]]
    k_max: float | None = 0.1
    redshift: float | None = None
    template: Literal["camb", "eisenstein_hu"] = "camb"

    def __post_init__(self) -> None:
        above(self, 0, "k_max")
        within(self, 0, MAX_REDSHIFT, "redshift")
        require(self.sampled, "parameters has none to sample: give at least one a range, such as [0.1, 0.5]")
        require(len(self.sampled) <= MAX_PARAMETERS, f"parameters has more than {MAX_PARAMETERS} ranges")
        for name, (low, high) in self.sampled.items():
            require(low < high, f"parameters.{name} must be [low, high] with low below high, not [{low:g}, {high:g}]")
        if isinstance(self.model, UserFunction):
            for name in self.parameters:
                require(re.fullmatch(r"[^\W\d]\w*", name), f"parameters: {name!r} is not a name that Python can pass")
            require("k" not in self.parameters, "parameters: k is the wavenumber, so choose another name")
        else:
            self._check_built_in()
        if self.redshift and not self.cosmological:
            unused(self, 'unless model is "eisenstein_hu" or "camb"', "redshift")
        if self.model != "bao":
            unused(self, 'unless model is "bao"', "template")

    @property
    def cosmological(self) -> bool:
        return self.model in ("eisenstein_hu", "camb")

    @property
    def sampled(self) -> dict[str, tuple[float, float]]:
        return {name: value for name, value in self.parameters.items() if isinstance(value, tuple)}

    @property
    def fixed(self) -> dict[str, float]:
        return {name: value for name, value in self.parameters.items() if not isinstance(value, tuple)}

    def at(self, redshift: float) -> "TheorySettings":
        """These settings, for a survey of this effective redshift."""
        return replace(self, redshift=redshift) if self.cosmological and self.redshift is None else self

    def bins_below(self, k_high: Iterable[float]) -> int:
        """How many of a run's bins, given their upper edges, the theory covers."""
        return sum(self.k_max is None or bool(edge <= self.k_max) for edge in k_high)

    def corners(self) -> list[dict[str, float]]:
        """The parameters at every corner of their prior."""
        sampled = self.sampled
        return [self.fixed | dict(zip(sampled, ends, strict=True)) for ends in itertools.product(*sampled.values())]

    def check_against(self, fiducial: CosmologySettings) -> None:
        """Every cosmology that the prior allows is a possible one."""
        for corner in self.corners() if self.cosmological else ():
            try:
                varied(fiducial, corner)
            except ValueError as error:
                place = ", ".join(f"{name} = {value:g}" for name, value in corner.items())
                raise ValueError(f"theory.parameters reach {place}, but {error}. Narrow their ranges") from None

    def _check_built_in(self) -> None:
        known = tuple(BAO_DEFAULTS) if self.model == "bao" else COSMOLOGICAL
        for name in self.parameters:
            guess = f"Did you mean {match!r}? " if (match := nearest(name, known)) else ""
            require(name in known, f'model = "{self.model}" has no {name!r}. {guess}It has {", ".join(known)}')
        both = {"omega_b", "baryon_fraction"} <= set(self.parameters)
        require(not both, "parameters: omega_b and baryon_fraction exclude each other: keep one")
        for corner in self.corners():
            require(0.5 <= corner.get("alpha", 1) <= 2, "parameters.alpha must lie from 0.5 to 2")
            require(corner.get("damping", 0) >= 0, "parameters.damping, in Mpc/h, must be at least 0")


def varied(fiducial: CosmologySettings, parameters: dict[str, float]) -> CosmologySettings:
    """The cosmology with these parameters changed. Raises `ValueError` if there is none."""
    changes = dict(parameters)
    if "baryon_fraction" in changes:
        changes["omega_b"] = changes.pop("baryon_fraction") * changes.get("omega_m", fiducial.omega_m)
    return replace(fiducial, **changes)
