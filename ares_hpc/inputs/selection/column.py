"""A selection from a column that gives each object's number density, such as BOSS's `NZ`."""

from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from scipy.spatial import KDTree

from ares_hpc.config.catalog import CatalogSettings
from ares_hpc.config.schema import name_files
from ares_hpc.config.stored import FIRST_REVISION
from ares_hpc.errors import InputError
from ares_hpc.inputs.masks import load_mask
from ares_hpc.inputs.selection.curve import Selection
from ares_hpc.inputs.selection.randoms import column_selection

if TYPE_CHECKING:
    from ares_hpc.inputs.catalog import CatalogReader, Galaxies

NEEDS_RANDOMS = (
    "DESI's NX is n(z) times the completeness of each number of overlapping tiles, and its WEIGHT leaves that "
    "completeness in the galaxies. It would be sampled as structure"
)

_TOLERATED, _SIGMAS = 0.03, 4.0


def selection_from_column(catalog: CatalogSettings, reader: "CatalogReader") -> Selection:
    """Refuses a density that varies over the sky, unless the galaxies' weights or the mask make up for that."""
    settings = catalog.selection
    if settings.columns.value is None or settings.quantity != "density":
        raise InputError(
            f"catalogue {catalog.name}: {name_files(settings.file)} lists objects, so the selection needs the column "
            'of their number density, as in columns = { z = "Z", value = "NZ" }, and quantity = "density"'
        )
    objects, mask = reader.read_densities(catalog), load_mask(catalog, reader)
    assert objects.weight is not None
    rows = np.flatnonzero(mask(objects.direction) > 0)
    source = f"column {settings.columns.value} of {name_files(settings.file)}"
    selection = column_selection(source, objects.distance[rows], objects.weight[rows])
    if reader.config.revision == FIRST_REVISION or catalog.mask.randoms:
        return selection
    if sky_variation(objects.distance[rows], objects.weight[rows], 1.0) and (
        share := _left_over(catalog, reader, objects)
    ):
        raise InputError(
            f"catalogue {catalog.name}: {source} varies over the sky by {share:.0%} rms, and neither the weights nor "
            f'the mask follow it. {NEEDS_RANDOMS}. Give randoms = "..." in place of the mask and the selection.'
        )
    return selection


def _left_over(catalog: CatalogSettings, reader: "CatalogReader", objects: "Galaxies") -> float:
    """The variation that the mask and the weights leave. Weights count only if the galaxies state their density."""
    weight = np.ones(len(objects.distance))
    with suppress(InputError):
        objects = reader.read_densities(replace(catalog, selection=replace(catalog.selection, file=catalog.file)))
        weight, galaxies = np.ones(len(objects.distance)), reader.read(catalog)
        if galaxies.weight is not None:
            weight = galaxies.weight[KDTree(galaxies.position).query(objects.position)[1]]
    assert objects.weight is not None
    completeness = load_mask(catalog, reader)(objects.direction)
    rows = completeness > 0
    return sky_variation(objects.distance[rows], objects.weight[rows], weight[rows] / completeness[rows])


def sky_variation(distance: np.ndarray, density: np.ndarray, weight: np.ndarray | float) -> float:
    """The rms share by which the weighted galaxies follow their stated density at a fixed distance. 0 if slight.

    For objects in order of distance, −⟨(x₂ − x₁)(y₃ − y₂)⟩ is the covariance of x and y at one distance: a trend or
    a step in distance adds nothing to it.
    """
    if len(distance) < 100 or not np.ptp(distance) > 0:
        return 0.0
    order = np.argsort(distance)
    relative = density / column_selection("", distance, density)(distance)
    weighted = relative * weight
    own, other = (np.diff(values[order]) / values.mean() for values in (relative, weighted))
    variance, products = -np.mean(own[:-1] * own[1:]), -own[:-1] * other[1:]
    if variance < _TOLERATED**2 or products.mean() < _SIGMAS * products.std() / np.sqrt(len(products)):
        return 0.0
    share = float(products.mean() / np.sqrt(variance))
    return share if share > _TOLERATED else 0.0
