"""The GPU's side of the interface. What it does not override is the reference's array code."""

import functools
import math
import weakref
from collections.abc import Callable, Sequence

import numpy as np

from ares_hpc.mesh.backend import BLOCK, Array, Scalar
from ares_hpc.mesh.cuda.gpus import import_cupy
from ares_hpc.mesh.cuda.launch import Kernels
from ares_hpc.mesh.cuda.observed import WholeTransform, inverse
from ares_hpc.mesh.cuda.sightlines import Batched
from ares_hpc.mesh.mesh import Mesh
from ares_hpc.mesh.observed import Observed
from ares_hpc.mesh.reference.backend import Reference
from ares_hpc.mesh.reference.stencils import PlainStencils
from ares_hpc.mesh.sightlines import Weighted

# Where the tail of NumPy's ziggurat of 256 layers begins.
TAIL = 3.654152885361009


class FusedStencils(PlainStencils):
    """For a rank that holds the whole grid, so that `first` is 0."""

    def __init__(self, backend: "Cuda", places: Array, real: np.dtype) -> None:
        super().__init__(backend.xp, places)
        self._run = backend.kernels(real).run

    def scatter(self, vector: Array, weight: Array, grid: Array) -> None:
        self._run("scatter", len(vector), self._places, 1.0, weight, vector, grid)

    def restrict(self, grid: Array, links: Array, first: int, coarse: Array) -> None:
        self._run("restrict_sum", coarse.size, grid, *grid.shape, *links, coarse, *coarse.shape[1:])

    def prolong(self, coarse: Array, first: int, grid: Array, out: Array) -> None:
        self._run("prolong", grid.size, coarse, *coarse.shape[1:], grid, *grid.shape[1:], out)

    def sweep(self, grid: Array, links: Array, inverse: Array, right: Array) -> None:
        self._run("sweep", grid.size, grid, *grid.shape, *links, inverse, right)

    def gather(self, grid: Array, links: Array, weight: Array, direct: Array, vector: Array, out: Array) -> None:
        self._run("gather", out.size, self._places, grid, *grid.shape[1:], *links, weight, direct, vector, out)


class Cuda(Reference):
    """It works on the current GPU of the calling thread, for one rank."""

    name = "cuda"

    def __init__(self) -> None:
        super().__init__(import_cupy())
        self.kernels = functools.cache(functools.partial(Kernels, self.xp))
        self._ziggurat = [self.xp.asarray(table) for table in _ziggurat()]
        self._sorted: dict[int, tuple[Array, Array]] = {}

    def transform(self, observed: Observed) -> WholeTransform:
        return WholeTransform(observed.mesh, self.kernels(observed.mesh.real), observed.voxels)

    def sightlines(self, observed: Observed, sets: Sequence[Weighted], channels: int) -> Batched:
        return Batched(observed.mesh, self.kernels(observed.mesh.real), sets, channels)

    def stencils(self, places: Array, real: np.dtype) -> FusedStencils:
        return FusedStencils(self, places, real)

    def to_field(self, mesh: Mesh, modes: Array, to_planes: Callable[[Array], Array]) -> Array:
        field = self.xp.ascontiguousarray(inverse(mesh, modes).swapaxes(0, 1))
        field *= mesh.box.size**-0.5
        return field

    def normal_sequence(
        self, mesh: Mesh, generator: Callable[[int], np.random.Generator], start: int, scale: float, out: Array
    ) -> None:
        """Only the generators' states come from the host."""
        blocks = range(start // BLOCK, -(-(start + len(out)) // BLOCK))
        states = np.array([generator(block).bit_generator.state["state"]["state"] for block in blocks], np.uint64)
        tables, span = (self.xp.asarray(states), *self._ziggurat), (BLOCK, start % BLOCK, len(out))
        self.kernels(out.dtype).run("normal_sequence", len(blocks), *tables, *span, scale, out, alone=True)

    def sums(self, index: Array, terms: Array, count: int) -> Array:
        return self.kernels(terms.dtype).add_up("sums", len(index), index, terms, count=count)

    def multiply(self, modes: Array, factor: Array) -> Array:
        self.kernels(factor.dtype).run("multiply", modes.size, modes, factor)
        return modes

    def shell_products(
        self, first: Array, second: Array, factor: Array | None, shell: Array, weights: Array, count: int
    ) -> Array:
        real = np.finfo(first.dtype).dtype
        scale = factor is not None, self.xp.empty(0, real) if factor is None else factor
        arguments = first, second, *scale, shell, self.xp.asarray(weights, float), len(weights)
        return self.kernels(real).add_up("shell_products", first.size, *arguments, count=count)

    def spread_to_knots(self, vector: Array, lower: Array, upper: Array, knot: Array, count: int) -> Array:
        if id(knot) not in self._sorted:
            order = self.xp.argsort(knot)
            self._sorted[id(knot)] = (
                order.astype(np.int32),
                self.xp.searchsorted(knot[order], self.xp.arange(-1, count + 1)),
            )
            weakref.finalize(knot, self._sorted.pop, id(knot))
        lanes = max(len(knot) // (8 * count), 1)
        arguments = vector, lower, upper, *self._sorted[id(knot)], lanes, (partial := self.xp.empty((count, lanes)))
        self.kernels(vector.dtype).run("spread_to_knots", partial.size, *arguments)
        return partial.sum(axis=1)

    def subtract_knots(self, values: Array, lower: Array, upper: Array, knot: Array, vector: Array) -> None:
        self.kernels(vector.dtype).run("subtract_knots", len(vector), values, lower, upper, knot, vector)

    def dot(self, first: Array, second: Array) -> Scalar:
        return self.kernels(first.dtype).add_up("dot", first.size, first, second)

    def add_and_dot(self, target: Array, other: Array) -> Scalar:
        return self.kernels(target.dtype).add_up("add_and_dot", target.size, target, other)

    def scale_and_add(self, target: Array, scale: Scalar, other: Array) -> None:
        self.kernels(target.dtype).run("scale_and_add", target.size, target, self.xp.asarray(scale), other)

    def step_length(self, alignment: Scalar, curvature: Scalar) -> Scalar:
        step = alignment / curvature
        return self.xp.where((step > 0) & (curvature > 0), step, math.nan)

    def descend(self, solution: Array, direction: Array, residual: Array, image: Array, step: Scalar) -> Scalar:
        vectors = solution, direction, residual, image
        return self.kernels(image.dtype).add_up("descend", image.size, *vectors, self.xp.asarray(step))


def _ziggurat() -> tuple[np.ndarray, np.ndarray]:
    """The edges of layers of equal area under exp(−x²/2), from the top down, and its heights there.

    The last edge is that of a rectangle with the area of the lowest layer, which holds the tail.
    """
    edges, height = np.zeros(257), math.exp(-(TAIL**2) / 2)
    area = TAIL * height + math.sqrt(math.pi / 2) * math.erfc(TAIL / math.sqrt(2))
    edges[255:] = TAIL, area / height
    for layer in range(255, 1, -1):
        height += area / edges[layer]
        edges[layer - 1] = math.sqrt(-2 * math.log(height))
    return edges, np.exp(-(edges**2) / 2)
