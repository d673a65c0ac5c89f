"""A closed form for the likelihood of some bins' power, and its fit to a run's draws.

The form is that of a survey which measures Q = W P + N in each bin, from a number of Gaussian modes:

    ln L = −Σ (a / Q + b ln Q),    a, b ≥ 0.

W blurs neighbouring bins as the survey's window does, and N is the noise. So the form is linear in P where the data
only fix a sum of bins, is skewed where modes are few, and has a value at every P.

It is fitted by score matching (Hyvärinen 2005): the gradient of ln(prior × L) should be that of the draws' density.
That takes the run's prior out exactly, needs no normalisation, and is a least-squares problem in a and b.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, special

from ares_hpc.analysis.samples import thinned

# The search for W and N uses at most so many draws, and fewer if each of its rounds would pass so many operations.
SEARCH_DRAWS, SEARCH_WORK, SEARCH_ROUNDS = 1500, 2e8, 70
# The Monte Carlo error is a jackknife's, over so many consecutive blocks of draws.
BLOCKS = 12
NEWTON_STEPS = 50
_ELEMENTS_AT_ONCE = 1_000_000


class Draws(NamedTuple):
    """Arrays (draw, bin): coordinates y that have no bounds, P and its two derivatives by y, and d ln prior / dy."""

    position: np.ndarray
    power: np.ndarray
    slope: np.ndarray
    bend: np.ndarray
    prior_score: np.ndarray


@dataclass(frozen=True, eq=False)
class Form:
    """`a` and `b` are (bin, fit): the fit to all draws, and then those without each block."""

    window: np.ndarray
    noise: float
    a: np.ndarray
    b: np.ndarray

    def __call__(self, power: np.ndarray) -> np.ndarray:
        """ln L as (..., fit) for powers (..., bin), up to a constant."""
        seen = power @ self.window.T + self.noise
        return -(1 / seen) @ self.a - np.log(seen) @ self.b

    def integrated(self, power: np.ndarray, loadings: np.ndarray) -> np.ndarray:
        """ln of the mean of L(power exp(loadings u)) over unit normal u, for each fit, by Laplace's method.

        −ln L is convex in each ln Q, so Gauss-Newton steps of bounded length find the peak.
        """
        a, b, u = self.a[:, 0], self.b[:, 0], np.zeros(loadings.shape[1])
        for _ in range(NEWTON_STEPS):
            moved = power * np.exp(loadings @ u)
            seen = self.window @ moved + self.noise
            slopes = self.window * moved @ loadings / seen[:, None]
            curvature, force = slopes.T * (a / seen) @ slopes + np.eye(len(u)), (a / seen - b) @ slopes - u
            step = np.linalg.solve(curvature, force)
            if not step @ force > 1e-10:
                break
            u = u + step / max(np.abs(loadings @ step).max(), 1)
        return self(power * np.exp(loadings @ u)) - (u @ u + np.linalg.slogdet(curvature)[1]) / 2


def fit_form(draws: Draws, k: np.ndarray, n_modes: np.ndarray, k_fundamental: float) -> Form:
    """Search for the window's width, the share of a bin that it blurs, and the noise."""
    root = np.linalg.cholesky(np.atleast_2d(np.cov(draws.position.T)))
    typical = float(np.median(draws.power))

    def blurring(point: np.ndarray) -> tuple[np.ndarray, float]:
        width, share, noise = k_fundamental * np.exp(point[0]), special.expit(point[1]), typical * np.exp(point[2])
        blur = n_modes / k * np.exp(-(((k[:, None] - k) / width) ** 2) / 2) * -np.expm1(-2 * np.outer(k, k) / width**2)
        return (1 - share) * np.eye(len(k)) + share * blur / blur.sum(axis=1, keepdims=True), noise

    def loss(point: np.ndarray) -> float:
        return _solve(_equations(few, root, *blurring(point)))[0] / len(few.power)

    count = int(np.clip(SEARCH_WORK / len(k) ** 3, 2 * len(k), SEARCH_DRAWS))
    few, start = Draws(*(thinned(array, count) for array in draws)), np.array([0.0, 1.0, -1.5])
    options = {"initial_simplex": start + np.diag([0.6, 2, 1.5, 0])[:, :3], "maxfev": SEARCH_ROUNDS, "fatol": 1e-3}
    bounds = [(-3, 4), (-6, 6), (-9, 5)]
    window, noise = blurring(optimize.minimize(loss, start, method="Nelder-Mead", bounds=bounds, options=options).x)
    blocks = zip(*(np.array_split(array, BLOCKS) for array in draws), strict=True)
    parts = np.array([_equations(Draws(*block), root, window, noise) for block in blocks])
    whole = parts.sum(axis=0)
    fits = np.column_stack([_solve(equations)[1] for equations in (whole, *(whole - parts))])
    return Form(window, noise, *np.split(fits, 2))


def _equations(draws: Draws, root: np.ndarray, window: np.ndarray, noise: float) -> np.ndarray:
    """The loss's Hessian in a and b, and in one more row its gradient at 0. Both are sums over the draws.

    Gradients by y are measured with the draws' covariance, `root` rootᵀ.
    """
    total, count = draws.power.shape
    metric, gram, force = root @ root.T, np.zeros((2 * count, 2 * count)), np.zeros(2 * count)
    for rows in np.array_split(np.arange(total), min(total, 1 + total * count**2 // _ELEMENTS_AT_ONCE)):
        _, power, slope, bend, prior_score = (array[rows] for array in draws)
        inverse = 1 / (window @ power.T + noise)
        # The two derivatives of −1/Q and −ln Q by Q, as (term, bin, draw), and Q's gradient as (bin, draw, direction).
        first, second = np.array([inverse**2, -inverse]), np.array([-2 * inverse**3, inverse**2])
        gradient = (window @ (slope.T[:, :, None] * root[:, None]).reshape(count, -1)).reshape(count, -1, count)
        features = (first[..., None] * gradient).reshape(2 * count, -1)
        gram += features @ features.T
        along = window @ (slope * (prior_score @ metric) + bend * np.diag(metric)).T
        force += (first * along + second * np.einsum("jdi,jdi->jd", gradient, gradient)).sum(axis=2).ravel()
    return np.vstack([gram, force])


def _solve(equations: np.ndarray) -> tuple[float, np.ndarray]:
    """The least loss, and the a and b that give it."""
    gram, force = equations[:-1], equations[-1]
    scale = np.sqrt(np.diag(gram))
    factor = linalg.cholesky(gram / np.outer(scale, scale) + 1e-10 * np.eye(len(gram)))
    target = -linalg.solve_triangular(factor, force / scale, trans="T")
    best, miss = optimize.nnls(factor, target, maxiter=50 * len(gram))
    return (miss**2 - target @ target) / 2, best / scale
