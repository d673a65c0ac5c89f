"""The derivatives along the line of sight, with one transform for each term of their multinomial expansion:

(x·∇)^m = Σ m! / (a! b! c!) x^a y^b z^c ∂_x^a ∂_y^b ∂_z^c, over a + b + c = m.
"""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from ares_hpc.mesh.backend import Array, SightlineTransform
from ares_hpc.mesh.observed import Observed
from ares_hpc.mesh.sightlines import ORDERS, Pairs, Weighted, inverse_laplacian


def multinomial(order: int) -> Iterator[tuple[tuple[int, ...], int]]:
    """The powers (a, b, c) of each term, and its coefficient."""
    for powers in itertools.product(range(order + 1), repeat=3):
        if sum(powers) == order:
            yield powers, math.factorial(order) // math.prod(map(math.factorial, powers))


class InTurn(SightlineTransform):
    """A transform that convolves by going to the modes and back."""

    def convolve(self, pairs: Pairs, variance: Array, gains: Sequence[Array]) -> Pairs:
        total, *others = self.to_modes(pairs)
        for gain in gains:
            total += gain * others.pop(0)
        total *= variance
        return self.from_modes([total, *(gain * total for gain in gains)])


class TermByTerm(InTurn):
    def __init__(self, observed: Observed, sets: Sequence[Weighted], channels: int) -> None:
        self._mesh, self._transform, self._size = observed.mesh, observed.transform, observed.size
        mesh, xp, box = self._mesh, self._mesh.xp, self._mesh.box
        self._derivatives = [(channel, order) for channel in range(channels) for order in ORDERS[channel]]
        self._sets = [(xp.asarray(np.searchsorted(observed.voxels, v)), xp.asarray(weights)) for v, weights in sets]
        self._potentials = [1, *(xp.asarray(inverse_laplacian(mesh) ** channel) for channel in range(1, channels))]
        indices = np.unravel_index(observed.voxels, box.cells)
        self._position = [xp.asarray(box.centres(axis)[index], mesh.real) for axis, index in enumerate(indices)]
        self._gradients = [
            [xp.asarray(self._gradient(axis, power), mesh.complex) for power in range(ORDERS[channels - 1][-1] + 1)]
            for axis in range(3)
        ]

    def from_modes(self, channels: Sequence[Array]) -> Pairs:
        fields = []
        for channel, order in self._derivatives:
            potential = channels[channel] * self._potentials[channel]
            parts = (self._transform.from_modes(potential * k, x) for k, x in self._terms(order))
            fields.append(sum(parts, self._zeros()))
        return [
            (fields[0][where], sum(row * field[where] for row, field in zip(weights, fields[1:], strict=True)))
            for where, weights in self._sets
        ]

    def to_modes(self, pairs: Pairs) -> list[Array]:
        mesh = self._mesh
        channels = [mesh.xp.zeros(mesh.modes_shape, mesh.complex) for _ in self._potentials]
        for number, (channel, order) in enumerate(self._derivatives):
            field = self._zeros()
            for (where, weights), (density, shift) in zip(self._sets, pairs, strict=True):
                field[where] += weights[number - 1] * shift if number else density
            for k, x in self._terms(order):
                channels[channel] += self._transform.to_modes(field, x) * k.conj()
        for modes, potential in zip(channels, self._potentials, strict=True):
            modes *= potential
        return channels

    def _terms(self, order: int) -> Iterator[tuple[Array, Array]]:
        """Each term's factor on the modes, and its factor on the observed voxels."""
        for powers, ways in multinomial(order):
            on_modes = math.prod(own[power] for own, power in zip(self._gradients, powers, strict=True))
            yield on_modes, ways * math.prod(x**power for x, power in zip(self._position, powers, strict=True))

    def _gradient(self, axis: int, power: int) -> Array:
        """(i k)^power along an axis, shaped to broadcast over this rank's modes. An odd power is zero at Nyquist."""
        box, rows = self._mesh.box, self._mesh.rows
        factor = 1j**power * box.wavenumbers(axis) ** power
        if power % 2 and box.cells[axis] % 2 == 0:
            factor[box.cells[axis] // 2] = 0
        return (factor[:, None], factor[rows.start : rows.stop, None, None], factor)[axis]

    def _zeros(self) -> Array:
        return self._mesh.xp.zeros(self._size, self._mesh.real)
