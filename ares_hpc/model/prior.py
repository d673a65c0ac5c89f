"""The prior on each bin's power, and the conditional of the power given a field."""

from dataclasses import dataclass

import numpy as np

from ares_hpc.config.spectrum import SpectrumSettings
from ares_hpc.errors import InputError
from ares_hpc.model.bins import Bins
from ares_hpc.model.gamma import log_gamma_integral, truncated_gamma_quantile

PriorShells = tuple[np.ndarray, np.ndarray, np.ndarray]

# With fewer effective modes than this, the data may not keep a bin away from zero, or from infinity.
SAFE_MODES = 30


@dataclass(frozen=True)
class Prior:
    """The density P^−exponent exp(−sigma / 2P) on [low, high], for each bin. P and sigma are in (Mpc/h)³.

    Every prior on a free bin has this form, and so has the conditional of the power given a field. Arrays broadcast.
    A bin that is tied to others, by a smooth prior or a theory, has NaN for its exponent and sigma, and no bounds.
    """

    exponent: np.ndarray
    sigma: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def tied(cls, count: int) -> "Prior":
        return cls(np.full(count, np.nan), np.full(count, np.nan), np.zeros(count), np.full(count, np.inf))

    @property
    def free(self) -> np.ndarray:
        """Which bins have a prior of their own."""
        return ~np.isnan(self.exponent)

    @property
    def bounded(self) -> bool:
        """Whether the free bins have bounds. Either all do or none."""
        return bool(np.isfinite(self.high).any())

    def given(self, sigma: np.ndarray, n_modes: np.ndarray) -> "Prior":
        """The conditional given a field with these shell sums."""
        return Prior(self.exponent + n_modes / 2, self.sigma + sigma, self.low, self.high)

    def log_kernel(self, power: np.ndarray) -> np.ndarray:
        """The log density in P, up to its normalisation."""
        inside = (power >= self.low) & (power <= self.high)
        return np.where(inside, -self.exponent * np.log(power) - self.sigma / (2 * power), -np.inf)

    def log_normalisation(self, moment: float = 0.0) -> np.ndarray:
        """ln ∫ P^moment exp(log_kernel) dP for a positive sigma, and infinity where that diverges."""
        shape = self.exponent - 1 - moment
        return log_gamma_integral(shape, *self._gamma_range()) - shape * np.log(self.sigma / 2)

    def draw(self, generator: np.random.Generator) -> np.ndarray:
        """One exact draw. A gamma variate outside the bounds gives way to the inverse of the truncated distribution."""
        shape, low, high = np.broadcast_arrays(self.exponent - 1, *self._gamma_range())
        levels = generator.random(shape.shape)
        variate = generator.gamma(np.where(shape > 0, shape, 1.0))
        again = (shape <= 0) | (variate < low) | (variate > high)
        if again.any():
            variate[again] = truncated_gamma_quantile(shape[again], low[again], high[again], levels[again])
        return np.clip(self.sigma / (2 * variate), self.low, self.high)

    def _gamma_range(self) -> tuple[np.ndarray, np.ndarray]:
        """The bounds on sigma / 2P, which is a gamma variate of shape exponent − 1."""
        with np.errstate(divide="ignore"):
            return self.sigma / (2 * self.high), self.sigma / (2 * self.low)


def make_prior(
    settings: SpectrumSettings, bins: Bins, prior_shells: PriorShells | None = None, first: int = 0
) -> Prior:
    """The prior that the settings name, for the bins from `first` on. Those below are tied.

    `prior_shells` is (k, sigma, n_modes) from another experiment.
    """
    if settings.prior == "smooth":
        return Prior.tied(len(bins))
    alpha = {"flat": 0.0, "power_law": settings.prior_alpha}.get(settings.prior, 1.0)
    assert alpha is not None
    modes = np.full(len(bins), settings.prior_modes if settings.prior == "inverse_gamma" else 0.0)
    sigma = modes * bins.reference
    if prior_shells is not None:
        their_sigma, their_modes = _rebin(settings, bins, prior_shells)
        sigma, modes = np.where(their_modes > 0, [their_sigma, their_modes], [sigma, modes])
    span = settings.prior_range or np.inf
    arrays = alpha + modes / 2, sigma, bins.reference / span, bins.reference * span
    tied = vars(Prior.tied(first)).values()
    prior = Prior(*(np.append(below, array[first:]) for below, array in zip(tied, arrays, strict=True)))
    undefined = prior.exponent + bins.n_modes / 2 <= 1
    if undefined.any() and not prior.bounded:
        raise InputError(
            f'spectrum.prior = "{settings.prior}" has no posterior in {name_bins(bins, undefined)}: there are too few '
            f"modes (it needs more than {2 - 2 * alpha:g}). Set spectrum.prior_range, or choose wider bins with "
            "spectrum.edges, or leave the cube's corner out with spectrum.k_max."
        )
    return prior


def name_bins(bins: Bins, chosen: np.ndarray) -> str:
    """Bins in words, neighbours as one range: 'bins 0-2 (k = 0.0051 to 0.013), 54 (k = 0.23)'."""
    numbers = np.flatnonzero(chosen)
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    words = [
        f"{run[0]} (k = {bins.k[run[0]]:.3g})"
        if len(run) == 1
        else f"{run[0]}-{run[-1]} (k = {bins.k[run[0]]:.3g} to {bins.k[run[-1]]:.3g})"
        for run in runs[:12]
    ]
    rest = sum(len(run) for run in runs[12:])
    return ("bin " if len(numbers) == 1 else "bins ") + ", ".join(words) + (f" and {rest} more" if rest else "")


def _rebin(settings: SpectrumSettings, bins: Bins, shells: PriorShells) -> tuple[np.ndarray, np.ndarray]:
    """Add up the other experiment's shells that fall in each bin."""
    k, sigma, n_modes = shells
    index = bins.index(k)
    if np.all(index == len(bins)):
        raise InputError(
            f"{settings.prior_file}: none of its wavenumbers lies in a bin ({bins.k_low[0]:.3g} to "
            f"{bins.k_high[-1]:.3g} h/Mpc). Check that its first column is k in h/Mpc."
        )
    return np.bincount(index, sigma, len(bins) + 1)[:-1], np.bincount(index, n_modes, len(bins) + 1)[:-1]
