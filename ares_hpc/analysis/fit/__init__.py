"""Whether the model fits the data: posterior predictive checks."""

from ares_hpc.analysis.fit.checks import Check, Fit, check_fit

__all__ = ["Check", "Fit", "check_fit"]
