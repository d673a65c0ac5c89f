"""The smooth prior: t = ln(P / P_reference) is a Gaussian process over the bins, whose roughness ρ is sampled.

Its covariance is K₀ + ρ² K₁. K₀ holds a level, a slope in ln k, and fine structure of the size of baryon wiggles. That
structure does not scale with ρ, so a spectrum that is otherwise smooth keeps its wiggles. K₁ holds broad bends and a
random walk, both in ln k. All but the level and the slope is taken about its own straight line, so those two are the
least-squares line through t.
"""

import math
from collections.abc import Mapping
from functools import cached_property

import numpy as np

from ares_hpc.model.block import Block, Chart, Place
from ares_hpc.model.free_bins import DISPERSION
from ares_hpc.model.parameters import TRAIT_AXIS, Parameter

LEVEL_WIDTH, SLOPE_WIDTH = 4.0, 1.5
# The median of ρ, and the width of ln ρ.
ROUGHNESS, ROUGHNESS_WIDTH = 0.3, 1.0
# Bends have an rms of ρ, and the walk one of WALK ρ. Both are correlated over one unit of ln k.
WALK = 0.25
# The rms of the fine structure, and in h/Mpc its correlation length and the wavenumber by which it has faded to 1/e.
FINE, FINE_LENGTH, FINE_REACH = 0.07, 0.012, 0.3
# The rms that each bin has on its own, which keeps the covariance well conditioned.
SCATTER = 0.002
# No path goes further than this in t or ln ρ, which keeps P representable. The prior there is below e^-50.
REACH = 40.0
# The error of the centre that warm-up finds, as a variance in posterior widths.
CENTRE_VARIANCE = 0.1


class SmoothBins(Block):
    """One bin at each `k`, for the shells from `first` on. θ is t followed by ln ρ."""

    low, high = -REACH, REACH

    def __init__(self, k: np.ndarray, first: int = 0) -> None:
        self.k, self.size, self.shells = k, len(k) + 1, slice(first, first + len(k))
        self.level = np.append(np.ones(len(k)), 0.0)
        self.held = self.level == 0
        self._x = np.log(k) - np.log(k).mean()
        self._line = np.array([np.ones_like(k), self._x])
        self._fit_line = np.linalg.pinv(self._line).T
        priors = (
            f"normal of width {LEVEL_WIDTH:g}",
            f"normal of width {SLOPE_WIDTH:g}" * (len(k) > 1),
            f"log-normal about {ROUGHNESS:g}, of width {ROUGHNESS_WIDTH:g}",
        )
        label, low = "Smooth prior on ln(P / reference)", (-math.inf, -math.inf, 0.0)
        self.parameters = (Parameter("smooth", TRAIT_AXIS, ("level", "slope", "roughness"), priors, label, low=low),)

    @cached_property
    def components(self) -> tuple[np.ndarray, np.ndarray]:
        """The matrix that turns t into independent components, and the λ of their variances 1 + ρ² λ."""
        k, apart = self.k, np.abs(self._x[:, None] - self._x)
        fading = FINE * np.exp(-((k / FINE_REACH) ** 2))
        fine = np.outer(fading, fading) * np.exp(-(((k[:, None] - k) / FINE_LENGTH) ** 2) / 2)
        about_line = np.eye(len(k)) - self._line.T @ self._fit_line
        fixed = about_line @ (fine + SCATTER**2 * np.eye(len(k))) @ about_line
        fixed += LEVEL_WIDTH**2 + SLOPE_WIDTH**2 * np.outer(self._x, self._x)
        rough = about_line @ (np.exp(-(apart**2) / 2) + WALK**2 * np.exp(-apart)) @ about_line
        matrix, gains = diagonalise(rough, fixed)
        return matrix.T, np.maximum(gains, 0)

    def variances(self, log_roughness: float) -> np.ndarray:
        return 1 + np.exp(2 * log_roughness) * self.components[1]

    def start(self, factor: float | None, generator: np.random.Generator) -> np.ndarray:
        """The search for the mode keeps ρ, and does best with one that is on the high side."""
        if factor is not None:
            return np.append(np.full(len(self.k), math.log(factor)), math.log(ROUGHNESS))
        level, slope, roughness = math.log(DISPERSION) * generator.uniform([-1.5, -0.3, 0], [1.5, 0.3, 1])
        return np.append(level + slope * self._x, math.log(ROUGHNESS) + roughness)

    def add_profile(self, theta: np.ndarray, profile: np.ndarray) -> None:
        profile[0, self.shells] += theta[:-1]

    def pull_back(self, theta: np.ndarray, force: np.ndarray) -> np.ndarray:
        own = force[..., 0, self.shells]
        return np.concatenate([own, np.zeros_like(own[..., :1])], axis=-1)

    def potential(self, theta: np.ndarray) -> float:
        variances, excess = self.variances(theta[-1]), (theta[-1] - math.log(ROUGHNESS)) / ROUGHNESS_WIDTH
        return float(np.sum((self.components[0] @ theta[:-1]) ** 2 / variances + np.log(variances)) + excess**2) / 2

    def gradient(self, theta: np.ndarray) -> np.ndarray:
        matrix, variances = self.components[0], self.variances(theta[-1])
        parts = matrix @ theta[:-1]
        by_roughness = (1 - 1 / variances) @ (1 - parts**2 / variances)
        by_roughness += (theta[-1] - math.log(ROUGHNESS)) / ROUGHNESS_WIDTH**2
        return np.append(parts / variances @ matrix, by_roughness)

    def curvature(self, theta: np.ndarray) -> np.ndarray:
        matrix, variances = self.components[0], self.variances(theta[-1])
        curvature = np.pad(matrix.T / variances @ matrix, (0, 1))
        curvature[-1, -1] = 2 * np.sum((1 - 1 / variances) ** 2) + ROUGHNESS_WIDTH**-2
        return curvature

    def values(self, theta: np.ndarray) -> dict[str, np.ndarray]:
        return {"smooth": np.append(self._fit_line @ theta[:-1], math.exp(theta[-1]))}

    def fit_chart(
        self, theta: np.ndarray, curvature: np.ndarray, own_saturation: np.ndarray
    ) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """The chart's axes diagonalise both the precision of t given ρ, and its change with ρ."""
        matrix, variances = self.components[0], self.variances(theta[-1])
        prior = self.curvature(theta)[:-1, :-1]
        precision = prior + curvature[:-1, :-1]
        # ρ leaves the level and the tilt alone. Without a trace of the prior, rounding would choose their two axes, and
        # a seed would give another chain on each back end.
        axes, rough = diagonalise(matrix.T * ((1 - 1 / variances) / variances) @ matrix + 1e-3 * prior, precision)
        own = axes.T @ prior @ axes
        # Along an axis that the prior rules, the centre that warm-up found is mostly noise.
        measured = np.maximum(1 - np.diag(own), 0)
        mean = axes.T @ precision @ theta[:-1] * measured / (measured + CENTRE_VARIANCE * np.diag(own))
        # The data couple ln ρ to the other positions, since it moves their mean. The prior takes that coupling away.
        drift = 2 * rough * mean
        coupling = own @ drift - drift
        mass = np.pad(own, (0, 1))
        mass[-1, :-1] = mass[:-1, -1] = coupling
        mass[-1, -1] = coupling @ np.linalg.solve(own + 1e-9 * np.eye(len(own)), coupling) + ROUGHNESS_WIDTH**-2
        arrays = {"axes": axes, "mean": mean, "variances": variances, "inverse": axes.T @ precision}
        return {f"smooth_{name}": array for name, array in arrays.items()}, mass

    def excess_mass(self, marginal: np.ndarray) -> np.ndarray:
        """A measured component adds t² / 2ρ². To stay positive, `fit_chart` gives ln ρ twice the curvature of that.

        The auxiliary vector also holds ln ρ back through those t², which calls for a longer turn: half the mass again.
        """
        return np.append(np.zeros(len(self.k)), 0.75 * max(marginal[-1] - ROUGHNESS_WIDTH**-2, 0))

    def chart(self, arrays: Mapping[str, np.ndarray], offset: float) -> Chart:
        own = {name: arrays[f"smooth_{name}"] for name in ("axes", "inverse", "mean", "variances")}
        return SmoothChart(self, offset=offset, **own)


class SmoothChart(Chart):
    """A position is y followed by ln ρ, with t = offset + axes (mean / p + y / √p).

    p(ρ) is the precision along each axis, and 1 at the centre, where the prior's components have `variances`. So y is
    close to a unit normal at every ρ: t scales with ρ where the prior rules, and stays where the data do.
    """

    def __init__(
        self,
        bins: SmoothBins,
        axes: np.ndarray,
        inverse: np.ndarray,
        mean: np.ndarray,
        variances: np.ndarray,
        offset: float,
    ) -> None:
        self.bins, self.axes, self.inverse, self.mean, self.offset = bins, axes, inverse, mean, offset
        self._shares = (bins.components[0] @ axes) ** 2
        self._from_data = np.maximum(1 - (1 / variances) @ self._shares, 0)

    def position(self, theta: np.ndarray) -> np.ndarray:
        precision = self._precision(theta[-1])[0]
        along = self.inverse @ (theta[:-1] - self.offset)
        return np.append((along - self.mean / precision) * np.sqrt(precision), theta[-1])

    def place(self, position: np.ndarray) -> Place:
        precision, change = self._precision(position[-1])
        width = precision**-0.5
        centre, deviation = self.mean / precision, position[:-1] * width
        tangent, volume_gradient = np.zeros((len(position),) * 2), np.zeros(len(position))
        tangent[:-1, :-1] = self.axes * width
        tangent[:-1, -1] = self.axes @ (-change * (centre + deviation / 2))
        tangent[-1, -1], volume_gradient[-1] = 1, -change.sum() / 2
        theta = np.append(self.offset + self.axes @ (centre + deviation), position[-1])
        return Place(theta, tangent, np.log(width).sum(), volume_gradient)

    def _precision(self, log_roughness: float) -> tuple[np.ndarray, np.ndarray]:
        """p, and d ln p / d ln ρ."""
        inverse = 1 / self.bins.variances(log_roughness)
        precision = self._from_data + inverse @ self._shares
        return precision, (2 * inverse * (inverse - 1)) @ self._shares / precision


def diagonalise(matrix: np.ndarray, metric: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Axes W, as columns, with Wᵀ metric W = 1, and the diagonal that is all of Wᵀ matrix W.

    Their signs follow a fixed direction, and not the solver's rounding.
    """
    whiten = np.linalg.inv(np.linalg.cholesky(metric))
    values, vectors = np.linalg.eigh(whiten @ matrix @ whiten.T)
    return whiten.T @ (vectors * np.copysign(1, np.sqrt(1 + np.arange(len(values))) @ vectors)), values
