"""Whether the model fits the data: posterior predictive checks."""

from ares_hpc.analysis.fit.checks import Check, FitChecks, check_fit

__all__ = ["Check", "FitChecks", "check_fit"]
