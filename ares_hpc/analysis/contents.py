"""The tables that both the summary and the report show, in order, each with its section of the report."""

from collections.abc import Callable

from ares_hpc.analysis import growth, tables
from ares_hpc.analysis.results import Results

TABLES: list[tuple[str, Callable[[Results], list[tables.Listing]]]] = [
    ("Spectrum", tables.spectrum_tables),
    ("Spectrum", growth.growth_tables),
    ("Parameters", tables.parameter_tables),
]
"""Each function is given the trimmed results of at least one draw, and returns no table where it does not apply."""
