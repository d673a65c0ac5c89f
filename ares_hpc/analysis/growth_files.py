"""The exports of a run in redshift space."""

from pathlib import Path

import numpy as np

from ares_hpc.analysis import export
from ares_hpc.analysis.growth import DEGREES, Growth
from ares_hpc.analysis.products import Products
from ares_hpc.analysis.samples import Samples


def write_multipoles(products: Products) -> list[Path]:
    """A row for each tracer, ℓ and bin, and beside it the covariance of all rows."""
    results, growth = products.trimmed, Growth(products.results)
    tracer, degree, index = np.indices((len(growth.tracers), len(DEGREES), len(results.k))).reshape(3, -1)
    columns = {"tracer": tracer + 1, "ell": np.array(DEGREES)[degree]}
    columns |= {name: results.bins[name][index] for name in ("k", "k_low", "k_high")}
    notes = [f"Tracer {number}: {name}" for number, name in enumerate(growth.tracers, 1)]
    notes += ["Multipoles without window or shot noise.", *filter(None, [growth.caveat]), export.UNITS]
    return _write(products, growth, growth.multipoles, columns, notes)


def write_growth(products: Products) -> list[Path]:
    """fσ8 and each β, and beside them their covariance."""
    growth = Growth(products.results)
    found = growth.required_large_scales()
    notes = [f"Parameter {number}: {name}" for number, name in enumerate(found.names, 1)]
    return _write(products, growth, found, {"parameter": np.arange(1, len(notes) + 1)}, notes)


def _write(
    products: Products, growth: Growth, samples: Samples, columns: dict[str, np.ndarray], notes: list[str]
) -> list[Path]:
    results, table = products.results, products.output
    beside = table.parent / f"{table.stem}_covariance{table.suffix}"
    export.require_draws(results, 2)
    export.require_free(results, [beside], products.overwrite)
    covariance, notes = samples.covariance, [f"Effective redshift: {growth.redshift:.5g}", *notes]
    estimates = samples.mean, samples.std, samples.median, *samples.interval()
    columns = columns | dict(zip(("mean", "sd", "median", "low68", "high68"), estimates, strict=True))
    order = "Covariance, in the order of the table's rows."
    return [
        *products.write_table(columns, *notes),
        *export.write_matrix(results, beside, covariance, *notes, order, overwrite=products.overwrite),
    ]
