"""Measured distances as moduli: from a table's moduli, log-distance ratios or distances, and one for each object."""

import logging
import math
from collections.abc import Mapping

import numpy as np
from scipy import sparse, spatial

from ares_hpc.config.catalog import Column
from ares_hpc.errors import InputError
from ares_hpc.inputs.meanings import length_unit, meaning, named
from ares_hpc.inputs.objects import whole_columns
from ares_hpc.inputs.placeholders import without_placeholders
from ares_hpc.inputs.stated import in_mpc_per_h
from ares_hpc.inputs.table.base import ColumnRef, Table
from ares_hpc.theory.cosmology import SPEED_OF_LIGHT, Cosmology

log = logging.getLogger(__name__)

_OPTIONS = {"modulus": "--modulus", "log ratio": "--log-ratio", "distance": "--distance"}
_SAME_OBJECT = np.array([*[math.radians(3 / 3600)] * 3, 100 / SPEED_OF_LIGHT])
"""Rows within 3″ and 100 km/s are of one object."""


def read_moduli(
    table: Table, z: np.ndarray, cosmology: Cosmology, given: Mapping[str, Column | None], error: Column | None
) -> tuple[np.ndarray, np.ndarray]:
    """The moduli and their errors. `given` may name the column of a "modulus", a "log ratio" or a "distance"."""
    role = next((role for role in _OPTIONS if given.get(role) is not None), None)
    found = [role for role in _OPTIONS if named(table, role)]
    role = role or next((role for role in found if named(table, f"{role} error")), (*found, "modulus")[0])
    sources = _column(table, role, given.get(role), _OPTIONS[role]), _column(table, f"{role} error", error, "--error")
    value, width = (meaning(table, source.column) for source in sources)
    block = whole_columns(table, set(sources))
    values, errors = (without_placeholders(block[source]) for source in sources)
    h, kind = cosmology.settings.h, "distance modulus"
    with np.errstate(all="ignore"):
        if role == "log ratio":
            luminosity = (1 + z) * cosmology.transverse_distance(cosmology.distance(np.where(z > 0, z, 0))) / h
            values, errors = 5 * (np.log10(luminosity) - values) + 25, 5 * errors
            kind = "log10 of the redshift's distance over the true one"
        elif role == "distance":
            unit, comoving = length_unit(value.unit or "Mpc"), "com" in value.name.lower()
            if not unit or length_unit(width.unit or unit) != unit or np.sum(errors < 0.01 * values) > len(z) / 2:
                raise InputError(
                    f"{table.path}: {table.label(sources[0])} and {table.label(sources[1])} must be a distance and its "
                    "error, both in one unit of length. Convert a relative error, or one in magnitudes."
                )
            luminosity = values * in_mpc_per_h(unit, h) / h * (1 + z * comoving)
            values, errors = 5 * np.log10(luminosity) + 25, 5 / math.log(10) * errors / values
            kind = f"{'comoving' if comoving else 'luminosity'} distance in {unit}"
    log.info("%s: %s is the %s, and %s its error", table.path, table.label(sources[0]), kind, table.label(sources[1]))
    return values, errors


def merge_repeats(
    direction: np.ndarray, z: np.ndarray, modulus: np.ndarray, error: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The object of each row, and each object's weighted mean modulus and its error.

    The rows of an object may be copies, or share an intrinsic scatter. Their χ² about the means measures the share of
    their variance that is independent, and only that share shrinks.
    """
    places, place = np.unique(np.column_stack([direction, z]) / _SAME_OBJECT, axis=0, return_inverse=True)
    gap, neighbour = spatial.KDTree(places).query(places, 16, distance_upper_bound=1)
    linked = np.isfinite(gap)
    links = sparse.coo_array((linked[linked], (np.nonzero(linked)[0], neighbour[linked])), (len(places),) * 2)
    count, labels = sparse.csgraph.connected_components(links, directed=False)
    owner, weight = labels[place.ravel()], error**-2.0
    total = np.bincount(owner, weight)
    mean = np.bincount(owner, weight * modulus) / total
    independent = min(np.sum(weight * (modulus - mean[owner]) ** 2) / max(len(z) - count, 1), 1)
    variance = independent / total + (1 - independent) * (np.bincount(owner, weight * error) / total) ** 2
    return owner, mean, np.sqrt(variance)


def _column(table: Table, role: str, given: Column | None, option: str) -> ColumnRef:
    if given is None:
        if len(found := named(table, role)) == 1:
            return ColumnRef(found[0].column)
        raise InputError(
            f"{table.path}: it needs one distance and its error, as mu and mu_error, logdist and logdist_err, or dist "
            f"and dist_err in Mpc, and has {table.listing() or 'no header'}. Give the {role}'s column with {option}."
        )
    source = table.find(given, option)
    own = meaning(table, source.column)
    if own.role != role and own.role.removesuffix(" error") in _OPTIONS:
        raise InputError(
            f"{table.path}: {own.name!r} is named as a {own.role}, not a {role}. Choose among "
            f"{', '.join(_OPTIONS.values())} and --error, or rename the column."
        )
    return source
