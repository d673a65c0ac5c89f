"""Velocities and flow fits in the N-body box, for eight observers on whom no constant was fitted."""

import argparse
import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ares_hpc import open_archive
from ares_hpc.analysis.results import Results
from ares_hpc.analysis.velocities import Objects, VelocityField, fit_flow, velocities
from ares_hpc.inputs.frames import from_equatorial
from ares_hpc.theory.cosmology import SPEED_OF_LIGHT, Cosmology
from bench import nbody
from bench.common import write_result

NEAR, FAR = 20.0, 120.0
DISTANCES, DISTANCE_ERROR, OUTLIERS = 10_000, 0.2, 0.01


def targets(observer: Sequence[float], near: float, far: float, count: int) -> tuple[np.ndarray, ...]:
    """Directions, distances and radial velocities of particles, drawn like the survey's but independently of it."""
    position, velocity = nbody.particles(observer)
    r = np.linalg.norm(position, axis=1)
    towards = position / r[:, None]
    seen = np.abs(from_equatorial(towards, "galactic")[:, 2]) > np.sin(np.radians(nbody.GALACTIC_CUT))
    draw = np.random.default_rng([1, *map(round, observer)]).random(len(r)) / nbody.selection(r)
    rows = np.argsort(np.where(seen & (r > near) & (r < far), draw, np.inf))[:count]
    return towards[rows], r[rows], np.sum(towards * velocity, axis=1)[rows]


def redshifts(cosmology: Cosmology, r: np.ndarray, velocity: np.ndarray) -> np.ndarray:
    return (1 + cosmology.redshift(r)) * (1 + velocity / SPEED_OF_LIGHT) - 1


def compare(field: VelocityField, observer: Sequence[float], count: int = 10_000) -> dict[str, float]:
    towards, r, truth = targets(observer, NEAR, FAR, count)
    given = {
        "distance": Objects(towards, distance=r),
        "redshift": Objects(towards, redshifts(field.cosmology, r, truth)),
    }
    figures = {"true_rms": np.sqrt(np.mean(truth**2))}
    for name, objects in given.items():
        found = velocities(field, objects)
        miss = truth - found.velocity
        figures |= {
            f"{name}_slope": np.polyfit(found.velocity, truth, 1)[0],
            f"{name}_residual": np.sqrt(np.mean(miss**2)),
            f"{name}_stated": np.sqrt(np.mean(found.velocity_error**2)),
            f"{name}_pull": np.sqrt(np.mean((miss / found.velocity_error) ** 2)),
        }
    return figures


def fit(results: Results, observer: Sequence[float]) -> dict[str, float]:
    """The distances are log-normal, have a wrong zero point, and a hundredth of them are gross outliers."""
    towards, r, truth = targets(observer, 0, nbody.DEPTH, DISTANCES)
    rng, error = np.random.default_rng([2, *map(round, observer)]), 5 / np.log(10) * DISTANCE_ERROR
    z = redshifts(Cosmology(results.config.cosmology), r, truth)
    modulus = 5 * np.log10((1 + z) * r / nbody.COSMOLOGY["h"]) + 25 + rng.normal(-0.1, error, len(r))
    modulus += (rng.random(len(r)) < OUTLIERS) * rng.normal(0, 3, len(r))
    estimates = fit_flow(results, Objects(towards, z), modulus, error).estimates
    return {name + part: pair[place] for name, pair in estimates.items() for place, part in enumerate(("", "_error"))}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, required=True, help="for the archives; a run found there is resumed")
    parser.add_argument("--observers", type=int, default=len(nbody.OBSERVERS))
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    rows = []
    for observer in nbody.OBSERVERS[: options.observers]:
        with open_archive(nbody.run(observer, options.folder)) as results:
            rows.append(compare(VelocityField(results), observer) | fit(results, observer))
    each = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    pulls = (each["beta"] - nbody.GROWTH_RATE) / each["beta_error"]
    figures = {
        "observers": len(rows),
        "mean": {name: values.mean() for name, values in each.items()},
        "beta_over_true_f": each["beta"].mean() / nbody.GROWTH_RATE,
        "beta_scatter": each["beta"].std(ddof=1),
        "beta_pull": np.sqrt(np.mean(pulls**2)),
        "each": {name: values.round(3) for name, values in each.items() if not name.startswith("external")},
    }
    write_result("velocities_nbody", figures)


if __name__ == "__main__":
    main()
