"""The likelihood of measured distance moduli, given their objects' redshifts.

    p(μ | z) = (1 − ε) ∫ p(r | z) N(μ; μ(r) + zero point, (scale σ_μ)²) dr + ε Cauchy(μ)

Being conditional on the redshift, it needs neither the catalogue's selection in redshift nor the density of its objects
over the whole width of a distance error, which are the causes of Malmquist bias.
"""

import math

import numpy as np
from scipy.special import expit

from ares_hpc.analysis.velocities.lines import NARROWEST, Lines, Stretch
from ares_hpc.inputs.frames import from_equatorial, to_equatorial

_OUTLIER_WIDTH = 1.0  # in magnitudes


class Moduli:
    """The parameters are β, the external flow in Galactic axes, the zero point, ln dispersion, ln scale and logit ε.

    `lines` are those of a field with β = 1. The `rough` parameters set what matters little: how far the map has been
    carried, and the samples' variance.
    """

    def __init__(
        self,
        lines: Lines,
        z: np.ndarray,
        modulus: np.ndarray,
        error: np.ndarray,
        rough: np.ndarray,
    ) -> None:
        cosmology, sampled = lines.field.cosmology, rough[0] ** 2 * lines.variance
        carrier = lines.mean.carrier(lines.direction, lines.distance, rough[0], to_equatorial(rough[1:4], "galactic"))
        carried = sampled * lines.field.carried
        self._towards, self._local = from_equatorial(lines.direction, "galactic"), sampled - carried
        self._runs: list[tuple[slice, Stretch, np.ndarray]] = []

        def excess(rows: slice, distance: np.ndarray) -> np.ndarray:
            luminosity = (1 + z[rows, None]) * cosmology.transverse_distance(distance) / cosmology.settings.h
            return modulus[rows, None] - 5 * np.log10(luminosity) - 25

        for rows, stretch in lines.stretches(z, carrier):
            self._runs.append((rows, stretch, excess(rows, stretch.distance).astype("f4")))
        self.excess = excess(slice(None), lines.distance[:, None])[:, 0]
        """Each modulus less that of its redshift."""
        self._error = error
        self._floor = (5 / math.log(10) / (100 * lines.distance)) ** 2 * (NARROWEST**2 + carried)

    def __call__(self, theta: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """ln L; each object's gradient, with that by a shift of its velocity last; and its chance to be no outlier."""
        total, scores, good = 0.0, np.empty((len(self.excess), len(theta) + 1)), np.empty(len(self.excess))
        for rows, stretch, excess in self._runs:
            log_likelihood, scores[rows], good[rows] = self._run(theta, rows, stretch, excess)
            total += log_likelihood
        return total, scores, good

    def _run(
        self, theta: np.ndarray, rows: slice, stretch: Stretch, excess: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray]:
        beta, zero_point, share = float(theta[0]), float(theta[4]), expit(theta[7])
        expected = beta * stretch.velocity + _column(self._towards[rows] @ theta[1:4])
        small_scale = math.exp(2 * theta[5]) * stretch.stirring
        variance = _column(self._local[rows]) + small_scale
        prior = stretch.weights(expected, variance)

        stated = math.exp(2 * theta[6]) * self._error[rows] ** 2
        width = _column(np.sqrt(stated + self._floor[rows]))
        miss = (excess - zero_point) / width
        joint = prior * np.exp(-np.minimum(miss**2, 80) / 2)
        evidence = joint.sum(axis=1, dtype=float)
        posterior = joint / _column(evidence)
        offset = (self.excess[rows] - zero_point) / _OUTLIER_WIDTH
        inlier = (1 - share) * evidence / (math.sqrt(2 * math.pi) * width[:, 0])
        likelihood = inlier + share / (math.pi * _OUTLIER_WIDTH * (1 + offset**2))
        good = inlier / likelihood

        # The gradient of ln ∫ p(r | z) N dr is that of the joint density, averaged with the modulus less without it.
        change, pull = posterior - prior, (stretch.speed - expected) / variance
        by_variance = change * (pull**2 - 1 / variance)
        by_shift = good * _dot(change, pull)
        scores = [
            good * _dot(change * pull, stretch.velocity),
            *(by_shift * self._towards[rows].T),
            good * _dot(posterior, miss) / width[:, 0] + (1 - good) * 2 * offset / (_OUTLIER_WIDTH * (1 + offset**2)),
            good * _dot(by_variance, small_scale),
            good * (_dot(posterior, miss**2) - 1) * stated / width[:, 0] ** 2,
            1 - good - share,
            by_shift,
        ]
        return float(np.log(likelihood).sum()), np.transpose(scores), good


def _column(values: np.ndarray) -> np.ndarray:
    return values.astype("f4")[:, None]


def _dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", first, second)
