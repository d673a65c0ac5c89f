"""The gamma distribution confined to an interval, accurate however far into a tail the interval lies.

In u = ln x the density exp(a u − e^u) is log-concave for every shape a, zero and negative ones included. So all of
its mass lies close to its highest point, where a Gauss-Legendre rule integrates it without underflow.
"""

import numpy as np
from numpy.typing import ArrayLike

# Where the density is below e^-DEPTH of its peak, it is lost in rounding.
DEPTH = 40.0
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(96)
_BATCH = 20_000


def log_gamma_integral(shape: ArrayLike, low: ArrayLike, high: ArrayLike) -> np.ndarray:
    """ln ∫ x^(shape − 1) e^−x dx from `low` to `high`, and infinity where that diverges. Arguments broadcast."""
    from scipy import special

    arrays = np.broadcast_arrays(*(np.asarray(value, dtype=float) for value in (shape, low, high)))
    a, x0, x1 = (array.ravel() for array in arrays)
    with np.errstate(divide="ignore", invalid="ignore"):
        mass = special.gammainc(a, x1) - special.gammainc(a, x0)
        result = special.gammaln(a) + np.log(mass)
    divergent = (a <= 0) & (x0 == 0)
    result[divergent] = np.inf
    hard = np.flatnonzero(~((a > 0) & (mass > 1e-4)) & ~divergent & ~np.isnan(x0 + x1))
    for start in range(0, len(hard), _BATCH):
        some = hard[start : start + _BATCH]
        bump = _Bump(a[some], x0[some], x1[some])
        result[some] = a[some] * np.log(bump.peak) - bump.peak + np.log(bump.mass_below(bump.right))
    return result.reshape(arrays[0].shape)


def truncated_gamma_quantile(shape: np.ndarray, low: np.ndarray, high: np.ndarray, level: np.ndarray) -> np.ndarray:
    """The x in [low, high] below which lies the share `level` of the mass. All arguments are vectors."""
    bump = _Bump(shape, low, high)
    target = level * bump.mass_below(bump.right)
    # The distribution function is convex left of the peak and concave right of it, so Newton never overshoots.
    offset = np.zeros_like(target)
    for _ in range(60):
        step = (target - bump.mass_below(offset)) / np.exp(bump.log_density(offset))
        offset = np.clip(offset + step, bump.left, bump.right)
        if np.all(np.abs(step) < 1e-9 * (bump.right - bump.left)):
            break
    return np.clip(bump.peak * np.exp(offset), low, high)


class _Bump:
    """The density as a function of the offset ln(x / peak), relative to its value at the peak."""

    def __init__(self, shape: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
        self.shape = shape
        self.peak = np.clip(shape, low, high)
        with np.errstate(divide="ignore"):
            self.left = self._reach(np.log(low / self.peak))
            self.right = self._reach(np.log(high / self.peak))

    def log_density(self, offset: np.ndarray) -> np.ndarray:
        return self.shape * offset - self.peak * np.expm1(offset)

    def mass_below(self, offset: np.ndarray) -> np.ndarray:
        half = (offset - self.left) / 2
        return half * (_WEIGHTS @ np.exp(self.log_density(self.left + half * (1 + _NODES[:, None]))))

    def _reach(self, bound: np.ndarray) -> np.ndarray:
        """The offset, on the side of `bound` and within it, past which the density is negligible."""
        ladder = np.geomspace(1e-14, 600, 240)[:, None]
        offsets = np.sign(bound) * np.minimum(ladder, np.abs(bound))
        with np.errstate(over="ignore"):
            inside = (self.log_density(offsets) > -DEPTH).sum(axis=0)
        return offsets[np.minimum(inside, len(ladder) - 1), np.arange(len(bound))]
