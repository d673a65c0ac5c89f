"""Growth and distances at one redshift, quickly enough to follow a sampled cosmology."""

import numpy as np

from ares_hpc.config.box import CosmologySettings

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)
_NODES, _WEIGHTS = (_NODES + 1) / 2, _WEIGHTS / 2
_ORDERS = np.arange(len(_NODES) + 1)
_POWERS = _NODES[:, None] ** _ORDERS


def growth(cosmology: CosmologySettings, redshift: float) -> float:
    """D(z) / D(0) of the linear growing mode, without radiation.

    D / a is taken as the polynomial in a that solves the equation of growth at the nodes.
    """
    matter, curvature, dark = _densities(cosmology, _NODES)
    total, w = matter + curvature + dark, cosmology.w + cosmology.wprime * (1 - _NODES)
    drag = 2 - (3 * matter + 2 * curvature + 3 * (1 + w) * dark) / (2 * total)
    equations = _POWERS * ((_ORDERS + 1) * (_ORDERS + 1 + drag[:, None]) - (1.5 * matter / total)[:, None])
    series = np.append(1, np.linalg.solve(equations[:, 1:], -equations[:, 0]))
    return float(series @ (1 + redshift) ** -(_ORDERS + 1.0) / series.sum())


def volume_distance(cosmology: CosmologySettings, redshift: float) -> float:
    """D_V = (D_M² cz / H)^⅓, over cz / H₀. Lengths that were measured at this redshift scale with it."""
    stretch = 1 + redshift * np.append(_NODES, 1)
    expansion = np.sqrt(sum(_densities(cosmology, 1 / stretch)) + cosmology.omega_r * stretch**4)
    along = _WEIGHTS @ (1 / expansion[:-1])
    across = along * np.sinc(np.sqrt(-cosmology.omega_k + 0j) * redshift * along / np.pi).real
    return float(np.cbrt(across**2 / expansion[-1]))


def _densities(cosmology: CosmologySettings, a: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Matter, curvature and dark energy at the scale factor a, over today's critical density."""
    c = cosmology
    dark = c.omega_q * a ** (-3 * (1 + c.w + c.wprime)) * np.exp(-3 * c.wprime * (1 - a))
    return c.omega_m / a**3, c.omega_k / a**2, dark
