"""A joint posterior of many bins from their marginals and one correlation matrix: a Gaussian copula.

Each bin is mapped to a standard normal through its marginal, and the normals are taken to be jointly Gaussian.
This is the Gaussianised Blackwell-Rao estimator. Its error grows as a power of the number of bins, not exponentially.

Two-point correlations do not fix how wide, skewed marginals couple, and no number of draws mends that. So the
estimate is repeated with the bins coupled through √P instead of their normal scores, and the change counts as error.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from ares_hpc.analysis import density
from ares_hpc.analysis.blackwell_rao import BlackwellRao
from ares_hpc.analysis.samples import independent_draws
from ares_hpc.errors import AresError
from ares_hpc.model.prior import name_bins

BLOCKS = 12
ESTIMATES = BLOCKS + 2
MOST_BINS = 2000
_CELLS = 256
_SMALLEST_TAIL = 1e-12


def leave_one_out(blocks: np.ndarray) -> np.ndarray:
    """From sums over each block along the first axis: the total, and then the total without each block."""
    total = blocks.sum(axis=0, keepdims=True)
    return np.concatenate([total, total - blocks])


class GaussianisedPosterior:
    """Every table has a first axis as from `leave_one_out`, over consecutive blocks of draws."""

    def __init__(self, mixture: BlackwellRao, power: np.ndarray, chosen: np.ndarray) -> None:
        most = min(MOST_BINS, len(power) // 4)
        if len(chosen) > most:
            raise AresError(f"a likelihood from {len(power):,} draws covers at most {most:,} bins: choose fewer")
        self._bins, self._chosen = mixture.bins, chosen
        logs = np.log(power[:, chosen])
        marginals = [_marginal(mixture, index, column) for index, column in zip(chosen, logs.T, strict=True)]
        self._edges = np.array([edges for edges, _ in marginals])
        self._mass = np.stack([mass for _, mass in marginals], axis=1)
        self._below = np.cumsum(np.pad(self._mass, [(0, 0), (0, 0), (1, 0)]), axis=2)
        levels = [np.interp(*arguments) for arguments in zip(logs.T, self._edges, self._below[0], strict=True)]
        scores = special.ndtri(np.clip(levels, 0.5 / len(logs), 1 - 0.5 / len(logs)))
        products = leave_one_out(np.array([block @ block.T for block in np.array_split(scores, BLOCKS, axis=1)]))
        widths = np.sqrt(np.diagonal(products, axis1=1, axis2=2))
        correlation = products / widths[:, :, None] / widths[:, None, :]
        sign, self._log_determinant = np.linalg.slogdet(correlation)
        if not (sign > 0).all():
            raise AresError(f"there are too few distinct draws for a likelihood of {len(chosen)} bins: choose fewer")
        self._coupling = np.linalg.inv(correlation) - np.eye(len(chosen))
        roots = np.sqrt(power[:, chosen])
        self._root_mean, self._root_width = roots.mean(axis=0), roots.std(axis=0)
        self._root_coupling = np.linalg.inv(np.atleast_2d(np.corrcoef(roots.T))) - np.eye(len(chosen))

    def log_density(self, power: np.ndarray) -> tuple[np.ndarray, str]:
        """The log density in P for each row of the tables, then with the other coupling; and any problem."""
        step = self._edges[:, 1] - self._edges[:, 0]
        place = (np.log(power) - self._edges[:, 0]) / step
        beyond = (place < -1e-6) | (place > _CELLS + 1e-6)
        if beyond.any():
            named = name_bins(self._bins, np.isin(np.arange(len(self._bins)), self._chosen[beyond]))
            return np.full(ESTIMATES, -np.inf), f"the theory lies far beyond all draws in {named}"
        scores = special.ndtri(np.clip(_between(self._below, place), _SMALLEST_TAIL, 1 - _SMALLEST_TAIL))
        copula = -(np.einsum("bi,bij,bj->b", scores, self._coupling, scores) + self._log_determinant) / 2
        with np.errstate(divide="ignore"):
            marginals = np.log(np.maximum(_between(self._mass, place - 0.5), 0) / (step * power)).sum(axis=1)
        roots = (np.sqrt(power) - self._root_mean) / self._root_width
        other = -(roots @ self._root_coupling @ roots + self._log_determinant[0]) / 2
        return np.append(marginals + copula, marginals[0] + other), ""


def _between(table: np.ndarray, place: np.ndarray) -> np.ndarray:
    """Interpolate (row, bin, cell) linearly at one fractional cell for each bin."""
    cell = np.clip(np.floor(place).astype(int), 0, table.shape[2] - 2)
    rows, share = np.arange(len(place)), place - cell
    return (1 - share) * table[:, rows, cell] + share * table[:, rows, cell + 1]


def _marginal(mixture: BlackwellRao, index: int, logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cell edges in ln P, and the posterior mass of the cells.

    Where noise or the mask dominates, a conditional is far narrower than the posterior, and the Blackwell-Rao
    density is as rough as a fine histogram. A kernel estimate of the draws takes its place there.
    """
    conditional = mixture.conditional(index)
    width = density.bandwidth(logs, independent_draws(logs))
    if not width > 0:
        raise AresError(f"bin {index} has too few distinct draws for a likelihood")
    conditional_width = np.maximum(conditional.exponent - 1, 1) ** -0.5
    with np.errstate(divide="ignore"):
        edges = density.cell_edges(logs, 2 * width, np.log(conditional.low), np.log(conditional.high), _CELLS)
    if conditional_width > width / 2:
        grid = np.exp(density.centres(edges))
        blocks = [replace(mixture, sigma=s, weights=np.ones(len(s))) for s in np.array_split(mixture.sigma, BLOCKS)]
        mass = np.maximum(leave_one_out(np.array([block.density(index, grid) * grid for block in blocks])), 0)
        return edges, mass / mass.sum(axis=1, keepdims=True)
    counts = leave_one_out(np.array([np.histogram(block, edges)[0] for block in np.array_split(logs, BLOCKS)]))
    return edges, np.array([density.smooth(row, width / (edges[1] - edges[0])) for row in counts])
