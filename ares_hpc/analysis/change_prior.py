"""A new prior for a finished run, and the shells that carry a run's posterior into another's prior."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import special

from ares_hpc.analysis.flags import bound_distances
from ares_hpc.analysis.samples import SpectrumSamples
from ares_hpc.config.schema import build
from ares_hpc.config.spectrum import SpectrumSettings
from ares_hpc.errors import AresError, InputError
from ares_hpc.model.bins import Bins
from ares_hpc.model.prior import SAFE_MODES, Prior, make_prior, name_bins

_OUT_OF_REACH = 4.0


def other_prior(old: Prior, bins: Bins, chosen: np.ndarray, keys: Mapping[str, Any]) -> Prior:
    """The prior that these `[spectrum]` keys describe in the `chosen` bins, and the old one in the rest."""
    from ares_hpc.inputs.spectrum_tables import prior_shells

    table = {key: str(value) if isinstance(value, Path) else value for key, value in keys.items() if value is not None}
    try:
        settings = build(SpectrumSettings, table, "the new prior", Path.cwd())
    except ValueError as error:
        raise InputError(str(error)) from None
    changed = np.isin(np.arange(len(bins)), chosen)
    shells = prior_shells(settings.prior_file) if settings.prior_file else None
    # A bin that keeps its prior is no reason to refuse the new one for want of modes.
    new = make_prior(settings, replace(bins, n_modes=np.where(changed, bins.n_modes, np.inf)), shells)
    return Prior(*(np.where(changed, getattr(new, name), value) for name, value in vars(old).items()))


def require_covered(old: Prior, new: Prior, bins: Bins, spectrum: SpectrumSamples, effective_modes: np.ndarray) -> None:
    """Refuse a prior whose posterior lies where the chains could not go. No weight of a draw can reveal that."""
    below, above = bound_distances(spectrum, old)
    beyond = ((new.low < old.low) & (below < _OUT_OF_REACH)) | ((new.high > old.high) & (above < _OUT_OF_REACH))
    if beyond.any():
        raise AresError(
            f"the change of prior is refused: it allows power beyond the run's bounds, which confined the draws in "
            f"{name_bins(bins, beyond)}. Leave those bins out, or run again with the new prior."
        )
    lowest = spectrum.values.min(axis=0)
    unseen = (effective_modes < SAFE_MODES) & _goes_on_below(new, lowest) & ~_goes_on_below(old, lowest)
    if unseen.any():
        raise AresError(
            f"the change of prior is refused: it favours power far below all draws in {name_bins(bins, unseen)}, "
            "which the data may be too weak to exclude. Give it a narrower prior_range, or leave those bins out."
        )


def _goes_on_below(prior: Prior, power: np.ndarray) -> np.ndarray:
    """Whether the density in ln P keeps over a third of its height down to a third of this power."""
    with np.errstate(invalid="ignore"):
        return prior.log_kernel(power / 3) - np.log(3) - prior.log_kernel(power) > -1


def matched_shells(spectrum: SpectrumSamples) -> tuple[np.ndarray, np.ndarray]:
    """The sigma and n for which sigma / χ²(n) is closest to each bin's posterior, in Kullback-Leibler divergence.

    That matches the means of 1/P and ln P, which exist even where the mean of P does not. For a noiseless survey of
    the whole box it returns the shell sum and the mode count, plus the prior's. A mask or noise lowers n.
    """
    if len(spectrum) < 2 or not np.ptp(spectrum.values, axis=0).all():
        raise AresError("there are too few distinct draws to describe the posterior by shells: let the run go on")
    inverse, logarithm = np.transpose([((1 / column).mean(), np.log(column).mean()) for column in spectrum.values.T])
    gap = np.log(inverse) + logarithm
    # The shape solves ln a − ψ(a) = gap. From this start, below the root, Newton's steps rise to it.
    shape = 1 / (2 * gap)
    for _ in range(20):
        shape -= (np.log(shape) - special.digamma(shape) - gap) / (1 / shape - special.polygamma(1, shape))
    return 2 * shape / inverse, 2 * shape
