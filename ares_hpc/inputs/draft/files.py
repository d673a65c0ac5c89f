"""One file of galaxies or randoms, as a draft sees it."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path

from ares_hpc.errors import InputError
from ares_hpc.inputs.columns import RADIAL
from ares_hpc.inputs.cuts import Positions
from ares_hpc.inputs.draft.columns import columns_named, guess_columns
from ares_hpc.inputs.draft.quality import guess_filter, guess_magnitude_limit, guess_weights
from ares_hpc.inputs.draft.regions import Subset
from ares_hpc.inputs.draft.sample import pool, sample_points
from ares_hpc.inputs.draft.section import Section
from ares_hpc.inputs.table import Table, open_table

REGION_NAMES = r"photsys|region|cap|galactic_?cap|hemisphere|field"
GALAXIES_SAMPLED, RANDOMS_SAMPLED = 400_000, 2_000_000
"""The rows kept in memory, over all files."""

_MOST_LABELS, _LEAST_ROWS = 8, 100


@dataclass(frozen=True)
class SurveyFile:
    """`section` holds the keys that read it. `subsets` part it by the text in `region_column`, if there is one."""

    table: Table
    section: Section
    region_column: str | None
    subsets: list[Subset]


def look_at_galaxies(paths: Sequence[Path], member: str | int | None, has_randoms: bool) -> list[SurveyFile]:
    files = []
    for path in paths:
        table = open_table(path, member)
        section = guess_columns(table)
        guess_filter(section, table)
        if not has_randoms and "x" not in section.keys["columns"]:
            guess_magnitude_limit(section, table)
        guess_weights(section, table)
        files.append(_sampled(table, section, max(GALAXIES_SAMPLED // len(paths), 20_000)))
    return files


def look_at_randoms(paths: Sequence[Path], member: str | int | None, galaxies: list[SurveyFile]) -> list[SurveyFile]:
    files: list[SurveyFile] = []
    for path in paths:
        try:
            table = open_table(path, member)
        except InputError:
            table = open_table(path)
        twin = next((f for f in files if (f.table.names, f.table.width) == (table.names, table.width)), None)
        section = (
            twin.section if twin else _like_galaxies(table, galaxies) or guess_columns(table, needs_distance=False)
        )
        files.append(_sampled(table, section, min(max(RANDOMS_SAMPLED // len(paths), 2000), 50_000)))
    return files


def positions(section: Section) -> dict[str, object]:
    """The columns of a section, but for weights and magnitudes."""
    return {key: column for key, column in section.keys["columns"].items() if key not in ("weight", "magnitude")}


def has_distances(section: Section) -> bool:
    return bool(section.keys["columns"].keys() & RADIAL)


def _like_galaxies(table: Table, galaxies: list[SurveyFile]) -> Section | None:
    for file in galaxies:
        columns = positions(file.section)
        if all(isinstance(column, str) and table.has(column) for column in columns.values()):
            keys = {key: value for key, value in file.section.keys.items() if key != "where"}
            return Section(keys | {"columns": columns})
    return None


def _sampled(table: Table, section: Section, size: int) -> SurveyFile:
    for column in [table.names[column] for column in columns_named(table, REGION_NAMES)] or [""]:
        points, share = sample_points(table, section.keys, size, column or None)
        if column and len(points) <= _MOST_LABELS and all(_is_region(*item) for item in points.items()):
            subsets = [Subset(table.path, column, label, own, share) for label, own in points.items()]
            if not any(one.meets(other) for one, other in combinations(subsets, 2)):
                return SurveyFile(table, section, column, subsets)
    return SurveyFile(table, section, None, [Subset(table.path, None, None, pool(points.values()), share)])


def _is_region(label: str, points: Positions) -> bool:
    return (
        len(points.distance) >= _LEAST_ROWS
        and label.isprintable()
        and not {"'", '"', "‘", "’", "“", "”", "−"} & set(label)
    )
