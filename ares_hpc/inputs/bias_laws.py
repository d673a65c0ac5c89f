"""A tracer's bias as a function of redshift, from a formula or a table."""

import numpy as np

from ares_hpc.config import formula
from ares_hpc.config.catalog import CatalogSettings
from ares_hpc.config.in_memory import InMemory
from ares_hpc.errors import InputError
from ares_hpc.inputs.formula import Formula
from ares_hpc.inputs.table import open_table
from ares_hpc.inputs.table.curves import read_curve

_REDSHIFTS = (0.0, 6.0)
"""Where a formula is tabulated, unless the catalogue has a `z_range`."""


def bias_law(settings: CatalogSettings) -> tuple[np.ndarray, np.ndarray] | None:
    """Rising redshifts, and the bias at each."""
    if settings.bias_table:
        names = {"z": ("z", "redshift"), "bias": ("b", "b1", "bias")}
        z, bias = read_curve(open_table(settings.bias_table), names, "Name them z and bias in a header line.")
    elif settings.bias_law:
        z = np.linspace(*(settings.z_range or _REDSHIFTS), 257)
        table = open_table(InMemory.of(f"bias_law of {settings.name}", {"z": z}))
        law = Formula(formula.parse(settings.bias_law), table, "bias_law")
        bias = law(dict.fromkeys(law.sources, z))
    else:
        return None
    if (bad := np.flatnonzero(~((bias > 0) & (bias < np.inf)))).size:
        raise InputError(
            f"catalogue {settings.name}: {settings.bias_table or 'bias_law'} gives a bias of {bias[bad[0]]:g} at "
            f"z = {z[bad[0]]:g}, but it must be positive. Correct it{', or set z_range' * bool(settings.bias_law)}"
        )
    return z, bias
