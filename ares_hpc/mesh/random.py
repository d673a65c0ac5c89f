"""Random numbers that depend on the seed, the chain, the step and the position, and never on the ranks."""

import zlib
from dataclasses import dataclass
from functools import partial

import numpy as np
from ducc0 import fft

from ares_hpc.mesh.mesh import Mesh


@dataclass(frozen=True)
class Streams:
    """The independent, named random streams of one step of one chain."""

    seed: int
    chain: int
    step: int
    prefix: str = ""

    def within(self, name: str) -> "Streams":
        """A fresh set of streams, for one part of the step."""
        return Streams(self.seed, self.chain, self.step, f"{self.prefix}{name}/")

    def generator(self, name: str, block: int = 0) -> np.random.Generator:
        """A generator that gives every rank the same numbers."""
        key = (self.chain, self.step, zlib.crc32((self.prefix + name).encode()), block)
        return np.random.Generator(np.random.SFC64(np.random.SeedSequence(self.seed, spawn_key=key)))

    def normals(self, name: str, mesh: Mesh, start: int, stop: int, scale: float = 1.0) -> np.ndarray:
        """Numbers `start` to `stop` of an endless normal sequence, the same in both precisions."""
        out = mesh.xp.empty(stop - start, mesh.real)
        mesh.backend.normal_sequence(mesh, partial(self.generator, name), start, scale, out)
        return out

    def white_modes(self, mesh: Mesh) -> np.ndarray:
        """The spectrum of real white noise of unit variance, made without a 3-D transform.

        Only the planes k_z = 0 and Nyquist are their own conjugates. Each is the 2-D transform of real white noise,
        which gives it that symmetry across all ranks.
        """
        (nx, ny, _), rows = mesh.box.cells, mesh.rows
        per_row = 2 * nx * mesh.modes_shape[2]
        parts = self.normals("modes", mesh, rows.start * per_row, rows.stop * per_row, scale=0.5**0.5)
        modes = parts.view(mesh.complex).reshape(mesh.modes_shape)
        generator = self.generator("self-conjugate modes")
        for plane in np.flatnonzero(mesh.box.mode_weights() == 1):
            whole = fft.c2c(generator.standard_normal((ny, nx)), inorm=1)
            modes[:, :, plane] = mesh.xp.asarray(whole[rows.start : rows.stop])
        return modes
