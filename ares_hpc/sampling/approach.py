"""One round of the search for the spectrum's mode. It is not a valid move.

At the mode, the powers of x = C⁻¹d and of the auxiliary z balance the prior on average. How each responds to a shell's
power comes from the local approximation, so a round covers any distance.
"""

from collections.abc import Callable

import numpy as np

from ares_hpc.model import terms
from ares_hpc.model.block import inside
from ares_hpc.model.free_bins import FreeBins
from ares_hpc.sampling.model import Model
from ares_hpc.sampling.wiener import Power

# The search holds each shell back with a prior of this many modes at its present power, so that noise in a shell with
# little data cannot throw it far, and each gain with a prior of this precision.
DAMPING_MODES, GAIN_DAMPING = 2.0, 4.0
# A longer step of a gain could land beyond f = −b, where the likelihood has a lesser mode.
GAIN_REACH = 0.6
REACH, NEWTON_STEPS = 12.0, 20


class LocalModel:
    """−ln of the likelihood near a profile, shell by shell."""

    def __init__(self, model: Model, profile: np.ndarray, data: Power, auxiliary: Power) -> None:
        self.model, self.profile, self.monopole = model, profile, terms.monopole(profile, model.responses)
        passed, self._passed_squared, _ = model.filter_moments(self.monopole)
        self._saturation = self._passed_squared / np.maximum(passed, 1e-300)
        self._data, self._auxiliary = (terms.pull_back(profile, profile[0], each.terms) for each in (data, auxiliary))

    def slope(self, change: np.ndarray) -> np.ndarray:
        """Its derivative, once each shell's ln P has changed by so much."""
        ratio = np.exp(change)
        damping = 1 / (1 + self._saturation * (ratio - 1))
        slope = ratio * damping * (self._auxiliary[0] - damping * self._data[0]) / 2
        return slope + DAMPING_MODES / 2 * (ratio**0.5 - 1 / ratio)

    def parabola(self, measured: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The best profile, and the curvature (row, row, shell) about it. The gains take one step of Fisher scoring.

        Their information is no less than `measured` (gain, shell), or the step would overshoot.
        """
        rows, shells = self.profile.shape
        change = _root(self.slope, np.zeros(shells))
        curvature = np.maximum((self.slope(change + 0.05) - self.slope(change - 0.05)) / 0.1, 0.1)
        # How each row changes the power in each direction, relative to the monopole.
        slopes = np.einsum(
            "dt,trm->drm", terms.directions(self.model.responses), terms.jacobian(self.profile, self.monopole)
        )
        mean = slopes.mean(axis=0)
        modes = self.model.spectrum.shells.n_modes * self._passed_squared
        modes = modes * np.maximum(1, self._data[0] / np.maximum(self._auxiliary[0], 1e-300))
        uneven = (slopes - slopes[:, :1] * mean)[:, 1:]
        fisher = np.einsum("drm,dsm,m->mrs", uneven, uneven, modes / 2 / len(slopes))
        local = np.einsum("mrr->mr", fisher)
        scale = np.sqrt(np.maximum(1, measured.T / np.maximum(local, 1e-12)))
        fisher = fisher * scale[:, :, None] * scale[:, None] + GAIN_DAMPING * np.eye(rows - 1)
        force = (self._data - self._auxiliary) / 2
        gains = np.linalg.solve(fisher, (force[1:] - mean[1:] * force[0]).T[:, :, None])[:, :, 0].T
        gains = np.clip(gains, -GAIN_REACH, GAIN_REACH)
        matrix = curvature * mean[:, None] * mean
        matrix[1:, 1:] += fisher.transpose(1, 2, 0)
        best = self.profile + np.vstack([np.zeros(shells), gains])
        best[0] += self.monopole + change - terms.monopole(best, self.model.responses)
        return best, matrix


def approach_spectrum(
    model: Model, theta: np.ndarray, data: Power, auxiliary: Power, measured: np.ndarray
) -> np.ndarray:
    """The mode of the local model and the prior. `measured` is the `gain_information`."""
    local = LocalModel(model, model.spectrum.profile(theta), data, auxiliary)
    bins = model.spectrum.free
    return _approach_bins(local, bins, theta) if bins else _approach_blocks(local, theta, measured)


def _approach_bins(local: LocalModel, bins: FreeBins, start: np.ndarray) -> np.ndarray:
    """Each free bin on its own."""

    def slope(eta: np.ndarray) -> np.ndarray:
        theta, tangent, volume_gradient = bins.from_eta(eta)
        return tangent * (local.slope(theta - start) + bins.gradient(theta)) - volume_gradient

    return np.clip(bins.from_eta(_root(slope, bins.eta(start)))[0], bins.low, bins.high)


def _approach_blocks(local: LocalModel, theta: np.ndarray, measured: np.ndarray) -> np.ndarray:
    """Gauss-Newton steps, each halved until it helps."""
    spectrum, (best, curvature) = local.model.spectrum, local.parabola(measured)
    moving = ~spectrum.held.astype(bool)

    def potential(theta: np.ndarray) -> float:
        offset = spectrum.profile(theta) - best
        return float(np.einsum("rm,rsm,sm->", offset, curvature, offset)) / 2 + spectrum.potential(theta)

    for _ in range(NEWTON_STEPS):
        jacobian, present = spectrum.jacobian(theta), potential(theta)
        force = np.einsum("rsm,sm->rm", curvature, spectrum.profile(theta) - best)
        gradient = spectrum.pull_back(theta, force) + spectrum.gradient(theta)
        hessian = np.tensordot(jacobian, np.einsum("rsm,smi->rmi", curvature, jacobian), ((0, 1), (0, 1)))
        hessian += spectrum.block_matrix([block.curvature(own) for block, own in spectrum.split(theta)])
        step = np.zeros_like(theta)
        step[moving] = -np.linalg.solve(hessian[np.ix_(moving, moving)], gradient[moving])
        trials = (inside(theta + step / 2**n, spectrum.low, spectrum.high) for n in range(12))
        with np.errstate(all="ignore"):
            better = next((trial for trial in trials if potential(trial) < present - 1e-3), None)
        if better is None:
            break
        theta = better
    return theta


def _root(function: Callable[[np.ndarray], np.ndarray], near: np.ndarray) -> np.ndarray:
    """Where each entry of a rising function passes zero, by bisection."""
    low, high = near - REACH, near + REACH
    for _ in range(30):
        middle = (low + high) / 2
        rising = function(middle) > 0
        low, high = np.where(rising, low, middle), np.where(rising, middle, high)
    return middle
