"""The luminosity function Φ, fitted by the method of Sandage, Tammann & Yahil (1979), which clustering does not bias.

Absolute magnitudes come from observed redshifts. So at a given observed distance a galaxy's true distance decides how
likely its magnitude is. With the distance modulus μ, the galaxies of one magnitude have a selection of slope

    d ln φ / d ln r = −(dμ / d ln r) d ln Φ / dM.

Its mean over a sample is large and negative even if the sample is volume-limited.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ares_hpc.survey.data import Curve
from ares_hpc.survey.shells import ShellCounts
from ares_hpc.theory.cosmology import SPEED_OF_LIGHT

Range = tuple[float, float]

_LN_LUMINOSITY = -0.4 * math.log(10)
"""d ln L / dM."""
_PRIOR_MEAN, _PRIOR_WIDTH = np.array([0.0, -1.0, 0.0, 0.0, 0.0]), np.array([2.0, 4.0, 0.3, 0.05, 3.0])
"""Of the coefficients. A Schechter function has only the first two."""
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(48)
_MOST_FITTED, _DISTANCES, _NEWTON_STEPS = 200_000, 256, 50


class Window(NamedTuple):
    """The absolute magnitudes from `bright` to `faint` that a sample holds at each `r`. `rise` is dμ / d ln r."""

    r: np.ndarray
    bright: np.ndarray
    faint: np.ndarray
    rise: np.ndarray

    @classmethod
    def of(
        cls,
        absolute: np.ndarray,
        distance: np.ndarray,
        modulus: Callable[[np.ndarray], np.ndarray],
        absolute_range: Range,
        apparent_range: Range | None,
    ) -> "Window":
        """Where a limit is not stated, or lies far beyond the galaxies, their own extremes stand for it."""
        r = np.geomspace(distance.min(), distance.max() * (1 + 1e-6), _DISTANCES)
        moduli, (brightest, faintest) = modulus(r), apparent_range or (-math.inf, math.inf)
        faintest = min(faintest, np.max(absolute + np.interp(np.log(distance), np.log(r), moduli)))
        bright = np.maximum(max(absolute_range[0], absolute.min()), brightest - moduli)
        faint = np.maximum(np.minimum(absolute_range[1], faintest - moduli), bright)
        return cls(r, bright, faint, (modulus(r * 1.001) - modulus(r / 1.001)) / (2 * math.log(1.001)))

    def holds(self, absolute: np.ndarray, distance: np.ndarray) -> np.ndarray:
        bright, faint = (np.interp(distance, self.r, edge) for edge in (self.bright, self.faint))
        return (absolute > bright - 1e-3) & (absolute < faint + 1e-3)


@dataclass(frozen=True)
class LuminosityFunction:
    """ln Φ(M) = c₀ l + c₁ L + c₂ l² + c₃ l³, where l = ln L, and L is the luminosity over that of magnitude `pivot`.

    At redshift z all galaxies are brighter by c₄ z magnitudes, which stands for their evolution and for whatever the
    K-correction lacks.
    """

    window: Window
    pivot: float
    coefficients: np.ndarray

    @classmethod
    def schechter(cls, window: Window, absolute: np.ndarray, distance: np.ndarray) -> "LuminosityFunction":
        """The best fit of c₀ and c₁ alone."""
        start = cls(window, float(np.median(absolute)), _PRIOR_MEAN)
        return start.refined(absolute, distance, None)

    def refined(self, absolute: np.ndarray, distance: np.ndarray, shells: ShellCounts | None) -> "LuminosityFunction":
        """Maximise the likelihood of each magnitude within the window at its distance.

        The magnitudes hardly tell evolution from the shape of Φ, which the counts in distant `shells` do. So without
        those, only a Schechter function's coefficients are free.
        """
        some = np.flatnonzero(self.window.holds(absolute, distance))[:: len(absolute) // _MOST_FITTED + 1]
        absolute, distance, function, free = absolute[some], distance[some], self, 5 if shells else 2
        lower, beyond = np.divmod(np.interp(distance, self.window.r, np.arange(_DISTANCES)), 1)
        numbers = np.bincount(np.append(lower, lower + 1).astype(int), np.append(1 - beyond, beyond), _DISTANCES + 1)
        for _ in range(_NEWTON_STEPS):
            magnitudes, shares, _ = function._quadrature()
            terms = function._terms(magnitudes, self.window.r[:, None])
            means = np.sum(terms * shares, axis=-1)
            spread = (terms - means[..., None]).reshape(5, -1)
            information = spread * (numbers[:-1, None] * shares).ravel() @ spread.T + np.diag(_PRIOR_WIDTH**-2)
            score = function._terms(absolute, distance).sum(axis=-1) - means @ numbers[:-1]
            score -= (function.coefficients - _PRIOR_MEAN) / _PRIOR_WIDTH**2
            if shells:
                residuals, gradients = function.misfit(shells)
                score += gradients / shells.variance @ residuals
                information += gradients / shells.variance @ gradients.T
            covariance = np.pad(np.linalg.inv(information[:free, :free]), (0, 5 - free))
            gain = score @ covariance @ score
            # The gain in ln L for each galaxy bounds the step, which keeps it from overshooting.
            coefficients = function.coefficients + covariance @ score / (1 + math.sqrt(gain / len(some)))
            function = replace(function, coefficients=coefficients)
            if gain < 1e-4:
                break
        return function

    def misfit(self, shells: ShellCounts) -> tuple[np.ndarray, np.ndarray]:
        """ln(counts / expected) at the best mean density, and the expected ones' derivatives (coefficient, shell)."""
        parts = shells.volumes(self.window.r) * self.selection().values + 1e-300
        expected, precision = parts.sum(axis=-1), 1 / shells.variance
        rows = np.vstack([shells.log_counts - np.log(expected), self.mean(self._terms) @ parts.T / expected])
        rows -= np.average(rows, axis=1, weights=precision, keepdims=True)
        return rows[0], rows[1:]

    @property
    def knee(self) -> float:
        """M* of a Schechter function, or NaN if Φ does not fall at the bright end."""
        return self.pivot - math.log(-self.coefficients[1]) / _LN_LUMINOSITY if self.coefficients[1] < 0 else math.nan

    def selection(self) -> Curve:
        """The integral of Φ over the window, scaled to a peak of 1."""
        integral = self._quadrature()[2]
        return Curve(self.window.r, integral / integral.max())

    def mean(self, quantity: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> np.ndarray:
        """Of a function of absolute magnitude and distance, over the galaxies at each distance of the window."""
        magnitudes, shares, _ = self._quadrature()
        return np.sum(quantity(magnitudes, self.window.r[:, None]) * shares, axis=-1)

    def slope(self, absolute: np.ndarray, distance: np.ndarray) -> np.ndarray:
        """d ln φ / d ln r of galaxies like these."""
        rise = np.interp(distance, self.window.r, self.window.rise)
        return -rise * self._gradient(self._log_luminosity(absolute, distance))

    def luminosity(self, absolute: np.ndarray, distance: np.ndarray) -> np.ndarray:
        return np.exp(self._log_luminosity(absolute, distance))

    def _log_luminosity(self, absolute: np.ndarray, distance: np.ndarray) -> np.ndarray:
        return _LN_LUMINOSITY * (absolute - self.pivot + self.coefficients[4] * _redshift(distance))

    def _gradient(self, log: np.ndarray) -> np.ndarray:
        """d ln Φ / dM, given ln L."""
        c = self.coefficients
        return _LN_LUMINOSITY * (c[0] + c[1] * np.exp(log) + 2 * c[2] * log + 3 * c[3] * log**2)

    def _terms(self, absolute: np.ndarray, distance: np.ndarray) -> np.ndarray:
        """The derivatives of ln Φ by the coefficients."""
        log = self._log_luminosity(absolute, distance)
        return np.array([log, np.exp(log), log**2, log**3, self._gradient(log) * _redshift(distance)])

    def _quadrature(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """At each distance: nodes in M, the share of the galaxies that each stands for, and the integral of Φ."""
        r, bright, faint, _ = self.window
        magnitudes = bright[:, None] + (faint - bright)[:, None] * (1 + _NODES) / 2
        log_function = np.tensordot(self.coefficients[:4], self._terms(magnitudes, r[:, None])[:4], 1)
        peak = log_function.max(axis=-1)
        shares = _WEIGHTS * np.exp(log_function - peak[:, None])
        total = shares.sum(axis=-1)
        return magnitudes, shares / total[:, None], total * (faint - bright) * np.exp(peak - peak.max())


def _redshift(distance: np.ndarray) -> np.ndarray:
    """To first order, which is all that a linear evolution needs."""
    return distance * (100 / SPEED_OF_LIGHT)
