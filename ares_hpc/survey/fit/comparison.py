"""Galaxies against their response in cells, in units of the scatter that shot noise and clustering can make."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from ares_hpc.survey.fit.cells import PATCHES, SHELLS, Cells, merged
from ares_hpc.survey.fit.points import Points

CHANCE = 1e-4
"""Of a χ² above its limit, for one division of a survey whose clustering is as strong as is allowed for."""
MARGIN = 2.0
"""The clustering allowed for is this many times the variance measured, for cells are neither round nor independent."""
MOST_CLUSTERING = 50.0
"""The highest power that is believed, over the reference's: a bias of 7."""

BY_DISTANCE = ((2, 1), (4, 1), (8, 1), (16, 1))
BY_PATCH = ((1, 2), (1, 8), (1, 32))
BY_BOTH = ((2, 2), (4, 4), (2, 8), (4, 16), (8, 8))
DIVISIONS = (*BY_DISTANCE, *BY_PATCH, *BY_BOTH)
"""The numbers of shells and patches that the cells are merged into."""

_LEAST_SCALE = 0.25
_CLIP, _CLIPPED_MEAN, _CLIPPED_SD = 4.0, 0.9205, 1.11
"""A squared standard normal that is cut off at the first has this mean and standard deviation."""


def scores(found: np.ndarray, expected: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Residuals in standard deviations, and 0 where nothing is expected.

    Counts in small cells have a long tail upwards, so an excess is scored as a lognormal's. A deficit is scored as a
    Gaussian's, which forgives a void more than a lognormal would.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio, scatter = found / expected, variance / expected**2
        score = np.where(ratio > 1, np.log(ratio) / np.sqrt(np.log1p(scatter)), (ratio - 1) / np.sqrt(scatter))
    return np.where((expected > 0) & (variance > 0), score, 0.0)


def excess(score: np.ndarray) -> float:
    """The χ² of scores over the limit that it passes by `CHANCE`."""
    return float(np.square(score).sum() / special.chdtri(max(np.count_nonzero(score), 1), CHANCE))


class Clustering:
    """The variance of the counts in a region, for a spectrum: ∫n² dV times the mean power in the region's window.

    The window is that of a sphere of the same effective volume, or of a smaller one if that sees more power.
    """

    def __init__(self, spectrum: Callable[[np.ndarray], np.ndarray]) -> None:
        radius, x = np.geomspace(0.5, 3000, 40), np.geomspace(0.01, 60, 400)
        window = (3 * (np.sin(x) - x * np.cos(x)) / x**3) ** 2 * x**3
        self._log_volume = np.log(4 * np.pi / 3 * radius**3)
        self._power = np.maximum.accumulate(spectrum(x / radius[:, None]) @ window / window.sum())

    def variance(self, expected: np.ndarray, square: np.ndarray) -> np.ndarray:
        volume = np.divide(expected**2, square, out=np.ones_like(square), where=(square > 0) & (expected > 0))
        return square * np.interp(np.log(volume), self._log_volume, self._power)


@dataclass(frozen=True)
class Comparison:
    """Arrays over cells: the weighted counts `found`, and those `expected` for the same total, with their integral
    `square` of the density squared. The shot noise is `noise` times the expected counts, plus that of the `randoms`.
    """

    found: np.ndarray
    expected: np.ndarray
    square: np.ndarray
    noise: np.ndarray
    randoms: np.ndarray
    clustering: Clustering

    @classmethod
    def of_points(cls, cells: Cells, galaxies: Points, response: Points, clustering: Clustering) -> "Comparison":
        found, squares = cells.sums(galaxies, lambda part, _: (part.weights, np.square(part.weights, dtype=float)))
        density = response.density()
        expected, square, randoms = cells.sums(
            response, lambda part, rows: (part.weights, part.weights * density[rows], response.random * part.weights**2)
        )
        if galaxies.noise is None:
            # One galaxy of the mean weight is added to each shell, which may be empty.
            mean = squares.sum() / found.sum()
            noise = (squares.sum(axis=1, keepdims=True) + mean**2) / (found.sum(axis=1, keepdims=True) + mean)
        else:
            noise = np.array(galaxies.noise)
        return cls(found, expected, square, noise, randoms, clustering).scaled(1.0)

    def counts(self, shells: int, patches: int) -> np.ndarray:
        """Found and expected, in this division."""
        return merged(np.array([self.found, self.expected]), shells, patches)

    def scaled(self, factor: np.ndarray | float) -> "Comparison":
        """With the response multiplied by a factor in each cell, and then matched to the total again."""
        factor = factor * self.found.sum() / np.sum(factor * self.expected)
        square = factor**2
        return replace(
            self, expected=factor * self.expected, square=square * self.square, randoms=square * self.randoms
        )

    def fitted(self, shells: int, patches: int) -> "Comparison":
        """With the response matched to the galaxies in each part of this division."""
        found, expected = self.counts(shells, patches)
        ratio = np.divide(np.maximum(found, 0), expected, out=np.zeros_like(found), where=expected > 0)
        return self.scaled(np.kron(ratio, np.ones((SHELLS // shells, PATCHES // patches))))

    @cached_property
    def strength(self) -> float:
        """The galaxies' power over the spectrum's, and at least 1.

        It is measured between neighbouring patches of one shell, which an error of the selection affects alike.
        """
        found, expected, shot, clustered = self.fitted(4, PATCHES // 2)._regions(4, PATCHES).reshape(4, -1, 2)
        usable = (expected > 0).all(axis=1)
        found, expected, shot, clustered = (values[usable] for values in (found, expected, shot, clustered))
        trials = np.geomspace(1, MOST_CLUSTERING, 40)
        variance = ((shot + trials[:, None, None] * clustered) / expected**2).sum(axis=2)
        spread = np.minimum(np.diff(found / expected)[:, 0] ** 2 / variance, _CLIP).sum(axis=1)
        # The lowest strength within one standard error, since sparse galaxies allow almost any.
        too_weak = spread > _CLIPPED_MEAN * len(found) + _CLIPPED_SD * np.sqrt(len(found))
        return float(trials[min(int(too_weak.sum()), len(trials) - 1)])

    def scores(self, shells: int, patches: int, strength: float) -> np.ndarray:
        """The mean density is fitted with inverse variances, or a nearby void would offset all distant regions."""
        found, expected, shot, clustered = self._regions(shells, patches)
        variance = shot + MARGIN * strength * clustered
        weight = np.divide(expected, variance, out=np.zeros_like(variance), where=variance > 0)
        scale = max(np.sum(weight * found) / np.sum(weight * expected), _LEAST_SCALE)
        return scores(found, scale * expected, scale * shot + scale**2 * (variance - shot))

    def excess(self, strength: float, divisions: Sequence[tuple[int, int]] = DIVISIONS) -> float:
        """The worst of the divisions. Above 1, clustering of this strength does not explain the residuals."""
        return max(excess(self.scores(shells, patches, strength)) for shells, patches in divisions)

    def error(self, strength: float) -> float:
        """The rms of found / expected − 1 beyond the scatter allowed for, in the division where that is largest."""
        variances = []
        for division in DIVISIONS:
            found, expected, shot, clustered = self._regions(*division)
            beyond = (found - expected) ** 2 - shot - strength * clustered
            variances.append(np.sum(beyond[expected > 0] / expected[expected > 0]) / expected.sum())
        return float(np.sqrt(max(*variances, 0)))

    def _regions(self, shells: int, patches: int) -> np.ndarray:
        """Found, expected, the shot noise and the variance from clustering at the spectrum's own strength."""
        cells = np.array([self.found, self.expected, self.noise * self.expected + self.randoms, self.square])
        found, expected, shot, square = merged(cells, shells, patches)
        return np.array([found, expected, shot, self.clustering.variance(expected, square)])
