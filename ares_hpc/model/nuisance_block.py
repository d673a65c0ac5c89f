"""A block of the nuisance parameters φ: its prior, and its factors on each catalogue's mean, bias and noise."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ares_hpc.model.parameters import Parameter
from ares_hpc.survey.data import Tracer

# One number for a whole catalogue, or one for each of its voxels.
PerVoxel = np.ndarray | float


class Factors(NamedTuple):
    """On a catalogue's mean counts μ, on its bias b, and on its noise variance V."""

    mean: PerVoxel = 1.0
    bias: PerVoxel = 1.0
    noise: float = 1.0


class Slope(NamedTuple):
    """The derivatives of ln μ, ln b and ln V by one `entry`'s φ. None stands for zero."""

    entry: int
    mean: PerVoxel | None = None
    bias: PerVoxel | None = None
    noise: float | None = None


class NuisanceBlock(ABC):
    """The entries of one `parameter`. Each begins at `start`, and stays there unless the parameter gives it a prior.

    φ has a normal prior of mean 0 and this `width`. It is the value itself or, if `logarithmic`, ln(value / start).
    A block keeps no array over voxels: it is given any part of the tracer at place `number`, on any grid.
    """

    def __init__(self, parameter: Parameter, start: ArrayLike, width: ArrayLike, logarithmic: bool = False) -> None:
        self.parameter, self.logarithmic, self.sampled = parameter, logarithmic, parameter.sampled
        self.start, self.width = (np.full(len(parameter.entries), each, float) for each in (start, width))

    @abstractmethod
    def factors(self, number: int, tracer: Tracer, values: np.ndarray) -> Factors:
        """What the entries' `values` do to a tracer."""

    @abstractmethod
    def slopes(self, number: int, tracer: Tracer, values: np.ndarray) -> Iterator[Slope]:
        """Those of the sampled entries that act on a tracer. They come one at a time, since there may be hundreds."""

    def values(self, phi: np.ndarray) -> np.ndarray:
        """All entries, given the φ of the sampled ones."""
        values = self.start.copy()
        values[self.sampled] = values[self.sampled] * np.exp(phi) if self.logarithmic else phi
        return values

    def phi(self, values: np.ndarray) -> np.ndarray:
        """The inverse of `values`."""
        own = values[self.sampled]
        return np.log(own / self.start[self.sampled]) if self.logarithmic else own
