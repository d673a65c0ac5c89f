"""The forward operator A, from the field's modes to data `d = A s + n` whose noise n is white and of unit variance.

A = Σ_j A_j g_j is a sum over channels. g_j is a gain for each shell, from the model of the spectrum, and g_0 = 1.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import Self

import numpy as np

from ares_hpc.errors import InputError
from ares_hpc.mesh.observed import Operator, Space
from ares_hpc.model.counts import Contrast, Counts


class Forward(ABC):
    """A at the nuisance parameters that `at` was given. Every method is collective.

    Vectors of data live in `space`. `scatter` is the χ² that no field can fit, which d leaves out, plus ln det V.
    `a`, on the observed voxels, is the diagonal operator that comes closest to A_0; the preconditioner is built on it.
    `responses` (direction, channel) is each channel's answer to a distant plane wave, relative to channel 0's, for
    evenly spread directions to the line of sight.

    A *view* is a field as the catalogues see it before φ acts. It is an array, linear in the field, of any layout.
    """

    space: Space
    d: np.ndarray
    a: np.ndarray
    phi: np.ndarray
    typical_weight: float
    peak_weight: float
    scatter: float = 0.0
    responses: np.ndarray = np.ones((1, 1))

    def __init__(self, counts: Counts) -> None:
        self.counts, self.mesh, self.observed = counts, counts.mesh, counts.observed

    def at(self, phi: np.ndarray) -> Self:
        """The operator at φ. `typical_weight` is Σw²/Σw for w = a², and `peak_weight` the largest w."""
        other = copy.copy(self)
        other.phi = phi
        weight = other.update()
        other.peak_weight = max(self.mesh.team.gather(float(weight.max()) if len(weight) else 0.0))
        total, squares = self.mesh.team.sum([weight.sum(), weight @ weight])
        if not total > 0:
            raise InputError("no voxel of the box is observed: check the box's corner, the masks and the selections")
        other.typical_weight, other.a = float(squares / total), np.sqrt(weight).astype(self.mesh.real)
        return other

    @abstractmethod
    def update(self) -> np.ndarray:
        """Set `d`, and all else that depends on `self.phi`. Returns w."""

    @abstractmethod
    def reduce(self, residuals: Iterable[np.ndarray]) -> np.ndarray:
        """The vector of data that these residuals of the catalogues' counts amount to."""

    @abstractmethod
    def view(self, channels: Sequence[np.ndarray]) -> np.ndarray:
        """The view of the modes that each channel is given. They are left as they are."""

    @abstractmethod
    def contrasts(self, view: np.ndarray) -> Iterable[Contrast]:
        """Each catalogue's part of a view."""

    @abstractmethod
    def observe(self, view: np.ndarray) -> np.ndarray:
        """The noiseless data of a view."""

    @abstractmethod
    def to_channels(self, vector: np.ndarray) -> list[np.ndarray]:
        """The modes A_jᵀ vector of every channel."""

    @abstractmethod
    def through(self, operator: Operator, vector: np.ndarray, out: np.ndarray) -> np.ndarray:
        """Apply an operator of the observed voxels to the part of a vector that `a` explains. The rest passes."""

    def from_channels(self, channels: Sequence[np.ndarray]) -> np.ndarray:
        """Σ A_j modes_j."""
        return self.observe(self.view(channels))

    def unobserve(self, vector: np.ndarray) -> np.ndarray | None:
        """The view whose noiseless data are `vector`, if that takes no transform."""
        return None

    def excess(
        self, vector: np.ndarray, variance: np.ndarray, gains: Sequence[np.ndarray], out: np.ndarray
    ) -> np.ndarray:
        """out = A S Aᵀ vector. The variance S and the further channels' gains are given for every mode."""
        modes = self.combine(self.to_channels(vector), gains)
        self.mesh.backend.multiply(modes, variance)
        out[:] = self.from_channels(self.distribute(modes, gains))
        return out

    def combine(self, channels: Sequence[np.ndarray], gains: Sequence[np.ndarray]) -> np.ndarray:
        """Σ g_j modes_j. The first channel is overwritten."""
        total, *others = channels
        for modes, gain in zip(others, gains, strict=True):
            self.mesh.backend.add_product(total, modes, gain)
        return total

    def distribute(self, modes: np.ndarray, gains: Sequence[np.ndarray]) -> list[np.ndarray]:
        """g_j modes for every channel."""
        return [modes, *(self.mesh.backend.product(modes, gain) for gain in gains)]
