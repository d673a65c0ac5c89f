"""The prior in coordinates η without walls, in which the spectrum moves."""

import numpy as np

from ares_hpc.model.prior import Prior

# An improper prior lets θ wander for ever. Paths end within these limits, which keep e^θ and S representable.
THETA_RANGE = (-600.0, 40.0)


class Coordinates:
    """η is θ itself, or under a bounded prior the logit of θ's place between its bounds.

    The logit turns both a plateau and a posterior pressed against a bound into a bump about one unit wide.
    """

    def __init__(self, prior: Prior, reference: np.ndarray) -> None:
        self.bounded = prior.bounded
        self.slope, self._scale = prior.exponent - 1, prior.sigma / (2 * reference)
        limits = np.log([prior.low / reference, prior.high / reference]) if self.bounded else THETA_RANGE
        self.low, self.high = (np.broadcast_to(limit, reference.shape) for limit in limits)
        self._middle, self._half = (self.high + self.low) / 2, (self.high - self.low) / 2

    def allows(self, theta: np.ndarray) -> bool:
        return bool(np.all((theta >= self.low) & (theta <= self.high)))

    def eta(self, theta: np.ndarray) -> np.ndarray:
        if not self.bounded:
            return theta
        return 2 * np.arctanh(np.clip((theta - self._middle) / self._half, -1 + 1e-15, 1 - 1e-15))

    def theta(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray | float]:
        """θ and dθ/dη."""
        if not self.bounded:
            return eta, 1.0
        place = np.tanh(eta / 2)
        return np.clip(self._middle + self._half * place, self.low, self.high), self._half * (1 - place**2) / 2

    def theta_potential(self, theta: np.ndarray) -> float:
        """−ln of the prior as a density in θ, continued smoothly past any bounds."""
        return float(self.slope @ theta + self._scale @ np.exp(-theta))

    def theta_gradient(self, theta: np.ndarray) -> np.ndarray:
        return self.slope - self._scale * np.exp(-theta)

    def potential(self, eta: np.ndarray) -> float:
        """−ln of the prior as a density in η."""
        stretch = 2 * np.logaddexp(eta / 2, -eta / 2).sum() if self.bounded else 0.0
        return self.theta_potential(self.theta(eta)[0]) + float(stretch)

    def stretch_gradient(self, eta: np.ndarray) -> np.ndarray | float:
        """The gradient of −ln dθ/dη."""
        return np.tanh(eta / 2) if self.bounded else 0.0

    def curvature(self, eta: np.ndarray) -> np.ndarray:
        """What the prior adds to the mass of a bin whose posterior is centred on η."""
        if self.bounded:
            return (1 + 2 * np.tanh(eta / 2) ** 2) / 3
        return np.maximum(np.maximum(self._scale * np.exp(-eta), self.slope), 0.5)
