"""The loops between the passes of `Sightlines`, in pairs that are each other's transpose.

Complex arrays come as their real view, so each k_z appears twice. An axis of wavenumbers has two rows: k, which is zero
at Nyquist, and k². Writing P_x for k_x Φ, and so on, a line along k_z holds these slots:

    along x:  s  P  P_x  P_xx
    along y:  s  P  P_x  P_xx  P_y  P_yy  P_xy
    along z:  s  A₀ A₁   B₀    B₁   B₂            x·∇Φ = A₀ + z A₁,  −x_i x_j ∂_i ∂_j Φ = B₀ + z B₁ + z² B₂

Each loop touches few arrays, which lets the compiler vectorise it.
"""

import numpy as np

Array = np.ndarray

_K, _MODES, _LINES = "{s}[:, ::1]", "{s}[:, :, ::1]", "{s}[:, :, :, ::1]"
_X = f"void({_MODES}, {_MODES}, {_K}, {{v}}, {_K}, {{s}}, {_LINES})"
_Y = f"void({_LINES}, i8, {_K}, {_LINES})"
_Z = f"void({_LINES}, {{v}}, {{v}}, i8, i8, {_K})"
_VOXELS = f"void({_MODES}, i8[:, ::1], {{v}}, {{v}}, {{v}}, {{v}}, {{v}})"
SIGNATURES = {
    "spread_x": _X,
    "collect_x": _X,
    "spread_y": _Y,
    "collect_y": _Y,
    "spread_z": _Z,
    "collect_z": _Z,
    "gather": _VOXELS,
    "scatter": _VOXELS,
    "correlate": "void({v}, {v}, {v}, {v})",
}
# Added to k², so that the mode k = 0 needs no branch. Its potential is then dropped.
_TINY = np.float32(1e-30)


def spread_x(
    density: Array, source: Array, k_x: Array, ky_squared: Array, k_z: Array, scale: float, out: Array
) -> None:
    """Modes (k_y, k_x, k_z) of s and of k²Φ, to the slots of the pass along x."""
    depth = out.shape[3]
    for j in range(out.shape[0]):
        for m in range(out.shape[1]):
            odd, squared, across = k_x[0, m], k_x[1, m], k_x[1, m] + ky_squared[j]
            for i in range(depth):
                out[j, m, 0, i] = scale * density[j, m, i]
            for i in range(depth):
                out[j, m, 1, i] = scale * source[j, m, i] / (across + k_z[1, i] + _TINY)
            if across == 0:
                out[j, m, 1, 0] = out[j, m, 1, 1] = 0
            for i in range(depth):
                out[j, m, 2, i] = odd * out[j, m, 1, i]
            for i in range(depth):
                out[j, m, 3, i] = squared * out[j, m, 1, i]


def collect_x(
    density: Array, source: Array, k_x: Array, ky_squared: Array, k_z: Array, scale: float, slots: Array
) -> None:
    depth = slots.shape[3]
    for j in range(slots.shape[0]):
        for m in range(slots.shape[1]):
            odd, squared, across = k_x[0, m], k_x[1, m], k_x[1, m] + ky_squared[j]
            for i in range(depth):
                density[j, m, i] = scale * slots[j, m, 0, i]
            for i in range(depth):
                total = slots[j, m, 1, i] + odd * slots[j, m, 2, i] + squared * slots[j, m, 3, i]
                source[j, m, i] = scale * total / (across + k_z[1, i] + _TINY)
            if across == 0:
                source[j, m, 0] = source[j, m, 1] = 0


def spread_y(planes: Array, first: int, k_y: Array, out: Array) -> None:
    """Planes (k_y, x, slot, k_z) from `first` on, to the slots of the pass along y, as (x, k_y, slot, k_z)."""
    depth = out.shape[3]
    for j in range(out.shape[1]):
        odd, squared = k_y[0, j], k_y[1, j]
        for p in range(out.shape[0]):
            given, line = planes[j, first + p].reshape(-1), out[p, j].reshape(-1)
            for i in range(4 * depth):
                line[i] = given[i]
            for i in range(depth):
                out[p, j, 4, i] = odd * out[p, j, 1, i]
            for i in range(depth):
                out[p, j, 5, i] = squared * out[p, j, 1, i]
            for i in range(depth):
                out[p, j, 6, i] = odd * out[p, j, 2, i]


def collect_y(planes: Array, first: int, k_y: Array, slots: Array) -> None:
    depth = slots.shape[3]
    for j in range(slots.shape[1]):
        odd, squared = k_y[0, j], k_y[1, j]
        for p in range(slots.shape[0]):
            x = np.uint64(first + p)
            for i in range(depth):
                planes[j, x, 0, i] = slots[p, j, 0, i]
            for i in range(depth):
                planes[j, x, 1, i] = slots[p, j, 1, i] + odd * slots[p, j, 4, i] + squared * slots[p, j, 5, i]
            for i in range(depth):
                planes[j, x, 2, i] = slots[p, j, 2, i] + odd * slots[p, j, 6, i]
            for i in range(depth):
                planes[j, x, 3, i] = slots[p, j, 3, i]


def spread_z(slots: Array, xs: Array, ys: Array, low: int, high: int, k_z: Array) -> None:
    """Slots (x, y, slot, k_z) along y become those along z, in the rows from `low` to `high`."""
    depth = slots.shape[3]
    for p in range(slots.shape[0]):
        for j in range(low, high):
            x, y, line = xs[p], ys[j], slots[p, j]
            for i in range(depth):
                line[3, i] = x * x * line[3, i] + (x + x) * y * line[6, i] + y * y * line[5, i]
            for i in range(depth):
                line[6, i] = x * line[2, i] + y * line[4, i]
            for i in range(depth):
                line[4, i] = (k_z[0, i] + k_z[0, i]) * line[6, i]
            for i in range(depth):
                line[5, i] = k_z[1, i] * line[1, i]
            for i in range(depth // 2):
                line[2, 2 * i] = -k_z[0, 2 * i] * line[1, 2 * i + 1]
                line[2, 2 * i + 1] = k_z[0, 2 * i + 1] * line[1, 2 * i]
            for i in range(depth // 2):
                line[1, 2 * i] = -line[6, 2 * i + 1]
                line[1, 2 * i + 1] = line[6, 2 * i]


def collect_z(slots: Array, xs: Array, ys: Array, low: int, high: int, k_z: Array) -> None:
    depth = slots.shape[3]
    for p in range(slots.shape[0]):
        for j in range(low, high):
            x, y, line = xs[p], ys[j], slots[p, j]
            for i in range(depth // 2):
                line[6, 2 * i] = line[1, 2 * i + 1]
                line[6, 2 * i + 1] = -line[1, 2 * i]
            for i in range(depth // 2):
                line[1, 2 * i] = k_z[0, 2 * i] * line[2, 2 * i + 1]
                line[1, 2 * i + 1] = -k_z[0, 2 * i + 1] * line[2, 2 * i]
            for i in range(depth):
                line[1, i] += k_z[1, i] * line[5, i]
            for i in range(depth):
                line[6, i] += (k_z[0, i] + k_z[0, i]) * line[4, i]
            for i in range(depth):
                line[2, i] = x * line[6, i]
                line[4, i] = y * line[6, i]
            for i in range(depth):
                line[5, i] = y * y * line[3, i]
                line[6, i] = (x + x) * y * line[3, i]
            for i in range(depth):
                line[3, i] *= x * x


def gather(grid: Array, runs: Array, zs: Array, on_a: Array, on_b: Array, density: Array, shift: Array) -> None:
    """density = s and shift = on_a A + on_b B. A run is its line of the grid, its first z, and its span of voxels."""
    for run in range(len(runs)):
        line, first, start = np.uint64(runs[run, 0]), np.uint64(runs[run, 1]), np.uint64(runs[run, 2])
        length = np.uint64(runs[run, 3] - runs[run, 2])
        for i in range(length):
            density[start + i] = grid[line, 0, first + i]
        for i in range(length):
            z = first + i
            shift[start + i] = on_a[start + i] * (grid[line, 1, z] + zs[z] * grid[line, 2, z])
        for i in range(length):
            z = first + i
            shift[start + i] += on_b[start + i] * (
                grid[line, 3, z] + zs[z] * (grid[line, 4, z] + zs[z] * grid[line, 5, z])
            )


def scatter(grid: Array, runs: Array, zs: Array, on_a: Array, on_b: Array, density: Array, shift: Array) -> None:
    """It adds to the grid's slots s, A₀ and B₀, and sets the others from them."""
    for run in range(len(runs)):
        line, first, start = np.uint64(runs[run, 0]), np.uint64(runs[run, 1]), np.uint64(runs[run, 2])
        length = np.uint64(runs[run, 3] - runs[run, 2])
        for i in range(length):
            grid[line, 0, first + i] += density[start + i]
        for i in range(length):
            z = first + i
            grid[line, 1, z] += on_a[start + i] * shift[start + i]
            grid[line, 2, z] = zs[z] * grid[line, 1, z]
        for i in range(length):
            grid[line, 3, first + i] += on_b[start + i] * shift[start + i]
        for i in range(length):
            z = first + i
            grid[line, 4, z] = zs[z] * grid[line, 3, z]
            grid[line, 5, z] = zs[z] * grid[line, 4, z]


def correlate(density: Array, source: Array, variance: Array, gain: Array) -> None:
    """density = variance (density + gain source), and source = gain density."""
    for i in range(variance.size):
        real = variance[i] * (density[2 * i] + gain[i] * source[2 * i])
        imaginary = variance[i] * (density[2 * i + 1] + gain[i] * source[2 * i + 1])
        density[2 * i], density[2 * i + 1] = real, imaginary
        source[2 * i], source[2 * i + 1] = gain[i] * real, gain[i] * imaginary
