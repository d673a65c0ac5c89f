"""How foreground templates modulate the response, and the fit of their coefficients that fixes the noise.

Each given coefficient has a factor 1 − α T of its own. The sampled ones share the factor 1 − Σ α (T − pivot). That is
linear in them, so the combinations that collinear templates leave free have no effect on the counts at all.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ares_hpc.config.catalog import ForegroundSettings
from ares_hpc.survey.data import Foreground

Templates = Mapping[str, np.ndarray]

_NEAR_ZERO = 4.0
"""The templates can be extrapolated to zero if it lies within this many standard deviations of their means."""
_LEAST_SHARE = 0.05
"""A fit leaves at least this share of the galaxies everywhere."""
_CONSTANT = 1e-5
"""A template that varies by less than this share of its mean does so by rounding."""
_SHRINKAGES = np.geomspace(1e-8, 1, 161)


def factors(
    foregrounds: Sequence[Foreground], alpha: Mapping[str, float], templates: Templates
) -> tuple[np.ndarray | float, np.ndarray | float]:
    """The product of the templates' own factors, and the factor that those with a pivot share."""
    own: np.ndarray | float = 1.0
    shared: np.ndarray | float = 1.0
    for each in foregrounds:
        if each.name in templates:
            loss = alpha[each.name] * np.subtract(templates[each.name], each.pivot or 0.0, dtype=float)
            own, shared = (own * (1 - loss), shared) if each.pivot is None else (own, shared - loss)
    return own, shared


def modulation(foregrounds: Sequence[Foreground], templates: Templates) -> np.ndarray | float:
    """What multiplies the response at the starting coefficients, kept positive."""
    own, shared = factors(foregrounds, {each.name: each.start for each in foregrounds}, templates)
    return np.maximum(own, 1e-6) * np.maximum(shared, _LEAST_SHARE)


def moments(
    settings: Sequence[ForegroundSettings], templates: Templates, counts: np.ndarray, response: np.ndarray
) -> np.ndarray:
    """All that the fit needs of some voxels or points of one tracer. The moments of its parts add up.

    With B the response times the given factors, and t the vector of 1 and the sampled templates, the matrix holds
    Σ B t tᵀ, then a row Σ N t, and in its last corner the sums of the products of N and B.
    """
    given = [Foreground(each.name, each.coefficient, 0.0) for each in settings if each.coefficient != "sample"]
    pair = np.array([counts, response * modulation(given, templates)], float)
    rows = np.array([np.ones(len(counts)), *(templates[name] for name in _sampled(settings) if name in templates)])
    sums = np.zeros((len(rows) + 2,) * 2)
    # Unlike a matrix product, einsum gives the same bits with any number of threads.
    sums[:-2, :-2] = np.einsum("in,jn->ij", rows * pair[1], rows)
    sums[-2, :-2], sums[-2:, -2:] = np.einsum("in,n->i", rows, pair[0]), np.einsum("in,jn->ij", pair, pair)
    return sums


@dataclass(frozen=True)
class _Regression:
    """One tracer's counts against the sampled templates at `places`.

    `mean` and `covariance` are theirs over the response, and `deficit` is that mean less the one over the galaxies.
    `weight` is the number of unclustered galaxies that would measure a slope as well.
    """

    places: np.ndarray
    mean: np.ndarray
    covariance: np.ndarray
    deficit: np.ndarray
    weight: float

    @classmethod
    def of(cls, places: np.ndarray, sums: np.ndarray) -> "_Regression":
        found, second = sums[-2, :-2], sums[:-2, :-2] / sums[0, 0]
        mean, residual = second[0, 1:], np.array([1, -found[0] / sums[0, 0]])
        scatter = max(residual @ sums[-2:, -2:] @ residual, 1e-9 * sums[-2, -2])
        covariance = second[1:, 1:] - np.outer(mean, mean)
        return cls(places, mean, covariance, mean - found[1:] / found[0], found[0] ** 2 / scatter)

    def distance_from_zero(self, units: np.ndarray) -> float:
        """Mahalanobis's, in the templates that have a unit."""
        known = units[self.places] > 0
        unit = units[self.places][known]
        mean, covariance = self.mean[known] / unit, self.covariance[np.ix_(known, known)] / np.outer(unit, unit)
        return float(np.sqrt(abs(mean @ np.linalg.solve(covariance + _CONSTANT**2 * np.eye(len(mean)), mean))))


def fit_foregrounds(
    settings: Sequence[ForegroundSettings], tracers: Sequence[tuple[Sequence[str], np.ndarray]], pivoted: bool = True
) -> tuple[Foreground, ...]:
    """The foregrounds, given for each tracer the names of those that act on it, and its `moments`.

    The pivots are zero if the survey comes near to where all templates vanish, as it does with a map of dust.
    Otherwise, as with a map of depth or with many similar maps, they are the templates' means over the survey.
    Unless it is given, a prior's width is the coefficient that modulates the counts by 100% rms.
    Without `pivoted`, each sampled template has a factor of its own, as it had in the first revision of the model.
    """
    sampled = _sampled(settings)
    fits = [
        _Regression.of(np.flatnonzero([name in names for name in sampled]), sums)
        for names, sums in tracers
        if sums[-2, 0] > 0
    ]
    information, (score, mean, weight) = np.zeros((len(sampled),) * 2), np.zeros((3, len(sampled)))
    for fit in fits:
        information[np.ix_(fit.places, fit.places)] += fit.weight * fit.covariance
        score[fit.places] += fit.weight * fit.deficit
        mean[fit.places] += fit.weight * fit.mean
        weight[fit.places] += fit.weight
    mean, variance = np.array([mean, np.abs(np.diag(information))]) / np.where(weight > 0, weight, 1)
    spread = np.where(variance > (_CONSTANT * mean) ** 2, np.sqrt(variance), 0.0)
    given = [each.width for each in settings if each.coefficient == "sample"]
    width = np.array([own or 1 / (unit or abs(m) or 1) for own, unit, m in zip(given, spread, mean, strict=True)])
    slope = width * _shrunk(information * np.outer(width, width), score * width)

    # The slopes are relative to the counts at the templates' means, and coefficients to those at the pivots.
    near = all(fit.distance_from_zero(spread) < _NEAR_ZERO for fit in fits) and slope @ mean > -0.5
    pivot = np.where((near & (spread > 0)) | (not pivoted), 0.0, mean)
    alpha = slope / max(1 + slope @ (mean - pivot), 0.5)
    found = {
        name: Foreground(name, float(a), float(w), float(p) if pivoted else None)
        for name, a, w, p in zip(sampled, alpha, width, pivot, strict=True)
    }
    return tuple(
        found[each.name] if each.coefficient == "sample" else Foreground(each.name, each.coefficient, 0.0)
        for each in settings
    )


def _shrunk(information: np.ndarray, score: np.ndarray) -> np.ndarray:
    """The best parameters under the normal prior, of a width up to 1, that makes the data most probable.

    A plain fit of many templates would follow the chance scatter of the counts, and pass it on to the noise.
    """
    values, vectors = np.linalg.eigh(information)
    precision, along = np.maximum(values, 0) + _SHRINKAGES[:, None] ** -2, score @ vectors
    evidence = (along**2 / precision - np.log(precision * _SHRINKAGES[:, None] ** 2)).sum(axis=1)
    return vectors @ (along / precision[best]) if (best := evidence.argmax()) else np.zeros(len(score))


def _sampled(settings: Sequence[ForegroundSettings]) -> list[str]:
    return [each.name for each in settings if each.coefficient == "sample"]
