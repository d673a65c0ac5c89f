"""The derivatives along the line of sight, with the reference's terms in batches of cuFFT transforms."""

from collections.abc import Sequence

import numpy as np

from ares_hpc.mesh.backend import Array
from ares_hpc.mesh.cuda.launch import Kernels
from ares_hpc.mesh.cuda.observed import inverse, places
from ares_hpc.mesh.mesh import Mesh
from ares_hpc.mesh.reference.sightlines import InTurn, multinomial
from ares_hpc.mesh.sightlines import ORDERS, Pairs, Weighted

# A batch has at most so many cells, or else one grid. Larger grids keep a GPU busy one at a time.
BATCH_CELLS = 2**26


class Batched(InTurn):
    def __init__(self, mesh: Mesh, kernels: Kernels, sets: Sequence[Weighted], channels: int) -> None:
        self._mesh, self._run, self._unitary, xp, box = mesh, kernels.run, mesh.box.size**-0.5, mesh.xp, mesh.box
        self._shape, self._places = (*mesh.modes_shape[:2], box.cells[2]), [places(mesh, each.voxels) for each in sets]
        self._weights = [xp.asarray(self._unitary * each.weights, mesh.real) for each in sets]
        self._channels, self._batches, row = channels, [], 0
        for channel in range(1, channels):
            orders = enumerate(ORDERS[channel], row)
            terms = [(y, x, z, own, ways) for own, order in orders for (x, y, z), ways in multinomial(order)]
            parts = np.array_split(terms, -(-len(terms) // max(BATCH_CELLS // box.size, 1)))
            self._batches += [(channel, xp.asarray(part, np.int32), len(part)) for part in parts]
            row += len(ORDERS[channel])
        wavenumbers, centres = (
            [f(axis)[:, None] ** np.arange(5) for axis in (1, 0, 2)] for f in (box.wavenumbers, box.centres)
        )
        for powers, cells in zip(wavenumbers, self._shape, strict=True):
            powers[cells // 2, 1::2] *= cells % 2  # An odd power is zero at Nyquist.
        self._wavenumbers = xp.asarray(np.vstack(wavenumbers), mesh.real), *mesh.modes_shape
        self._centres = xp.asarray(np.vstack(centres), mesh.real), *self._shape

    def from_modes(self, channels: Sequence[Array]) -> Pairs:
        mesh, size = self._mesh, channels[0].size
        grid = inverse(mesh, channels[0] * self._unitary).ravel()
        pairs = [(grid[where], mesh.xp.zeros(len(where), mesh.real)) for where in self._places]
        del grid
        for channel, *terms in self._batches:
            batch = mesh.xp.empty((terms[1], *mesh.modes_shape), mesh.complex)
            self._run("differentiate", size, channels[channel], channel, *terms, *self._wavenumbers, batch)
            batch = inverse(mesh, batch)
            self._on_voxels("add_terms", pairs, terms, batch)
        return pairs

    def to_modes(self, pairs: Pairs) -> list[Array]:
        mesh, xp = self._mesh, self._mesh.xp
        batch = xp.zeros(self._shape, mesh.real)
        for where, (density, _) in zip(self._places, pairs, strict=True):
            batch.ravel()[where] += self._unitary * density
        channels = [xp.fft.rfftn(batch), *(xp.zeros(mesh.modes_shape, mesh.complex) for _ in range(1, self._channels))]
        for channel, *terms in self._batches:
            batch = xp.zeros((terms[1], *self._shape), mesh.real)
            self._on_voxels("spread_terms", pairs, terms, batch)
            batch = xp.fft.rfftn(batch, self._shape)
            self._run(
                "add_derivatives", channels[0].size, channels[channel], channel, *terms, *self._wavenumbers, batch
            )
        return channels

    def _on_voxels(self, kernel: str, pairs: Pairs, terms: Sequence, batch: Array) -> None:
        for (_, shift), where, weights in zip(pairs, self._places, self._weights, strict=True):
            self._run(kernel, len(where), shift, where, weights, *terms, *self._centres, batch)
