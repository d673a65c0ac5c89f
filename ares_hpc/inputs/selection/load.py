"""From a catalogue's settings to its selection."""

import math
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ares_hpc.config.catalog import CatalogSettings
from ares_hpc.config.schema import listed, name_files
from ares_hpc.errors import InputError
from ares_hpc.inputs.frames import SQUARE_DEGREES
from ares_hpc.inputs.magnitudes import distance_modulus
from ares_hpc.inputs.masks import load_mask
from ares_hpc.inputs.selection.column import selection_from_column
from ares_hpc.inputs.selection.curve import Selection
from ares_hpc.inputs.selection.empirical import MARGINALISED_TERMS, MIN_GALAXIES, empirical_selection
from ares_hpc.inputs.selection.files import ares3_selection, is_catalogue, table_selection
from ares_hpc.inputs.selection.formulas import paper_selection, schechter_selection, uniform_selection
from ares_hpc.inputs.selection.randoms import depth_variation, randoms_selection

if TYPE_CHECKING:
    from ares_hpc.inputs.catalog import CatalogReader
    from ares_hpc.theory.cosmology import Cosmology

_DEEPEST = 5.0  # the redshift at which a Schechter selection without a z_range ends


def load_selection(
    catalog: CatalogSettings,
    cosmology: "Cosmology",
    distances: np.ndarray,
    weights: np.ndarray | None,
    reader: "CatalogReader",
) -> Selection:
    """The catalogue's selection, zero outside its `z_range` and `r_range`.

    `distances` (Mpc/h) and `weights` are those of all its galaxies inside the mask, whether or not the box holds them.
    """
    settings = catalog.selection
    near, far = _span(catalog, cosmology)
    if settings.kind == "empirical":
        selection = _empirical(catalog, *_between(near, far, distances, weights), reader)
    elif settings.kind == "randoms":
        selection = _from_randoms(catalog, near, far, reader)
    elif settings.kind == "schechter":
        selection = _schechter(catalog, cosmology, near, far)
    elif settings.kind == "paper":
        given = {key: value for key in ("r0", "b", "gamma") if (value := getattr(settings, key)) is not None}
        selection = paper_selection(**given)
    elif settings.kind == "table" and is_catalogue(catalog):
        selection = selection_from_column(catalog, reader)
    elif settings.kind == "table":
        selection = table_selection(
            listed(settings.file)[0], settings.columns, settings.quantity == "counts", cosmology
        )
    elif settings.kind == "ares3":
        assert isinstance(settings.file, Path)
        selection = ares3_selection(settings.file)
    else:
        selection = uniform_selection()
    if max(near, selection.r_min) >= min(far, selection.r_max):
        raise InputError(
            f"catalogue {catalog.name}: the selection ({selection.describe()}) is zero from {near:.1f} to {far:.1f} "
            "Mpc/h, the range that z_range and r_range leave"
        )
    return selection.within(near, far)


def _span(catalog: CatalogSettings, cosmology: "Cosmology") -> tuple[float, float]:
    near, far = catalog.selection.r_range or (0.0, math.inf)
    if catalog.z_range:
        low, high = cosmology.distance(np.array(catalog.z_range))
        near, far = max(near, float(low)), min(far, float(high))
    if near >= far:
        raise InputError(f"catalogue {catalog.name}: z_range and the selection's r_range (Mpc/h) do not overlap")
    return near, far


def _between(
    near: float, far: float, distances: np.ndarray, weights: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray | None]:
    keep = (distances >= near) & (distances <= far)
    return distances[keep], None if weights is None else weights[keep]


def _empirical(
    catalog: CatalogSettings, distances: np.ndarray, weights: np.ndarray | None, reader: "CatalogReader"
) -> Selection:
    if len(distances) < MIN_GALAXIES or not np.ptp(distances) > 1e-6 * distances.max():
        raise InputError(
            f"catalogue {catalog.name}: an empirical selection needs at least {MIN_GALAXIES} galaxies, spread in "
            f"distance, and {len(distances)} are left. Check the cuts and the mask, or give another kind of selection"
        )
    solid_angle = load_mask(catalog, reader).area / SQUARE_DEGREES
    least = MARGINALISED_TERMS if catalog.marginalises_radial_modes else 0
    return empirical_selection(distances, weights, solid_angle, catalog.selection.terms, least)


def _from_randoms(catalog: CatalogSettings, near: float, far: float, reader: "CatalogReader") -> Selection:
    files = catalog.selection.file or catalog.mask.randoms
    if files is None:
        raise InputError(
            f'catalogue {catalog.name}: kind = "randoms" needs `file` in the selection or `randoms` in the mask'
        )
    randoms = reader.read_randoms(files, catalog)
    directions = randoms.direction
    kept = (randoms.distance >= near) & (randoms.distance <= far) & (load_mask(catalog, reader)(directions) > 0)
    distances, weights = randoms.distance[kept], None if randoms.weight is None else randoms.weight[kept]
    selection = randoms_selection(f"{name_files(files)} ({randoms.notes[0]})", distances, weights)
    return replace(selection, unevenness=depth_variation(directions[kept], distances, weights))


def _schechter(catalog: CatalogSettings, cosmology: "Cosmology", near: float, far: float) -> Selection:
    m_star, alpha = catalog.selection.m_star, catalog.selection.alpha
    if m_star is None or alpha is None or catalog.magnitude_range is None:
        raise InputError(f"catalogue {catalog.name}: a Schechter selection needs the catalogue's magnitude_range")
    if math.isinf(far):
        far = float(cosmology.distance(np.array(_DEEPEST)))
    selection = schechter_selection(
        lambda r: distance_modulus(catalog, cosmology, r),
        (near, far),
        m_star,
        alpha,
        catalog.magnitude_range,
        catalog.absolute_magnitude_range,
    )
    if selection is None:
        raise InputError(
            f"catalogue {catalog.name}: no galaxy between {near:.1f} and {far:.1f} Mpc/h can meet both magnitude_range "
            "and absolute_magnitude_range. Absolute magnitudes are M − 5 log10 h"
        )
    return selection
