"""The plain back end's side of the interface."""

from collections.abc import Callable, Sequence
from types import ModuleType

import numpy as np

from ares_hpc.mesh.backend import Array, Backend, SightlineTransform, Transform
from ares_hpc.mesh.mesh import Mesh
from ares_hpc.mesh.observed import Observed
from ares_hpc.mesh.reference.observed import PlainTransform
from ares_hpc.mesh.reference.sightlines import TermByTerm
from ares_hpc.mesh.reference.stencils import PlainStencils
from ares_hpc.mesh.sightlines import Weighted


class Reference(Backend):
    """`xp.asarray` brings a NumPy array into the array module `xp`."""

    name = "reference"

    def __init__(self, xp: ModuleType = np) -> None:
        self.xp = xp

    def transform(self, observed: Observed) -> Transform:
        return PlainTransform(observed.mesh, observed.planes, observed.voxels)

    def sightlines(self, observed: Observed, sets: Sequence[Weighted], channels: int) -> SightlineTransform:
        return TermByTerm(observed, sets, channels)

    def stencils(self, places: Array, real: np.dtype) -> PlainStencils:
        return PlainStencils(self.xp, places)

    def to_field(self, mesh: Mesh, modes: Array, to_planes: Callable[[Array], Array]) -> Array:
        xp = self.xp
        planes = to_planes(xp.ascontiguousarray(xp.fft.ifft(modes, axis=1, norm="ortho"))).swapaxes(0, 1)
        return xp.ascontiguousarray(xp.fft.irfft2(planes, mesh.box.cells[1:], norm="ortho"))

    def normals(self, generator: np.random.Generator, skip: int, scale: float, out: Array) -> None:
        out[:] = self.xp.asarray(scale * generator.standard_normal(skip + len(out))[skip:], out.dtype)

    def multiply(self, modes: Array, factor: Array) -> Array:
        modes *= factor
        return modes

    def add_filtered(self, modes: Array, other: Array, variance: Array, scale: float) -> None:
        modes += float(scale) * self.xp.sqrt(variance) * other

    def expand(self, per_shell: Array, shell: Array, shape: Array) -> Array:
        return self.xp.multiply(self.xp.asarray(per_shell)[shell], shape, out=self.xp.empty_like(shape))

    def shell_products(
        self, first: Array, second: Array, factor: Array | None, shell: Array, weights: Array, count: int
    ) -> Array:
        terms = self._product(first.real, second.real)
        terms += self._product(first.imag, second.imag)
        terms *= self.xp.asarray(weights)
        if factor is not None:
            terms *= factor
        return self.sums(shell.ravel(), terms.ravel(), count)

    def spread_to_knots(self, vector: Array, lower: Array, upper: Array, knot: Array, count: int) -> Array:
        own = self.sums(knot, self._product(lower, vector), count)
        return own + self.sums(knot + 1, self._product(upper, vector), count)

    def subtract_knots(self, values: Array, lower: Array, upper: Array, knot: Array, vector: Array) -> None:
        vector -= lower * values[knot] + upper * values[knot + 1]

    def dot(self, first: Array, second: Array) -> float:
        return float(self._product(first, second).sum())

    def add_and_dot(self, target: Array, other: Array) -> float:
        target += other
        return self.dot(target, other)

    def scale_and_add(self, target: Array, scale: float, other: Array) -> None:
        target *= float(scale)
        target += other

    def descend(self, solution: Array, direction: Array, residual: Array, image: Array, step: float) -> float:
        solution += float(step) * direction
        residual -= float(step) * image
        return self.dot(residual, residual)

    def welford(self, sample: Array, count: int, mean: Array, m2: Array) -> None:
        """In place, so that it takes the memory of only one more field."""
        step = sample - mean
        step /= count
        mean += step
        step *= step
        step *= count * (count - 1)
        m2 += step

    def _product(self, first: Array, second: Array) -> Array:
        return self.xp.multiply(first, second, dtype=np.float64)
