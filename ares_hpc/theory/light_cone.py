"""Linear growth along the line of sight, relative to that at one redshift."""

import numpy as np

from ares_hpc.theory.cosmology import Cosmology

_NODES, _LAST_REDSHIFT = 4096, 30.0


class LightCone:
    """Functions of the comoving distance r (Mpc/h). The growth D and the growth rate f are the cosmology's."""

    def __init__(self, cosmology: Cosmology, redshift: float) -> None:
        z = np.geomspace(1, 1 + _LAST_REDSHIFT, _NODES) - 1
        self._r, self._log_growth = cosmology.distance(z), np.log(cosmology.growth(z) / cosmology.growth(redshift))
        self._log_flow = self._log_growth + np.log(cosmology.growth_rate(z) / cosmology.growth_rate(redshift))

    def growth(self, r: np.ndarray) -> np.ndarray:
        """D, which scales the density."""
        return np.exp(np.interp(r, self._r, self._log_growth))

    def flow(self, r: np.ndarray) -> np.ndarray:
        """f D, which scales the shift along the line of sight."""
        return np.exp(np.interp(r, self._r, self._log_flow))

    def flow_slope(self, r: np.ndarray) -> np.ndarray:
        """d ln(f D) / d ln r."""
        return r * np.interp(r, self._r, np.gradient(self._log_flow, self._r))
