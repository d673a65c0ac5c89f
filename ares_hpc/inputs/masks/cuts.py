"""Masks that are formulas: a Galactic cut, a box in longitude and latitude, and the complement of a footprint."""

import math

import numpy as np

from ares_hpc.config.sky import Frame
from ares_hpc.inputs.frames import component, to_equatorial
from ares_hpc.inputs.masks.mask import Factor
from ares_hpc.inputs.masks.quadrature import Quadrature, rectangle

_GALACTIC_POLE = to_equatorial(np.array([0.0, 0.0, 1.0]), "galactic")


class GalacticCut(Factor):
    """Keeps |b| ≥ `latitude`, in degrees."""

    frame: Frame = "equatorial"

    def __init__(self, latitude: float) -> None:
        self._latitude = latitude
        self._sine = math.sin(math.radians(latitude))
        self.resolution = 2 * math.radians(min(latitude, 90 - latitude))

    def completeness(self, vectors: np.ndarray) -> np.ndarray:
        return np.abs(component(vectors, _GALACTIC_POLE)) >= self._sine

    @property
    def solid_angle(self) -> float:
        return 4 * math.pi * (1 - self._sine)

    def describe(self) -> str:
        return f"|b| ≥ {self._latitude:g}°"


class LonLatBox(Factor):
    """Keeps longitudes from `lon[0]` eastward to `lon[1]`, and latitudes in `lat`, in degrees, edges included."""

    def __init__(self, lon: tuple[float, float], lat: tuple[float, float], frame: Frame) -> None:
        self.frame = frame
        self._lon, self._lat = lon, lat
        self._start = math.radians(lon[0])
        self._width = math.radians((lon[1] - lon[0]) % 360 or 360)
        self._sines = math.sin(math.radians(lat[0])), math.sin(math.radians(lat[1]))
        gap = 2 * math.pi - self._width or math.pi
        self.resolution = min(self._width, gap, math.radians(lat[1] - lat[0]))

    def completeness(self, vectors: np.ndarray) -> np.ndarray:
        x, y, z = vectors.T
        inside = (z >= self._sines[0]) & (z <= self._sines[1])
        if self._width >= 2 * math.pi:
            return inside
        end = self._start + self._width
        east_of_start = y * math.cos(self._start) >= x * math.sin(self._start)
        west_of_end = y * math.cos(end) <= x * math.sin(end)
        return inside & (east_of_start & west_of_end if self._width <= math.pi else east_of_start | west_of_end)

    @property
    def solid_angle(self) -> float:
        return self._width * (self._sines[1] - self._sines[0])

    def quadrature(self) -> Quadrature:
        return rectangle(self._start, self._width, *self._sines)

    def describe(self) -> str:
        lon, lat = self._lon, self._lat
        return f"{self.frame} longitude {lon[0]:g}° to {lon[1]:g}°, latitude {lat[0]:g}° to {lat[1]:g}°"


class Veto(Factor):
    """Keeps what a footprint leaves out. Partly covered directions are kept in part."""

    def __init__(self, footprint: Factor) -> None:
        self._footprint = footprint
        self.frame = footprint.frame
        self.resolution = footprint.resolution

    def completeness(self, vectors: np.ndarray) -> np.ndarray:
        return 1.0 - self._footprint.completeness(vectors)

    @property
    def solid_angle(self) -> float:
        return 4 * math.pi - self._footprint.solid_angle

    def describe(self) -> str:
        return f"outside {self._footprint.describe()}"
