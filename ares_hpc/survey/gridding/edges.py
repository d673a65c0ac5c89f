"""The gain that allows for edges inside voxels.

A voxel of side h holds the mean of R δ. The mean of R times the mean of δ has been smoothed by the voxel twice, and so
lacks the power that edges scatter. To second order in h, the gain R − γ (h²/24) ∇²R restores it, where the correlation
function falls as s^−γ.
"""

import numpy as np

from ares_hpc.mesh.box import Box

SLOPE = 4 / 3
"""γ. On simulated thin footprints, 1 suits a sparse survey best, and 1.5 to 2 a dense one."""
LEAST_SHARE = 0.5
"""A sliver beside a full voxel keeps this share of its response."""


def sharpened(box: Box, index: np.ndarray, around: np.ndarray, response: np.ndarray) -> np.ndarray:
    """The gain at the flat `index`. The `response` is given at the voxels `around`, which hold all their neighbours."""
    _, ny, nz = box.cells
    first = index[0] // box.plane_size - 1
    planes = index[-1] // box.plane_size - first + 2

    def padded(flat: np.ndarray) -> np.ndarray:
        x, y, z = np.unravel_index(flat, box.cells)
        return ((x - first) * (ny + 2) + y + 1) * (nz + 2) + z + 1

    near = slice(*np.searchsorted(around, np.array([first, first + planes]) * box.plane_size))
    grid, places = np.zeros(planes * (ny + 2) * (nz + 2)), padded(index)
    grid[padded(around[near])] = response[near]
    own = grid[places]
    laplacian = sum(grid[places + step] + grid[places - step] - 2 * own for step in (1, nz + 2, (ny + 2) * (nz + 2)))
    return np.maximum(own - SLOPE / 24 * laplacian, LEAST_SHARE * own)
