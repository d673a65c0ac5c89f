"""How a spectrum P(k) becomes band powers, and their export."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ares_hpc.analysis import export
from ares_hpc.analysis.naming import prior_words
from ares_hpc.analysis.results import Results

if TYPE_CHECKING:
    from ares_hpc.analysis.products import Products


def band_weights(results: Results, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rising wavenumbers, and the weights (bin, k) that average a spectrum there over each chosen bin's modes."""
    bins = results.binning
    shells = bins.thin(chosen[-1] + 1, np.ones_like)
    weights = (bins.index(shells.k) == chosen[:, None]) * shells.n_modes
    used = weights.any(axis=0)
    return shells.k[used], weights[:, used] / weights.sum(axis=1, keepdims=True)


def write_bands(products: "Products") -> list[Path]:
    """The table of the spectrum, and beside it `NAME_covariance` and `NAME_weights`."""
    results, table = products.results, products.output
    path = table.parent / f"{table.stem}_weights{table.suffix}"
    export.require_free(results, [path], products.overwrite)
    prior = prior_words(results.config, results.bins["k_high"][results.shown])
    note = f"The posterior of the bands, under the run's {prior}."
    paths = export.write_spectrum(results, table, None, note, export.UNITS, overwrite=products.overwrite)
    k, weights = band_weights(results, results.shown)
    columns = {"k": k} | {f"bin{number}": row for number, row in zip(results.shown, weights, strict=True)}
    note = "A theory's band power is the sum of P(k) times that bin's column. The survey's window is already undone."
    return paths + export.write_table(results, path, columns, note, export.UNITS, overwrite=products.overwrite)
