"""The band likelihood as a component of Cobaya."""

import math
import re
from pathlib import Path
from typing import Any

import numpy as np
from cobaya.likelihood import Likelihood
from cobaya.log import LoggedError
from scipy.interpolate import CubicSpline

from ares_hpc.analysis.bands.likelihood import BandLikelihood, bins_between
from ares_hpc.analysis.results import open_archive
from ares_hpc.errors import AresError
from ares_hpc.theory.cosmology import SPEED_OF_LIGHT, volume_distance

# Galaxies trace the cold dark matter and the baryons.
TRACED = ("delta_nonu", "delta_nonu")
# The theory code integrates its spectrum for σ8 and the nonlinear correction, which converge by this k, in 1/Mpc.
K_REACH = 5.0
# A parameter's name says what it is, by one of these words between underscores.
WORDS = {"bias": "bias|b1?", "growth_rate": "growth_rate|f"}


class Bands(Likelihood):  # type: ignore[misc]
    """Compares bias² times the theory code's spectrum with the bins of `archive`, by default at the run's redshift.

    `bias`, relative to the one that the run fixed, and the matter's `growth_rate` are optional parameters. With
    `input_params_prefix` or `input_params`, each sample has its own.
    """

    archive: str = ""
    k_min: float = 0.0
    k_max: float = math.inf
    redshift: float | None = None
    nonlinear: bool = False
    input_params_prefix: str | None = None
    speed = 1000
    stop_at_error = True

    def initialize(self) -> None:
        try:
            if not self.archive:
                raise AresError("give the likelihood the option `archive`, the HDF5 file of an ares-hpc run")
            with open_archive(Path(self.archive).expanduser()) as results:
                self.bands = BandLikelihood(results, bins_between(results, float(self.k_min), float(self.k_max)))
                self._z = results.run.redshift if self.redshift is None else float(self.redshift)
                self._assumed = volume_distance(results.config.cosmology, self._z)
        except AresError as error:
            raise LoggedError(self.log, "%s", error) from None
        self._roles = ["bias", "growth_rate"] if self.bands.has_growth_rate else ["bias"]
        self.log.info("%d bins at z = %.3f", len(self.bands.bins), self._z)

    def get_can_support_params(self) -> list[str]:
        """A sample with parameters of its own takes no shared ones."""
        return [] if self.input_params or self.input_params_prefix else self._roles

    def initialize_with_params(self) -> None:
        self._names: dict[str, str] = {}
        for name in self.input_params:
            own = name.removeprefix(self.input_params_prefix or "")
            roles = [role for role in self._roles if re.search(f"(^|_)({WORDS[role]})(_|$)", own)]
            if len(roles) != 1 or roles[0] in self._names:
                raise LoggedError(
                    self.log,
                    "it cannot use the parameter %r. With %s it takes one %s, and knows each by that word in its name, "
                    "as in north_bias: rename or remove the parameter.",
                    *(name, self.archive, " and one ".join(self._roles)),
                )
            self._names[roles[0]] = name

    def get_requirements(self) -> dict[str, Any]:
        """k_max is in 1/Mpc, and leaves room for h up to 1 and for a change of distances."""
        k_max = max(K_REACH, 2 * self.bands.k[-1])
        spectrum = {"z": [self._z], "k_max": k_max, "nonlinear": self.nonlinear, "vars_pairs": [TRACED]}
        needs = {"Pk_grid": spectrum, "Hubble": {"z": sorted({0.0, self._z})}}
        return needs | ({"angular_diameter_distance": {"z": [self._z]}} if self._z else {})

    def logp(self, **values: Any) -> float:
        """The map shows P(k / q) / q³, if true lengths are q times those of the run's fiducial cosmology."""
        provider, z, own = self.provider, self._z, {role: values[name] for role, name in self._names.items()}
        today, stretch, bias = provider.get_Hubble(0.0).item(), 1.0, own.get("bias", 1.0)
        if z:
            across = (1 + z) * provider.get_angular_diameter_distance(z).item() / z
            stretch = today / 100 * np.cbrt(across**2 * SPEED_OF_LIGHT / provider.get_Hubble(z).item()) / self._assumed
        unit = today / 100 / stretch
        k, redshifts, grid = provider.get_Pk_grid(var_pair=TRACED, nonlinear=self.nonlinear)
        spline = CubicSpline(np.log(k), np.log(grid[np.argmin(np.abs(np.subtract(redshifts, z)))]))
        power = bias**2 * unit**3 * np.exp(spline(np.log(self.bands.k * unit)))
        return self.bands(power, growth_rate=own["growth_rate"] / bias if "growth_rate" in own else None).value
