"""A smooth selection fitted to the galaxies' own distances.

The danger is to fit structure: whatever the selection follows is missing from the field. So ln n(r) starts as a
constant, and gains a smooth term only if the counts demand it beyond what clustering explains. The count in a shell
of volume V has the variance μ + μ² P / V, and the fit maximises the negative binomial likelihood with that variance.
"""

import numpy as np

from ares_hpc.config.sky import MAX_SELECTION_TERMS
from ares_hpc.inputs.selection.curve import Selection

CLUSTERING_POWER = 2e4
"""P, in (Mpc/h)³: about the peak of the spectrum of galaxies."""
DEEP = 250.0
"""In a sample shallower than this (Mpc/h) the terms have shorter wavelengths, and P falls in proportion."""
SIGNIFICANCE = 12.0
"""The rise in 2 ln L that a term must bring."""
MARGINALISED_TERMS = 3
"""The terms that a flux limit's fall needs. With marginalised radial modes the selection only scales the contrast, so
following a little structure does no harm, whereas a fit that is too stiff distorts the power."""
MIN_GALAXIES = 20
_SHELLS, _KNOTS, _NODES = 96, 24, 2048
_NEWTON_STEPS = 40


def empirical_selection(
    distances: np.ndarray, weights: np.ndarray | None, solid_angle: float, terms: int | None = None, least: int = 0
) -> Selection:
    """The fit from the nearest galaxy to the farthest, scaled to a peak of 1. `terms` fixes the number of terms.

    Otherwise a selection that is not constant gets at `least` so many.
    `distances` must fill whole shells of a cone of `solid_angle` steradians.
    """
    edges = _edges(distances)
    counts = np.histogram(distances, edges, weights=weights)[0].astype(float)
    if weights is not None:
        counts *= weights.sum() / (weights**2).sum()  # so that their Poisson variance equals their mean
    volumes = solid_angle / 3 * np.diff(edges**3)
    centres = 0.75 * np.diff(edges**4) / np.diff(edges**3)
    power = shell_power(edges[-1])
    chosen, coefficients = _choose(_Likelihood(counts, volumes, power, _candidates(centres, edges)), terms, least)
    r = np.interp(np.linspace(0, 1, _NODES), np.linspace(0, 1, len(edges)), edges)
    log_density = (coefficients[:, None] * _candidates(r, edges)[chosen]).sum(axis=0)
    values = np.exp(np.maximum(log_density - log_density.max(), -30))
    fitted = len(chosen) - 1
    shape = f"{fitted} smooth term{'s' * (fitted > 1)}" if fitted else "constant"
    return Selection.tabulated(f"empirical ({shape})", r, values)


def shell_power(depth: float) -> float:
    """The P that gives the contrast of a shell of volume V the variance P / V, in a sample of this depth."""
    return CLUSTERING_POWER * min(depth / DEEP, 1)


def _edges(distances: np.ndarray) -> np.ndarray:
    """Shells halfway between equal widths and equal counts, to resolve both the bulk and the tails."""
    share = np.linspace(0, 1, 1025)
    r = np.unique(np.quantile(distances, share))
    along = (r - r[0]) / (r[-1] - r[0]) + np.linspace(0, 1, len(r))
    edges = np.interp(np.linspace(0, 2, _SHELLS + 1), along, r)
    edges[[0, -1]] *= 1 - 1e-9, 1 + 1e-9
    return edges


def _candidates(r: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The terms on offer, (term, r): the constant, powers, a logarithm, and bends that set in at a knot.

    No term has a bump, so following a supercluster takes three of them, none of which pays on its own.
    """
    x = (r - edges[0]) / (edges[-1] - edges[0])
    knots = (edges[:: _SHELLS // _KNOTS][1:-1, None] - edges[0]) / (edges[-1] - edges[0])
    beyond, before = np.maximum(x - knots, 0) / (1 - knots), np.maximum(knots - x, 0) / knots
    powers = [x**0, x, x**1.5, x**2, x**3, np.log(r / edges[-1] + 0.02)]
    return np.vstack([powers, beyond**1.5, beyond**2, beyond**4, before**2])


class _Likelihood:
    """Fits many sets of terms at once."""

    def __init__(self, counts: np.ndarray, volumes: np.ndarray, power: float, candidates: np.ndarray) -> None:
        self._counts, self.candidates = counts, candidates
        self._log_volumes = np.log(volumes)
        self._patches = volumes / power  # the negative binomial's shape: independent patches per shell

    def fit(self, sets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """2 ln L and the coefficients of each row of term numbers, by damped Newton steps on a concave function."""
        design = self.candidates[sets]
        rough = np.log(self._counts + 0.5) - self._log_volumes
        weight = 1 / (1 / (self._counts + 0.5) + 1 / self._patches)
        coefficients = _solve(design, np.broadcast_to(weight, design[:, 0].shape), weight * rough)
        score = self._score(design, coefficients)
        damping = np.ones(len(sets))
        for _ in range(_NEWTON_STEPS):
            mean = self._mean(design, coefficients)
            share = mean / (mean + self._patches)
            total = self._counts + self._patches
            step = _solve(design, total * share * (1 - share), self._counts - total * share)
            trial = coefficients + damping[:, None] * step
            gain = self._score(design, trial) - score
            better = gain > 0
            coefficients[better], score[better] = trial[better], (score + gain)[better]
            damping = np.where(better, np.minimum(2 * damping, 1), damping / 4)
            if np.abs(gain).max() < 1e-3:
                break
        return score, coefficients

    def _mean(self, design: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        return np.exp(np.clip(np.einsum("st,stb->sb", coefficients, design) + self._log_volumes, -200, 200))

    def _score(self, design: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        ratio = self._mean(design, coefficients) / self._patches
        return -2 * (self._counts * np.log1p(1 / ratio) + self._patches * np.log1p(ratio)).sum(axis=1)


def _solve(design: np.ndarray, weight: np.ndarray, pull: np.ndarray) -> np.ndarray:
    """Weighted least squares for each set, with a slight ridge for terms that are nearly alike."""
    matrix = (design * weight[:, None, :]) @ design.transpose(0, 2, 1)
    matrix += np.eye(design.shape[1]) * (1e-9 * matrix + 1e-12)
    return np.linalg.solve(matrix, (design * pull[..., None, :]).sum(axis=2, keepdims=True))[..., 0]


def _choose(likelihood: _Likelihood, terms: int | None, least: int) -> tuple[list[int], np.ndarray]:
    """Add the best term and choose each earlier one anew, for as long as that is significant."""
    chosen = [0]
    scores, fits = likelihood.fit(np.array([chosen]))
    score, coefficients = scores[0], fits[0]
    for count in range(1, 1 + (MAX_SELECTION_TERMS if terms is None else terms)):
        trial, trial_score, trial_coefficients = _extend(likelihood, chosen)
        for _ in range(count if count > 1 else 0):
            trial, trial_score, trial_coefficients = _extend(likelihood, [0, *trial[2:]])
        if terms is None and not 1 < count <= least and trial_score < score + SIGNIFICANCE:
            break
        chosen, score, coefficients = trial, trial_score, trial_coefficients
    return chosen, coefficients


def _extend(likelihood: _Likelihood, chosen: list[int]) -> tuple[list[int], float, np.ndarray]:
    sets = np.array([[*chosen, term] for term in range(len(likelihood.candidates)) if term not in chosen])
    scores, coefficients = likelihood.fit(sets)
    best = int(scores.argmax())
    return sets[best].tolist(), scores[best], coefficients[best]
