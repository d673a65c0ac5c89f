"""The Gaussian likelihood of measured multipoles, for any theory's P(k, μ)."""

import math
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike
from scipy import linalg

from ares_hpc.analysis.measurement import ELLS, Measurement
from ares_hpc.config.box import CosmologySettings
from ares_hpc.errors import InputError

Anisotropic = Callable[[np.ndarray, np.ndarray], ArrayLike]

# A spectrum is even in μ, so half of a Gauss rule gives its multipoles.
MU, _MU_WEIGHTS = (values[10:] for values in legendre.leggauss(20))
_PROJECTION = np.array([(2 * ell + 1) * legendre.Legendre.basis(ell)(MU) * _MU_WEIGHTS for ell in ELLS])


class MultipoleLikelihood:
    """ln L = −χ²/2 from the multipoles `ells` of one `spectrum` and `data_set`, in the bins from `k_min` to `k_max`.

    `ell` and `k` label the entries of `data`. The likelihoods of separate caps and redshift bins add.
    """

    def __init__(
        self,
        measurement: Measurement | str | Path,
        k_min: float = 0.0,
        k_max: float = math.inf,
        ells: Sequence[int] = ELLS,
        spectrum: str | int = 0,
        data_set: int = 0,
    ) -> None:
        found = (measurement if isinstance(measurement, Measurement) else Measurement.load(measurement)).select(
            spectrum
        )
        ell, k = np.repeat(ELLS, len(found.k)), np.tile(found.k, len(ELLS))
        used = np.isin(ell, ells) & (k >= k_min) & (k <= k_max)
        if not used.any() or not set(ells) <= set(ELLS):
            raise InputError(
                f"the measurement has the multipoles 0, 2 and 4 from k = {k[0]:.3g} to {k[-1]:.3g} h/Mpc: choose among "
                f"those, and not {list(ells)} from {k_min:g} to {k_max:g}"
            )
        self.ell, self.k, self.data = ell[used], k[used], data_set_of(found, data_set)[0].ravel()[used]
        self.covariance = found.covariance[np.ix_(used, used)]
        self.redshift, self.cosmology = found.effective_redshift, CosmologySettings(**found.cosmology)
        self.k_theory, self._window = found.k_theory, found.weights.reshape(len(k), -1)[used]
        self.whitening = linalg.inv(linalg.cholesky(self.covariance, lower=True))

    def __call__(
        self, theory: Anisotropic, alpha_parallel: float = 1.0, alpha_perp: float = 1.0, shot_noise: float = 0.0
    ) -> float:
        """−∞ for a theory that is not finite. See `expected` for the arguments."""
        residual = self.whitening @ (self.expected(theory, alpha_parallel, alpha_perp, shot_noise) - self.data)
        return -float(residual @ residual) / 2 if np.isfinite(residual).all() else -math.inf

    def expected(
        self, theory: Anisotropic, alpha_parallel: float = 1.0, alpha_perp: float = 1.0, shot_noise: float = 0.0
    ) -> np.ndarray:
        """The mean of `data` if the true spectrum is `theory(k, mu)`, plus `shot_noise` in (Mpc/h)³ beyond Poisson's.

        The alphas are true lengths over those of the fiducial cosmology, along and across the line of sight.
        """
        if not (alpha_parallel > 0 and alpha_perp > 0):
            raise InputError(f"the alphas are ratios of lengths, near 1, and not {alpha_parallel:g} and {alpha_perp:g}")
        k, mu = stretched(self.k_theory[:, None], MU, alpha_parallel, alpha_perp)
        power = np.asarray(theory(k, np.broadcast_to(mu, k.shape)), dtype=float)
        if power.shape != k.shape:
            raise InputError(f"a theory must return P in the shape of its k and mu, {k.shape}, and not {power.shape}")
        return self._window @ (_PROJECTION @ (power.T / (alpha_parallel * alpha_perp**2) + shot_noise)).ravel()


def stretched(k: np.ndarray, mu: np.ndarray, parallel: float, perp: float) -> tuple[np.ndarray, np.ndarray]:
    """The true k and μ of a mode that the map shows at these (Alcock & Paczynski 1979)."""
    factor = np.sqrt(mu**2 / parallel**2 + (1 - mu**2) / perp**2)
    return k * factor, mu / parallel / factor


def data_set_of(measurement: Measurement, number: int) -> tuple[np.ndarray, float]:
    """Its multipoles (ℓ, bin) and its shot noise."""
    if number not in range(count := len(measurement.poles)):
        raise InputError(f"there is no data set {number}: the measurement has {count}, which count from 0")
    return measurement.poles[number], float(measurement.shot_noise[number])
