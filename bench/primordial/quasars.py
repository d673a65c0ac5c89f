"""Mocks like one cap of DESI's quasars: 500,000 of them on 4,150 deg², from z = 0.8 to 3.1, on the light cone.

The field is lognormal, in cells of 20 Mpc/h and a box that is larger than the run's. Points are drawn at their true
distances, moved by the linear flow, and then cut in redshift. The randoms take their redshifts from the quasars.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import fft

from ares_hpc.config.box import CosmologySettings
from ares_hpc.mesh.box import Box
from ares_hpc.mock.flow import Motions
from ares_hpc.mock.lognormal_field import Lognormal
from ares_hpc.mock.potential import response_to
from ares_hpc.theory.camb_table import camb_transfer
from ares_hpc.theory.cosmology import Cosmology
from ares_hpc.theory.spectra import Spectrum

COSMOLOGY = Cosmology(CosmologySettings())
FIELD = Box((400, 400, 240), (8000.0, 8000.0, 4800.0), (-4000.0, -4000.0, 600.0))
LOWEST_DEC, RANDOMS, PEAK_BIAS = 53.0, 4, 1.5
SCALAR_AMPLITUDE, PIVOT = 2.0322e-9, 0.05 / COSMOLOGY.settings.h
"""The A_s with which CAMB gives the cosmology's σ8, for massless neutrinos, and its wavenumber in h/Mpc."""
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
    k, own = np.geomspace(1e-5, 1e3, 4001), COSMOLOGY.settings
    shape = Spectrum(k, k**own.n_s * camb_transfer([own])(k, own) ** 2)
    return Lognormal(FIELD, Spectrum(k, shape.power * (own.sigma8 / shape.sigma8()) ** 2), PEAK_BIAS, refine=1)


@functools.cache
def _to_potential() -> np.ndarray:
    """The factor on today's modes that gives them the primordial spectrum. It takes no growth or transfer function."""
    x, y, z = np.ix_(*(FIELD.wavenumbers(axis).astype(np.float32) ** 2 for axis in range(3)))
    k = np.geomspace(FIELD.k_fundamental, FIELD.k_corner, 2000)
    primordial = 9 / 25 * 2 * np.pi**2 / k**3 * SCALAR_AMPLITUDE * (k / PIVOT) ** (COSMOLOGY.settings.n_s - 1)
    return np.interp(np.sqrt(x + y + z), k, np.sqrt(primordial / _lognormal().spectrum(k))).astype(np.float32)


@functools.cache
def _cells(sample: Sample) -> tuple[np.ndarray, ...]:
    """The cells from which a point can reach the survey, with their centres, redshifts and mean counts."""
    fine = _lognormal().fine
    axes = [fine.centres(axis).astype(np.float32) for axis in range(3)]
    r, (near, far) = np.sqrt(sum(each**2 for each in np.ix_(*axes))), COSMOLOGY.distance(sample.z_range)
    sine = np.sin(np.radians(LOWEST_DEC))
    cells = np.flatnonzero((r > near - 50) & (r < far + 50) & (axes[2] > r * sine - 30))
    centres = np.column_stack([each[i] for each, i in zip(axes, np.unravel_index(cells, fine.cells), strict=True)])
    r = r.ravel()[cells]
    z = COSMOLOGY.redshift(r)
    mean = sample.counts(z) * COSMOLOGY.hubble(z) / r**2
    return cells, centres, z, mean * sample.number / mean[(r > near) & (r < far) & (centres[:, 2] > r * sine)].sum()


@functools.lru_cache(1)
def _universe(seed: int) -> tuple[np.ndarray, np.ndarray, Motions]:
    """Today's matter, the primordial potential and the flow."""
    model = _lognormal()
    matter = model.contrast(seed) / PEAK_BIAS
    return (
        matter.ravel(),
        fft.irfftn(fft.rfftn(matter) * _to_potential(), FIELD.cells).ravel(),
        Motions(model.fine, matter),
    )


def galaxies(seed: int, f_nl: float, keep: Callable | None = None, sample: Sample = QUASARS) -> dict[str, np.ndarray]:
    """`keep` gives a factor on the density for unit vectors (n, 3).

    Samples with one seed share their field, and those that differ only in `keep` share most of their points.
    """
    (matter, phi, motions), (cells, centres, z, mean) = _universe(seed), _cells(sample)
    random, bias = np.random.default_rng([seed, sample.number]), sample.bias(z)
    mean = mean * (
        1 + bias * COSMOLOGY.growth(z) * matter[cells] + response_to(phi[cells], f_nl, bias, sample.response)
    )
    owner = np.repeat(np.arange(len(cells)), random.poisson(SPARE * np.maximum(mean, 0)))
    position = centres[owner] + (random.random((len(owner), 3)) - 0.5) * FIELD.spacing
    r, flow = np.linalg.norm(position, axis=1), COSMOLOGY.growth_rate(z) * COSMOLOGY.growth(z)
    seen = COSMOLOGY.redshift(r + flow[owner] * motions.radial(position))
    ra, dec = np.degrees([np.arctan2(position[:, 1], position[:, 0]) % (2 * np.pi), np.arcsin(position[:, 2] / r)])
    kept = (dec > LOWEST_DEC) & (seen > sample.z_range[0]) & (seen < sample.z_range[1])
    kept &= SPARE * random.random(len(r)) < (keep(position / r[:, None]) if keep else 1)
    return {"ra": ra[kept], "dec": dec[kept], "z": seen[kept]}


def catalog(found: dict[str, np.ndarray], seed: int, sample: Sample = QUASARS) -> dict:
    """A `[[catalog]]` section, with shuffled randoms."""
    random, count = np.random.default_rng([seed, sample.number, 1]), RANDOMS * len(found["z"])
    dec = np.degrees(np.arcsin(random.uniform(np.sin(np.radians(LOWEST_DEC)), 1, count)))
    randoms = {"ra": random.uniform(0, 360, count), "dec": dec, "z": random.choice(found["z"], count)}
    own = {"z_range": sample.z_range, "bias_law": sample.law, "png_response": sample.response}
    return {"name": sample.name, "file": found, "randoms": randoms, **own}
