"""The likelihoods as components of Cobaya: `Bands` for a run, and `Multipoles` for a measurement."""

import inspect
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from cobaya.likelihood import Likelihood
from cobaya.log import LoggedError
from scipy.interpolate import CubicSpline

from ares_hpc.analysis.bands.likelihood import BandLikelihood, bins_between
from ares_hpc.analysis.bands.multipoles import MultipoleLikelihood
from ares_hpc.analysis.measurement import ELLS
from ares_hpc.analysis.results import open_archive
from ares_hpc.config.box import CosmologySettings
from ares_hpc.config.theory import UserFunction
from ares_hpc.errors import AresError
from ares_hpc.theory.cosmology import Cosmology
from ares_hpc.theory.models import load_function

# Galaxies trace the cold dark matter and the baryons.
TRACED = ("delta_nonu", "delta_nonu")
# The theory code integrates its spectrum for σ8 and the nonlinear correction, which converge by this k, in 1/Mpc.
K_REACH = 5.0
# A parameter's name says what it is, by that word or one of these between underscores.
WORDS = {"bias": "bias|b1?", "growth_rate": "growth_rate|f"}

Matter = Callable[[np.ndarray], np.ndarray]


def kaiser(
    k: np.ndarray, mu: np.ndarray, matter: Matter, growth_rate: float, bias: float = 1.0, damping: float = 0.0
) -> np.ndarray:
    """Linear distortions, with Lorentzian fingers of God whose dispersion is `damping`, in Mpc/h."""
    return (bias + growth_rate * mu**2) ** 2 * matter(k) / (1 + (k * mu * damping) ** 2 / 2) ** 2


class _Sample(Likelihood):  # type: ignore[misc]
    """One survey at one redshift. With `input_params_prefix` or `input_params`, it has parameters of its own."""

    k_min: float = 0.0
    k_max: float = math.inf
    redshift: float | None = None
    nonlinear: bool = False
    input_params_prefix: str | None = None
    speed = 1000
    stop_at_error = True

    def _open(self) -> tuple[list[str], CosmologySettings, float, float]:
        """Read the data. Returns the parameters that it can use, its fiducial cosmology, redshift and highest k."""
        raise NotImplementedError

    def initialize(self) -> None:
        try:
            self._roles, settings, redshift, self._reach = self._open()
        except AresError as error:
            raise LoggedError(self.log, "%s", error) from None
        self._z, fiducial = redshift if self.redshift is None else float(self.redshift), Cosmology(settings)
        self._assumed = fiducial.hubble(self._z), fiducial.transverse_distance(fiducial.distance(self._z))
        self.log.info("compared with the theory at z = %.3f", self._z)

    def get_can_support_params(self) -> list[str]:
        """A sample with parameters of its own takes no shared ones."""
        return [] if self.input_params or self.input_params_prefix else self._roles

    def initialize_with_params(self) -> None:
        self._names: dict[str, str] = {}
        for name in self.input_params:
            own = name.removeprefix(self.input_params_prefix or "")
            roles = [role for role in self._roles if re.search(f"(^|_)({WORDS.get(role, role)})(_|$)", own)]
            roles = [own] if own in roles else roles
            if len(roles) != 1 or roles[0] in self._names:
                raise LoggedError(
                    self.log,
                    "it cannot use the parameter %r. It takes one %s, and knows each by that word in its name, "
                    "as in north_bias: rename or remove the parameter.",
                    *(name, " and one ".join(self._roles)),
                )
            self._names[roles[0]] = name

    def get_requirements(self) -> dict[str, Any]:
        """k_max is in 1/Mpc, and leaves room for h up to 1 and for a change of distances."""
        k_max = max(K_REACH, 2 * self._reach)
        spectrum = {"z": [self._z], "k_max": k_max, "nonlinear": self.nonlinear, "vars_pairs": [TRACED]}
        needs = {"Pk_grid": spectrum, "Hubble": {"z": sorted({0.0, self._z})}}
        return needs | ({"angular_diameter_distance": {"z": [self._z]}} if self._z else {})

    def _universe(self) -> tuple[Matter, float, float]:
        """The sampled P(k) in units of its own h, and true over fiducial lengths along and across the line of sight."""
        provider, z = self.provider, self._z
        h = provider.get_Hubble(0.0).item() / 100
        k, redshifts, grid = provider.get_Pk_grid(var_pair=TRACED, nonlinear=self.nonlinear)
        spline = CubicSpline(np.log(k / h), np.log(h**3 * grid[np.argmin(np.abs(np.subtract(redshifts, z)))]))
        along = h * self._assumed[0] / provider.get_Hubble(z).item()
        across = h * (1 + z) * provider.get_angular_diameter_distance(z).item() / self._assumed[1] if z else along
        return lambda k: np.exp(spline(np.log(k))), along, across


class Bands(_Sample):
    """Compares bias² times the theory code's spectrum with the bins of `archive`, by default at the run's redshift.

    `bias`, relative to the one that the run fixed, and the matter's `growth_rate` are optional parameters.
    """

    archive: str = ""

    def _open(self) -> tuple[list[str], CosmologySettings, float, float]:
        if not self.archive:
            raise AresError("give the likelihood the option `archive`, the HDF5 file of an ares-hpc run")
        with open_archive(Path(self.archive).expanduser()) as results:
            self.bands = BandLikelihood(results, bins_between(results, float(self.k_min), float(self.k_max)))
            roles = ["bias", "growth_rate"] if self.bands.has_growth_rate else ["bias"]
            return roles, results.config.cosmology, results.run.redshift, self.bands.k[-1]

    def logp(self, **values: Any) -> float:
        """The map shows P(k / q) / q³, if true lengths are q times those of the run's fiducial cosmology."""
        own, (matter, along, across) = {role: values[name] for role, name in self._names.items()}, self._universe()
        stretch, bias = np.cbrt(along * across**2), own.get("bias", 1.0)
        power = bias**2 * matter(self.bands.k / stretch) / stretch**3
        return self.bands(power, growth_rate=own["growth_rate"] / bias if "growth_rate" in own else None).value


class Multipoles(_Sample):
    """Compares `model(k, mu, matter, ...)`, a function or "file.py:function", with the multipoles of `measurement`.

    Its parameters are `shot_noise` and the model's further arguments. `growth_rate` is by default the theory code's.
    """

    measurement: Any = ""
    model: Any = None
    ells: Any = ELLS
    spectrum: Any = 0
    data_set: int = 0

    def _open(self) -> tuple[list[str], CosmologySettings, float, float]:
        if not self.measurement:
            raise AresError("give the likelihood the option `measurement`, the file that `ares-hpc measure` wrote")
        source = Path(self.measurement).expanduser() if isinstance(self.measurement, str) else self.measurement
        choice = float(self.k_min), float(self.k_max), self.ells, self.spectrum, self.data_set
        self.multipoles = found = MultipoleLikelihood(source, *choice)
        self._model = self.model or kaiser
        if isinstance(self.model, str):
            file, _, function = self.model.rpartition(":")
            if not (file and function.isidentifier()):
                raise AresError(f'the model is {self.model!r}: write "file.py:function"')
            self._model = load_function(UserFunction(Path(file).expanduser(), function))
        roles = list(inspect.signature(self._model).parameters)[3:]
        if "shot_noise" in roles:
            raise AresError("the likelihood adds `shot_noise` itself: remove that argument from the model")
        return [*roles, "shot_noise"], found.cosmology, found.redshift, found.k_theory[-1]

    def get_requirements(self) -> dict[str, Any]:
        return super().get_requirements() | {"fsigma8": {"z": [self._z]}, "sigma8_z": {"z": [self._z]}}

    def logp(self, **values: Any) -> float:
        own, (matter, along, across) = {role: values[name] for role, name in self._names.items()}, self._universe()
        if "growth_rate" in self._roles and "growth_rate" not in own:
            own["growth_rate"] = (self.provider.get_fsigma8(self._z) / self.provider.get_sigma8_z(self._z)).item()
        noise = own.pop("shot_noise", 0.0)
        return self.multipoles(lambda k, mu: self._model(k, mu, matter, **own), along, across, noise)
