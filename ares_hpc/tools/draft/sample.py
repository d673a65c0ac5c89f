"""A random part of a table's rows, drawn in one pass and in bounded memory."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from ares_hpc.config.catalog import CatalogSettings
from ares_hpc.config.schema import build
from ares_hpc.errors import InputError
from ares_hpc.inputs.columns import RADIAL, galaxy_reading, random_reading
from ares_hpc.inputs.cuts import Cuts, Positions
from ares_hpc.inputs.table.base import Block, ColumnRef, Table
from ares_hpc.theory.cosmology import Cosmology

_SEED = int.from_bytes(b"ares-hpc init")
"""No catalogue was made with this seed. With the catalogue's own, the rows drawn would be those of one corner."""


def sample_rows(table: Table, sources: Collection[ColumnRef], size: int) -> tuple[Block, np.ndarray, int]:
    """At most `size` rows, the same on each call; their indices; and the number of rows in the table."""
    generator = np.random.default_rng(_SEED)
    kept: Block = {}
    lots, indices, limit, rows = np.empty(0), np.empty(0, int), 1.0, 0
    for block in table.blocks(sources):
        drawn = generator.random(len(next(iter(block.values()))))
        new = np.flatnonzero(drawn < limit)
        lots, indices = np.append(lots, drawn[new]), np.append(indices, rows + new)
        rows += len(drawn)
        kept = {key: np.concatenate([kept[key], block[key][new]]) if kept else block[key][new] for key in block}
        if len(lots) > size:
            limit = np.partition(lots, size)[size]
            low = np.flatnonzero(lots < limit)
            lots, indices, kept = lots[low], indices[low], {key: column[low] for key, column in kept.items()}
    return kept, indices, rows


def sample_points(
    table: Table, keys: Mapping[str, Any], size: int, cosmology: Cosmology, label: str | None = None
) -> tuple[dict[str, Positions], float, dict[str, float]]:
    """The sampled rows that pass a catalogue's `keys`, by their text in the column `label`.

    Also the share of the table that was sampled, and the shares of that which were dropped, by reason.
    """
    radial = bool(keys["columns"].keys() & RADIAL)
    as_mask = {"columns": None, "randoms_columns": keys["columns"], "mask": {"randoms": table.path}}
    try:
        given = {**keys, "file": table.path, **({} if radial else as_mask)}
        settings = build(CatalogSettings, given, str(table.path), None)
    except ValueError as error:
        raise InputError(str(error)) from None
    reading = galaxy_reading(table, settings) if radial else random_reading(table, None, settings, radial)
    source = table.find(label)._replace(as_text=True) if label else None
    block, indices, rows = sample_rows(table, reading.sources | {source} if source else reading.sources, size)
    labels = block[source].astype(str) if source else np.full(len(indices), "")
    cuts = Cuts(reading, settings, cosmology, periodic=False)
    points: dict[str, Positions] = {}
    for text in np.unique(labels).tolist():
        own = np.flatnonzero(labels == text)
        kept = cuts.apply({key: column[own] for key, column in block.items()}, indices[own])
        points |= {text: kept} if len(kept.distance) else {}
    cuts.finish()
    if not points:
        raise InputError(f"{table.path}: no row is left ({', '.join(cuts.dropped)}), with columns = {keys['columns']}.")
    return points, len(indices) / rows, {reason: count / len(indices) for reason, count in cuts.dropped.items()}


def pool(points: Collection[Positions]) -> Positions:
    """Without their weights."""
    return Positions(np.concatenate([p.position for p in points]), np.concatenate([p.distance for p in points]), None)


def thinned(values: np.ndarray, size: int) -> np.ndarray:
    return (
        values if len(values) <= size else values[np.random.default_rng(_SEED).choice(len(values), size, replace=False)]
    )
