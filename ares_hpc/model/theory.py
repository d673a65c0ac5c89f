"""A theory's parameters as a block of θ, and the smooth broadband that multiplies a template."""

import logging
import math
from functools import cached_property

import numpy as np

from ares_hpc.config.box import CosmologySettings
from ares_hpc.config.theory import TheorySettings, UserFunction
from ares_hpc.errors import InputError
from ares_hpc.model.block import Block
from ares_hpc.model.parameters import TERM_AXIS, THEORY_AXIS, Parameter
from ares_hpc.model.smooth import LEVEL_WIDTH
from ares_hpc.theory.models import Power, describe_failure, load_theory

logger = logging.getLogger(__name__)

# The step in θ of the differences that steer paths. It is long enough for a function in single precision.
DIFFERENCE = 1e-3
TRIALS = 200
# The broadband has one more power of k for each such stretch of h/Mpc, which is nearly two baryon wiggles.
BROADBAND_STRETCH, MOST_POWERS = 0.1, 6


class TheoryFailure(Exception):
    """The theory has no spectrum at some parameters."""


class Theory(Block):
    """The power at `k`, over `reference`, for the first shells. θ is each parameter's logit within its range.

    The theory is loaded when it is first evaluated, which reading an archive never does. Where it fails although it
    passed its trials, the profile is NaN, so that a path is rejected: the prior is zero there.
    """

    def __init__(
        self, settings: TheorySettings, fiducial: CosmologySettings, k: np.ndarray, reference: np.ndarray
    ) -> None:
        self.settings, self.fiducial, self.k, self.reference = settings, fiducial, k, reference
        self.names, self._fixed = tuple(settings.sampled), settings.fixed
        self.size, self.shells = len(self.names), slice(0, len(k))
        self._low, self._high = np.transpose(list(settings.sampled.values()))
        # A template's level is the broadband's.
        self.level = np.zeros(self.size) if settings.model == "bao" else None
        priors = tuple(f"uniform from {low:g} to {high:g}" for low, high in settings.sampled.values())
        low, high = tuple(self._low.tolist()), tuple(self._high.tolist())
        self.parameters = (Parameter("theory", THEORY_AXIS, self.names, priors, "Theory", low=low, high=high),)
        self._latest: tuple[bytes, np.ndarray] = b"", k
        self._warned = False

    @cached_property
    def function(self) -> Power:
        return load_theory(self.settings, self.fiducial)

    def power(self, values: np.ndarray) -> np.ndarray:
        """P at the shells, for the sampled parameters' values. Raises `TheoryFailure`."""
        function, sampled = self.function, dict(zip(self.names, values.tolist(), strict=True))
        try:
            with np.errstate(all="ignore"):
                power = np.asarray(function(self.k.copy(), **self._fixed, **sampled))
        except (Exception, SystemExit) as error:
            problem = f"raised {describe_failure(error)}"
        else:
            if power.dtype.kind not in "fiu" or power.shape not in ((), self.k.shape):
                problem = f"returned {power.dtype} values of shape {power.shape}, not one real P for each k"
            elif not (valid := (power > 0) & (power < np.inf)).all():
                first = np.argmin(valid)
                problem = f"returned P = {power.flat[first]:g} at k = {self.k[first]:.3g}, not a positive finite P"
            else:
                return power
        model = self.settings.model
        name = f"{model.file}:{model.function}" if isinstance(model, UserFunction) else model
        raise TheoryFailure(
            f"at {', '.join(f'{key} = {value:.6g}' for key, value in sampled.items())}, {name} {problem}"
        )

    def survey_prior(self) -> None:
        """Refuse a theory that fails in a noticeable part of its prior, where it would stop most paths."""
        for values in np.random.default_rng(0).uniform(self._low, self._high, (TRIALS, self.size)):
            self._require(values)

    def start(self, factor: float | None, generator: np.random.Generator) -> np.ndarray:
        """Near the middle of the ranges. Every rank tries the same points, so all refuse a theory together."""
        theta = generator.uniform(-1, 1, self.size) * (factor is None)
        self.survey_prior()
        self._require(self._values(theta))
        return theta

    def add_profile(self, theta: np.ndarray, profile: np.ndarray) -> None:
        profile[0, self.shells] += self._remembered(theta)

    def pull_back(self, theta: np.ndarray, force: np.ndarray) -> np.ndarray:
        moved = np.array([self._log_ratio(point) for point in theta + DIFFERENCE * np.eye(self.size)])
        return force[..., 0, self.shells] @ np.nan_to_num(moved - self._remembered(theta)).T / DIFFERENCE

    def potential(self, theta: np.ndarray) -> float:
        return 2 * float(np.logaddexp(theta / 2, -theta / 2).sum())

    def gradient(self, theta: np.ndarray) -> np.ndarray:
        return np.tanh(theta / 2)

    def curvature(self, theta: np.ndarray) -> np.ndarray:
        """That of the prior at its peak, and more where the data press a parameter against a bound."""
        return (1 + np.tanh(theta / 2) ** 2) / 2

    def values(self, theta: np.ndarray) -> dict[str, np.ndarray]:
        return {"theory": self._values(theta)}

    def _require(self, values: np.ndarray) -> None:
        try:
            self.power(values)
        except TheoryFailure as failure:
            raise InputError(
                f"theory.model: {failure}. Called as function(k, **parameters) with an array of k in h/Mpc, it must "
                "return P in (Mpc/h)^3 throughout theory.parameters: mend it, or narrow their ranges."
            ) from None

    def _values(self, theta: np.ndarray) -> np.ndarray:
        return np.clip(self._low + (self._high - self._low) * (1 + np.tanh(theta / 2)) / 2, self._low, self._high)

    def _remembered(self, theta: np.ndarray) -> np.ndarray:
        if theta.tobytes() != self._latest[0]:
            self._latest = theta.tobytes(), self._log_ratio(theta)
        return self._latest[1]

    def _log_ratio(self, theta: np.ndarray) -> np.ndarray:
        try:
            if not np.isnan(theta).any():
                return np.log(self.power(self._values(theta)) / self.reference)
        except TheoryFailure as failure:
            if not self._warned:
                logger.warning("theory.model: %s. The posterior leaves out all such parameters.", failure)
            self._warned = True
        return np.full(len(self.k), np.nan)


class Broadband(Block):
    """A sum of 1, ln k and powers of k in ln P, for the first shells. θ are its orthonormal terms' coefficients."""

    level: np.ndarray

    def __init__(self, k: np.ndarray) -> None:
        powers = np.arange(1, min(1 + math.ceil(np.ptp(k) / BROADBAND_STRETCH), MOST_POWERS) + 1)
        terms, signs = np.linalg.qr(np.column_stack([np.ones_like(k), np.log(k), (k[:, None] / k[-1]) ** powers]))
        self.terms = terms * np.copysign(math.sqrt(len(k)), np.diag(signs))
        self.size, self.shells = terms.shape[1], slice(0, len(k))
        self.level = np.eye(self.size)[0]
        self._width = np.append(LEVEL_WIDTH, np.ones(self.size - 1))
        entries, priors = tuple(f"c{n}" for n in range(self.size)), tuple(f"normal of width {w:g}" for w in self._width)
        self.parameters = (Parameter("broadband", TERM_AXIS, entries, priors, "Broadband", "c"),)

    def start(self, factor: float | None, generator: np.random.Generator) -> np.ndarray:
        return self.level * (generator.uniform(-1, 1) if factor is None else math.log(factor))

    def add_profile(self, theta: np.ndarray, profile: np.ndarray) -> None:
        profile[0, self.shells] += self.terms @ theta

    def pull_back(self, theta: np.ndarray, force: np.ndarray) -> np.ndarray:
        return force[..., 0, self.shells] @ self.terms

    def potential(self, theta: np.ndarray) -> float:
        return float(theta @ self.gradient(theta)) / 2

    def gradient(self, theta: np.ndarray) -> np.ndarray:
        return theta / self._width**2

    def curvature(self, theta: np.ndarray) -> np.ndarray:
        return self._width**-2.0

    def values(self, theta: np.ndarray) -> dict[str, np.ndarray]:
        return {"broadband": theta}
