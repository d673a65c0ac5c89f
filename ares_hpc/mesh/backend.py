"""What a back end must do. All of them give the same results, to rounding.

Arrays over voxels or modes are contiguous and belong to the back end's array module `xp`. Small ones, such as those
over shells, are NumPy's. Sums are in double precision, and over this rank's entries only. They too stay in `xp`,
until `Team.sum` or `float` brings them to the host.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

if TYPE_CHECKING:
    from ares_hpc.mesh.mesh import Mesh
    from ares_hpc.mesh.observed import Observed
    from ares_hpc.mesh.sightlines import Pairs, Weighted

Array = np.ndarray
# A number, or an array of `xp` without axes.
Scalar = Any
# A long random sequence is made of blocks with a generator each, so that a rank can start anywhere in it.
BLOCK = 1 << 16


class Transform(Protocol):
    """The transforms of `Observed`, which describes them."""

    def to_modes(self, vector: Array, weight: Array) -> Array: ...
    def from_modes(self, modes: Array, weight: Array) -> Array: ...
    def convolve(self, vector: Array, weight: Array, factor: Array, out: Array) -> Array: ...


class SightlineTransform(Protocol):
    """The transforms of `Sightlines`, which describes them."""

    def from_modes(self, channels: Sequence[Array]) -> "Pairs": ...
    def to_modes(self, pairs: "Pairs") -> list[Array]: ...
    def convolve(self, pairs: "Pairs", variance: Array, gains: Sequence[Array]) -> "Pairs": ...


class Stencils(Protocol):
    """The passes of the multigrid cycle. A grid has one layer of ghost cells on every side.

    The *seven-point sum* of a grid has the weights `links` along x, y and z and for the cell itself. A coarse cell
    covers 2³ cells, and `first` is the number of the grid's first inner plane among the planes of all ranks.
    """

    def scatter(self, vector: Array, weight: Array, grid: Array) -> None:
        """Put weight × vector on the observed cells of the finest grid."""

    def restrict(self, grid: Array, links: Array, first: int, coarse: Array) -> None:
        """Add the seven-point sum to the coarse cells."""

    def prolong(self, coarse: Array, first: int, grid: Array, out: Array) -> None:
        """out = grid + its coarse cell's value, in the ghost planes along x too."""

    def sweep(self, grid: Array, links: Array, inverse: Array, right: Array) -> None:
        """right = inverse × (right + the seven-point sum). `inverse` and `right` are zero in the ghost cells."""

    def gather(self, grid: Array, links: Array, weight: Array, direct: Array, vector: Array, out: Array) -> None:
        """out = direct × vector − weight × the seven-point sum on the observed cells."""


class Backend(ABC):
    """`name` is its value of `sampler.backend`. It works in its arguments' precision, and may cache plans."""

    name: str
    xp: ModuleType

    @abstractmethod
    def transform(self, observed: "Observed") -> Transform: ...

    @abstractmethod
    def sightlines(self, observed: "Observed", sets: Sequence["Weighted"], channels: int) -> SightlineTransform: ...

    @abstractmethod
    def stencils(self, places: Array, real: np.dtype) -> Stencils:
        """`places` has the flat index of each observed voxel in the finest grid, in rising order."""

    @abstractmethod
    def to_field(self, mesh: "Mesh", modes: Array, to_planes: Callable[[Array], Array]) -> Array:
        """`Mesh.to_field`. Between the passes along x and y, `to_planes` hands each rank its planes."""

    @abstractmethod
    def normals(self, generator: np.random.Generator, skip: int, scale: float, out: Array) -> None:
        """out = scale × the generator's standard normal numbers after the first `skip`."""

    def normal_sequence(
        self, mesh: "Mesh", generator: Callable[[int], np.random.Generator], start: int, scale: float, out: Array
    ) -> None:
        """out = scale × the numbers from `start` on of a normal sequence, given the `generator` of each `BLOCK`."""
        stop = start + len(out)

        def fill(block: int, thread: int) -> None:
            first, last = max(start, block * BLOCK), min(stop, (block + 1) * BLOCK)
            self.normals(generator(block), first - block * BLOCK, scale, out[first - start : last - start])

        mesh.each(fill, range(start // BLOCK, -(-stop // BLOCK)))

    def sums(self, index: Array, terms: Array, count: int) -> Array:
        """The sum of the `terms` (float64) for each `index` (int32) below `count`. A rank may hold none."""
        return self.xp.bincount(index, terms, count) if len(index) else self.xp.zeros(count)

    @abstractmethod
    def multiply(self, modes: Array, factor: Array) -> Array:
        """`modes`, multiplied in place by a real array of the same shape."""

    def product(self, modes: Array, factor: Array) -> Array:
        """The same as a new array. NumPy's own product would first make the factor complex."""
        return self.multiply(modes.copy(), factor)

    def add_product(self, modes: Array, other: Array, factor: Array) -> None:
        """modes += factor × other."""
        modes += self.product(other, factor)

    @abstractmethod
    def add_filtered(self, modes: Array, other: Array, variance: Array, scale: float) -> None:
        """modes += scale × √variance × other."""

    @abstractmethod
    def expand(self, per_shell: Array, shell: Array, shape: Array) -> Array:
        """per_shell[shell] × shape."""

    @abstractmethod
    def shell_products(
        self, first: Array, second: Array, factor: Array | None, shell: Array, weights: Array, count: int
    ) -> Array:
        """Σ weights × factor × Re(conj(first) second) in each of `count` shells. `weights` runs along k_z."""

    @abstractmethod
    def spread_to_knots(self, vector: Array, lower: Array, upper: Array, knot: Array, count: int) -> Array:
        """Sums on `count` knots: each entry adds lower × vector to its knot and upper × vector to the next."""

    @abstractmethod
    def subtract_knots(self, values: Array, lower: Array, upper: Array, knot: Array, vector: Array) -> None:
        """vector −= lower × values[knot] + upper × values[knot + 1], the transpose of `spread_to_knots`."""

    @abstractmethod
    def dot(self, first: Array, second: Array) -> Scalar: ...

    @abstractmethod
    def add_and_dot(self, target: Array, other: Array) -> Scalar:
        """target += other. Returns target · other."""

    @abstractmethod
    def scale_and_add(self, target: Array, scale: Scalar, other: Array) -> None:
        """target = scale × target + other."""

    def step_length(self, alignment: Scalar, curvature: Scalar) -> Scalar:
        """Their ratio, or NaN unless both are positive, as they are until conjugate gradients break down."""
        return alignment / curvature if 0 < alignment < math.inf and 0 < curvature < math.inf else math.nan

    @abstractmethod
    def descend(self, solution: Array, direction: Array, residual: Array, image: Array, step: Scalar) -> Scalar:
        """solution += step × direction, and residual −= step × image. Returns the squared residual."""

    @abstractmethod
    def welford(self, sample: Array, count: int, mean: Array, m2: Array) -> None:
        """Fold the `count`-th sample into a running mean and sum of squared deviations."""
