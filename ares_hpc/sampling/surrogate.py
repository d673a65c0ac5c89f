"""Models of the data's misfit D = ½ dᵀC⁻¹d, as functions of the spectrum's profile, that cost no solve.

They steer Hamiltonian paths. The acceptance test uses the true misfit, so a poor model costs speed, never exactness.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ares_hpc.model import terms
from ares_hpc.sampling.hamiltonian import diagonal, times


@dataclass(frozen=True)
class Surrogate:
    """D ≈ const − pullᵀt + ½ tᵀ coupling t, with t = δ ⟨1 / (1 + f blur δ)⟩, for an isotropic model.

    δ is the relative change of each shell's power from the profile `centre`, which is stored flat.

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

    @cached_property
    def own_saturation(self) -> np.ndarray:
        """The part of each shell's saturation that is due to its own power."""
        return self.saturation * diagonal(self.blur)

    @cached_property
    def own_curvature(self) -> np.ndarray:
        """The curvature of D in each shell's ln P."""
        return 2 * (self.pull.reshape(self._origin.shape) * self._origin).sum(axis=0) * self.own_saturation

    def value(self, profile: np.ndarray) -> float:
        (delta,) = self._change(profile)
        t = delta * self._damping(times(self.blur, delta))[0]
        return float(t @ (times(self.coupling, t) / 2 - self.pull))

    def gradient(self, profile: np.ndarray) -> np.ndarray:
        (delta,) = self._change(profile)
        damping, decline = self._damping(times(self.blur, delta))
        force = times(self.coupling, delta * damping) - self.pull
        return terms.pull_back(profile, self._base, force * damping - times(self.blur.T, force * delta * decline))

    def along(self, profile: np.ndarray, shell: int, values: np.ndarray) -> np.ndarray:
        """The value, less that at the profile, as one shell's θ takes each of `values`."""
        (delta,) = self._change(profile)
        blurred = times(self.blur, delta)
        t = delta * self._damping(blurred)[0]
        if self.blur.ndim == 2:
            near = np.flatnonzero(self.blur[:, shell])
            column, coupling = self.blur[near, shell], self.coupling[near]
            force, block = coupling @ t - self.pull[near], coupling[:, near]
        else:
            near = np.array([shell])
            column, block = self.blur[near], np.diag(self.coupling[near])
            force = block @ t[near] - self.pull[near]
        step = np.expm1(values - profile[0, shell])[:, None] * (delta[shell] + 1)
        damping = self._damping(blurred[near] + step * column, near)[0]
        change = (delta[near] + step * (near == shell)) * damping - t[near]
        return (change * (force + change @ block / 2)).sum(axis=1)

    @cached_property
    def _base(self) -> np.ndarray:
        return self.centre[: len(self.saturation)]

    @cached_property
    def _origin(self) -> np.ndarray:
        return terms.coefficients(self.centre.reshape(-1, len(self._base)), self._base)

    @cached_property
    def _mixture(self) -> tuple[np.ndarray, ...]:
        shares, fractions = self._two_values()
        return *shares, *fractions

    def _two_values(self) -> tuple[np.ndarray, np.ndarray]:
        """The weights of the two values of f, and the values."""
        mean, spread = self.saturation, self.spread
        return np.array([1 - mean, mean]), np.array([mean * (1 - spread), mean + spread * (1 - mean)])

    def _change(self, profile: np.ndarray) -> np.ndarray:
        return terms.coefficients(profile, self._base) - self._origin

    def _damping(self, blurred: np.ndarray, shells: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """⟨1 / (1 + f blurred)⟩, and its decline with `blurred`."""
        one, other, low, high = self._mixture if shells is None else (each[shells] for each in self._mixture)
        first, second = low * blurred + 1.0, high * blurred + 1.0
        one, other = one / first, other / second
        return one + other, one * low / first + other * high / second


@dataclass(frozen=True)
class DampedSurrogate(Surrogate):
    """D ≈ const − pullᵀδ + ½ tᵀ coupling t: only the curvature is damped, and in each direction on its own.

    δ is the change of the terms' coefficients, and `directions` (direction, pair) turns it into that of the power. ρ is
    the blur of that change, over the centre's monopole. A direction's part of t is that of δ, times ⟨1 / (1 + f ρ)⟩^½.

    `coupling` is D's whole curvature. So `directions` only set the damping, and may be far from the operator's own.
    An isotropic model has one direction.
    """

    directions: np.ndarray

    def value(self, profile: np.ndarray) -> float:
        return float(self._values(self._change(profile)))

    def gradient(self, profile: np.ndarray) -> np.ndarray:
        delta = self._change(profile)
        damping, decline = self._damping(self._rho(delta))
        root = np.sqrt(damping)
        weights = np.dot(self._parts, root).reshape(len(delta), *delta.shape)
        force = np.dot(self.coupling, (weights * delta).sum(axis=1).ravel()).reshape(len(delta), 1, -1)
        by_delta = (weights * force).sum(axis=0) - self.pull.reshape(delta.shape)
        by_root = np.dot(self._parts.T, (force * delta).reshape(len(self._parts), -1))
        by_rho = np.dot(self.directions.T, by_root * decline / root)
        return terms.pull_back(profile, self._base, by_delta - 0.5 * np.dot(by_rho, self._blurring.T))

    def along(self, profile: np.ndarray, shell: int, values: np.ndarray) -> np.ndarray:
        deltas = np.repeat(self._change(profile)[None], len(values), axis=0)
        steps = np.expm1(values - profile[0, shell])[:, None]
        deltas[:, :, shell] += steps * (deltas[0, :, shell] + self._origin[:, shell])
        return self._values(deltas) - self.value(profile)

    @cached_property
    def _blurring(self) -> np.ndarray:
        return np.ascontiguousarray((self.blur / (self.directions.mean(axis=0) @ self._origin)).T)

    @cached_property
    def _parts(self) -> np.ndarray:
        """Flat matrices (pair × pair, direction) that add up to 1. What no direction shows is shared evenly."""
        parts = np.linalg.pinv(self.directions, 1e-9).T[:, :, None] * self.directions[:, None]
        parts += (np.eye(parts.shape[1]) - parts.sum(axis=0)) / len(parts)
        return np.ascontiguousarray(parts.reshape(len(parts), -1).T)

    @cached_property
    def _mixture(self) -> tuple[np.ndarray, ...]:
        """Curvature weights each value by f. A direction that has more power at the centre is nearer to saturation."""
        shares, fractions = self._two_values()
        shares, fractions = (shares * fractions / self.saturation)[:, None], fractions[:, None]
        return *shares, *(fractions / (1 + fractions * (self._rho(self._origin) - 1)))

    def _rho(self, delta: np.ndarray) -> np.ndarray:
        return self.directions @ (delta @ self._blurring)

    def _values(self, delta: np.ndarray) -> np.ndarray:
        """For any leading axes."""
        flat, root = (*delta.shape[:-2], -1), np.sqrt(self._damping(self._rho(delta))[0])
        weights = (self._parts @ root).reshape(*delta.shape[:-1], *delta.shape[-2:])
        t = (weights * delta[..., None, :, :]).sum(axis=-2).reshape(flat)
        return (t @ self.coupling * t).sum(axis=-1) / 2 - delta.reshape(flat) @ self.pull
