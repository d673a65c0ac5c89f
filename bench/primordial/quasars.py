"""Mocks like one cap of DESI's quasars: 500,000 of them on 4,150 deg², from z = 0.8 to 3.1, on the light cone.

The field is lognormal, in a box that is larger than the run's. Points are drawn at their true distances, moved by the
linear flow, and then cut in redshift. The randoms take their redshifts from the quasars.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ares_hpc.config.box import CosmologySettings
from ares_hpc.mesh.box import Box
from ares_hpc.mock.flow import Motions
from ares_hpc.mock.lognormal_field import Lognormal
from ares_hpc.mock.potential import modulation, potential
from ares_hpc.theory.cosmology import Cosmology
from ares_hpc.theory.spectra import eisenstein_hu

COSMOLOGY = Cosmology(CosmologySettings())
FIELD = Box((160, 160, 96), (8000.0, 8000.0, 4800.0), (-4000.0, -4000.0, 600.0))
BOX = {"cells": [48, 48, 28], "length": [6240.0, 6240.0, 3640.0], "corner": [-3120.0, -3120.0, 1190.0]}
EDGES = [0.0, 0.002, 0.004, 0.007, 0.011, 0.015, 0.02, 0.026, 0.05]
LOWEST_DEC, RANDOMS, PEAK_BIAS = 53.0, 4, 1.5
SPARE = 1.35
"""Points are drawn at this many times their density, and thinned."""


class Sample(NamedTuple):
    """`law` is the bias as a formula in z, `response` is p, and `counts` is dN/dz up to a factor."""

    name: str
    number: int
    z_range: tuple[float, float]
    law: str
    bias: Callable
    response: float
    counts: Callable


QUASARS = Sample(
    "quasars",
    500_000,
    (0.8, 3.1),
    "0.237 * (1 + z)**2 + 0.771",
    lambda z: 0.237 * (1 + z) ** 2 + 0.771,
    1.6,
    lambda z: z**2 * np.exp(-((z / 1.55) ** 2)),
)
EMISSION_LINE = Sample(
    "emission_line", 1_200_000, (0.8, 1.6), "0.75 + 0.55 * z", lambda z: 0.75 + 0.55 * z, 1.0, lambda z: np.exp(-z)
)


@functools.cache
def _lognormal() -> Lognormal:
    return Lognormal(FIELD, eisenstein_hu(COSMOLOGY.settings, wiggles=True), PEAK_BIAS, refine=1)


@functools.cache
def _cells(sample: Sample) -> tuple[np.ndarray, ...]:
    """The cells from which a point can reach the survey, with their centres, redshifts and mean counts."""
    fine = _lognormal().fine
    centres = np.array(np.meshgrid(*map(fine.centres, range(3)), indexing="ij")).reshape(3, -1).T
    r, (near, far) = np.linalg.norm(centres, axis=1), COSMOLOGY.distance(sample.z_range)
    sine = np.sin(np.radians(LOWEST_DEC))
    cells = np.flatnonzero((r > near - 100) & (r < far + 100) & (centres[:, 2] > r * sine - 50))
    centres, r = centres[cells], r[cells]
    z = COSMOLOGY.redshift(r)
    mean = sample.counts(z) * COSMOLOGY.hubble(z) / r**2
    return cells, centres, z, mean * sample.number / mean[(r > near) & (r < far) & (centres[:, 2] > r * sine)].sum()


def galaxies(seed: int, f_nl: float, keep: Callable | None = None, sample: Sample = QUASARS) -> dict[str, np.ndarray]:
    """`keep` gives a factor on the density for unit vectors (n, 3).

    Samples with one seed share their field, and those that differ only in `keep` share most of their points.
    """
    model, (cells, centres, z, mean) = _lognormal(), _cells(sample)
    random, matter = np.random.default_rng([seed, sample.number]), model.contrast(seed) / PEAK_BIAS
    phi, bias = potential(model.fine, matter, COSMOLOGY, 0.0).ravel()[cells], sample.bias(z)
    mean = (
        mean * (1 + bias * COSMOLOGY.growth(z) * matter.ravel()[cells]) * modulation(phi, f_nl, bias, sample.response)
    )
    owner = np.repeat(np.arange(len(cells)), random.poisson(SPARE * np.maximum(mean, 0)))
    position = centres[owner] + (random.random((len(owner), 3)) - 0.5) * model.fine.spacing
    r, flow = np.linalg.norm(position, axis=1), COSMOLOGY.growth_rate(z) * COSMOLOGY.growth(z)
    seen = COSMOLOGY.redshift(r + flow[owner] * Motions(model.fine, matter).radial(position))
    ra, dec = np.degrees([np.arctan2(position[:, 1], position[:, 0]) % (2 * np.pi), np.arcsin(position[:, 2] / r)])
    kept = (dec > LOWEST_DEC) & (seen > sample.z_range[0]) & (seen < sample.z_range[1])
    kept &= SPARE * random.random(len(r)) < (keep(position / r[:, None]) if keep else 1)
    return {"ra": ra[kept], "dec": dec[kept], "z": seen[kept]}


def catalog(found: dict[str, np.ndarray], seed: int, sample: Sample = QUASARS, **keys) -> dict:
    """A `[[catalog]]` section, with shuffled randoms."""
    random, count = np.random.default_rng([seed, sample.number, 1]), RANDOMS * len(found["z"])
    dec = np.degrees(np.arcsin(random.uniform(np.sin(np.radians(LOWEST_DEC)), 1, count)))
    randoms = {"ra": random.uniform(0, 360, count), "dec": dec, "z": random.choice(found["z"], count)}
    own = {"z_range": sample.z_range, "bias_law": sample.law, "png_response": sample.response}
    return {"name": sample.name, "file": found, "randoms": randoms, **own, **keys}


def config(found: dict[str, np.ndarray], seed: int, **keys) -> dict:
    """The config of one mock. `keys` go to its catalogue."""
    return {
        "box": BOX,
        "spectrum": {"reference": "eisenstein_hu", "edges": EDGES},
        "redshift_space": {"light_cone": True},
        "primordial": {},
        "catalog": [catalog(found, seed, **keys)],
    }
