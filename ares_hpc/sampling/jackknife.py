"""A survey's departures from a Gaussian field, from the scatter of its local power.

An estimate of a band's ln P errs by the sum over space of an *influence*: the local score, less its mean, over the
band's information. The variance of that sum is estimated by the products of influences that lie close together, as in a
jackknife that deletes one region at a time. What the data have beyond Gaussian mocks is the non-Gaussian variance.
"""

import math
from dataclasses import replace

import numpy as np

from ares_hpc.sampling.local_power import LocalPower, local_power, rough_fit
from ares_hpc.sampling.moves import Moves
from ares_hpc.sampling.state import State
from ares_hpc.survey.departures import Departures, with_drift

# The regions are Gaussians of this width in Mpc/h, which reaches the wavelengths at the spectrum's peak. A band's
# filter spreads a cluster over about a wavelength, so they also span this many radians of the typical wave.
WIDTH, RADIANS = 50.0, 10.0
# They are made narrower until a typical one holds no more than this share of a band's information.
LEVERAGE = 0.1
# The width of the normal prior on d ln b / d ln r.
DRIFT_WIDTH = 0.5
_SPACE = (-3, -2, -1)


def measure_departures(moves: Moves, state: State, distance: float = 0.0, drifts: bool = False) -> Departures:
    """At a `rough_fit`. Given an effective `distance`, near is compared with far, and the biases may drift."""
    model, power, team = moves.model, local_power(moves, state), moves.model.mesh.team
    found = team.broadcast(Jackknife(power).departures(distance, 0.0 if drifts else None))
    if drifts:  # The first step of Newton's method is too long to be linear.
        drifted = model.with_survey(with_drift(model.counts.survey, found.drift, distance))
        power = local_power(*rough_fit(drifted, state), power.knots)
        found = team.broadcast(Jackknife(power).departures(distance, found.drift))
    return replace(found, covariance=found.covariance + model.counts.survey.level_variance)


class Jackknife:
    """`shares` (band, x, y, z) are the cells' shares of each band's information. They go as the mean score squared."""

    def __init__(self, power: LocalPower) -> None:
        self._power, mean = power, power.scores[1:].mean(axis=0)
        self._r = np.sqrt(sum(axis**2 for axis in np.ix_(*map(power.box.centres, range(3)))))
        self.shares = mean**2 / _total(mean**2)
        self._weights = power.information / power.information.sum()
        widths = max(WIDTH, RADIANS / (self._weights @ power.knots)) * 0.8 ** np.arange(20)
        leverages = np.array([_total(self.shares * self._near(self.shares, self._kernel(w))).ravel() for w in widths])
        self._kernels = np.array([self._kernel(np.interp(-LEVERAGE, -each, widths)) for each in leverages.T])
        self._influences = self._centred((power.scores - mean) / power.information[:, None, None, None])

    def departures(self, distance: float, drift: float | None) -> Departures:
        """`drift` is that of the model whose power was measured, or None if its biases may not drift."""
        data, *mocks = self._influences
        spreads = np.array([self._products(self._deleted(each, self.shares)) for each in mocks])
        spreads *= len(mocks) / (len(mocks) - 1)
        gaussian = spreads.mean(axis=0)

        def excess(influence: np.ndarray) -> np.ndarray:
            # The mocks' mean has noise, which adds to the data's scatter.
            return _significant(self._products(influence) - (1 + 1 / len(mocks)) * gaussian, spreads)

        own = self._deleted(data, self.shares)
        by_mean = self._by_mean()
        # The mean density's error is the power's too, but a Gaussian field is left as it is.
        level, of_mean = (self._weights @ each @ self._weights for each in (excess(own), self._products(by_mean)))
        by_mean *= math.sqrt(min(level / max(of_mean, 1e-300), 1))
        if not distance:
            return Departures(self._power.knots, excess(own + by_mean))

        # Regress the local power on the distance, within each band.
        x = self._r / distance - 1
        centres = _total(self.shares * x)
        lever = x - centres
        spread = float(self._weights @ _total(self.shares * lever**2).ravel()) + 1e-12
        on_slope = self._weights[:, None, None, None] * lever / spread
        slope = float(np.sum(on_slope * data))
        left = self._deleted(data - slope * self.shares * lever, self.shares * (1 + lever**2 / spread))
        left += by_mean * self._power.by_distance
        variance = float(self._products(on_slope * left).sum())
        # The halves of a survey lie about √3 of its standard deviation in distance apart.
        apart = math.sqrt(3 * spread)
        far = {"far_error": apart * math.sqrt(variance), "distance": distance}
        if drift is None:
            return Departures(self._power.knots, excess(own + by_mean), far_excess=apart * slope, **far)

        # Power goes as b², so the slope is twice the drift. An error in it moves each band by its distance.
        trust = 1 / (1 + variance / (2 * DRIFT_WIDTH) ** 2)
        best = trust * (drift + slope / 2)
        slope -= 2 * (best - drift)
        own = self._deleted(data - 2 * (best - drift) * self.shares * lever, self.shares)
        covariance = excess(own + by_mean - trust * centres * (on_slope * left).sum(axis=0))
        covariance += ((1 - trust) * 2 * DRIFT_WIDTH) ** 2 * np.outer(centres, centres)
        error = math.sqrt(trust * variance) / 2
        return Departures(self._power.knots, covariance, drift=best, drift_error=error, far_excess=apart * slope, **far)

    def _by_mean(self) -> np.ndarray:
        """The influence on ln P through the mean density, whose square divides it."""
        found, expected = self._power.found, self._power.expected
        if found is None or expected is None:
            return np.zeros_like(self.shares)
        shell = (self._r / self._power.box.spacing.max() * self._power.by_distance).astype(int)
        in_shell = np.maximum(np.bincount(shell.ravel(), expected.ravel()), 1e-300)
        weights = np.array(
            [np.bincount(shell.ravel(), each.ravel()) * (in_shell > 1) / in_shell for each in self.shares]
        )
        excess = found - expected * found.sum() / expected.sum()
        shares = weights[:, shell] * expected
        return -2 * self._deleted(weights[:, shell] * excess - shares * _total(weights[:, shell] * excess), shares)

    def _centred(self, influences: np.ndarray) -> np.ndarray:
        """Less what a change of each band's power explains."""
        return influences - self.shares * _total(influences)

    def _deleted(self, influence: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """A fit follows a region by the region's share, so deleting it changes the fit by more than its residual."""
        return influence / (1 - np.minimum(self._near(shares, self._kernels), 0.5))

    def _products(self, influence: np.ndarray) -> np.ndarray:
        """As (band, band), the sum of the products of influences, weighted by how near they lie."""
        smooth = self._near(influence, np.sqrt(self._kernels)).reshape(len(influence), -1)
        return smooth @ smooth.T

    def _kernel(self, width: float) -> np.ndarray:
        """The transform of a Gaussian whose peak is 1."""
        box = self._power.box
        offsets = (np.fft.fftfreq(cells) * side for cells, side in zip(box.cells, box.length, strict=True))
        squared = sum(each**2 for each in np.ix_(*offsets))
        return np.maximum(np.fft.rfftn(np.exp(-squared / (2 * width**2))).real, 0)

    def _near(self, values: np.ndarray, kernel: np.ndarray) -> np.ndarray:
        return np.fft.irfftn(np.fft.rfftn(values, axes=_SPACE) * kernel, self._power.box.cells, _SPACE)


def _significant(excess: np.ndarray, spreads: np.ndarray) -> np.ndarray:
    """The part of a matrix that stands above the noise, which the scatter of the mocks' `spreads` shows.

    Noise alone has eigenvalues up to an edge. The estimate with the least error turns each λ above it into
    √(λ² − edge²), and the others into 0.
    """
    gaussian, count = spreads.mean(axis=0), len(spreads)
    root = np.linalg.cholesky(gaussian + 1e-9 * np.diag(np.diag(gaussian)) + 1e-300 * np.eye(len(gaussian)))
    whiten = np.linalg.inv(root)
    noise = np.square(whiten @ (spreads - gaussian) @ whiten.T).sum() / (count - 1) / len(root)
    values, axes = np.linalg.eigh(whiten @ excess @ whiten.T)
    # The excess has the data's noise and that of the mocks' mean, both raised as the data's scatter is.
    edge_squared = 4 * noise * (1 + 1 / count) ** 3
    return root @ axes * np.sqrt(np.maximum(np.maximum(values, 0) ** 2 - edge_squared, 0)) @ (root @ axes).T


def _total(values: np.ndarray) -> np.ndarray:
    return values.sum(axis=_SPACE, keepdims=True)
