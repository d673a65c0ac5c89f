"""The `[spectrum]` section."""

import math
from dataclasses import dataclass
from typing import Literal

from ares_hpc.config.checks import above, ascending, require, unused, within
from ares_hpc.config.in_memory import Source
from ares_hpc.config.limits import MAX_BINS

DEFAULT_LOG_BINS = 24
MAX_TIED_SHELLS = 1000
"""A smooth prior or a theory ties shells together, through dense matrices."""


@dataclass(frozen=True)
class SpectrumSettings:
    """The bins, the shape inside them, the prior and the variance. `defaults.py` chooses the last two."""

    reference: Literal["no_wiggle", "eisenstein_hu", "camb"] | Source = "no_wiggle"
    reference_units: Literal["h/Mpc", "1/Mpc"] | None = None
    reference_columns: tuple[str | int, str | int] | None = None
    edges: tuple[float, ...] | None = None
    binning: Literal["linear", "log", "distinct"] = "linear"
    bins: int | None = None
    bin_width: float | None = None
    k_min: float | None = None
    k_max: float | None = None
    shape: Literal["reference", "flat"] = "reference"
    prior: Literal["inverse_gamma", "jeffreys", "flat", "power_law", "smooth"] = "inverse_gamma"
    prior_alpha: float | None = None
    prior_range: float | None = None
    prior_modes: float = 5.0
    prior_file: Source | None = None
    scale_bias: Source | None = None
    variance: Literal["gaussian", "measured"] = "gaussian"
    bias_drift: bool | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.reference, Source):
            unused(self, "unless reference is a file", "reference_units", "reference_columns")
        above(self, 0, "reference_columns")
        self._check_bins()
        self._check_prior()

    def _check_bins(self) -> None:
        above(self, 0, "bin_width", "k_max")
        within(self, 0, math.inf, "edges", "k_min")
        within(self, 1, MAX_BINS, "bins")
        if self.edges is not None:
            require(2 <= len(self.edges) <= MAX_BINS + 1, f"edges needs from 2 to {MAX_BINS + 1:,} values")
            ascending(self, "edges")
            unused(self, "when edges are given", "binning", "bins", "bin_width", "k_min", "k_max")
        if self.binning == "distinct":
            unused(self, 'with binning = "distinct"', "bins", "bin_width")
        if self.binning == "log":
            above(self, 0, "k_min")
        require(not (self.bins and self.bin_width), "bins and bin_width exclude each other: keep one")
        require((self.k_min or 0) < (self.k_max or math.inf), "k_min must be below k_max")

    def _check_prior(self) -> None:
        above(self, 1, "prior_range")
        above(self, 0, "prior_modes")
        if self.prior in ("inverse_gamma", "smooth"):
            require(self.prior_range is None, 'prior_range needs prior = "jeffreys", "flat" or "power_law"')
        if self.prior == "smooth":
            unused(self, 'with prior = "smooth"', "prior_file")
        if self.prior != "inverse_gamma":
            unused(self, 'without prior = "inverse_gamma"', "prior_modes")
        if self.prior == "power_law":
            require(self.prior_alpha is not None, 'prior = "power_law" needs prior_alpha, for a density of P^-alpha')
        else:
            unused(self, 'without prior = "power_law"', "prior_alpha")
