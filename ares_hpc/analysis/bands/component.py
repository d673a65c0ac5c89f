"""The band likelihood as a component of Cobaya."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from cobaya.likelihood import Likelihood
from cobaya.log import LoggedError
from scipy.interpolate import CubicSpline

from ares_hpc.analysis.bands.likelihood import band_likelihood
from ares_hpc.errors import AresError
from ares_hpc.theory.cosmology import SPEED_OF_LIGHT
from ares_hpc.theory.epoch import volume_distance


class Bands(Likelihood):  # type: ignore[misc]
    """Compares `bias`² times the theory code's matter spectrum at `redshift` with the bins of `archive`.

    `bias`, relative to the one that the run fixed, and the matter's `growth_rate` are optional parameters.
    """

    archive: str = ""
    k_min: float = 0.0
    k_max: float = math.inf
    redshift: float = 0.0
    nonlinear: bool = False
    speed = 1000
    stop_at_error = True

    def initialize(self) -> None:
        try:
            if not self.archive:
                raise AresError("give the likelihood the option `archive`, the HDF5 file of an ares-hpc run")
            self.bands = band_likelihood(Path(self.archive).expanduser(), float(self.k_min), float(self.k_max))
        except AresError as error:
            raise LoggedError(self.log, "%s", error) from None
        self._assumed = volume_distance(self.bands.config.cosmology, self.redshift)

    def get_can_support_params(self) -> list[str]:
        return ["bias", "growth_rate"] if self.bands.has_growth_rate else ["bias"]

    def get_requirements(self) -> dict[str, Any]:
        """k_max is in 1/Mpc, and leaves room for h up to 1 and for a change of distances."""
        spectrum = {"z": [self.redshift], "k_max": 2 * self.bands.k[-1], "nonlinear": self.nonlinear}
        needs = {"Pk_grid": spectrum, "Hubble": {"z": sorted({0.0, self.redshift})}}
        return needs | ({"angular_diameter_distance": {"z": [self.redshift]}} if self.redshift else {})

    def logp(self, bias: float = 1.0, growth_rate: float | None = None, **_: Any) -> float:
        """The map shows P(k / q) / q³, if true lengths are q times those of the run's fiducial cosmology."""
        provider, z = self.provider, self.redshift
        today, stretch = provider.get_Hubble(0.0).item(), 1.0
        if z:
            across = (1 + z) * provider.get_angular_diameter_distance(z).item() * today / (SPEED_OF_LIGHT * z)
            stretch = np.cbrt(across**2 * today / provider.get_Hubble(z).item()) / self._assumed
        unit = today / 100 / stretch
        k, redshifts, grid = provider.get_Pk_grid(nonlinear=self.nonlinear)
        spline = CubicSpline(np.log(k), np.log(grid[np.argmin(np.abs(np.subtract(redshifts, z)))]))
        power = bias**2 * unit**3 * np.exp(spline(np.log(self.bands.k * unit)))
        return self.bands(power, None if growth_rate is None else growth_rate / bias)
