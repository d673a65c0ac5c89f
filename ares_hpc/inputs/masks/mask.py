"""A mask as the product of its parts."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ares_hpc.config.sky import Frame
from ares_hpc.inputs.frames import SQUARE_DEGREES, from_equatorial, to_equatorial
from ares_hpc.inputs.masks.quadrature import Quadrature, whole_sky

FULL_SKY = 4 * math.pi * SQUARE_DEGREES
_CHUNK = 1 << 16  # directions evaluated at a time, so that the temporaries stay in cache


class Factor(ABC):
    """One factor of a mask, defined in a frame of its own."""

    frame: Frame
    resolution: float
    """The size of its smallest features, in radians."""
    is_footprint = False
    """Whether it claims to hold the catalogue's galaxies, as opposed to cutting some away on purpose."""

    @abstractmethod
    def completeness(self, vectors: np.ndarray) -> np.ndarray:
        """The value at unit vectors (n, 3) given in `frame`."""

    @property
    @abstractmethod
    def solid_angle(self) -> float:
        """The integral of the completeness, in steradians."""

    @abstractmethod
    def describe(self) -> str:
        """What it is, in a phrase."""

    def quadrature(self) -> Quadrature:
        """Points in `frame` that cover all of the sky where the completeness is not zero."""
        return whole_sky()

    def __call__(self, directions: np.ndarray) -> np.ndarray:
        return self.completeness(from_equatorial(directions, self.frame))


class Mask:
    """The completeness as a function of equatorial unit vectors. Without parts, it is 1 on the whole sky.

    Values lie in [0, 1], except that a mask counted from randoms scatters about 1 where it is complete.
    `max_outside` is the share of galaxies that the user allows outside the footprint, if stated.
    """

    def __init__(self, parts: Sequence[Factor] = (), max_outside: float | None = None) -> None:
        self.parts = tuple(parts)
        self.max_outside = max_outside

    def __call__(self, directions: np.ndarray) -> np.ndarray:
        directions = np.asarray(directions, dtype=float)
        flat = directions.reshape(-1, 3)
        values = np.ones(len(flat))
        for start in range(0, len(flat), _CHUNK):
            for part in self.parts:
                values[start : start + _CHUNK] *= part(flat[start : start + _CHUNK])
        return values.reshape(directions.shape[:-1])

    @property
    def is_full_sky(self) -> bool:
        return not self.parts

    @property
    def resolution(self) -> float:
        """The size of the smallest features, in radians."""
        return min((part.resolution for part in self.parts), default=math.pi)

    @cached_property
    def area(self) -> float:
        """The integral of the completeness, in deg². Products and polygons are sampled, to 1% or better."""
        if self.is_full_sky:
            return FULL_SKY
        if len(self.parts) == 1:
            return self.parts[0].solid_angle * SQUARE_DEGREES
        points, solid_angle = self.quadrature()
        return float(self(points).mean()) * solid_angle * SQUARE_DEGREES

    def quadrature(self) -> Quadrature:
        """Equatorial points that cover the smallest part, and so the mask."""
        if self.is_full_sky:
            return whole_sky()
        smallest = min(self.parts, key=lambda part: part.solid_angle)
        points, solid_angle = smallest.quadrature()
        return Quadrature(to_equatorial(points, smallest.frame), solid_angle)

    def describe(self) -> str:
        parts = " × ".join(part.describe() for part in self.parts) or "the full sky"
        return f"{parts}: {self.area:,.1f} deg², {self.area / FULL_SKY:.1%} of the sky"
