"""A box as one rank of a team holds it."""

import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import TypeVar, cast

import numpy as np

from ares_hpc.mesh.backend import Backend
from ares_hpc.mesh.box import Box
from ares_hpc.mesh.choice import REALS, load_backend
from ares_hpc.mesh.slabs import CubeTranspose, require_slabs, split
from ares_hpc.mesh.team import Team
from ares_hpc.mesh.threads import Threads

T = TypeVar("T")


class Mesh:
    """The layout of fields and spectra on this rank.

    A field has the axes (x, y, z), with x in `planes`. A spectrum, or "modes", has the axes (k_y, k_x, k_z), with
    k_y in `rows` and k_z half-complex. Transforms are unitary. `transforms` counts the 3-D transforms done so far.
    `backend`, given by its name or as a value, does the work on voxels and modes, in arrays of the module `xp`.
    """

    def __init__(
        self,
        box: Box,
        team: Team | None = None,
        precision: str = "single",
        threads: int = 1,
        backend: str | Backend = "cpu",
    ) -> None:
        self.box = box
        self.team = team or Team()
        require_slabs(box, self.team.size)
        self.real: np.dtype = REALS[precision]
        self.complex = np.result_type(self.real, np.complex64)
        self.threads, pool = threads, Threads(threads)
        self.each = pool.each
        self.planes = self.share(range(box.cells[0]))
        self.rows = self.share(range(box.cells[1]))
        self.field_shape = (len(self.planes), *box.cells[1:])
        self.modes_shape = (len(self.rows), box.cells[0], box.cells[2] // 2 + 1)
        self.backend = load_backend(backend, self.team, pool) if isinstance(backend, str) else backend
        self.xp = self.backend.xp
        self.transforms = 0
        self._transpose = CubeTranspose(box, self.team, self.complex)

    def in_double(self) -> "Mesh":
        """This mesh in double precision. Collective."""
        return Mesh(self.box, self.team, "double", self.threads, self.backend)

    def placed(self, value: T) -> T:
        """An array, or a mapping of them, in the back end's memory. Anything else is left as it is."""
        if isinstance(value, np.ndarray):
            return self.xp.asarray(value)
        if isinstance(value, Mapping):
            return cast(T, {name: self.placed(each) for name, each in value.items()})
        return value

    def share(self, planes: range) -> range:
        """This rank's part of a range of planes. It is empty if there are too few to go round."""
        return split(planes, self.team.size)[self.team.rank]

    def wavevectors(self) -> Iterator[tuple[float, np.ndarray, np.ndarray]]:
        """For each of this rank's rows: k_y, and k_x and k_z shaped to broadcast over the row."""
        k_x, k_y, k_z = (self.box.wavenumbers(axis) for axis in range(3))
        for row in self.rows:
            yield k_y[row], k_x[:, None], k_z[None, :]

    def to_field(self, modes: np.ndarray) -> np.ndarray:
        """The real field of a spectrum, which is overwritten."""
        with self.transforming(1):
            return self.backend.to_field(self, modes, self._transpose.to_planes)

    @contextmanager
    def transforming(self, count: int) -> Iterator[None]:
        """Count and time transforms."""
        began = time.perf_counter()
        yield
        self.team.seconds["fft"] += time.perf_counter() - began
        self.transforms += count
