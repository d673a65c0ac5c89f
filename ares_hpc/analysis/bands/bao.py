"""The anisotropic BAO scale, from the wiggles of measured multipoles alone."""

import itertools
import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import interpolate, linalg, optimize, special

from ares_hpc.analysis.bands.multipoles import MultipoleLikelihood, stretched
from ares_hpc.config.theory import TheorySettings
from ares_hpc.errors import InputError
from ares_hpc.theory.cosmology import Cosmology
from ares_hpc.theory.models import load_theory

logger = logging.getLogger(__name__)

ALPHAS = np.linspace(0.8, 1.2, 11)
"""The range of each alpha, and the values among which a fit starts."""
KNOT_SPACING = 0.06
"""In h/Mpc: one period of the wiggles, so that the broadband's splines cannot follow them (Chen et al. 2024)."""
GROWTH_WIDTH, DAMPING_WIDTH = 0.2, 2.0
"""Of the normal priors: on the growth rate as a share of the fiducial one, and on each damping in Mpc/h."""
DETECTED = 3.0


@dataclass(frozen=True, eq=False)
class BaoFit:
    """The best α∥ = D_H / r_d and α⊥ = D_M / r_d, each over its fiducial value, and their `covariance`.

    `significance` is the root of the χ² that the wiggles gain over a smooth spectrum.
    """

    alpha_parallel: float
    alpha_perp: float
    covariance: np.ndarray
    chi2: float
    degrees_of_freedom: int
    significance: float

    @property
    def errors(self) -> np.ndarray:
        return np.sqrt(np.diag(self.covariance))

    def __str__(self) -> str:
        return (
            f"alpha_parallel = {self.alpha_parallel:.4f} +- {self.errors[0]:.4f}, "
            f"alpha_perp = {self.alpha_perp:.4f} +- {self.errors[1]:.4f}\n"
            f"chi2 = {self.chi2:.1f} for {self.degrees_of_freedom} degrees of freedom; "
            f"the wiggles are detected at {self.significance:.1f} sigma"
        )


class _Sample:
    """One likelihood with its own bias, growth rate and two dampings. Its broadband is projected out."""

    def __init__(self, likelihood: MultipoleLikelihood, damping: Sequence[float], template: TheorySettings) -> None:
        self._likelihood, self._template = likelihood, load_theory(template, likelihood.cosmology)
        # The template is today's spectrum, so the bias and the growth rate are multiplied by D(z).
        universe, z = Cosmology(likelihood.cosmology), likelihood.redshift
        rate = float(universe.growth_rate(z) * universe.growth(z))
        self.start = np.array([1.0, rate, *damping])
        self._widths = np.array([math.inf, GROWTH_WIDTH * rate, DAMPING_WIDTH, DAMPING_WIDTH])
        knots = KNOT_SPACING * np.arange(-3, likelihood.k.max() // KNOT_SPACING + 5)
        splines = interpolate.BSpline.design_matrix(likelihood.k, knots, 3).toarray()
        broadband = np.hstack([splines * (likelihood.ell == ell)[:, None] for ell in np.unique(likelihood.ell)])
        self.filter = linalg.null_space((likelihood.whitening @ broadband).T).T @ likelihood.whitening

    def residuals(self, alphas: Sequence[float], own: np.ndarray, wiggles: float) -> np.ndarray:
        bias, rate, along, across = own

        def power(k: np.ndarray, mu: np.ndarray) -> np.ndarray:
            true_k, true_mu = stretched(k, mu, *alphas)
            damping = np.sqrt(along**2 * true_mu**2 + across**2 * (1 - true_mu**2))
            return (bias + rate * mu**2) ** 2 * self._template(k, alpha=k / true_k, damping=damping, wiggles=wiggles)

        misfit = self.filter @ (self._likelihood.expected(power) - self._likelihood.data)
        return np.append(misfit, (own - self.start) / self._widths)


def fit_bao(*likelihoods: MultipoleLikelihood, damping: Sequence[float] = (9.0, 4.5), template: str = "camb") -> BaoFit:
    """One α∥ and α⊥ for all the likelihoods, such as the caps of a redshift bin.

    `damping` centres the priors on the wiggles' damping along and across the line of sight, in Mpc/h. `template` is
    "camb" or "eisenstein_hu", in the fiducial cosmology.
    """
    if template not in ("camb", "eisenstein_hu"):
        raise InputError(f'the template is {template!r}: choose "camb" or "eisenstein_hu"')
    if len({each.cosmology for each in likelihoods}) != 1:
        raise InputError("a BAO fit needs one or more measurements, all made with the same [cosmology]")
    settings = TheorySettings("bao", {"alpha": (ALPHAS[0], ALPHAS[-1])}, template=template)  # type: ignore[arg-type]
    samples = [_Sample(each, damping, settings) for each in likelihoods]
    freedom = sum(len(sample.filter) - 1 for sample in samples) - 2
    if freedom < 1 or not all({0, 2} <= set(each.ell) for each in likelihoods):
        raise InputError(
            "a BAO fit needs P0 and P2 across the wiggles, in bins of about 0.01 h/Mpc up to k = 0.15 or more"
        )

    def residuals(point: np.ndarray, wiggles: float = 1.0) -> np.ndarray:
        pairs = zip(samples, point[2:].reshape(len(samples), -1), strict=True)
        return np.concatenate([sample.residuals(point[:2].tolist(), own, wiggles) for sample, own in pairs])

    start = np.concatenate([[1.0, 1.0], *(sample.start for sample in samples)])
    bounds = np.transpose([(ALPHAS[0], ALPHAS[-1])] * 2 + [(0, math.inf)] * (len(start) - 2))
    smooth = optimize.least_squares(residuals, start, bounds=bounds, args=(0.0,))
    points = (np.append(pair, smooth.x[2:]) for pair in itertools.product(ALPHAS[1:-1], repeat=2))
    best = optimize.least_squares(residuals, min(points, key=lambda x: np.sum(residuals(x) ** 2)), bounds=bounds)
    covariance, significance = _spread(residuals, best), math.sqrt(2 * max(smooth.cost - best.cost, 0))
    if significance < DETECTED or best.active_mask[:2].any():
        logger.warning("the baryon wiggles are not clearly detected, so the alphas and their errors mean little")
    return BaoFit(float(best.x[0]), float(best.x[1]), covariance, 2 * best.cost, freedom, significance)


def _spread(residuals: Callable[[np.ndarray], np.ndarray], best: optimize.OptimizeResult) -> np.ndarray:
    """The posterior's second moments about the best alphas. The curvature there would miss its long tails.

    The other parameters are integrated out to first order, and the alphas on a grid out to six of their widths.
    """
    unexplained = linalg.null_space(best.jac[:, 2:].T).T
    slopes = unexplained @ best.jac[:, :2]
    widths = np.diag(linalg.inv(slopes.T @ slopes + np.eye(2) / np.ptp(ALPHAS) ** 2)) ** 0.5
    low, high = np.clip(best.x[:2] + np.outer([-6, 6], widths), ALPHAS[0], ALPHAS[-1])
    grid = np.array(list(itertools.product(*np.linspace(low, high, 19).T)))
    chi2 = np.array([np.sum((unexplained @ residuals(np.append(pair, best.x[2:]))) ** 2) for pair in grid])
    return np.asarray((grid - best.x[:2]).T * special.softmax(-chi2 / 2) @ (grid - best.x[:2]))
