"""The Blackwell-Rao likelihood of a theory spectrum, with an estimate of its own error.

Both forms estimate the joint posterior of some bins and divide by the run's prior. The other bins, the fields and the
nuisance parameters are integrated out under their priors.
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from ares_hpc.analysis.blackwell_rao import FEWEST_EFFECTIVE_DRAWS, BlackwellRao, select
from ares_hpc.analysis.gaussianised import BLOCKS, ESTIMATES, GaussianisedPosterior, leave_one_out
from ares_hpc.errors import AresError, InputError
from ares_hpc.model.bins import Bins, Function
from ares_hpc.model.prior import name_bins

TOLERANCE = 0.3
RELATIVE_TOLERANCE = 0.1
FEWEST_DRAWS = 100

Method = Literal["gaussianised", "joint"]
Theory = Function | ArrayLike


@dataclass(frozen=True)
class LogLikelihood:
    """ln L and its estimated error. `problem` is empty if it has converged, and otherwise says why not."""

    value: float
    error: float
    problem: str

    @property
    def converged(self) -> bool:
        return not self.problem

    def __float__(self) -> float:
        return self.value


class Likelihood:
    """Call it with a theory: a function P(k), or one power for each bin of the run, in (Mpc/h)³."""

    def __init__(self, mixture: BlackwellRao, power: np.ndarray, chosen: np.ndarray, method: Method) -> None:
        if method not in ("gaussianised", "joint"):
            raise InputError(f'the method of a likelihood is "gaussianised" or "joint", not {method!r}')
        if len(power) < FEWEST_DRAWS:
            raise AresError(f"a likelihood needs at least {FEWEST_DRAWS} draws, and the run has {len(power)}")
        self._bins, self._chosen, self._prior = mixture.bins, chosen, select(mixture.prior, chosen)
        self._posterior = (
            _JointPosterior(mixture, chosen) if method == "joint" else GaussianisedPosterior(mixture, power, chosen)
        )

    def __call__(self, theory: Theory, relative_to: Theory | None = None, check: bool = True) -> LogLikelihood:
        """ln L(theory) up to a constant, or ln L(theory) − ln L(relative_to), whose error is often much smaller.

        An estimate that has not converged raises `AresError`, unless `check` is false.
        """
        estimates, problem = self._estimates(theory)
        tolerance = TOLERANCE
        if relative_to is not None:
            baseline, other_problem = self._estimates(relative_to)
            with np.errstate(invalid="ignore"):
                estimates, problem = estimates - baseline, problem or other_problem
            tolerance = max(TOLERANCE, RELATIVE_TOLERANCE * abs(estimates[0]))
        error = _error(estimates)
        if not problem and not error < tolerance:
            problem = f"its error is {error:.2g}, above {tolerance:.2g}"
        if problem and check:
            raise AresError(
                f"the likelihood has not converged: {problem}. Leave out weakly measured bins, or use longer chains, "
                "the gaussianised form, or the ratio to a nearby theory."
            )
        return LogLikelihood(float(estimates[0]), error, problem)

    def _estimates(self, theory: Theory) -> tuple[np.ndarray, str]:
        """ln L from all draws, without each block in turn, and with another form of the approximation."""
        power = per_bin(theory, self._bins, self._chosen)[self._chosen]
        log_prior = self._prior.log_kernel(power)
        if np.isinf(log_prior).any():
            outside = np.isin(np.arange(len(self._bins)), self._chosen[np.isinf(log_prior)])
            return np.full(ESTIMATES, np.nan), f"the theory is outside the prior in {name_bins(self._bins, outside)}"
        estimates, problem = self._posterior.log_density(power)
        return estimates - log_prior.sum(), problem


def per_bin(theory: Theory, bins: Bins, chosen: np.ndarray) -> np.ndarray:
    """A function is averaged over the modes of each bin. The result must be positive in the chosen bins."""
    power = bins.average(theory) if callable(theory) else np.asarray(theory, dtype=float)
    if power.shape != (len(bins),):
        raise InputError(f"a spectrum is a function of k or has one value for each of {len(bins)} bins: {power.shape}")
    if not (np.isfinite(power[chosen]) & (power[chosen] > 0)).all():
        raise InputError("a spectrum must be positive and finite in every bin that is used")
    return power


class _JointPosterior:
    """The mean over fields of the product of the conditionals: exact, but it needs exponentially many draws."""

    def __init__(self, mixture: BlackwellRao, chosen: np.ndarray) -> None:
        self._conditional = mixture.conditional(chosen)
        self._normalisation = self._conditional.log_normalisation().sum(axis=1)

    def log_density(self, power: np.ndarray) -> tuple[np.ndarray, str]:
        logs = self._conditional.log_kernel(power).sum(axis=1) - self._normalisation
        terms = np.exp(logs - logs.max())
        sums = leave_one_out(np.array([(block.sum(), len(block)) for block in np.array_split(terms, BLOCKS)]))
        effective = 1 / np.square(special.softmax(logs)).sum()
        problem = f"it rests on {effective:.1f} of {len(logs):,} draws" if effective < FEWEST_EFFECTIVE_DRAWS else ""
        with np.errstate(divide="ignore"):
            estimates = logs.max() + np.log(np.maximum(sums[:, 0], 0) / sums[:, 1])
        return np.append(estimates, estimates[0]), problem


def _error(estimates: np.ndarray) -> float:
    """The jackknife's standard error, its estimate of the bias, and the approximation's error, in quadrature."""
    if not np.isfinite(estimates).all():
        return np.inf
    whole, partial, other = estimates[0], estimates[1:-1], estimates[-1]
    return math.hypot(math.sqrt((BLOCKS - 1) * partial.var()), (BLOCKS - 1) * (partial.mean() - whole), other - whole)
