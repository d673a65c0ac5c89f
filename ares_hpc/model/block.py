"""A block of the spectrum's parameters θ: what it adds to the profile, its prior, and the chart that its paths run in.

A profile is an array (row, shell). Row 0 is ln(P / P_reference). Each further row is the gain with which a shell's
modes enter one more channel of the forward operator, as the growth rate enters the redshift distortion.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ares_hpc.model.parameters import Parameter


def inside(theta: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """θ, kept a hundredth of its range away from its bounds, where it has two."""
    margin = np.where(np.isfinite(high - low), 0.01 * (high - low), 0.0)
    return np.asarray(np.clip(theta, low + margin, high - margin))


class Place(NamedTuple):
    """θ at a position y, dθ/dy as a matrix or its diagonal, and ln |det dθ/dy| with its gradient."""

    theta: np.ndarray
    tangent: np.ndarray
    log_volume: float
    volume_gradient: np.ndarray | float


class Chart:
    """The positions y in which a block's paths run. They affect only the speed. This one has y = θ."""

    def position(self, theta: np.ndarray) -> np.ndarray:
        return theta

    def place(self, position: np.ndarray) -> Place:
        return Place(position, np.ones_like(position), 0.0, 0.0)


class Block(ABC):
    """`size` entries of θ. Every method takes only the block's own entries.

    `parameters` describe what `values` returns. θ stays between `low` and `high`; paths are quickest if it never meets
    them. `level` is the change of θ that raises the block's ln P by 1 in every shell, or None if there is none.
    Warm-up's search for the mode leaves the entries marked by `held` alone, such as a hyperparameter.
    Those marked by `joint` also move with the nuisance parameters, in a run with `[primordial]`.
    One that `follows` has no bounds and the plain chart. Paths move it along with the block that has a hyperparameter.
    A block that is not `universal` has a part that belongs to this survey alone, and stays out of the recorded `power`.
    """

    size: int
    parameters: tuple[Parameter, ...] = ()
    low: np.ndarray | float = -np.inf
    high: np.ndarray | float = np.inf
    level: np.ndarray | None = None
    held: np.ndarray | bool = False
    joint: np.ndarray | bool = False
    follows: bool = False
    universal: bool = True

    @abstractmethod
    def start(self, factor: float | None, generator: np.random.Generator) -> np.ndarray:
        """Where a chain starts: near `factor` times the reference or, given None, at random."""

    @abstractmethod
    def add_profile(self, theta: np.ndarray, profile: np.ndarray) -> None:
        """Add the block's part to a profile."""

    @abstractmethod
    def pull_back(self, theta: np.ndarray, force: np.ndarray) -> np.ndarray:
        """The gradient by θ of a function whose gradient by the profile is `force` (..., row, shell)."""

    @abstractmethod
    def potential(self, theta: np.ndarray) -> float:
        """−ln of the prior as a density in θ, up to a constant."""

    @abstractmethod
    def gradient(self, theta: np.ndarray) -> np.ndarray:
        """The gradient of `potential`."""

    @abstractmethod
    def curvature(self, theta: np.ndarray) -> np.ndarray:
        """A positive matrix, or its diagonal, that is close to the Hessian of `potential`."""

    def add_universal(self, theta: np.ndarray, profile: np.ndarray) -> None:
        """Add its part to the universe's profile."""
        if self.universal:
            self.add_profile(theta, profile)

    def values(self, theta: np.ndarray) -> dict[str, np.ndarray]:
        return {}

    def summand(self, theta: np.ndarray) -> np.ndarray:
        """What warm-up averages to find the posterior's centre."""
        return theta

    def centre(self, mean: np.ndarray) -> np.ndarray:
        """The inverse of `summand`."""
        return mean

    def fit_chart(
        self, theta: np.ndarray, curvature: np.ndarray, own_saturation: np.ndarray
    ) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """The arrays that define a chart about the centre θ, and the prior's part of the mass there, in its positions.

        `curvature` is what a path meets in θ from the data, twice their Fisher matrix. `own_saturation` is, for each
        shell, the share of its data's variance that is its own power. Checkpoints keep the arrays under these names.
        """
        return {}, self.curvature(theta)

    def excess_mass(self, marginal: np.ndarray) -> np.ndarray:
        """How much to take off the mass's diagonal, given the positions' `marginal` precisions."""
        return np.zeros(self.size)

    def chart(self, arrays: Mapping[str, np.ndarray], offset: float) -> Chart:
        """The chart of `fit_chart`, once the nuisance parameters have moved the posterior by `offset` in ln P."""
        return Chart()
