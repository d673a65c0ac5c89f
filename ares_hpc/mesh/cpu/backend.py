"""The tuned back end's side of the interface. It hands flat real views to the compiled loops."""

from collections.abc import Callable, Sequence

import numpy as np
from ducc0 import fft, misc

from ares_hpc.mesh.backend import Array, Backend
from ares_hpc.mesh.cpu import stencils
from ares_hpc.mesh.cpu.jit import compiled
from ares_hpc.mesh.cpu.observed import PrunedTransform
from ares_hpc.mesh.cpu.sightlines import SharedPasses
from ares_hpc.mesh.mesh import Mesh
from ares_hpc.mesh.observed import Observed
from ares_hpc.mesh.sightlines import Weighted


def _flat(array: Array) -> Array:
    return array.reshape(-1).view(array.real.dtype)


class RunStencils:
    """The compiled passes of multigrid. They take the observed cells in runs of neighbours along z."""

    def __init__(self, places: Array, real: np.dtype) -> None:
        self._kernels = kernels = compiled(real, stencils)
        self.restrict, self.prolong, self.sweep = kernels.restrict, kernels.prolong, kernels.sweep
        starts = np.flatnonzero(np.diff(places, prepend=-2) != 1)
        self._runs = np.append(starts, len(places)), places[starts]

    def scatter(self, vector: Array, weight: Array, grid: Array) -> None:
        self._kernels.scatter(vector, weight, *self._runs, grid)

    def gather(self, grid: Array, links: Array, weight: Array, direct: Array, vector: Array, out: Array) -> None:
        self._kernels.gather(grid, links, weight, direct, vector, *self._runs, out)


class Cpu(Backend):
    name, xp = "cpu", np

    def transform(self, observed: Observed) -> PrunedTransform:
        return PrunedTransform(observed.mesh, observed.planes, observed.voxels)

    def sightlines(self, observed: Observed, sets: Sequence[Weighted], channels: int) -> SharedPasses:
        return SharedPasses(observed, sets, channels)

    def stencils(self, places: Array, real: np.dtype) -> RunStencils:
        return RunStencils(places, real)

    def to_field(self, mesh: Mesh, modes: Array, to_planes: Callable[[Array], Array]) -> Array:
        if mesh.threads > misc.thread_pool_size():
            misc.resize_thread_pool(mesh.threads)
        options = {"forward": False, "inorm": 1, "nthreads": mesh.threads}
        planes = to_planes(fft.c2c(modes, axes=(1,), out=modes, **options)).swapaxes(0, 1)
        field = np.empty(mesh.field_shape, mesh.real)
        fft.c2r(planes, axes=(1, 2), lastsize=field.shape[2], out=field, allow_overwriting_input=True, **options)
        return field

    def normals(self, generator: np.random.Generator, skip: int, scale: float, out: Array) -> None:
        compiled(out.dtype).normals(generator, skip, scale, out)

    def multiply(self, modes: Array, factor: Array) -> Array:
        compiled(factor.dtype).multiply(_flat(modes), factor.ravel())
        return modes

    def add_filtered(self, modes: Array, other: Array, variance: Array, scale: float) -> None:
        compiled(variance.dtype).add_filtered(_flat(modes), _flat(other), variance.ravel(), scale)

    def expand(self, per_shell: Array, shell: Array, shape: Array) -> Array:
        out = np.empty_like(shape)
        compiled(shape.dtype).expand(per_shell, shell.ravel(), shape.ravel(), _flat(out))
        return out

    def shell_products(
        self, first: Array, second: Array, factor: Array | None, shell: Array, weights: Array, count: int
    ) -> Array:
        real, sums = first.real.dtype, np.zeros(count)
        factors = np.empty(0, real) if factor is None else factor.ravel()
        compiled(real).shell_products(_flat(first), _flat(second), factors, shell.ravel(), weights, sums)
        return sums

    def spread_to_knots(self, vector: Array, lower: Array, upper: Array, knot: Array, count: int) -> Array:
        sums = np.zeros(count)
        compiled(vector.dtype).spread_to_knots(vector, lower, upper, knot, sums)
        return sums

    def subtract_knots(self, values: Array, lower: Array, upper: Array, knot: Array, vector: Array) -> None:
        compiled(vector.dtype).subtract_knots(values, lower, upper, knot, vector)

    def dot(self, first: Array, second: Array) -> float:
        return compiled(first.dtype).dot(first, second)

    def add_and_dot(self, target: Array, other: Array) -> float:
        return compiled(target.dtype).add_and_dot(target, other)

    def scale_and_add(self, target: Array, scale: float, other: Array) -> None:
        compiled(target.dtype).scale_and_add(target, scale, other)

    def descend(self, solution: Array, direction: Array, residual: Array, image: Array, step: float) -> float:
        return compiled(solution.dtype).descend(solution, direction, residual, image, step)

    def welford(self, sample: Array, count: int, mean: Array, m2: Array) -> None:
        compiled(sample.dtype).welford(sample.ravel(), count, _flat(mean), _flat(m2))
