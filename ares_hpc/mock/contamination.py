"""Imaging systematics for mocks: a factor on the density that depends on the direction alone."""

from collections.abc import Iterator
from pathlib import Path

import healpy
import numpy as np

from ares_hpc.errors import InputError
from ares_hpc.mock.field import generator
from ares_hpc.mock.lognormal import thin

MAP, NSIDE, TOP_MULTIPOLE, MOST_RMS = "contamination.fits", 64, 24, 0.2


class Contamination:
    """The factor 1 + rms × T, which reaches `peak`. T has unit variance, evenly spread in ln ℓ."""

    def __init__(self, rms: float, seed: int) -> None:
        if not 0 <= rms <= MOST_RMS:
            raise InputError(f"the contamination is {rms:g}: give the rms of the density's factor, up to {MOST_RMS:g}")
        ell, _ = healpy.Alm.getlm(TOP_MULTIPOLE)
        harmonics = generator(seed, "contamination", 0).normal(size=(len(ell), 2)) @ [1, 1j]
        sky = healpy.alm2map(harmonics * (ell > 0) / (ell + 0.5), NSIDE)
        self._sky = sky / sky.std()
        self._factor = 1 + rms * self._sky
        self.peak = float(self._factor.max())

    def __call__(self, position: np.ndarray) -> np.ndarray:
        return self._factor[healpy.vec2pix(NSIDE, *position.T)]

    def thin(self, points: Iterator[np.ndarray], seed: int, name: str) -> Iterator[np.ndarray]:
        """Points that were drawn at `peak` times their density."""
        return thin(points, self, self.peak, seed, f"contamination {name}")

    def write(self, folder: Path) -> None:
        healpy.write_map(folder / MAP, self._sky, coord="C", dtype=np.float32)
