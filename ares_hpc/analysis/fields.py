"""Maps: the field's moments, and functions of its stored samples, which are read one at a time."""

import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Literal

import numpy as np
from numpy.typing import ArrayLike

from ares_hpc.errors import AresError, InputError

if TYPE_CHECKING:
    from ares_hpc.analysis.results import Results
    from ares_hpc.analysis.velocities import VelocityField
    from ares_hpc.sampling.model import Model

AXES = ("x", "y", "z")
MapName = Literal["mean", "variance", "std", "signal_to_noise"]


@dataclass(frozen=True, eq=False)
class Estimate:
    """The posterior mean and variance of a quantity over `count` samples. One sample leaves the variance NaN."""

    mean: np.ndarray
    variance: np.ndarray
    count: int

    @property
    def std(self) -> np.ndarray:
        return np.sqrt(self.variance)


class Fields:
    """The density contrast on the box's voxels, indexed (x, y, z). Cubes are read when asked for and not kept.

    `len(fields)` is the number of stored samples.
    """

    def __init__(self, results: "Results") -> None:
        self._results, self._archive = results, results.archive

    def __len__(self) -> int:
        return len(self._archive.samples)

    @property
    def available(self) -> bool:
        """Whether the mean and variance have been written yet."""
        return self.count > 0

    @property
    def count(self) -> int:
        """The number of draws in the mean and variance."""
        return self._archive.field_count

    @property
    def mean(self) -> np.ndarray:
        return self._read("mean", ())

    @property
    def variance(self) -> np.ndarray:
        return self._read("variance", ())

    @property
    def signal_to_noise(self) -> np.ndarray:
        """The mean over the standard deviation, with its sign."""
        return self._read("signal_to_noise", ())

    def slice(self, name: MapName, axis: int, index: int) -> np.ndarray:
        """One plane of a map, without reading the rest."""
        return self._read(name, (*(np.s_[:],) * axis, index))

    def sample(self, index: int) -> np.ndarray:
        return self._archive.sample(self._slot(index))

    def samples(self) -> Iterator[np.ndarray]:
        return (self.sample(index) for index in range(len(self)))

    def origin(self, index: int) -> tuple[int, int]:
        """A stored sample's indices along the chain and draw axes of the posterior."""
        return self._archive.sample_origin(self._slot(index))

    def apply(self, function: Callable[[np.ndarray], ArrayLike]) -> Estimate:
        """The mean and variance of a function of the field, which may return a number or an array of any one shape."""
        from ares_hpc.mesh.moments import Moments

        self._slot(0)
        moments = None
        for index in range(len(self)):
            result = _real_array(function(self.sample(index)))
            moments = moments or Moments.empty(result.shape)
            if result.shape != moments.mean.shape:
                raise InputError(f"the function gave the shape {moments.mean.shape} at first, and then {result.shape}")
            moments.add(result)
            del result
        assert moments is not None
        moments.m2 /= moments.count - 1 or np.nan
        return Estimate(moments.mean, moments.m2, moments.count)

    def potential_of(self, field: np.ndarray, redshift: float = 0.0) -> np.ndarray:
        """The gravitational potential of a field that is the matter's contrast at this redshift, in (km/s)²."""
        from ares_hpc.analysis.velocities.grid import HUBBLE, Grid

        source = 1.5 * self._archive.config.cosmology.omega_m * HUBBLE * (1 + _checked(redshift))
        grid = Grid(self._archive.box, np.zeros(1), np.array([-source]), windowed=False)
        return grid.cube(grid.potential(grid.modes(field)))

    def potential(self, redshift: float = 0.0) -> Estimate:
        """`potential_of` over all stored samples."""
        return self.apply(lambda field: self.potential_of(field, redshift))

    def velocity_field(self, redshift: float | None = None) -> "VelocityField":
        """The samples as velocities, for a field of this epoch or of the run's own."""
        from ares_hpc.analysis.velocities import VelocityField

        return VelocityField(self._results, redshift=redshift and _checked(redshift))

    def velocity_of(self, field: np.ndarray, axis: str, redshift: float | None = None) -> np.ndarray:
        """One component, "x", "y" or "z", of the peculiar velocity that a field causes, in km/s."""
        return self.velocity_field(redshift).of_density(field, _axis(axis))

    def velocity(self, axis: str, redshift: float | None = None) -> Estimate:
        """Its posterior. The error includes that of β, and the motions that no sample holds."""
        from ares_hpc.analysis.velocities.cubes import on_voxels

        number, (mean, error) = _axis(axis), on_voxels(self.velocity_field(redshift))
        return Estimate(mean[number].copy(), error[number] ** 2, len(self))

    def wiener_mean(self, chain: int, draw: int) -> np.ndarray:
        """The mean of the field given the data and one draw's spectrum and nuisance parameters. It costs one solve."""
        done = self._archive.draws_done
        if not (0 <= chain < len(done) and 0 <= draw < done[chain]):
            raise InputError(f"{self._archive.path} has no draw {draw} in chain {chain}; both count from 0")
        return self._model.wiener_mean(self._archive.values(chain, draw))

    def wiener(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        """A stored sample as the sum of its Wiener mean and its fluctuation."""
        mean = self.wiener_mean(*self.origin(index))
        fluctuation = self.sample(index)
        fluctuation -= mean
        return mean, fluctuation

    @cached_property
    def _model(self) -> "Model":
        from ares_hpc.mesh.team import Team
        from ares_hpc.sampling.model import Model

        if (survey := self._archive.survey) is None:
            raise InputError(f"{self._archive.path} holds no survey, which the Wiener mean needs")
        config = self._archive.config
        if config.sampler.backend == "cuda":  # an archive may be read where there is no GPU
            config = replace(config, sampler=replace(config.sampler, backend="cpu"))
        return Model.of_survey(config, survey, Team())

    def _read(self, name: MapName, where: tuple[object, ...]) -> np.ndarray:
        if not self.available:
            raise AresError(f"{self._archive.path} has no maps yet: they are written at checkpoints after warm-up")
        if name in ("mean", "variance"):
            return self._archive.field(name, where)
        result = self._read("variance", where)
        np.sqrt(result, out=result)
        if name == "std":
            return result
        result[result == 0] = np.nan
        return np.divide(self._read("mean", where), result, out=result)

    def _slot(self, index: int) -> int:
        if not len(self):
            cure = (
                "wait for the run" if self._archive.config.output.field_every else "run without output.field_every = 0"
            )
            raise InputError(f"{self._archive.path} holds no field samples: {cure}")
        if not -len(self) <= operator.index(index) < len(self):
            raise InputError(f"{self._archive.path} has field samples 0 to {len(self) - 1}, and none numbered {index}")
        return int(self._archive.samples[index])


def _real_array(result: ArrayLike) -> np.ndarray:
    array = np.asarray(result)
    if array.dtype.kind not in "biuf":
        raise InputError(f"the function must return real numbers, not {array.dtype if array.ndim else repr(result)}")
    return np.require(array, np.float32 if array.dtype == np.float32 else np.float64, ["C", "W"])


def _axis(name: str) -> int:
    if name not in AXES:
        raise InputError(f'the axis of a velocity is "x", "y" or "z", not {name!r}')
    return AXES.index(name)


def _checked(redshift: float) -> float:
    if not 0 <= redshift <= 20:
        raise InputError(f"the redshift must be between 0 and 20, not {redshift}")
    return redshift
