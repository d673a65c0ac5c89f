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
_SUSPECT = 0.05
"""Once there is an excess, a band has a part in it if its own chance is below this."""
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
        """Of so much power in each band. The cube root of a χ² is nearly normal."""
        return _student(np.cbrt(self.power))

    @property
    def joint_chance(self) -> float:
        """Of so much power in all bands together. Contamination is broad, and may stand out in none of them alone."""
        roots = np.cbrt(self.power)
        return float(_student((roots / (roots.std(axis=0) + 1e-300)).sum(axis=1)))

    def excess(self, chance: float, least_ratio: float) -> np.ndarray:
        """The bands with too much power. Without contamination there is one with at most this `chance`."""
        high = self.ratio > least_ratio
        alone = high & (self.chance < chance / (2 * len(high)))
        found = alone.any() or self.joint_chance < chance / 2
        return np.flatnonzero(high & (self.chance < _SUSPECT) & found)


def _student(values: np.ndarray) -> np.ndarray:
    """The chance of a value as high as the first, if it is normal as the others are."""
    count = len(values) - 1
    error = values[1:].std(axis=0, ddof=1) * np.sqrt(1 + 1 / count)
    return special.stdtr(count - 1, (values[1:].mean(axis=0) - values[0]) / error)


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
