"""Small surveys of many depths, from lognormal fields and from an N-body box, with their true response."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import fft

from ares_hpc.config.box import CosmologySettings
from ares_hpc.theory.spectra import eisenstein_hu
from bench.common import data_file

CELLS = 64
NBODY_SIDE = 384.0
FOOTPRINTS = {
    "all sky": {"lon": (0, 360), "lat": (-90, 90)},
    "hemisphere": {"lon": (0, 360), "lat": (0, 90)},
    "cap": {"lon": (110, 260), "lat": (0, 65)},
    "stripe": {"lon": (20, 140), "lat": (-5, 5)},
    "field": {"lon": (30, 55), "lat": (10, 30)},
}
SELECTIONS = {
    "volume-limited": lambda x: 1.0 * (x > 0.15),
    "flux-limited": lambda x: (x > 0.02) / (1 + (x / 0.3) ** 2) ** 2.5,
    "shell": lambda x: (x > 0.5) * np.exp(-(((x - 0.68) / 0.17) ** 2) / 2),
}
"""Functions of the distance over the depth."""
LINEAR = eisenstein_hu(CosmologySettings(omega_m=0.31, omega_b=0.049, h=0.68, sigma8=0.81, n_s=0.965), wiggles=True)


@dataclass(frozen=True)
class Mock:
    """`density` is the mean density of galaxies at distances, and `galaxies` are positions in Mpc/h."""

    kind: str
    depth: float
    footprint: dict
    density: Callable[[np.ndarray], np.ndarray]
    galaxies: np.ndarray

    def randoms(self, count: int, generator: np.random.Generator) -> np.ndarray:
        r = np.linspace(0, self.depth, 4000)
        below = np.cumsum(r**2 * self.density(r))
        distance = np.interp(generator.uniform(1e-12, below[-1], count), below, r + r[1] / 2).clip(max=self.depth)
        lon = np.radians(generator.uniform(*self.footprint["lon"], count))
        z = generator.uniform(*np.sin(np.radians(self.footprint["lat"])), count)
        return distance[:, None] * np.column_stack(
            [np.sqrt(1 - z**2) * np.cos(lon), np.sqrt(1 - z**2) * np.sin(lon), z]
        )


def inside(footprint: dict, position: np.ndarray) -> np.ndarray:
    x, y, z = np.moveaxis(position, -1, 0)
    lon, lat = np.degrees(np.arctan2(y, x)) % 360, np.degrees(np.arctan2(z, np.hypot(x, y)))
    (west, east), (south, north) = footprint["lon"], footprint["lat"]
    return (lon >= west) & (lon <= east) & (lat >= south) & (lat <= north)


def make_mock(seed: int, moved: bool = True, footprints: int = len(FOOTPRINTS)) -> Mock:
    """Every fourth is from the N-body box. If `moved`, the galaxies are in redshift space."""
    generator = np.random.default_rng(seed)
    nbody = seed % 4 == 0
    depth = float(np.exp(generator.uniform(*np.log((50, 190) if nbody else (60, 2500)))))
    footprint = list(FOOTPRINTS.values())[generator.integers(3 if nbody else footprints)]
    shape = list(SELECTIONS.values())[generator.integers(len(SELECTIONS))]
    solid_angle = np.radians(np.ptp(footprint["lon"])) * np.ptp(np.sin(np.radians(footprint["lat"])))
    x = (np.arange(1000) + 0.5) / 1000
    peak = np.exp(generator.uniform(*np.log((2000, 100_000)))) / (solid_angle * depth**3 * np.mean(x**2 * shape(x)))
    peak = min(peak, 0.5 * 64**3 / NBODY_SIDE**3 if nbody else 0.1)

    def density(r: np.ndarray) -> np.ndarray:
        return peak * shape(r / depth) * (r <= depth)

    points = _nbody if nbody else _lognormal
    return Mock(
        "N-body" if nbody else "lognormal",
        depth,
        footprint,
        density,
        points(generator, depth, footprint, density, moved),
    )


def _nbody(generator, depth, footprint, density, moved):
    position, velocity = _particles()
    position = (position - generator.uniform(0, NBODY_SIDE, 3)) % NBODY_SIDE - NBODY_SIDE / 2
    r = np.linalg.norm(position, axis=1)
    keep = (generator.random(len(r)) < density(r) * NBODY_SIDE**3 / len(r)) & inside(footprint, position)
    return _observed(position[keep], moved * velocity[keep] / 100, density)


@cache
def _particles():
    return [np.fromfile(data_file(f"fastpm_{name}.f4"), "<f4").reshape(-1, 3) for name in ("position", "velocity")]


def _lognormal(generator, depth, footprint, density, moved):
    """The galaxies' correlation function is b² times the linear one, for b from 0.8 to 3, in a padded box."""
    ends = Mock("", depth, footprint, np.ones_like, np.empty(0)).randoms(5000, generator)
    low, high = np.minimum(ends.min(axis=0), 0), np.maximum(ends.max(axis=0), 0)
    side = 1.4 * np.max(high - low)
    corner, step = (low + high - side) / 2, side / CELLS
    k = np.meshgrid(
        *(2 * np.pi * each(CELLS, step) for each in (fft.fftfreq, fft.fftfreq, fft.rfftfreq)),
        indexing="ij",
        sparse=True,
    )
    size = np.sqrt(sum(each**2 for each in k)).clip(1e-5)
    bias, power = generator.uniform(0.8, 3), LINEAR(size) / step**3
    gaussian = fft.rfftn(np.log1p(fft.irfftn(bias**2 * power).clip(-0.9))).real.clip(0)
    white = fft.rfftn(generator.standard_normal((CELLS,) * 3, np.float32))
    field = np.exp(fft.irfftn(white * np.sqrt(gaussian)) - fft.irfftn(gaussian)[0, 0, 0] / 2)

    smooth = Mock("", depth, footprint, density, np.empty(0))
    r = (np.arange(1000) + 0.5) * depth / 1000
    solid_angle = np.radians(np.ptp(footprint["lon"])) * np.ptp(np.sin(np.radians(footprint["lat"])))
    mean = solid_angle * depth * np.mean(r**2 * density(r))
    # Each unclustered point leaves a Poisson number of galaxies, few enough that pairs at one place are rare.
    parents = smooth.randoms(int(10 * mean), generator)
    cell = tuple(((parents - corner) / step).astype(int).T)
    copies = generator.poisson(field[cell] / 10)
    cell = tuple(np.repeat(each, copies) for each in cell)
    shift = [fft.irfftn(0.53j * each / size**2 * white * np.sqrt(power))[cell] if moved else 0 * cell[0] for each in k]
    return _observed(np.repeat(parents, copies, axis=0), np.column_stack(shift), density)


def _observed(position, shift, density):
    """Moved along the line of sight, and cut to the survey's range."""
    r = np.linalg.norm(position, axis=1)
    seen = r + np.sum(position * shift, axis=1) / r
    return (position * (seen / r)[:, None])[(seen > 0) & (density(np.abs(seen)) > 0)]
