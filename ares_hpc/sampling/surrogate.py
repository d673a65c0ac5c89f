"""A model of the data's misfit D = ½ dᵀC⁻¹d, as a function of the spectrum's profile, that costs no solve.

It steers Hamiltonian paths. The acceptance test uses the true misfit, so a poor model costs speed, never exactness.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ares_hpc.model import terms
from ares_hpc.sampling.hamiltonian import diagonal, times


@dataclass(frozen=True)
class Surrogate:
    """D ≈ const − pullᵀδ + ½ tᵀ coupling t, where t is δ times the damping ⟨1 / (1 + f ρ)⟩^½.

    δ is the change of the terms' coefficients from the profile `centre`, which is stored flat. `directions`
    (direction, pair) turns it into that of the power, and each direction's part of δ is damped on its own. They only
    set the damping, so they may be far from the operator's own. An isotropic model has one.

    f is the share of signal in a mode. More power lowers the misfit less as f nears 1. ρ is the relative change of the
    power, averaged by `blur` over the shells that the survey cannot tell apart. f varies over the survey, so ⟨⟩ is a
    mean over two values. They lie about `saturation`, the share `spread` of the way from there to 0 and to 1.

    The model has D's gradient and curvature at the centre, and is exact for a uniform isotropic survey, so it stays
    close to D far from the centre. `blur` and `coupling` are matrices or, if it is isotropic, may be their diagonals.
    """

    centre: np.ndarray
    pull: np.ndarray
    saturation: np.ndarray
    spread: np.ndarray
    blur: np.ndarray
    coupling: np.ndarray
    directions: np.ndarray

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
        t = self._damped(delta, self._rho(delta)).ravel()
        return float(t @ times(self.coupling, t) / 2 - delta.ravel() @ self.pull)

    def gradient(self, profile: np.ndarray) -> np.ndarray:
        delta = self._change(profile)
        damping, decline = self._damping(self._rho(delta))
        root = np.sqrt(damping)
        weights = np.dot(self._parts, root).reshape(len(delta), *delta.shape)
        force = times(self.coupling, (weights * delta).sum(axis=1).ravel()).reshape(len(delta), 1, -1)
        by_delta = (weights * force).sum(axis=0) - self.pull.reshape(delta.shape)
        by_root = np.dot(self._parts.T, (force * delta).reshape(len(self._parts), -1))
        by_rho = np.dot(self.directions.T, by_root * decline / root)
        return terms.pull_back(profile, self._base, by_delta - 0.5 * _right_times(by_rho, self._blurring.T))

    def felt(self, profile: np.ndarray) -> np.ndarray:
        """δ times ⟨1 / (1 + f ρ)⟩, in which x = C⁻¹d is nearly linear."""
        rho = self._rho(delta := self._change(profile))
        return self._damped(self._damped(delta, rho), rho)

    def along(self, profile: np.ndarray, shell: int, values: np.ndarray) -> np.ndarray:
        """The value, less that at the profile, as one shell's θ takes each of `values`. Only nearby shells change."""
        delta = self._change(profile)
        rho = self._rho(delta)
        t = self._damped(delta, rho)
        if self.blur.ndim == 2:
            near = np.flatnonzero(self._blurring[shell])
            rows = (len(self._base) * np.arange(len(delta))[:, None] + near).ravel()
            blurring, coupling = self._blurring[shell, near], self.coupling[rows]
            force, block = coupling @ t.ravel(), coupling[:, rows]
        else:
            near = np.array([shell])
            blurring, block = self._blurring[near], self.coupling[near]
            force = block * t[0, near]
        steps = np.expm1(values - profile[0, shell])[:, None] * (delta + self._origin)[:, shell]
        moved = delta[:, near] + steps[:, :, None] * (near == shell)
        moved = self._damped(moved, rho[:, near] + (steps @ self.directions.T)[:, :, None] * blurring, near)
        change = (moved - t[:, near]).reshape(len(values), -1)
        pull = self.pull.reshape(delta.shape)[:, shell]
        return (change * (force + _right_times(change, block) / 2)).sum(axis=1) - steps @ pull

    @cached_property
    def _base(self) -> np.ndarray:
        return self.centre[: len(self.saturation)]

    @cached_property
    def _origin(self) -> np.ndarray:
        return terms.coefficients(self.centre.reshape(-1, len(self._base)), self._base)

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
        """The weights of the two values of f, and the values.

        Curvature weights each value by f. A direction that has more power at the centre is nearer to saturation.
        """
        low, high = self.saturation * (1 - self.spread), self.saturation + self.spread * (1 - self.saturation)
        excess = self._rho(self._origin) - 1
        return 1 - high, high, low / (1 + low * excess), high / (1 + high * excess)

    def _change(self, profile: np.ndarray) -> np.ndarray:
        return terms.coefficients(profile, self._base) - self._origin

    def _rho(self, delta: np.ndarray) -> np.ndarray:
        return self.directions @ _right_times(delta, self._blurring)

    def _damping(self, rho: np.ndarray, shells: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """⟨1 / (1 + f ρ)⟩, and its decline with ρ."""
        one, other, low, high = self._mixture if shells is None else (each[..., shells] for each in self._mixture)
        first, second = low * rho + 1.0, high * rho + 1.0
        one, other = one / first, other / second
        return one + other, one * low / first + other * high / second

    def _damped(self, delta: np.ndarray, rho: np.ndarray, shells: np.ndarray | None = None) -> np.ndarray:
        """t in these shells, for any leading axes."""
        weights = (self._parts @ np.sqrt(self._damping(rho, shells)[0])).reshape(*delta.shape[:-1], *delta.shape[-2:])
        return (weights * delta[..., None, :, :]).sum(axis=-2)


def _right_times(rows: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """The product with a matrix on the right, which may be given by its diagonal."""
    return np.dot(rows, matrix) if matrix.ndim == 2 else rows * matrix
