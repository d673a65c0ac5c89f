"""Vectors on the observed voxels, and their transforms."""

from collections.abc import Callable

import numpy as np

from ares_hpc.mesh.mesh import Mesh

# A linear map that writes into its second argument, and returns it.
Operator = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Space:
    """Vectors that are spread over a team. This rank holds `size` entries: numbers `start` to `stop` of `total`."""

    def __init__(self, mesh: Mesh, size: int) -> None:
        self.mesh = mesh
        counts = mesh.team.gather(size)
        self.size, self.total = size, sum(counts)
        self.start = sum(counts[: mesh.team.rank])
        self.stop = self.start + self.size

    def dot(self, first: np.ndarray, second: np.ndarray) -> float:
        """The scalar product over all ranks."""
        return float(self.mesh.team.sum(self.mesh.backend.dot(first, second)))


class Observed(Space):
    """Vectors on the observed `voxels`, in the order of their flat indices.

    The ranks share the survey's planes evenly, wherever it lies in the box.
    `transform` is the back end's. Unlike the methods here, it neither counts nor times its work.
    """

    def __init__(self, mesh: Mesh, survey_planes: range, voxels: np.ndarray) -> None:
        super().__init__(mesh, len(voxels))
        self.voxels, self.planes = voxels, survey_planes
        self.transform = mesh.backend.transform(self)

    def to_modes(self, vector: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """F(weight * vector), with zeros outside the survey."""
        with self.mesh.transforming(1):
            return self.transform.to_modes(vector, weight)

    def from_modes(self, modes: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """weight * F⁻¹(modes), on the observed voxels."""
        with self.mesh.transforming(1):
            return self.transform.from_modes(modes, weight)

    def convolve(self, vector: np.ndarray, weight: np.ndarray, factor: np.ndarray, out: np.ndarray) -> np.ndarray:
        """out = weight * F⁻¹(factor * F(weight * vector)), for a real `factor` shaped like a spectrum."""
        with self.mesh.transforming(2):
            return self.transform.convolve(vector, weight, factor, out)
