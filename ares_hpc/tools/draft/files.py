"""One file of galaxies or randoms, as a draft sees it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np

from ares_hpc.errors import InputError
from ares_hpc.inputs.columns import RADIAL
from ares_hpc.inputs.cuts import Positions
from ares_hpc.inputs.repeats import find_repeats
from ares_hpc.inputs.table import Table, open_table
from ares_hpc.theory.cosmology import Cosmology
from ares_hpc.tools.draft.columns import columns_named, guess_columns, undecided
from ares_hpc.tools.draft.quality import guess_filter, guess_magnitude_limit, guess_weights
from ares_hpc.tools.draft.regions import Subset
from ares_hpc.tools.draft.sample import pool, sample_points
from ares_hpc.tools.draft.section import Section

REGION_NAMES = r"photsys|region|cap|galactic_?cap|hemisphere|field"
GALAXIES_SAMPLED, RANDOMS_SAMPLED = 400_000, 2_000_000
"""The rows kept in memory, over all files."""

_MOST_LABELS, _LEAST_ROWS = 8, 100
_MUCH, _FEW = 0.1, 0.001  # shares of the rows
_HORIZON = 10_000.0  # Mpc/h


@dataclass(frozen=True)
class Given:
    """What the user has said: the table within the files, keys of `[[catalog]]`, and the cosmology."""

    member: str | int | None
    keys: Mapping[str, Any]
    cosmology: Cosmology


@dataclass(frozen=True)
class SurveyFile:
    """`section` holds the keys that read it. `subsets` part it by the text in `region_column`, if there is one.

    `dropped` has the shares of the rows that the keys leave out, by reason.
    """

    table: Table
    section: Section
    region_column: str | None
    subsets: list[Subset]
    dropped: dict[str, float]


def look_at_galaxies(paths: Sequence[Path], given: Given, has_randoms: bool) -> list[SurveyFile]:
    files = []
    for path in paths:
        table = open_table(path, given.member)
        section = guess_columns(table, given.keys)
        if "where" not in section.keys:
            guess_filter(section, table)
        if not (has_randoms or section.keys["columns"].keys() & {"x", "magnitude"}):
            guess_magnitude_limit(section, table, given.cosmology)
        if "weight" not in section.keys["columns"]:
            guess_weights(section, table, has_randoms)
        files.append(file := _sampled(table, section, max(GALAXIES_SAMPLED // len(paths), 20_000), given.cosmology))
        _examine(file)
    return files


def look_at_randoms(paths: Sequence[Path], given: Given, galaxies: list[SurveyFile]) -> list[SurveyFile]:
    files: list[SurveyFile] = []
    keys = {key: value for key, value in given.keys.items() if key != "where"}
    keys["columns"] = keys.pop("randoms_columns", {})
    for path in paths:
        try:
            table = open_table(path, given.member)
        except InputError:
            table = open_table(path)
        known = (f.section for f in files if (f.table.names, f.table.width) == (table.names, table.width))
        section = next(known, None if keys["columns"] else _like_galaxies(table, galaxies))
        section = section or guess_columns(table, keys, needs_distance=False)
        size = min(max(RANDOMS_SAMPLED // len(paths), 2000), 50_000)
        files.append(_sampled(table, section, size, given.cosmology))
    return files


def positions(section: Section) -> dict[str, object]:
    """The columns of a section, but for weights and magnitudes."""
    return {key: column for key, column in section.keys["columns"].items() if key not in ("weight", "magnitude")}


def has_distances(section: Section) -> bool:
    return bool(section.keys["columns"].keys() & RADIAL)


def _examine(file: SurveyFile) -> None:
    """Say which rows are lost or repeated, and refuse lengths that cannot be in Mpc/h."""
    name, points = file.table.path.name, pool([subset.points for subset in file.subsets])
    if (typical := np.median(points.distance)) > _HORIZON:
        what = f"the unit of length, as {typical:.3g} Mpc/h is beyond the horizon"
        raise undecided(file.table, what, "length_unit=kpc/h")
    for reason, share in file.dropped.items():
        if share > _MUCH and not reason.endswith(("where", "magnitude_range")):
            file.section.doubt("columns", f"{share:.0%} of the rows of {name} are left out: {reason}.")
    # A pair is seen only if both of its rows were sampled.
    repeats = len(find_repeats(points.position, points.distance, drop_all=True)[0]) / file.subsets[0].sampled ** 2
    if repeats > _FEW * sum(subset.rows for subset in file.subsets):
        text = f"about {repeats:,.0f} rows of {name} are at the same position as another."
        file.section.doubt("repeats", f"{text} `ares-hpc check` says whether they are dropped as repeated galaxies.")


def _like_galaxies(table: Table, galaxies: list[SurveyFile]) -> Section | None:
    for file in galaxies:
        columns = positions(file.section)
        same = (file.table.names, file.table.width) == (table.names, table.width)
        if same or all(isinstance(column, str) and table.has(column) for column in columns.values()):
            keys = {key: value for key, value in file.section.keys.items() if key not in ("where", "magnitude_range")}
            return Section(keys | {"columns": columns})
    return None


def _sampled(table: Table, section: Section, size: int, cosmology: Cosmology) -> SurveyFile:
    for column in [table.names[column] for column in columns_named(table, REGION_NAMES)] or [""]:
        points, share, dropped = sample_points(table, section.keys, size, cosmology, column or None)
        if column and len(points) <= _MOST_LABELS and all(_is_region(*item) for item in points.items()):
            subsets = [Subset(table.path, column, label, own, share) for label, own in points.items()]
            if not any(one.meets(other) for one, other in combinations(subsets, 2)):
                return SurveyFile(table, section, column, subsets, dropped)
    return SurveyFile(table, section, None, [Subset(table.path, None, None, pool(points.values()), share)], dropped)


def _is_region(label: str, points: Positions) -> bool:
    return (
        len(points.distance) >= _LEAST_ROWS
        and label.isprintable()
        and not {"'", '"', "‘", "’", "“", "”", "−"} & set(label)
    )
