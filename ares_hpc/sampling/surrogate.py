"""A model of the data's misfit D = ½ dᵀC⁻¹d, as a function of the spectrum's profile, that costs no solve.

It steers Hamiltonian paths. The acceptance test uses the true misfit, so a poor model costs speed, never exactness.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ares_hpc.model import terms
from ares_hpc.sampling.curvature import Deal, in_turn, probe_curvature
from ares_hpc.sampling.hamiltonian import diagonal, positive_definite, times
from ares_hpc.sampling.model import Model
from ares_hpc.sampling.wiener import Wiener

# With more free bins than this, dense matrices would cost more than solves, so their couplings are left to the kicks.
MAX_COUPLED_BINS = 2048
# Couplings below this share of a shell's largest stay out of the blur, which keeps it banded.
FAINT_COUPLING = 0.01
MAX_SATURATION = 0.9999


@dataclass(frozen=True)
class Surrogate:
    """D ≈ const − pullᵀt + ½ tᵀ coupling t, with t = δ ⟨1 / (1 + f blur ρ)⟩.

    δ is the change of C's coefficients from the profile `centre`, which is stored flat, and ρ the relative change of
    each shell's power over all directions: Σ `mixing` δ over its pairs, or δ itself in an isotropic model.

    f is the share of signal in a mode. More power lowers the misfit less as f nears 1, and `blur` averages that power
    over the shells that the survey cannot tell apart. f varies over the survey, so ⟨⟩ averages two values of it. Their
    mean is `saturation`, and they lie the share `spread` of the way from there to 0 and to 1.

    The model has D's gradient and curvature at the centre, and is exact for a uniform isotropic survey, so it stays
    close to D far from the centre. `blur` and `coupling` are matrices, or their diagonals.
    """

    centre: np.ndarray
    pull: np.ndarray
    saturation: np.ndarray
    spread: np.ndarray
    blur: np.ndarray
    coupling: np.ndarray
    mixing: np.ndarray | None = None

    @cached_property
    def own_saturation(self) -> np.ndarray:
        """The part of each shell's saturation that is due to its own power."""
        return self.saturation * diagonal(self.blur)

    @cached_property
    def own_curvature(self) -> np.ndarray:
        """The curvature of D in each shell's ln P."""
        return 2 * (self.pull.reshape(self._origin.shape) * self._origin).sum(axis=0) * self.own_saturation

    def value(self, profile: np.ndarray) -> float:
        delta = self._change(profile)
        t = (delta * self._damping(self._blurred(delta))[0]).ravel()
        return float(t @ (times(self.coupling, t) / 2 - self.pull))

    def gradient(self, profile: np.ndarray) -> np.ndarray:
        delta = self._change(profile)
        damping, decline = self._damping(self._blurred(delta))
        force = (times(self.coupling, (delta * damping).ravel()) - self.pull).reshape(delta.shape)
        through_blur = times(self.blur.T, (force * delta).sum(axis=0) * decline)
        return terms.pull_back(profile, self._base, force * damping - self._mixing * through_blur)

    def along(self, profile: np.ndarray, shell: int, values: np.ndarray) -> np.ndarray:
        """The value, less that at the profile, as one shell's θ takes each of `values`."""
        delta = self._change(profile)
        blurred = self._blurred(delta)
        t = delta * self._damping(blurred)[0]
        near = np.flatnonzero(self.blur[:, shell]) if self.blur.ndim == 2 else np.array([shell])
        rows = (len(blurred) * np.arange(len(delta))[:, None] + near).ravel()
        if self.blur.ndim == 2:
            column, coupling = self.blur[near, shell], self.coupling[rows]
            force, block = coupling @ t.ravel() - self.pull[rows], coupling[:, rows]
        else:
            column, block = self.blur[near], np.diag(self.coupling[near])
            force = block @ t[0, near] - self.pull[near]
        step = np.expm1(values - profile[0, shell])[:, None] * (delta + self._origin)[:, shell]
        damping = self._damping(blurred[near] + (step @ self._mixing[:, shell])[:, None] * column, near)[0]
        change = (delta[:, near] + step[:, :, None] * (near == shell)) * damping[:, None] - t[:, near]
        change = change.reshape(len(values), -1)
        return (change * (force + change @ block / 2)).sum(axis=1)

    @cached_property
    def _base(self) -> np.ndarray:
        return self.centre[: len(self.saturation)]

    @cached_property
    def _origin(self) -> np.ndarray:
        return terms.coefficients(self.centre.reshape(-1, len(self._base)), self._base)

    @cached_property
    def _mixing(self) -> np.ndarray:
        return np.ones_like(self._origin) if self.mixing is None else self.mixing

    @cached_property
    def _mixture(self) -> tuple[np.ndarray, np.ndarray]:
        """The weights of the two values of f, and the values."""
        mean, spread = self.saturation, self.spread
        return np.array([1 - mean, mean]), np.array([mean * (1 - spread), mean + spread * (1 - mean)])

    def _change(self, profile: np.ndarray) -> np.ndarray:
        return terms.coefficients(profile, self._base) - self._origin

    def _blurred(self, delta: np.ndarray) -> np.ndarray:
        return times(self.blur, delta[0] if self.mixing is None else (self.mixing * delta).sum(axis=0))

    def _damping(self, blurred: np.ndarray, shells: np.ndarray | slice = slice(None)) -> tuple[np.ndarray, np.ndarray]:
        """⟨1 / (1 + f blurred)⟩, and its decline with `blurred`."""
        shares, fractions = self._mixture
        low, high = fractions[0, shells], fractions[1, shells]
        first, second = 1 / (1 + low * blurred), 1 / (1 + high * blurred)
        parts = shares[0, shells] * first, shares[1, shells] * second
        return parts[0] + parts[1], parts[0] * first * low + parts[1] * second * high


def fit_surrogate(
    model: Model, wiener: Wiener, solution: np.ndarray, spacing: float, deal: Deal = in_turn
) -> tuple[Surrogate, np.ndarray]:
    """The surrogate at the operator's profile, given x = C⁻¹d there, and the curvature that a path meets in it.

    That curvature is twice the Fisher matrix, or its diagonal where there are too many bins. `spacing` is the probes'.
    """
    profile, n_modes, channels = wiener.profile, model.spectrum.shells.n_modes, wiener.forward.to_channels(solution)
    origin, pulls = terms.coefficients(profile, profile[0]), wiener.power(channels).terms / 2
    pull = (origin * pulls).sum(axis=0) + 1e-30
    passed, squared, cubed = model.filter_moments(wiener.monopole)
    # The pull weights each part of the survey by its f.
    mean, mean_square = (moment / np.maximum(passed, 1e-300) for moment in (squared, cubed))
    spread = np.sqrt(np.clip((mean_square - mean**2) / np.maximum(mean * (1 - mean), 1e-9), 0, 0.9))
    if len(pull) > MAX_COUPLED_BINS and model.spectrum.free:
        alone = np.ones_like(pull), np.zeros_like(pull)
        return Surrogate(profile[0], pull, np.minimum(mean, MAX_SATURATION), spread, *alone), n_modes * squared

    curvature = probe_curvature(model, wiener, channels, pull, spacing, deal)
    by_terms = curvature.reshape(*origin.shape, *origin.shape)
    isotropic = np.einsum("am,ambn,bn->mn", origin, by_terms, origin)
    blur = np.where(isotropic > FAINT_COUPLING * np.abs(isotropic).max(axis=1, keepdims=True), isotropic, 0.0)
    np.fill_diagonal(blur, np.maximum(np.diag(isotropic), 1e-60))
    saturation = np.minimum(blur.sum(axis=1) / (2 * pull), MAX_SATURATION)
    blur /= blur.sum(axis=1, keepdims=True)
    mixing = terms.directions(model.responses).mean(axis=0)[:, None] * np.exp(profile[0] - wiener.monopole)
    explained = np.einsum("am,mn,bn->ambn", pulls * saturation, blur, mixing).reshape(curvature.shape)
    coupling = curvature - explained - explained.T
    mixed = mixing if len(profile) > 1 else None
    surrogate = Surrogate(profile.ravel(), pulls.ravel(), saturation, spread, blur, coupling, mixed)
    # These data may happen to hold little power in a small shell, but the auxiliary field holds the expected amount.
    slopes = terms.jacobian(profile, profile[0]) * np.sqrt(1 + n_modes * passed / (2 * pull)) / math.sqrt(2)
    met = np.einsum("arm,ambn->rmbn", slopes, by_terms)
    return surrogate, positive_definite(np.einsum("rmbn,bsn->rmsn", met, slopes).reshape(profile.size, -1), 0.0)
