"""The quadrupole of the counts about each voxel's line of sight, against that of the replicas."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft

from ares_hpc.analysis.fit.coarse import CoarseTracer
from ares_hpc.mesh.box import Box

_PAIRS = [(i, j) for i in range(3) for j in range(i + 1)]
"""The entries of a symmetric tensor. Those off the diagonal count twice."""
_BANDS = 5
_HIGHEST_K, _NYQUIST_SHARE = 0.25, 0.85
_FEWEST_MODES = 50
_WEIGHTING_POWER = 5000.0
"""Of the FKP weights, in (Mpc/h)³. It decides only how sharp the check is."""


@dataclass(frozen=True)
class Anisotropy:
    """`ratio` is the quadrupole over the monopole, shot noise included, as (set, band) at the wavenumbers `k`.

    Set 0 is the data, and the others are replicas.
    """

    k: np.ndarray
    ratio: np.ndarray

    def differences(self) -> tuple[np.ndarray, np.ndarray]:
        """The data less the replicas' mean, and its error: in each band, and last in their weighted mean."""
        weight = 1 / self.ratio[1:].var(axis=0)
        ratio = np.column_stack([self.ratio, self.ratio @ weight / weight.sum()])
        return ratio[0] - ratio[1:].mean(axis=0), ratio[1:].std(axis=0, ddof=1) * np.sqrt(len(ratio) / (len(ratio) - 1))


class AnisotropySums:
    """Add the data first, and then each replica. The tracers are joined in one field with FKP weights.

    The field's mean is taken out of every thin shell, so that a wrong selection is not mistaken for anisotropy, and
    radial modes that the data have lost are lost by the replicas too. A periodic box has the line of sight `axis`.
    """

    def __init__(self, box: Box, tracers: Sequence[CoarseTracer], axis: str | None) -> None:
        self._box, self._tracers = box, tracers
        k, self._unit = _polar([box.wavenumbers(each) for each in range(3)])
        distance, self._sight = _polar([box.centres(each) for each in range(3)])
        if axis:
            self._sight = list(np.eye(3, dtype=np.float32)["xyz".index(axis)])
        gains = [tracer.bias * tracer.mean / tracer.model.variance for tracer in tracers]
        precision = self._joined([gain * each.bias * each.mean for gain, each in zip(gains, tracers, strict=True)])
        damping = 1 / (1 + precision * _WEIGHTING_POWER / box.voxel_volume)
        self._weights = [gain * damping[tracer.model.voxels] for gain, tracer in zip(gains, tracers, strict=True)]
        self._mean = self._joined([weight * each.mean for weight, each in zip(self._weights, tracers, strict=True)])
        self._shell = (distance.ravel() * (not axis) / box.spacing.min() * 2).astype(int)
        self._shell -= self._shell.min()
        self._shell_mean = np.maximum(np.bincount(self._shell, self._mean), 1e-300)

        highest = min(_NYQUIST_SHARE * box.k_nyquist, _HIGHEST_K)
        self._band = np.minimum(k * _BANDS / highest, _BANDS).astype(int).ravel()
        self._band[0] = _BANDS
        self._copies = np.broadcast_to(box.mode_weights(), k.shape).ravel()
        modes = self._band_sums(np.ones_like(k))
        filled = self._mean.sum() ** 2 / np.square(self._mean).sum() / box.size
        self._used = modes * filled >= _FEWEST_MODES
        self._k = self._band_sums(k)[self._used] / modes[self._used]
        self._sets: list[np.ndarray] = []

    def add(self, counts: Sequence[np.ndarray]) -> None:
        if not self._used.any():
            return
        sight, unit = self._sight, self._unit
        field = self._joined([weight * each for weight, each in zip(self._weights, counts, strict=True)])
        field -= self._mean * (np.bincount(self._shell, field) / self._shell_mean)[self._shell]
        cube = (field / (np.abs(field).max() or 1)).astype(np.float32).reshape(self._box.cells)
        plain = fft.rfftn(cube)
        along = sum((2 - (i == j)) * unit[i] * unit[j] * fft.rfftn(sight[i] * sight[j] * cube) for i, j in _PAIRS)
        monopole, mu_squared = (self._band_sums((plain.conj() * each).real)[self._used] for each in (plain, along))
        self._sets.append(2.5 * (3 * mu_squared / np.maximum(monopole, 1e-300) - 1) * (monopole > 0))

    def anisotropy(self) -> Anisotropy | None:
        """None if the survey holds too few modes."""
        return Anisotropy(self._k, np.array(self._sets)) if self._sets else None

    def _joined(self, values: Sequence[np.ndarray]) -> np.ndarray:
        field = np.zeros(self._box.size)
        for tracer, each in zip(self._tracers, values, strict=True):
            field[tracer.model.voxels] += each
        return field

    def _band_sums(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self._band, self._copies * values.ravel(), _BANDS + 1)[:_BANDS]


def _polar(axes: Sequence[np.ndarray]) -> tuple[np.ndarray, list[np.ndarray]]:
    """The lengths and the unit vectors of a grid's points."""
    grid = np.meshgrid(*axes, indexing="ij", sparse=True)
    length = np.sqrt(sum(each**2 for each in grid))
    return length, [(each / np.maximum(length, 1e-30)).astype(np.float32) for each in grid]
