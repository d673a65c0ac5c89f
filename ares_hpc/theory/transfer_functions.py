"""The matter transfer functions of Eisenstein & Hu (1998, ApJ 496, 605). Equation numbers are theirs.

Inside this module lengths are in Mpc, as in that paper; the public functions use h/Mpc and Mpc/h.
"""

import math

import numpy as np

from ares_hpc.config.box import CosmologySettings


def with_wiggles(k: np.ndarray, cosmology: CosmologySettings) -> np.ndarray:
    """The full fit, with baryon acoustic oscillations (equation 16)."""
    fit = _Fit(cosmology)
    k = k * cosmology.h
    return fit.baryon_share * fit.baryons(k) + (1 - fit.baryon_share) * fit.dark_matter(k)


def without_wiggles(k: np.ndarray, cosmology: CosmologySettings) -> np.ndarray:
    """The smooth fit that keeps the baryons' suppression of power (equations 26 and 28 to 31)."""
    matter, baryons = cosmology.omega_m * cosmology.h**2, cosmology.omega_b * cosmology.h**2
    share = baryons / matter
    sound_horizon = 44.5 * math.log(9.83 / matter) / math.sqrt(1 + 10 * baryons**0.75)
    alpha = 1 - 0.328 * math.log(431 * matter) * share + 0.38 * math.log(22.3 * matter) * share**2
    gamma = (
        cosmology.omega_m * cosmology.h * (alpha + (1 - alpha) / (1 + (0.43 * k * cosmology.h * sound_horizon) ** 4))
    )
    q = k * (cosmology.t_cmb / 2.7) ** 2 / gamma
    logarithm = np.log(2 * math.e + 1.8 * q)
    return logarithm / (logarithm + (14.2 + 731 / (1 + 62.5 * q)) * q**2)


def sound_horizon(cosmology: CosmologySettings) -> float:
    """At the drag epoch (equation 6)."""
    return _Fit(cosmology).sound_horizon * cosmology.h


class _Fit:
    """The scales of equality and of the drag epoch (equations 2 to 7), and the two components built on them."""

    def __init__(self, cosmology: CosmologySettings) -> None:
        self.matter = matter = cosmology.omega_m * cosmology.h**2
        baryons = cosmology.omega_b * cosmology.h**2
        self.baryon_share = baryons / matter
        theta = cosmology.t_cmb / 2.7
        self.z_equality = 2.50e4 * matter / theta**4
        self.k_equality = 7.46e-2 * matter / theta**2
        b1 = 0.313 * matter**-0.419 * (1 + 0.607 * matter**0.674)
        b2 = 0.238 * matter**0.223
        self.z_drag = 1291 * matter**0.251 / (1 + 0.659 * matter**0.828) * (1 + b1 * baryons**b2)
        self.r_drag, r_equality = (31.5e3 * baryons / theta**4 / z for z in (self.z_drag, self.z_equality))
        reach = (math.sqrt(1 + self.r_drag) + math.sqrt(self.r_drag + r_equality)) / (1 + math.sqrt(r_equality))
        self.sound_horizon = 2 / (3 * self.k_equality) * math.sqrt(6 / r_equality) * math.log(reach)
        self.k_silk = 1.6 * baryons**0.52 * matter**0.73 * (1 + (10.4 * matter) ** -0.95)

    def dark_matter(self, k: np.ndarray) -> np.ndarray:
        """Equations 11, 12, 17 and 18."""
        matter, share = self.matter, self.baryon_share
        a1 = (46.9 * matter) ** 0.670 * (1 + (32.1 * matter) ** -0.532)
        a2 = (12.0 * matter) ** 0.424 * (1 + (45.0 * matter) ** -0.582)
        alpha = a1**-share * a2 ** -(share**3)
        b1 = 0.944 / (1 + (458 * matter) ** -0.708)
        b2 = (0.395 * matter) ** -0.0266
        beta = 1 / (1 + b1 * ((1 - share) ** b2 - 1))
        blend = 1 / (1 + (k * self.sound_horizon / 5.4) ** 4)
        return blend * self._pressureless(k, 1, beta) + (1 - blend) * self._pressureless(k, alpha, beta)

    def baryons(self, k: np.ndarray) -> np.ndarray:
        """Equations 14, 15 and 21 to 24."""
        y = (1 + self.z_equality) / (1 + self.z_drag)
        root = math.sqrt(1 + y)
        growth = y * (-6 * root + (2 + 3 * y) * math.log((root + 1) / (root - 1)))
        alpha = 2.07 * self.k_equality * self.sound_horizon * (1 + self.r_drag) ** -0.75 * growth
        beta = 0.5 + self.baryon_share + (3 - 2 * self.baryon_share) * math.hypot(17.2 * self.matter, 1)
        phase = k * self.sound_horizon
        shifted = phase / np.cbrt(1 + (8.41 * self.matter**0.435 / phase) ** 3)
        large_scales = self._pressureless(k, 1, 1) / (1 + (phase / 5.2) ** 2)
        small_scales = alpha / (1 + (beta / phase) ** 3) * np.exp(-((k / self.k_silk) ** 1.4))
        return (large_scales + small_scales) * np.sin(shifted) / shifted

    def _pressureless(self, k: np.ndarray, alpha: float, beta: float) -> np.ndarray:
        """Equations 10, 19 and 20."""
        q = k / (13.41 * self.k_equality)
        logarithm = np.log(math.e + 1.8 * beta * q)
        return logarithm / (logarithm + (14.2 / alpha + 386 / (1 + 69.9 * q**1.08)) * q**2)
