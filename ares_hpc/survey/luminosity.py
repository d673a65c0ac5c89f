"""The selection's slope in a sample that is cut in absolute magnitude.

Absolute magnitudes come from observed redshifts. So at a given observed distance such a sample is a fixed range of
apparent magnitude, and a galaxy's true distance decides whether it is seen. With the luminosity function Φ and the
distance modulus μ,

    d ln φ / d ln r = −(dμ / d ln r) ⟨d ln Φ / dM⟩,

where the mean is over the galaxies at that distance. This is large and negative even in a volume-limited sample.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ares_hpc.survey.data import Curve

Range = tuple[float, float]

_LN_LUMINOSITY = -0.4 * math.log(10)
"""d ln L / dM."""
_EDGE_WIDTH, _EDGE_SHARE, _STRAYS = 0.1, 0.04, 0.01
"""A cut shows as a faint edge: so many magnitudes hold this share of the galaxies, and only strays lie beyond."""
_PRIOR_MEAN, _PRIOR_WIDTH = np.array([0.0, -1.0]), np.array([2.0, 4.0])
"""Of α + 1 and −L_median / L*. The prior matters only where a sample has a handful of galaxies."""
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(48)
_MOST_FITTED, _DISTANCES, _NEWTON_STEPS = 20_000, 256, 50


def faint_edge(absolute: np.ndarray) -> float | None:
    """The absolute magnitude at which a file's authors cut it, if they did."""
    edge = float(np.quantile(absolute, 1 - _STRAYS))
    sharp = np.mean(absolute > edge - _EDGE_WIDTH) > _STRAYS + _EDGE_SHARE
    # One value for most galaxies is a mock's placeholder, and no luminosity function.
    return edge if sharp and np.median(absolute) < edge else None


def luminosity_slope(
    absolute: np.ndarray,
    distance: np.ndarray,
    modulus: Callable[[np.ndarray], np.ndarray],
    absolute_range: Range,
    apparent_range: Range | None,
) -> Curve:
    """From the galaxies' absolute magnitudes and distances, and the sample's (bright, faint) limits."""
    r = np.geomspace(distance.min(), distance.max() * (1 + 1e-6), _DISTANCES)
    moduli = np.interp(np.log(distance), np.log(r), modulus(r))
    apparent = absolute + moduli
    # Where a limit is not stated, or lies far beyond the galaxies, their own extremes stand for it.
    brightest, faintest = apparent_range or (-math.inf, math.inf)
    faintest = min(faintest, apparent.max())
    bright = max(absolute_range[0], absolute.min())

    def window(mu: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        low = np.maximum(bright, brightest - mu)
        return low, np.maximum(np.minimum(absolute_range[1], faintest - mu), low)

    inside = np.flatnonzero(absolute <= absolute_range[1])
    some = inside[:: len(inside) // _MOST_FITTED + 1]
    function = Schechter.fit(absolute[some], *window(moduli[some]))
    rise = (modulus(r * 1.001) - modulus(r / 1.001)) / (2 * math.log(1.001))
    return Curve(r, -rise * function.mean_gradient(*window(modulus(r))))


@dataclass(frozen=True)
class Schechter:
    """ln Φ(M) = c₀ ln L + c₁ L, where L is the luminosity over that of the magnitude `pivot`."""

    pivot: float
    coefficients: np.ndarray

    @classmethod
    def fit(cls, absolute: np.ndarray, bright: np.ndarray, faint: np.ndarray) -> "Schechter":
        """Maximise the likelihood of each magnitude within its own limits, which clustering does not bias.

        That is the method of Sandage, Tammann & Yahil (1979). ln L is concave, so Newton's steps find its peak.
        """
        function = cls(float(np.median(absolute)), _PRIOR_MEAN)
        found = function._terms(absolute).sum(axis=-1)
        for _ in range(_NEWTON_STEPS):
            terms, shares = function._quadrature(bright, faint)
            means = np.sum(terms * shares, axis=-1)
            spread = (terms - means[..., None]).reshape(2, -1)
            information = spread * shares.ravel() @ spread.T + np.diag(_PRIOR_WIDTH**-2)
            score = found - means.sum(axis=-1) - (function.coefficients - _PRIOR_MEAN) / _PRIOR_WIDTH**2
            step = np.linalg.solve(information, score)
            # The gain in ln L for each galaxy bounds the step, which keeps it from overshooting.
            function = cls(function.pivot, function.coefficients + step / (1 + math.sqrt(step @ score / len(absolute))))
            if step @ score < 1e-4:
                break
        return function

    def mean_gradient(self, bright: np.ndarray, faint: np.ndarray) -> np.ndarray:
        """The mean of d ln Φ / dM over the galaxies between each pair of limits."""
        terms, shares = self._quadrature(bright, faint)
        return _LN_LUMINOSITY * (self.coefficients[0] + self.coefficients[1] * np.sum(terms[1] * shares, axis=-1))

    def _terms(self, absolute: np.ndarray) -> np.ndarray:
        log_luminosity = _LN_LUMINOSITY * (absolute.astype(float) - self.pivot)
        return np.array([log_luminosity, np.exp(log_luminosity)])

    def _quadrature(self, bright: np.ndarray, faint: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """ln L and L at nodes between each pair of limits, and the share of the galaxies that each node stands for."""
        terms = self._terms(bright[:, None] + (faint - bright)[:, None] * (1 + _NODES) / 2)
        log_function = np.tensordot(self.coefficients, terms, 1)
        shares = _WEIGHTS * np.exp(log_function - log_function.max(axis=-1, keepdims=True))
        return terms, shares / shares.sum(axis=-1, keepdims=True)
