"""How a survey departs from a Gaussian field with one bias, as measured once before sampling."""

import json
from collections.abc import Container
from dataclasses import dataclass, replace

import numpy as np

from ares_hpc.survey.data import Curve, Survey


def hats(k: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """As (k, knot), functions that are linear in ln k between the knots, level beyond them, and add up to 1."""
    return np.column_stack([np.interp(np.log(k), np.log(knots), unit) for unit in np.eye(len(knots))])


def with_drift(survey: Survey, drift: float, distance: float) -> Survey:
    """The survey with every bias multiplied by exp(drift (r / distance − 1)), out to four times that distance."""
    if not drift:
        return survey
    ratio = np.linspace(0, 4, 161)
    profile = Curve(distance * ratio, np.exp(drift * (ratio - 1)))
    return replace(survey, tracers=tuple(replace(tracer, bias_profile=profile) for tracer in survey.tracers))


def with_noise(survey: Survey, sampled: Container[int]) -> Survey:
    """The survey with the noise amplitudes of the tracers at these places sampled."""
    tracers = (replace(tracer, sample_noise=place in sampled) for place, tracer in enumerate(survey.tracers))
    return replace(survey, tracers=tuple(tracers))


@dataclass(frozen=True, eq=False)
class Departures:
    """The survey's own spectrum is P exp(Σ η_j e_j(k)). η is normal about 0, with this `covariance`.

    The biases have this `drift`, d ln b / d ln r at the effective `distance` in Mpc/h. With that allowed for, the
    logarithm of the power in the far half of the survey exceeds that in the near half by `far_excess`.

    If a theory is to be fitted with an amplitude of Poisson's noise, `poisson` is that noise's power.
    """

    knots: np.ndarray
    covariance: np.ndarray
    distance: float = 0.0
    drift: float = 0.0
    drift_error: float = 0.0
    far_excess: float = 0.0
    far_error: float = 0.0
    poisson: float = 0.0

    def modes(self, k: np.ndarray) -> np.ndarray:
        """e_j(k), as (k, mode)."""
        return hats(k, self.knots)

    def loadings(self, k: np.ndarray) -> np.ndarray:
        """L as (k, component), such that ln(survey's P / universe's P) has the covariance L Lᵀ. It may be empty."""
        variances, axes = np.linalg.eigh(self.covariance)
        kept = variances > 1e-9 * variances.max()
        return self.modes(k) @ (axes[:, kept] * np.copysign(np.sqrt(variances[kept]), axes[-1, kept]))

    def to_json(self) -> str:
        return json.dumps({name: np.asarray(value).tolist() for name, value in vars(self).items()})

    @classmethod
    def from_json(cls, text: str) -> "Departures":
        table = json.loads(text)
        return cls(np.array(table.pop("knots")), np.array(table.pop("covariance")), **table)
