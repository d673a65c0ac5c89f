"""Linear velocities of a mock's field, and the points that they move along the line of sight."""

import numpy as np
from scipy import fft, ndimage

from ares_hpc.mesh.box import Box


class Motions:
    """The displacement ψ, with ∇·ψ = −δ, of a periodic field δ that is constant within each cell of `box`."""

    def __init__(self, box: Box, contrast: np.ndarray) -> None:
        self._box = box
        k = np.ix_(*(box.wavenumbers(axis).astype(np.float32) for axis in range(3)))
        potential = fft.rfftn(contrast)
        potential[0, 0, 0] = 0
        potential /= np.maximum(k[0] ** 2 + k[1] ** 2 + k[2] ** 2, np.float32(box.k_fundamental**2 / 4))
        # The field carries a cell's window once, and linear interpolation will apply it twice.
        for component, step in zip(k, box.spacing.tolist(), strict=True):
            potential /= np.sinc(component * (step / (2 * np.pi)))
        self._components = [fft.irfftn(potential * (1j * component), box.cells) for component in k]
        self.reach = max(float(np.abs(component).max()) for component in self._components) * 3**0.5
        """No point has a longer displacement."""

    def radial(self, position: np.ndarray) -> np.ndarray:
        """The component of ψ away from the observer, at points (n, 3)."""
        cell = ((position - self._box.corner) / self._box.spacing - 0.5).T
        parts = (ndimage.map_coordinates(each, cell, order=1, mode="grid-wrap") for each in self._components)
        return sum(x * part for x, part in zip(position.T, parts, strict=True)) / np.linalg.norm(position, axis=1)


def with_images(box: Box, position: np.ndarray, margin: float) -> np.ndarray:
    """The points, and their periodic images within a margin outside the box, which may move into it."""
    for axis, (low, side) in enumerate(zip(box.corner, box.length, strict=True)):
        step, along = side * np.eye(3)[axis], position[:, axis] - low
        position = np.vstack([position, position[along < margin] + step, position[along > side - margin] - step])
    return position


def moved(position: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """Points (n, 3), each further from the observer by its shift."""
    return position * (1 + shift / np.linalg.norm(position, axis=1))[:, None]
