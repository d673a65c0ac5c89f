"""Maps like imaging properties, and a contamination of the quasars that five of them make.

The maps have the red spectrum of Galactic dust. They share a common part, come in their own units and lack some pixels,
and every tenth repeats its neighbour in other units.
"""

import functools

import healpy
import numpy as np

from bench.primordial.quasars import LOWEST_DEC

NSIDE, RMS, ANGLE, CULPRITS = 64, 0.07, 2.8, (0, 11, 23, 47, 82)
"""The contamination has this rms over the footprint, and a run without maps marginalises down to this angle."""


@functools.cache
def _field(number: int) -> np.ndarray:
    """With C_ℓ ∝ (ℓ + 10)⁻³, and of unit variance over the footprint."""
    ell, _ = healpy.Alm.getlm(2 * NSIDE)
    harmonics = np.random.default_rng([30, number]).normal(size=(len(ell), 2)) @ [1, 1j]
    return _standard(healpy.alm2map(harmonics * (ell + 10.0) ** -1.5, NSIDE)).astype(np.float32)


def _standard(sky: np.ndarray) -> np.ndarray:
    inside = sky[healpy.pix2ang(NSIDE, np.arange(len(sky)), lonlat=True)[1] > LOWEST_DEC]
    return (sky - inside.mean()) / inside.std()


def _property(number: int) -> np.ndarray:
    return _field(number - (number % 10 == 9)) + _field(1000)


def maps(count: int = 100) -> dict[str, np.ndarray]:
    """By name, in RING order."""
    found = {}
    for number in range(count):
        random = np.random.default_rng([31, number])
        values = 10 ** random.uniform(-3, 20) * (_property(number) + random.uniform(0, 100))
        found[f"MAP{number}"] = np.where(random.random(len(values)) < 0.01, healpy.UNSEEN, values).astype(np.float32)
    return found


def keep(directions: np.ndarray) -> np.ndarray:
    """The factor on the density."""
    return 1 + RMS * _standard(sum(map(_property, CULPRITS)))[healpy.vec2pix(NSIDE, *directions.T)]
