"""The covariance S of the field, as a function of the shells' log amplitudes θ = ln(P / P_reference)."""

import numpy as np

from ares_hpc.mesh.mesh import Mesh
from ares_hpc.mesh.shells import Shells
from ares_hpc.model.aliases import alias_shares, voxel_window
from ares_hpc.model.bins import Bins, Function
from ares_hpc.survey.data import SubVoxel


class Signal:
    """S(k) = e^θ_m shape(k): the variance per mode of the field as the catalogues see it.

    `shape` is the reference power over the volume of a voxel, times B(k)² where that applies. Counts in voxels
    also have the voxel's window, its aliases, and the power that the response's edges scatter.
    Arrays over shells have one entry more than there are bins, for the modes outside all bins, whose θ is 0.
    """

    def __init__(
        self,
        mesh: Mesh,
        bins: Bins,
        reference: Function,
        flat: bool,
        windowed: bool,
        bias: Function | None,
        sub_voxel: SubVoxel | None = None,
    ):
        self.mesh = mesh
        self.bins = bins
        self.shells = Shells(mesh, len(bins), bins.index)
        self.shape = np.empty(mesh.modes_shape, mesh.real)
        self._unbias = None if bias is None else np.empty_like(self.shape)
        aliased = sub_voxel.spectrum if sub_voxel else reference
        window = voxel_window(mesh.box, aliased) if windowed else None
        sums = np.zeros(len(bins) + 1)
        for row, (k_y, k_x, k_z) in enumerate(mesh.wavevectors()):
            k = np.sqrt(k_x**2 + k_y**2 + k_z**2)
            origin = k == 0
            k[origin] = mesh.box.k_fundamental
            shape = reference(k)
            if flat:
                index = self.shells.index[row]
                shape = np.where(index < len(bins), bins.reference.take(index, mode="clip"), shape)
            if window is not None:
                squared, images = window.row(k_y, k_x, k_z)
                shape = shape * squared * (1 + images / aliased(k)) * (sub_voxel.edges(k) if sub_voxel else 1)
            if bias is not None and self._unbias is not None:
                self._unbias[row] = 1 / bias(k)
                shape = shape * bias(k) ** 2
            self.shape[row] = np.where(origin, 0, shape / mesh.box.voxel_volume)
            sums += self.shells.row_sums(row, self.shape[row])
        sums = mesh.team.sum(sums)
        self.n_modes = np.append(bins.n_modes, mesh.box.size - 1 - bins.n_modes.sum())
        self._mean_shape = sums / np.maximum(self.n_modes, 1)
        self._peak_shape = max(mesh.team.gather(float(self.shape.max())))
        self.shape = mesh.xp.asarray(self.shape)
        self._unbias = None if bias is None else mesh.xp.asarray(self._unbias)
        self.aliasing = alias_shares(bins, reference) if windowed else np.zeros(len(bins))

    @staticmethod
    def amplitudes(theta: np.ndarray) -> np.ndarray:
        """e^θ for each shell."""
        return np.append(np.exp(theta), 1.0)

    def variance(self, theta: np.ndarray) -> np.ndarray:
        """S on this rank's modes."""
        return self.shells.expand(self.amplitudes(theta), self.shape)

    def mean_variance(self, theta: np.ndarray) -> np.ndarray:
        """The mean of S in each shell."""
        return self.amplitudes(theta) * self._mean_shape

    def median_variance(self, theta: np.ndarray) -> float:
        """Roughly the median of S over all modes."""
        means = self.mean_variance(theta)
        order = np.argsort(means)
        below = np.cumsum(self.n_modes[order])
        return float(np.exp(np.interp(below[-1] / 2, below - self.n_modes[order] / 2, np.log(means[order] + 1e-300))))

    def peak_variance(self, theta: np.ndarray) -> float:
        """Roughly the largest S."""
        return max(self._peak_shape, float(self.mean_variance(theta).max()))

    def density(self, modes: np.ndarray) -> np.ndarray:
        """This rank's planes of the density contrast, without B(k). `modes` is overwritten."""
        return self.mesh.to_field(modes if self._unbias is None else self.mesh.backend.multiply(modes, self._unbias))
