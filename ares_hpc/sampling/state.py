"""All that decides a chain's future, and what one step reports."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any, get_args, get_origin, get_type_hints

import numpy as np

from ares_hpc.sampling.density import DensitySurrogate
from ares_hpc.sampling.hamiltonian import Mass
from ares_hpc.sampling.pace import WIDE_JITTER
from ares_hpc.sampling.surrogate import Surrogate

Arrays = Mapping[str, np.ndarray]
_hints: Callable[[Any], dict[str, Any]] = cache(get_type_hints)


@dataclass(frozen=True)
class SpectrumTuning:
    """How the spectrum moves. All was fitted at the nuisance parameters `phi`, and the mass is in the blocks' charts.

    The chart's `shear`, if any, adds a linear function of one block's θ to others', and so keeps volumes.
    A `LoneDensity` comes last in the mass, and is steered by `density`. A path's duration varies by up to `jitter`.
    `segments` solves make a path. `substep` is the time step between them.
    `kicks` is False where the surrogate is so good that a path needs only the solve at its end.
    `steered` is False where it is worse than none, so that paths are plain leapfrog steps from one solve to the next.
    `walled` marks the entries of θ whose block has failed on a path. Slices move those, and paths hold them.
    """

    surrogate: Surrogate
    chart: dict[str, np.ndarray]
    mass: Mass
    phi: np.ndarray
    segments: float
    substep: float
    kicks: bool
    steered: bool = True
    walled: np.ndarray | None = None
    density: DensitySurrogate | None = None
    jitter: float = WIDE_JITTER


@dataclass(frozen=True)
class NuisanceTuning:
    """How φ and the spectrum's overall log amplitude, which comes last if it moves, move together."""

    mass: Mass
    step_size: float


@dataclass(frozen=True)
class Tuning:
    """All that warm-up learns, under the names that a state gives it."""

    tilt: np.ndarray | None = None
    spectrum_tuning: SpectrumTuning | None = None
    nuisance_tuning: NuisanceTuning | None = None


@dataclass(frozen=True)
class Tally:
    """Warm-up's running sums since the last fit. `amplitude` adds up the spectrum model's `summand`."""

    count: int
    amplitude: np.ndarray
    phi: np.ndarray
    unkicked_acceptance: float


@dataclass(frozen=True)
class State:
    """A chain after `step` steps. Random numbers are keyed by the chain and the step, so they need no state."""

    chain: int
    step: int
    theta: np.ndarray
    phi: np.ndarray
    tally: Tally
    tilt: np.ndarray | None = None
    spectrum_tuning: SpectrumTuning | None = None
    nuisance_tuning: NuisanceTuning | None = None
    solution: np.ndarray | None = None

    @property
    def carries_phi(self) -> bool:
        """Whether φ moves with the spectrum, and so has no move of its own."""
        return self.spectrum_tuning is not None and len(self.spectrum_tuning.mass.matrix) > len(self.theta)

    @property
    def one_move(self) -> bool:
        """Whether the spectrum's move is a step's only one. Any φ then leaves C alone."""
        return self.spectrum_tuning is not None and (self.carries_phi or not len(self.phi))

    @property
    def tuning(self) -> Tuning:
        return Tuning(self.tilt, self.spectrum_tuning, self.nuisance_tuning)

    def tuned(self, tuning: Tuning) -> "State":
        return dataclasses.replace(self, **vars(tuning))


@dataclass(frozen=True)
class Draw:
    """One joint sample: each parameter's values by name, and this rank's planes of the density contrast."""

    values: dict[str, np.ndarray]
    stats: dict[str, float]
    field: np.ndarray | None


def flatten(record: Any, prefix: str = "") -> dict[str, np.ndarray]:
    """Nested records as arrays under dotted names, without the fields that are None."""
    arrays = {}
    for field in dataclasses.fields(record):
        value = getattr(record, field.name)
        if dataclasses.is_dataclass(value):
            arrays.update(flatten(value, f"{prefix}{field.name}."))
        elif isinstance(value, dict):
            arrays.update({f"{prefix}{field.name}.{key}": np.asarray(item) for key, item in value.items()})
        elif value is not None:
            arrays[prefix + field.name] = np.asarray(value)
    return arrays


def restored(kind: Any, arrays: Arrays) -> Any:
    """The state or tuning that `flatten` took apart, in this release or an earlier one.

    Formats 1 and 2 may hold an isotropic surrogate without directions, whose coupling leaves out the curvature that
    its saturation explains. With that put back, it has the gradient and curvature that it had.
    """
    name = "spectrum_tuning.surrogate.{}".format
    if name("blur") in arrays and name("directions") not in arrays:
        explained = (arrays[name("pull")] * arrays[name("saturation")] * arrays[name("blur")].T).T
        coupling = np.ascontiguousarray(arrays[name("coupling")] + explained + explained.T)
        arrays = {**arrays, name("coupling"): coupling, name("directions"): np.ones((1, 1))}
    return _unflatten(kind, arrays, "")


def _unflatten(kind: Any, arrays: Arrays, prefix: str) -> Any:
    values: dict[str, Any] = {}
    for name, hint in _hints(kind).items():
        key = prefix + name
        below = {other.removeprefix(f"{key}."): item for other, item in arrays.items() if other.startswith(f"{key}.")}
        records = [option for option in (hint, *get_args(hint)) if dataclasses.is_dataclass(option)]
        if get_origin(hint) is dict:
            values[name] = {other: np.array(item) for other, item in below.items()}
        elif records and below:
            values[name] = _unflatten(records[0], arrays, f"{key}.")
        elif key in arrays:
            values[name] = np.array(arrays[key]) if hint not in (int, float, bool) else hint(arrays[key])
    return kind(**values)
