"""Are the velocities' errors and covariance calibrated on Gaussian mocks?

The truth is a sum of plane waves of all lengths, so it is not periodic, and it moves on scales that no grid holds.
Each mock is a flux-limited survey in redshift space, whose spectrum and growth rate the run samples.
"""

import argparse
import logging
import tempfile
from pathlib import Path

import h5py
import numpy as np

from ares_hpc import open_archive, run_chains
from ares_hpc.analysis.velocities import Objects, VelocityField, bulk_flow, velocities
from ares_hpc.analysis.velocities.amplitude import COSMOLOGY_ERROR
from ares_hpc.config import Config
from ares_hpc.config.box import CosmologySettings
from ares_hpc.inputs.frames import from_equatorial
from ares_hpc.mesh.box import Box
from ares_hpc.theory.cosmology import SPEED_OF_LIGHT, Cosmology
from ares_hpc.theory.spectra import eisenstein_hu
from bench.common import write_result

COSMOLOGY = {"omega_m": 0.31, "omega_b": 0.049, "h": 0.68, "sigma8": 0.81, "n_s": 0.965}
BOX, DEPTH, DENSITY = Box.cube(16, 400.0), 150.0, 2e-3
WAVES, OBJECTS, RADIUS = 20_000, 400, 60.0


class Waves:
    """δ = Σ a cos(k·x + φ). Half of the waves are drawn where the grid's density has its variance."""

    def __init__(self, rng: np.random.Generator) -> None:
        k = np.geomspace(1e-4, 10, 4000)
        variance = eisenstein_hu(CosmologySettings(**COSMOLOGY), True)(k) * k**3 * np.log(k[1] / k[0]) / (2 * np.pi**2)
        chance = sum(part / part.sum() for part in (variance / k**2, variance * (k < BOX.k_corner))) / 2
        drawn = rng.choice(len(k), WAVES, p=chance)
        self.k, self.heading = k[drawn], directions(rng, WAVES)
        self.amplitude = np.sqrt(2 * variance[drawn] / (chance[drawn] * WAVES))
        self.phase = rng.uniform(0, 2 * np.pi, WAVES)
        self.on_grid = np.abs(self.heading).max(axis=1) * self.k < BOX.k_nyquist

    def at(self, points: np.ndarray, on_grid: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The density, the radial displacement, and the derivative of that by the distance."""
        chosen, r = self.on_grid | (not on_grid), np.linalg.norm(points, axis=1, keepdims=True)
        k, amplitude = self.k[chosen].astype("f4"), self.amplitude[chosen].astype("f4")
        mu = (points / r).astype("f4") @ self.heading[chosen].T.astype("f4")
        angle = mu * k * r.astype("f4") + self.phase[chosen].astype("f4")
        cosine = np.cos(angle)
        return cosine @ amplitude, -(mu * np.sin(angle)) @ (amplitude / k), -(mu**2 * cosine) @ amplitude

    def bulk(self, radius: float) -> np.ndarray:
        x = self.k * radius
        window = 3 * (np.sin(x) - x * np.cos(x)) / x**3
        return -(window * self.amplitude * np.sin(self.phase) / self.k) @ self.heading


def directions(rng: np.random.Generator, count: int) -> np.ndarray:
    vectors = rng.standard_normal((count, 3))
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def sample(waves: Waves, rate: float, rng: np.random.Generator, folder: Path, steps: int) -> Path:
    centres = np.stack(np.meshgrid(*map(BOX.centres, range(3)), indexing="ij"), axis=-1)
    r = np.linalg.norm(centres, axis=-1)
    seen = (r < DEPTH) & (np.abs(centres[..., 2]) > 0.17 * r)
    response, counts = seen / (1 + (r / 90) ** 3), np.zeros(BOX.cells)
    density, shift, slope = waves.at(centres[seen], on_grid=True)
    alpha = 2 - 3 / (1 + (90 / r[seen]) ** 3)
    expected = DENSITY * BOX.voxel_volume * response[seen]
    counts[seen] = rng.normal(expected * (1 + density - rate * (slope + alpha * shift / r[seen])), np.sqrt(expected))
    if not folder.exists():
        folder.mkdir(parents=True)
        with h5py.File(folder / "grid.h5", "w") as file:
            file.update(counts=counts, response=response)
    table = {
        "box": {"cells": BOX.cells, "length": BOX.length},
        "cosmology": COSMOLOGY,
        "catalog": [{"grid": "grid.h5", "check_response": False}],
        "redshift_space": {"effective_redshift": 0.0},
        "sampler": {"chains": 1, "warmup": 24, "steps": steps, "seed": int(rng.integers(1 << 30))},
        "output": {"archive": "run.h5", "field_every": 1},
    }
    run_chains(Config.from_dict(table, folder / "run.toml"))
    return folder / "run.h5"


def judge(seed: int, folder: Path, steps: int) -> dict[str, float]:
    """Mean squares that are 1 if the errors are right."""
    rng, cosmology = np.random.default_rng(seed), Cosmology(CosmologySettings(**COSMOLOGY))
    waves, rate = Waves(rng), float(cosmology.growth_rate(0)) * rng.normal(1, COSMOLOGY_ERROR)
    archive = sample(waves, rate, rng, folder, steps)
    points = directions(rng, 4 * OBJECTS) * 190 * rng.random((4 * OBJECTS, 1)) ** 0.5
    points = points[3 * rng.random(len(points)) < 1 + waves.at(points, on_grid=True)[0]][:OBJECTS]
    r = np.linalg.norm(points, axis=1)
    towards, z = points / r[:, None], cosmology.redshift(r)
    truth = cosmology.hubble(z) / (1 + z) * rate * waves.at(points, on_grid=False)[1]
    figures = {}
    with open_archive(archive) as results:
        field = VelocityField(results, linear=True)
        given = {
            "distance": Objects(towards, distance=r),
            "redshift": Objects(towards, z + (1 + z) * truth / SPEED_OF_LIGHT),
        }
        for name, objects in given.items():
            found = velocities(field, objects, covariance=True)
            miss, matrix = truth - found.velocity, found.covariance
            pulls = miss / found.velocity_error
            dipole = miss @ towards
            figures |= {
                f"{name}_in_survey": np.mean(pulls[found.flag == 0] ** 2),
                f"{name}_beyond_survey": np.mean(pulls[found.flag == 1] ** 2),
                f"{name}_chi_square": miss @ np.linalg.solve(matrix, miss) / len(r),
                f"{name}_dipole": dipole @ np.linalg.solve(towards.T @ matrix @ towards, dipole) / 3,
                f"{name}_dipole_without_covariance": np.mean(dipole**2 / (found.velocity_error**2 @ towards**2)),
            }
        bulk = bulk_flow(field, RADIUS)
    miss = from_equatorial(100 * rate * waves.bulk(RADIUS), "galactic") - bulk.velocity[0]
    return figures | {"bulk_flow": miss @ np.linalg.solve(bulk.covariance[0], miss) / 3}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mocks", type=int, default=24)
    parser.add_argument("--steps", type=int, default=100)
    parser.add_argument("--folder", type=Path, help="keep the archives here; a run found there is resumed")
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as scratch:
        folder = vars(options).pop("folder") or Path(scratch)
        rows = [judge(seed, folder / str(seed), options.steps) for seed in range(options.mocks)]
    table = np.array([list(row.values()) for row in rows])
    means, errors = table.mean(axis=0), table.std(axis=0, ddof=1) / np.sqrt(len(rows))
    figures = {name: {"mean": mean, "error": error} for name, mean, error in zip(rows[0], means, errors, strict=True)}
    write_result("velocities_gaussian", vars(options) | {"objects": OBJECTS, "mean_squares": figures})


if __name__ == "__main__":
    main()
