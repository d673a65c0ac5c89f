"""The block by which the survey's own spectrum departs from the universe's, beyond a Gaussian field's variance."""

import numpy as np

from ares_hpc.model.block import Block


class Departure(Block):
    """It adds `loadings` (shell, entry) times θ to ln P. θ has a unit normal prior."""

    universal, follows = False, True

    def __init__(self, loadings: np.ndarray) -> None:
        self._loadings, self.size = loadings, loadings.shape[1]
        self.level = np.zeros(self.size)

    def start(self, factor: float | None, generator: np.random.Generator) -> np.ndarray:
        return generator.standard_normal(self.size) * (factor is None)

    def add_profile(self, theta: np.ndarray, profile: np.ndarray) -> None:
        profile[0] += self._loadings @ theta

    def pull_back(self, theta: np.ndarray, force: np.ndarray) -> np.ndarray:
        return force[..., 0, :] @ self._loadings

    def potential(self, theta: np.ndarray) -> float:
        return float(theta @ theta) / 2

    def gradient(self, theta: np.ndarray) -> np.ndarray:
        return theta

    def curvature(self, theta: np.ndarray) -> np.ndarray:
        return np.ones(self.size)
