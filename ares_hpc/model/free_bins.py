"""Free bins: the block in which each bin has its own θ = ln(P / P_reference) and its own conjugate prior."""

import math
from collections.abc import Mapping

import numpy as np

from ares_hpc.model.block import Block, Chart, Place, inside
from ares_hpc.model.prior import Prior

# An improper prior lets θ wander for ever. Paths end within these limits, which keep e^θ and S representable.
THETA_RANGE = (-600.0, 40.0)
# A dispersed start lies within this factor of the reference overall, and within it again from bin to bin.
DISPERSION = 2.0
# The chart's knee lies this far below the posterior's centre, in ln P.
KNEE_DEPTH = 2.0
MIN_EXPONENT = 0.01
# The share of the prior's curvature in the mass of a bin that the data say nothing about, and of one that they measure.
# Between measured neighbours the prior is flatter than at its peak, or even concave.
PRIOR_WEIGHT = (0.8, 0.2)


class FreeBins(Block):
    """One bin for each shell from `first` on. −ln prior is `slope` θ + `scale` e^−θ.

    η is θ without walls: θ itself or, under a bounded prior, the logit of its place between the bounds. The logit turns
    both a plateau and a posterior pressed against a bound into a bump about one unit wide.
    """

    low: np.ndarray
    high: np.ndarray

    def __init__(self, prior: Prior, reference: np.ndarray, first: int = 0) -> None:
        self.size, self.bounded = len(reference), prior.bounded
        self.shells, self.level = slice(first, first + self.size), np.ones(self.size)
        self.slope, self.scale = prior.exponent - 1, prior.sigma / (2 * reference)
        limits = np.log([prior.low / reference, prior.high / reference]) if self.bounded else THETA_RANGE
        self.low, self.high = (np.broadcast_to(limit, reference.shape) for limit in limits)
        self._middle, self._half = (self.high + self.low) / 2, (self.high - self.low) / 2

    def start(self, factor: float | None, generator: np.random.Generator) -> np.ndarray:
        if factor is None:
            theta = math.log(DISPERSION) * (generator.uniform(-1, 1) + generator.uniform(-1, 1, self.size))
        else:
            theta = np.full(self.size, math.log(factor))
        return inside(theta, self.low, self.high)

    def add_profile(self, theta: np.ndarray, profile: np.ndarray) -> None:
        profile[0, self.shells] += theta

    def pull_back(self, theta: np.ndarray, force: np.ndarray) -> np.ndarray:
        return force[..., 0, self.shells]

    def potential(self, theta: np.ndarray) -> float:
        """It continues smoothly past any bounds."""
        return float(self.slope @ theta + self.scale @ np.exp(-theta))

    def gradient(self, theta: np.ndarray) -> np.ndarray:
        return self.slope - self.scale * np.exp(-theta)

    def curvature(self, theta: np.ndarray) -> np.ndarray:
        return np.maximum(np.maximum(self.scale * np.exp(-theta), self.slope), 0.5)

    def summand(self, theta: np.ndarray) -> np.ndarray:
        """The power, since the data hardly tell low powers apart."""
        return np.exp(theta)

    def centre(self, mean: np.ndarray) -> np.ndarray:
        return np.log(mean)

    def fit_chart(
        self, theta: np.ndarray, curvature: np.ndarray, own_saturation: np.ndarray
    ) -> tuple[dict[str, np.ndarray], np.ndarray]:
        eta = self.eta(theta)
        slope = self.from_eta(eta)[1] * np.ones_like(eta)
        own = np.diag(curvature) if curvature.ndim == 2 else curvature
        measured = own / (own + 1)
        linearity = measured * (1 - own_saturation[self.shells])
        arrays = {
            "knee": eta - KNEE_DEPTH / np.maximum(slope, 1.0),
            "exponent": np.maximum(linearity * slope, MIN_EXPONENT),
        }
        chart = PowerChart(self, **arrays)
        prior = (1 + 2 * np.tanh(eta / 2) ** 2) / 3 if self.bounded else self.curvature(theta)
        return arrays, np.interp(measured, (0, 1), PRIOR_WEIGHT) * prior * chart.eta(chart.position(theta))[1] ** 2

    def chart(self, arrays: Mapping[str, np.ndarray], offset: float) -> Chart:
        return PowerChart(self, arrays["knee"] + offset, arrays["exponent"])

    def eta(self, theta: np.ndarray) -> np.ndarray:
        if not self.bounded:
            return theta
        return 2 * np.arctanh(np.clip((theta - self._middle) / self._half, -1 + 1e-15, 1 - 1e-15))

    def from_eta(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray | float, np.ndarray | float]:
        """θ, dθ/dη, and the derivative of ln dθ/dη."""
        if not self.bounded:
            return eta, 1.0, 0.0
        place = np.tanh(eta / 2)
        return np.clip(self._middle + self._half * place, self.low, self.high), self._half * (1 - place**2) / 2, -place


class PowerChart(Chart):
    """A position y with exp(exponent (η − knee)) = ln(1 + e^y): a power of P above the knee, and linear in η below.

    Where the survey cannot tell neighbouring bins apart, it fixes the sum of their powers. That ridge is straight in P
    and bent in ln P, where a path would soon run off it. A bin on its own, or one that the prior rules, is best left in
    the logarithm. So each bin gets an exponent between 0 and 1.
    """

    def __init__(self, bins: FreeBins, knee: np.ndarray, exponent: np.ndarray) -> None:
        self.bins, self.knee, self.exponent = bins, knee, exponent

    def position(self, theta: np.ndarray) -> np.ndarray:
        level = np.exp(self.exponent * (self.bins.eta(theta) - self.knee))
        return level + np.log(-np.expm1(-level))

    def eta(self, position: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """η, dη/dy, and the derivative of ln dη/dy."""
        level = np.logaddexp(0.0, position)
        rise = np.exp(position - level)
        growth = rise / level
        return self.knee + np.log(level) / self.exponent, growth / self.exponent, 1 - growth - rise

    def place(self, position: np.ndarray) -> Place:
        eta, eta_slope, eta_change = self.eta(position)
        theta, theta_slope, theta_change = self.bins.from_eta(eta)
        log_volume = np.log(eta_slope).sum()
        if self.bins.bounded:
            log_volume -= 2 * np.logaddexp(eta / 2, -eta / 2).sum()
        return Place(theta, theta_slope * eta_slope, log_volume, eta_change + eta_slope * theta_change)
