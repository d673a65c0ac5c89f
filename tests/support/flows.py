"""A linear universe that is not periodic, and exact posterior samples of it from dense algebra."""

import functools

import numpy as np
from support.archives import write_archive

from ares_hpc.config import Config
from ares_hpc.inputs.frames import lon_lat
from ares_hpc.mesh.box import Box
from ares_hpc.model.bins import make_bins
from ares_hpc.model.prior import make_prior
from ares_hpc.theory.cosmology import SPEED_OF_LIGHT, Cosmology
from ares_hpc.theory.spectra import eisenstein_hu

RATE, DEPTH, NOISE, WAVES = 0.52, 120.0, 0.12, 1500
BOX = Box.cube(14, 350.0)
TABLE = {
    "box": {"cells": BOX.cells, "length": BOX.length},
    "cosmology": {"omega_m": 0.31, "omega_b": 0.049, "h": 0.68, "sigma8": 0.81, "n_s": 0.965},
    "redshift_space": {"growth_rate": RATE},
}
CONFIG = Config.from_dict(TABLE)
COSMOLOGY, POWER = Cosmology(CONFIG.cosmology), eisenstein_hu(CONFIG.cosmology, wiggles=True)
CENTRES = np.stack(np.meshgrid(*map(BOX.centres, range(3)), indexing="ij"), axis=-1)


def directions(rng, count):
    vectors = rng.standard_normal((count, 3))
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def degrees(direction):
    return np.degrees(lon_lat(direction))


def observed_redshift(distance, velocity):
    return (1 + COSMOLOGY.redshift(distance)) * (1 + velocity / SPEED_OF_LIGHT) - 1


def archive_of(path, samples, config=CONFIG, power=1.0, **contents):
    """An archive with these field samples, whose draws have the linear spectrum times `power`."""
    bins = make_bins(BOX, config.spectrum, POWER)
    group = {name: getattr(bins, name) for name in ("k", "k_low", "k_high", "n_modes", "reference")}
    group |= {f"prior_{name}": value for name, value in vars(make_prior(config.spectrum, bins)).items()}
    group |= {"effective_modes": 1.0 * bins.n_modes, "aliasing": np.zeros(len(bins)), "no_wiggle": bins.reference}
    draws = power * POWER(bins.k) * np.random.default_rng(0).normal(1, 1e-3, (1, max(len(samples), 4), len(bins)))
    posterior = {"power": draws, "sigma": draws * bins.n_modes} | contents.pop("posterior", {})
    stored = {(0, draw): cube for draw, cube in enumerate(samples)}
    return write_archive(path, config, group, posterior, samples=stored, **contents)


class Universe:
    """δ = Σ a cos(k·x + φ), with the linear spectrum. A survey sees the waves that the grid holds, through noise."""

    def __init__(self, rng):
        k = np.geomspace(1e-4, 10, 2000)
        variance = POWER(k) * k**3 * np.log(k[1] / k[0]) / (2 * np.pi**2)
        chance = sum(part / part.sum() for part in (variance / k**2, variance * (k < BOX.k_corner))) / 2
        drawn = rng.choice(len(k), WAVES, p=chance)
        self.k = k[drawn, None] * directions(rng, WAVES)
        self.amplitude = np.sqrt(2 * variance[drawn] / (chance[drawn] * WAVES))
        self.phase, self.rng = rng.uniform(0, 2 * np.pi, WAVES), rng

    def density(self, points):
        on_grid = np.abs(self.k).max(axis=1) < BOX.k_nyquist
        return np.cos((points @ self.k.T + self.phase).astype("f4")) @ (self.amplitude * on_grid)

    def velocity(self, points):
        z = COSMOLOGY.redshift(np.linalg.norm(points, axis=1, keepdims=True))
        waves = (self.amplitude / np.sum(self.k**2, axis=1))[:, None] * self.k
        return -COSMOLOGY.hubble(z) / (1 + z) * RATE * (np.sin((points @ self.k.T + self.phase).astype("f4")) @ waves)

    def galaxies(self, count, depth):
        """The directions, distances and radial velocities of about so many points that trace the density."""
        points = directions(self.rng, 2 * count) * depth * self.rng.random((2 * count, 1)) ** (1 / 3)
        points = points[2 * self.rng.random(len(points)) < 1 + self.density(points)]
        distance = np.linalg.norm(points, axis=1)
        return points / distance[:, None], distance, np.sum(self.velocity(points) * points, axis=1) / distance

    def archive(self, path, count=60):
        seen, root, gain = _wiener()
        data = self.density(CENTRES[seen]) + self.rng.normal(0, NOISE, seen.sum())
        prior = np.fft.irfftn(
            np.fft.rfftn(self.rng.standard_normal((count, *BOX.cells)), axes=(1, 2, 3)) * root, axes=(1, 2, 3)
        )
        misses = data - prior[:, seen] - self.rng.normal(0, NOISE, (count, seen.sum()))
        return archive_of(path, prior + (misses @ gain).reshape(prior.shape))


@functools.cache
def _wiener():
    k = np.sqrt(sum(along**2 for along in np.meshgrid(*map(BOX.wavenumbers, range(3)), indexing="ij")))
    variance = np.where(k > 0, POWER(np.maximum(k, 1e-5)), 0) / BOX.voxel_volume
    seen, correlation = np.linalg.norm(CENTRES, axis=-1) < DEPTH, np.fft.irfftn(variance)
    rows = np.array([np.roll(correlation, voxel, (0, 1, 2)).ravel() for voxel in np.argwhere(seen)])
    return seen, np.sqrt(variance), np.linalg.solve(rows[:, seen.ravel()] + NOISE**2 * np.eye(len(rows)), rows)
