"""The tuned back end's side of the interface. It hands flat views to the kernels."""

from collections.abc import Callable, Sequence

import numpy as np
from ducc0 import fft, misc

from ares_hpc.mesh.backend import Array, Backend
from ares_hpc.mesh.cpu import kernels, stencils
from ares_hpc.mesh.cpu.jit import Kernel
from ares_hpc.mesh.cpu.normals import normals
from ares_hpc.mesh.cpu.observed import PrunedSightlines, PrunedTransform
from ares_hpc.mesh.mesh import Mesh
from ares_hpc.mesh.observed import Observed
from ares_hpc.mesh.sightlines import Weighted
from ares_hpc.mesh.threads import Threads

# A thread takes part of a loop only if that has at least so many entries.
SMALLEST_PART = 1 << 17


class RunStencils:
    """The passes of multigrid. They take the observed cells in runs of neighbours along z."""

    def __init__(self, places: Array, deal: Callable[..., float]) -> None:
        starts = np.flatnonzero(np.diff(places, prepend=-2) != 1)
        self._deal, self._runs = deal, (np.append(starts, len(places)), places[starts])

    def scatter(self, vector: Array, weight: Array, grid: Array) -> None:
        self._deal(stencils.scatter, len(vector), vector, weight, *self._runs, grid)

    def restrict(self, grid: Array, links: Array, first: int, coarse: Array) -> None:
        self._deal(stencils.restrict, grid.size, grid, links, first, coarse)

    def prolong(self, coarse: Array, first: int, grid: Array, out: Array) -> None:
        self._deal(stencils.prolong, grid.size, coarse, first, grid, out)

    def sweep(self, grid: Array, links: Array, inverse: Array, right: Array) -> None:
        self._deal(stencils.sweep, grid.size, grid, links, inverse, right)

    def gather(self, grid: Array, links: Array, weight: Array, direct: Array, vector: Array, out: Array) -> None:
        self._deal(stencils.gather, len(vector), grid, links, *self._runs, out, weight, direct, vector)


class Cpu(Backend):
    name, xp = "cpu", np

    def __init__(self, threads: Threads) -> None:
        self._threads = threads

    def transform(self, observed: Observed) -> PrunedTransform:
        return PrunedTransform(observed)

    def sightlines(self, observed: Observed, sets: Sequence[Weighted], channels: int) -> PrunedSightlines:
        return PrunedSightlines(observed, sets, channels)

    def stencils(self, places: Array, real: np.dtype) -> RunStencils:
        return RunStencils(places, self._deal)

    def to_field(self, mesh: Mesh, modes: Array, to_planes: Callable[[Array], Array]) -> Array:
        if mesh.threads > misc.thread_pool_size():
            misc.resize_thread_pool(mesh.threads)
        options = {"forward": False, "inorm": 1, "nthreads": mesh.threads}
        planes = to_planes(fft.c2c(modes, axes=(1,), out=modes, **options)).swapaxes(0, 1)
        field = np.empty(mesh.field_shape, mesh.real)
        fft.c2r(planes, axes=(1, 2), lastsize=field.shape[2], out=field, allow_overwriting_input=True, **options)
        return field

    def normals(self, generator: np.random.Generator, skip: int, scale: float, out: Array) -> None:
        normals(generator, skip, scale, out)

    def multiply(self, modes: Array, factor: Array) -> Array:
        self._deal(kernels.multiply, modes.size, modes, factor.ravel())
        return modes

    def product(self, modes: Array, factor: Array) -> Array:
        self._deal(
            kernels.product, modes.size, out := np.empty(modes.shape, modes.dtype), modes.ravel(), factor.ravel()
        )
        return out

    def add_product(self, modes: Array, other: Array, factor: Array) -> None:
        self._deal(kernels.add_product, modes.size, modes, other.ravel(), factor.ravel())

    def add_filtered(self, modes: Array, other: Array, variance: Array, scale: float) -> None:
        self._deal(kernels.add_filtered, modes.size, modes, other.ravel(), variance.ravel(), scale)

    def expand(self, per_shell: Array, shell: Array, shape: Array) -> Array:
        out = np.empty(shape.shape, shape.dtype)
        self._deal(kernels.expand, out.size, per_shell, shell.ravel(), shape.ravel(), out)
        return out

    def shell_products(
        self, first: Array, second: Array, factor: Array | None, shell: Array, weights: Array, count: int
    ) -> Array:
        sums, factors = (
            np.zeros((self._parts(shell.size), count + len(weights))),
            [] if factor is None else [factor.ravel()],
        )
        arrays = first.ravel(), second.ravel(), shell.ravel(), weights, sums, *factors
        self._deal(kernels.shell_products, shell.size, *arrays)
        return sums[:, :count].sum(axis=0)

    def spread_to_knots(self, vector: Array, lower: Array, upper: Array, knot: Array, count: int) -> Array:
        parts = np.zeros((self._parts(len(vector)), count + 1, 4, 2))
        self._deal(kernels.spread_to_knots, len(vector), vector, lower, upper, knot, parts)
        own, following = (np.einsum("pkl->k", parts[..., side]) for side in (0, 1))  # `sum` is slow on short axes
        own[1:] += following[:-1]
        return own[:-1]

    def subtract_knots(self, values: Array, lower: Array, upper: Array, knot: Array, vector: Array) -> None:
        self._deal(kernels.subtract_knots, len(vector), values, lower, upper, knot, vector)

    def dot(self, first: Array, second: Array) -> float:
        return self._deal(kernels.dot, len(first), first, second)

    def add_and_dot(self, target: Array, other: Array) -> float:
        return self._deal(kernels.add_and_dot, len(target), target, other)

    def scale_and_add(self, target: Array, scale: float, other: Array) -> None:
        self._deal(kernels.scale_and_add, len(target), target, scale, other)

    def descend(self, solution: Array, direction: Array, residual: Array, image: Array, step: float) -> float:
        return self._deal(kernels.descend, len(solution), solution, direction, residual, image, step)

    def welford(self, sample: Array, count: int, mean: Array, m2: Array) -> None:
        self._deal(kernels.welford, sample.size, sample.ravel(), 1 / count, mean, m2)

    def _parts(self, size: int) -> int:
        return min(size // SMALLEST_PART, self._threads.count) or 1

    def _deal(self, kernel: Kernel, size: int, *arguments: object) -> float:
        """Run all parts of a loop over so many entries, and add up their results."""
        if size < 2 * SMALLEST_PART or (parts := self._parts(size)) == 1:
            return kernel(0, 1, *arguments)
        return sum(self._threads.each(lambda part, _: kernel(part, parts, *arguments), range(parts)))
