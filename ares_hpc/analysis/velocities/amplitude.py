"""β, the factor that turns a sampled density into velocities, where no distances have measured it."""

from typing import NamedTuple

import numpy as np

from ares_hpc.analysis import growth
from ares_hpc.analysis.results import Results
from ares_hpc.theory.cosmology import Cosmology
from ares_hpc.theory.light_cone import LightCone

COSMOLOGY_ERROR = 0.12
"""The relative error given to the cosmology's fσ8. It spans the values of the CMB and of published flows."""
NONLINEAR_GROWTH = 0.3
"""On large scales the power exceeds the linear one by about this times Δ² = k³P / 2π²."""


class Amplitude(NamedTuple):
    """β of each field sample, a relative error that all share, and in words its source and any doubts."""

    beta: np.ndarray
    error: float
    source: str
    doubts: tuple[str, ...] = ()


def linear_sigma8(results: Results, redshift: float, origins: np.ndarray, evolved: bool) -> np.ndarray:
    """Of the draws at (chain, draw). If the field has `evolved`, its nonlinear growth is taken out first."""
    linear = _growth(results.run.cosmology, redshift) ** 2 * results.run.linear(wiggles=False)(results.k)
    excess = evolved * NONLINEAR_GROWTH * results.k**3 * linear / (2 * np.pi**2)
    return growth.sigma8(results, results.archive.draws("power")[tuple(origins.T)] / (1 + excess))


def amplitude_of_run(results: Results, redshift: float, sigma8: np.ndarray, origins: np.ndarray) -> Amplitude:
    """A positive growth rate from the config. Otherwise the cosmology's fσ8, combined with the run's if it has one.

    The velocities depend on fσ8 and on the field over its own σ8, so the bias of the galaxies cancels.
    """
    cosmology, given = results.run.cosmology, results.run.growth_rate
    if given and given > 0:
        return Amplitude(np.full(len(sigma8), given), 0.0, "the run's given growth rate")
    value = float(cosmology.growth_rate(redshift) * _growth(cosmology, redshift) * cosmology.settings.sigma8)
    error, source, doubts = COSMOLOGY_ERROR * value, "the cosmology", []
    if "large_scale_growth_rate" in results.parameters:
        draws = results.archive.draws("large_scale_growth_rate")[tuple(origins.T)][:, 0] * sigma8
        own, width = draws.mean(), draws.std(ddof=1)
        if abs(own - value) > 3 * np.hypot(width, error):
            doubts.append(f"its fσ8 = {own:.2f} ± {width:.2f} is far from its cosmology's {value:.2f}")
        share = error**2 / (error**2 + width**2)
        value, error = value + share * (own - value), error * np.sqrt(1 - share)
        source += " and the run's redshift distortions"
    return Amplitude(value / sigma8, abs(error / value), source, tuple(doubts))


def _growth(cosmology: Cosmology, redshift: float) -> float:
    """Relative to today."""
    return float(LightCone(cosmology, 0.0).growth(cosmology.distance(redshift)))
