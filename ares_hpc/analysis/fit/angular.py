"""The power of a tracer's counts in the modes that depend on the sky alone, against that of its replicas.

Contamination lies in those modes only. Power from the spectrum or from f_NL is in all directions, and in the replicas.
"""

from dataclasses import dataclass

import numpy as np
from ducc0.healpix import Healpix_Base
from ducc0.sht import adjoint_synthesis
from scipy import special

from ares_hpc.analysis.fit.coarse import CoarseTracer

BANDS = np.array([1, 4, 8, 16, 32, 64])
"""Each band runs from one of these multipoles to just below the next."""
_SKY = Healpix_Base(32, "RING")


@dataclass(frozen=True)
class AngularPower:
    """`power` is (set, band): set 0 is the data, and the others are replicas."""

    power: np.ndarray

    @property
    def ratio(self) -> np.ndarray:
        return self.power[0] / self.power[1:].mean(axis=0)

    @property
    def chance(self) -> np.ndarray:
        """Of so much power in each band, by Student's test. The cube root of a χ² is nearly normal."""
        (data, *replicas), count = np.cbrt(self.power), len(self.power) - 1
        error = np.std(replicas, axis=0, ddof=1) * np.sqrt(1 + 1 / count)
        return special.stdtr(count - 1, (np.mean(replicas, axis=0) - data) / error)


class AngularSums:
    """Add the data first, and then each replica, without their marginalised templates.

    The voxels have FKP weights, for clustering of this `power`.
    """

    def __init__(self, tracer: CoarseTracer, power: float) -> None:
        self._mean, self._pixel = tracer.mean, _SKY.vec2pix(tracer.position + 1e-150)
        clustering = power * tracer.mean**2 / tracer.volume
        self._weight, self._sets = tracer.mean / (tracer.model.variance + clustering), list[np.ndarray]()

    def add(self, counts: np.ndarray) -> None:
        residual = counts - self._mean * (self._weight @ counts) / (self._weight @ self._mean)
        sky, top = np.bincount(self._pixel, self._weight * residual, _SKY.npix()), BANDS[-1] - 1
        (harmonics,) = adjoint_synthesis(map=sky[None], lmax=top, spin=0, **_SKY.sht_info())
        m, ell = np.triu_indices(top + 1)
        self._sets.append(np.add.reduceat(np.bincount(ell, np.abs(harmonics) ** 2 * (1 + (m > 0))), BANDS[:-1]))

    def power(self) -> AngularPower:
        return AngularPower(np.array(self._sets) + 1e-300)
