"""Selections given by a formula."""

import math
from collections.abc import Callable

import numpy as np

from ares_hpc.inputs.selection.curve import Selection

_NODES = 8192
_NEGLIGIBLE = 1e-12
_BRIGHTEST = 4.0  # magnitudes above M*, where the luminosity function has fallen by e^-40
NEAREST = 1.0
"""The distance (Mpc/h) at which a sample without a faint limit in absolute magnitude counts as complete."""


def uniform_selection() -> Selection:
    return Selection("uniform", np.zeros(1), np.ones(1), 0.0, math.inf)


def paper_selection(r0: float = 500.0, b: float = 0.6, gamma: float = 2.0) -> Selection:
    """`(r/r0)^b exp(−(r/r0)^γ)`, scaled to a peak of 1, as in the mock of Jasche et al. (2010)."""
    peak = b / gamma
    far = r0 * (3 * peak - 1.2 * math.log(_NEGLIGIBLE)) ** (1 / gamma)
    r = far * np.linspace(0, 1, _NODES) ** 2  # dense at the origin, where the slope is infinite
    x = (r[1:] / r0) ** gamma
    values = np.append(0.0, np.exp(peak * np.log(x / peak) + peak - x))
    values[(values < _NEGLIGIBLE) & (r > r[values.argmax()])] = 0
    return Selection.tabulated(f"the paper's, with r0 = {r0:g}, b = {b:g}, γ = {gamma:g}", r, values)


def schechter_completeness(
    modulus: np.ndarray, m_star: float, alpha: float, apparent: tuple[float, float], absolute: tuple[float, float]
) -> np.ndarray:
    """The share of the galaxies with absolute magnitudes in `absolute` that have apparent ones in `apparent`.

    `modulus` is m − M at each distance. Both ranges are (bright, faint).
    """
    bright = max(absolute[0], min(m_star - _BRIGHTEST, absolute[1] - 1))
    seen = _count(
        np.maximum(apparent[0] - modulus, bright), np.minimum(apparent[1] - modulus, absolute[1]), m_star, alpha
    )
    whole = _count(np.array([bright]), np.array([absolute[1]]), m_star, alpha)
    return np.minimum(seen / whole, 1.0) if whole > 0 else np.zeros_like(seen)


def schechter_selection(
    modulus: Callable[[np.ndarray], np.ndarray],
    span: tuple[float, float],
    m_star: float,
    alpha: float,
    apparent: tuple[float, float],
    absolute: tuple[float, float] | None,
) -> Selection | None:
    """The selection over the distances in `span`, or None if the cuts leave nothing there.

    Without a faint limit the integral of the luminosity function diverges for α ≤ −1, so the faintest galaxies that
    are visible at the near end set one.
    """
    near, far = span
    r = np.geomspace(max(near, 1e-5 * far), far, _NODES)
    bright, faint = absolute or (-math.inf, math.inf)
    faint = min(faint, math.inf if faint < 0 else apparent[1] - float(modulus(np.array([max(near, NEAREST)]))[0]))
    values = schechter_completeness(modulus(r), m_star, alpha, apparent, (bright, faint))
    values[values < _NEGLIGIBLE * values.max()] = 0
    r[0] = near
    return Selection.tabulated(f"Schechter, M* = {m_star:g}, α = {alpha:g}", r, values) if values.any() else None


def _count(bright: np.ndarray, faint: np.ndarray, m_star: float, alpha: float) -> np.ndarray:
    """The integral of the luminosity function between two magnitudes, up to a constant.

    By Gauss-Legendre quadrature, which unlike a difference of incomplete gamma functions holds for every α.
    """
    nodes, weights = np.polynomial.legendre.leggauss(64)
    half = np.maximum(faint - bright, 0)[:, None] / 2
    log_luminosity = -0.4 * math.log(10) * (bright[:, None] + half * (1 + nodes) - m_star)
    return (half * weights * np.exp((alpha + 1) * log_luminosity - np.exp(log_luminosity))).sum(axis=1)
