"""A response with its foregrounds, whose free coefficients are fitted to the galaxies."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ares_hpc.config.catalog import ForegroundSettings
from ares_hpc.survey.fit.points import Points

SkyFunction = Callable[[np.ndarray], np.ndarray]

_MOST_GALAXIES = 2**19
_LEAST_MODULATION = 0.02
_ITERATIONS = 6


def modulated(
    response: Points, galaxies: Points, foregrounds: Sequence[ForegroundSettings], templates: Sequence[SkyFunction]
) -> Points:
    """The response times Π(1 − α T), after Fisher scoring of a Poisson fit with a free total."""
    if not templates:
        return response
    some = galaxies.some(_MOST_GALAXIES)
    at_response, at_galaxies = (
        np.array([each(way) for each in templates]) for way in (response.direction, some.direction)
    )
    free = np.array([foreground.coefficient == "sample" for foreground in foregrounds])
    alpha = np.array([0.0 if each.coefficient == "sample" else each.coefficient for each in foregrounds], dtype=float)

    def factors(values: np.ndarray) -> np.ndarray:
        return np.maximum(1 - alpha[:, None] * values, _LEAST_MODULATION)

    for _ in range(_ITERATIONS * int(free.any())):
        share = response.weights * factors(at_response).prod(axis=0)
        share /= share.sum()
        slopes, seen = ((-values / factors(values))[free] for values in (at_response, at_galaxies))
        mean = slopes @ share
        slopes -= mean[:, None]
        score = seen @ some.weights / some.weights.sum() - mean
        alpha[free] += np.linalg.pinv((slopes * share) @ slopes.T, hermitian=True) @ score
        alpha = np.where(free, alpha / np.maximum((alpha[:, None] * at_response).max(axis=1) / 0.95, 1), alpha)
    return replace(response, weight=response.weights * factors(at_response).prod(axis=0))
