"""What the magnitudes of a flux-limited sample tell: its selection, how its bias runs with distance, and its flow.

A galaxy's *score* is its own slope d ln φ / d ln r, less the mean at its distance, with the sign reversed. For a
Schechter function that is 2 (L − ⟨L⟩) / L*. A peculiar velocity u gives the scores the mean V u / r, where V is their
variance. They also follow the density, if the bias depends on luminosity as b(L) = 1 + b' (L / L* − 1).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from ares_hpc.survey.data import Curve
from ares_hpc.survey.luminosity import LuminosityFunction, Window
from ares_hpc.survey.shells import ShellCounts

FEWEST_GALAXIES = 2000
STRAYS = 2e-4
"""This share of the galaxies, the most luminous, is left out of the fit. One wrong redshift could sway it."""
LEAST_CHANCE = 1e-3
"""Counts that are less likely than this under the fit were not selected by these magnitudes alone."""
VARIANCE_MARGIN = 2.0
"""The shells' cosmic variance is a typical survey's, and that of these galaxies may be so many times larger."""
LEAST_CUBE = 8.0
"""b' is measured in cubes of at least this side, in Mpc/h. There, random motions undo most of Kaiser's boost."""
_GRADIENT_WIDTH = 0.3
"""Of a normal prior on b', which matters only where the galaxies hardly cluster."""
_LEAST_BIAS = 0.3


@dataclass(frozen=True)
class FluxLimited:
    """`knee` is M*, and the other curves than the `selection` are means over the galaxies at each distance.

    `luminosity` is that of L / L*, `variance` that of the squared score, and `covariance` that of their product.
    """

    knee: float
    selection: Curve
    luminosity: Curve
    variance: Curve
    covariance: Curve

    def bias_profile(self, gradient: float) -> Curve:
        """The mean bias over that of M* galaxies, for this b'."""
        return Curve(self.luminosity.r, np.maximum(1 + gradient * (self.luminosity.values - 1), _LEAST_BIAS))

    def error_of(self, selection: Callable[[np.ndarray], np.ndarray], distance: np.ndarray) -> float:
        """The rms of ln(another `selection` over this one) at the galaxies' distances, apart from its mean."""
        given, fitted = selection(distance), self.selection(distance)
        return float(np.std(np.log(given[fitted > 0] / fitted[fitted > 0])))


def fit_flux_limited(
    window: Window, absolute: np.ndarray, distance: np.ndarray, shells: ShellCounts
) -> tuple[FluxLimited, np.ndarray] | None:
    """With each galaxy's score. None if no luminosity function explains both the magnitudes and the counts."""
    schechter = LuminosityFunction.schechter(window, absolute, distance)
    if not window.bright.min() < schechter.knee < window.faint.max():
        return None
    function = schechter.refined(absolute, distance, shells)
    residuals = function.misfit(shells)[0]
    if chdtrc(max(len(residuals) - 2, 1), residuals**2 @ (1 / shells.variance) / VARIANCE_MARGIN) < LEAST_CHANCE:
        return None
    r, unit = window.r, function.luminosity(np.array(schechter.knee), np.median(distance))
    slope, luminosity = function.mean(function.slope), function.mean(function.luminosity)
    variance = function.mean(lambda *at: (function.slope(*at) - slope[:, None]) ** 2)
    covariance = function.mean(lambda *at: (slope[:, None] - function.slope(*at)) * function.luminosity(*at))
    curves = (Curve(r, values) for values in (luminosity / unit, variance, covariance / unit))
    found = FluxLimited(schechter.knee, function.selection(), *curves)
    scores = np.interp(distance, r, slope) - function.slope(absolute, distance)
    return found, np.where(window.holds(absolute, distance), scores, 0)


def bias_gradient(cubes: np.ndarray) -> tuple[float, float]:
    """b', and the error that it gives to ln P. The scores are regressed on the contrast, less its shot noise.

    The rows are sums over cubes: of scores, of counts, and of mean counts, which are then also weighted by the three
    means of `FluxLimited`, and by the noise variance of one galaxy.
    """
    scores, counts, mean, luminosity, variance, covariance, noise = cubes[:, cubes[4] > 0]
    contrast, shot, excess = counts / mean - 1, noise / mean**2, luminosity / mean - 1
    clustering = max(np.average(contrast**2 - shot, weights=(1 + shot) ** -2), 0.01)
    signal = clustering / (clustering + shot)
    weight, gradient, precision = signal * covariance**2 / variance, 0.0, _GRADIENT_WIDTH**-2
    for _ in range(10):
        bias = np.maximum(1 + gradient * excess, _LEAST_BIAS)
        power = weight * (contrast**2 - shot) / bias
        residuals, slope = weight * contrast * scores / covariance - gradient * power, max(power.sum(), 0) + precision
        gradient += (residuals.sum() - gradient * precision) / slope
    error = np.sqrt(residuals @ residuals + precision) / slope
    return float(gradient), float(2 * abs(np.average(excess / bias, weights=signal**2)) * error)


def describe(found: FluxLimited, gradient: float) -> str:
    """Which galaxies a run's results are for."""
    law = f"1 {'−' if gradient < 0 else '+'} {abs(gradient):.2f} (L/L* − 1)"
    return f"galaxies of M* = {found.knee:.2f} + 5 log10 h; others have {law} times their bias"
