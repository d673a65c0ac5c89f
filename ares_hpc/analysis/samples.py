"""Summaries of a set of posterior draws."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ares_hpc.analysis import density
from ares_hpc.analysis.effective_size import independent_draws
from ares_hpc.errors import AresError, InputError

ONE_SIGMA = 0.6827
TWO_SIGMA = 0.9545
MEDIAN_WINDOW = 0.15
_USUAL_QUANTILES = (0.5, *((1 + sign * level) / 2 for level in (ONE_SIGMA, TWO_SIGMA) for sign in (-1, 1)))
_DENSITY_DRAWS = 100_000
_MEDIAN_DRAWS = 10_000
_COVARIANCE_BLOCK = 8192
MOST_CORRELATED = 20_000


@dataclass(frozen=True, eq=False)
class Samples:
    """Draws of several parameters, as `values` (draw, parameter). Summaries are NaN without enough draws.

    `low` and `high` are the prior's bounds, and moments of order `tail` and above do not exist; all three broadcast
    over parameters. A mean or width that does not exist is infinite, whatever the draws happen to give.
    """

    values: np.ndarray
    names: tuple[str, ...]
    low: np.ndarray | float = field(default=-np.inf, kw_only=True)
    high: np.ndarray | float = field(default=np.inf, kw_only=True)
    tail: np.ndarray | float = field(default=np.inf, kw_only=True)

    def __len__(self) -> int:
        return len(self.values)

    @cached_property
    def mean(self) -> np.ndarray:
        if not len(self):
            return self._unknown()
        return np.where(np.greater(self.tail, 1), self.values.mean(axis=0), np.inf)

    @cached_property
    def std(self) -> np.ndarray:
        if len(self) < 2:
            return self._unknown()
        return np.where(np.greater(self.tail, 2), [column.std(ddof=1) for column in self.values.T], np.inf)

    @property
    def median(self) -> np.ndarray:
        return self.quantile(0.5)

    @cached_property
    def mode(self) -> np.ndarray:
        """The peak of each marginal density."""
        modes = self._unknown()
        for index in range(len(self.names)):
            if self.varies(index):
                x, height = self.marginal(index)
                modes[index] = x[np.argmax(height)]
        return modes

    def quantile(self, probability: float) -> np.ndarray:
        if probability in _USUAL_QUANTILES:
            return self._usual_quantiles[_USUAL_QUANTILES.index(probability)]
        return self._quantiles([probability])[0]

    def interval(self, level: float = ONE_SIGMA) -> tuple[np.ndarray, np.ndarray]:
        """The ends of the equal-tailed interval that holds this share of the posterior."""
        if not 0 < level < 1:
            raise InputError(f"an interval's level is a probability between 0 and 1, such as 0.95, not {level}")
        return self.quantile((1 - level) / 2), self.quantile((1 + level) / 2)

    @cached_property
    def covariance(self) -> np.ndarray:
        """A parameter without a variance is infinite on the diagonal and NaN beside it."""
        if len(self.names) > MOST_CORRELATED:
            raise InputError(f"a covariance matrix has at most {MOST_CORRELATED:,} bins, not {len(self.names):,}")
        covariance = np.zeros((len(self.names),) * 2)
        if len(self) < 2:
            return covariance + np.nan
        centre = self.values.mean(axis=0)
        for start in range(0, len(self), _COVARIANCE_BLOCK):
            deviations = self.values[start : start + _COVARIANCE_BLOCK] - centre
            covariance += deviations.T @ deviations
        absent = np.flatnonzero(np.broadcast_to(self.tail, centre.shape) <= 2)
        covariance[absent] = covariance[:, absent] = np.nan
        covariance[absent, absent] = np.inf
        return covariance / (len(self) - 1)

    @cached_property
    def correlation(self) -> np.ndarray:
        width = np.sqrt(np.diag(self.covariance))
        with np.errstate(invalid="ignore", divide="ignore"):
            return self.covariance / np.outer(width, width)

    def marginal(self, index: int, points: int = 256) -> tuple[np.ndarray, np.ndarray]:
        """A grid of values of one parameter, and a kernel estimate of the density on it."""
        (x,), height = self._density([index], points)
        return x, height

    def joint(self, first: int, second: int, points: int = 96) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Grids of two parameters, and their joint density indexed [first, second]."""
        (x, y), height = self._density([first, second], points)
        return x, y, height

    def _density(self, indices: Sequence[int], points: int) -> tuple[list[np.ndarray], np.ndarray]:
        """Parameters that are positive are smoothed in their logarithm, which tames their long tails.

        A range from 0 to a bound has no tail, and a density that need not vanish at 0, so it is smoothed as it is.
        """
        axes, edges, widths, grids, cell_sizes = [], [], [], [], []
        for index in indices:
            if not self.varies(index):
                raise AresError(f"{self.names[index]} has too few distinct draws for a density")
            values = thinned(self.values, _DENSITY_DRAWS)[:, index]
            bounds = np.array([np.broadcast_to(bound, len(self.names))[index] for bound in (self.low, self.high)])
            positive = bounds[0] > 0 or (bounds[0] == 0 and bounds[1] == np.inf)
            with np.errstate(divide="ignore"):
                values, bounds = (np.log(values), np.log(bounds)) if positive else (values, bounds)
            width = density.bandwidth(values, independent_draws(values), len(indices))
            cells = density.cell_edges(values, width, bounds[0], bounds[1], points)
            axes.append(values)
            edges.append(cells)
            widths.append(width / (cells[1] - cells[0]))
            grids.append(np.exp(density.centres(cells)) if positive else density.centres(cells))
            cell_sizes.append(np.diff(np.exp(cells) if positive else cells))
        mass = density.smooth(np.histogramdd(axes, edges)[0], np.array(widths))
        return grids, mass / (cell_sizes[0] if len(indices) == 1 else np.outer(*cell_sizes))

    def varies(self, index: int) -> bool:
        return len(self) > 1 and np.ptp(thinned(self.values, _DENSITY_DRAWS)[:, index]) > 0

    @cached_property
    def _usual_quantiles(self) -> np.ndarray:
        return self._quantiles(_USUAL_QUANTILES)

    def _quantiles(self, probabilities: Sequence[float]) -> np.ndarray:
        """As `np.quantile`, whose repeated partitioning is slower than one vectorised sort."""
        if not len(self):
            return np.full((len(probabilities), len(self.names)), np.nan)
        ranks = np.arange(len(self), dtype=float)
        wanted = np.multiply(probabilities, len(self) - 1)
        return np.transpose([np.interp(wanted, ranks, np.sort(column)) for column in self.values.T])

    def _unknown(self) -> np.ndarray:
        return np.full(len(self.names), np.nan)


@dataclass(frozen=True, eq=False)
class SpectrumSamples(Samples):
    """Draws of a function of the bins' mean wavenumbers `k`, in h/Mpc."""

    k: np.ndarray

    def divided_by(self, spectrum: np.ndarray) -> "SpectrumSamples":
        return replace(self, values=self.values / spectrum, low=self.low / spectrum, high=self.high / spectrum)

    def thinned(self, most: int = _MEDIAN_DRAWS) -> "SpectrumSamples":
        """At most so many draws, evenly spaced."""
        return replace(self, values=thinned(self.values, most))

    def running_median(self, width: float = MEDIAN_WINDOW) -> "SpectrumSamples":
        """Each draw's median over the bins within `width / 2` in ln k, for up to 10,000 evenly spaced draws."""
        if not width >= 0:
            raise InputError(f"the width of a running median is an interval of ln k, such as 0.15, not {width}")
        values = np.ascontiguousarray(thinned(self.values, _MEDIAN_DRAWS))
        log_k = np.log(self.k)
        starts, stops = np.searchsorted(log_k, log_k - width / 2), np.searchsorted(log_k, log_k + width / 2, "right")
        windows = [slice(start, stop) for start, stop in zip(starts, stops, strict=True)]

        def filtered(rows: np.ndarray) -> np.ndarray:
            return np.transpose([_median_of_rows(rows[:, window]) for window in windows])

        low, high, tail = (np.broadcast_to(item, self.k.shape) for item in (self.low, self.high, self.tail))
        # A median is large only if half of its window is, so the tails of that many bins add up.
        tails = [np.sort(tail[window])[: (window.stop - window.start + 1) // 2].sum() for window in windows]
        low, high = filtered(np.stack([low, high]))
        return replace(self, values=filtered(values), low=low, high=high, tail=np.array(tails))


def thinned(values: np.ndarray, most: int) -> np.ndarray:
    """At most so many rows, evenly spaced."""
    return values[:: max(1, -(-len(values) // most))]


def _median_of_rows(rows: np.ndarray) -> np.ndarray:
    ordered = np.sort(rows, axis=1)
    return (ordered[:, rows.shape[1] // 2] + ordered[:, (rows.shape[1] - 1) // 2]) / 2
