"""Guessing a catalogue's weights, its filter, and the magnitude to which it is complete everywhere."""

import math

import numpy as np
from ducc0.healpix import Healpix_Base

from ares_hpc.config.write import inline
from ares_hpc.inputs.columns import WEIGHT_NAME
from ares_hpc.inputs.draft.columns import columns_named
from ares_hpc.inputs.draft.contents import Contents
from ares_hpc.inputs.draft.sample import sample_points
from ares_hpc.inputs.draft.section import Section
from ares_hpc.inputs.stated import plain_name
from ares_hpc.inputs.table.base import Table

_SDSS = ("weight_systot", "weight_noz", "weight_cp")
_MAGNITUDE = r"[ugrijhkb]s?|m|.*mag.*|[ugrijhkb]s?_?(tot|tc|petro|c)"
_ROWS, _PER_PATCH = 200_000, 150


def weight_columns(table: Table) -> dict[str, int]:
    """The columns that are named like weights, by their names in lower case."""
    return {plain_name(table, column): column for column in columns_named(table, WEIGHT_NAME.pattern)}


def guess_weights(section: Section, table: Table) -> None:
    """Set the weight where a convention leaves no doubt, and otherwise name the candidates."""
    found = weight_columns(table)
    if fkp := [table.names[found.pop(name)] for name in list(found) if "fkp" in name]:
        section.remark(
            "columns", f"{', '.join(fkp)} is left out: the posterior already weights each voxel by its noise."
        )
    columns = section.keys["columns"]
    radial = [
        table.find(columns[key]).column for key in ("z", "cz", "distance") if key in columns and "x" not in columns
    ]
    contents = Contents(table, {*found.values(), *radial} if found else ())
    found = {name: column for name, column in found.items() if column in contents.numbers}
    found = {name: column for name, column in found.items() if contents.span(column)[0] >= 0}
    if all(name in found for name in _SDSS):
        systot, noz, cp = (table.names[found[name]] for name in _SDSS)
        counted = np.all(contents.finite(found["weight_noz"]) % 1 == 0)
        columns["weight"] = f"{systot} * ({noz} + {cp} - 1)" if counted else f"{systot} * {noz} * {cp}"
        section.remark("columns", f"The weight is that of {'BOSS' if counted else 'eBOSS'}, by its columns.")
    elif "weight" in found and not (radial and _follows(contents, found["weight"], radial[0])):
        columns["weight"] = contents.name(found["weight"])
        section.remark("columns", f"{columns['weight']} is taken to be the whole weight for completeness.")
    if "weight" not in columns and found:
        names = [table.names[column] for column in found.values()]
        example = inline(names[0] if "weight" in found else " * ".join(names))
        text = f"no weight is set, though the file has {', '.join(names)}. Add those for completeness to columns, as in"
        section.doubt("columns", f"{text} weight = {example}, but none that holds an FKP weight.")


def _follows(contents: Contents, weight: int, radial: int) -> bool:
    """Whether a weight changes with distance as one for completeness hardly does, and an FKP weight would."""
    values, r = contents.numbers[weight], contents.numbers[radial]
    good = np.isfinite(values + r) & (values > 0)
    if good.sum() < 100:
        return False
    means = [part.mean() for part in np.array_split(values[good][np.argsort(r[good])], 5)]
    return bool(max(means) > 1.5 * min(means))


def guess_filter(section: Section, table: Table) -> None:
    for column in columns_named(table, "zwarn|zwarning")[:1]:
        contents = Contents(table, [column])
        if column in contents.numbers and np.any(contents.numbers[column] == 0):
            section.set("where", f"{plain_name(table, column).upper()} == 0", "Keeps the redshifts without a warning.")


def guess_magnitude_limit(section: Section, table: Table) -> None:
    """Where a flux-limited catalogue goes deeper in some directions, cut it to the depth that it has in all."""
    columns = section.keys["columns"]
    used = [column - 1 for column in columns.values() if isinstance(column, int)]
    candidates = columns_named(table, _MAGNITUDE) if table.names else set(range(table.width)).difference(used)
    contents = Contents(table, candidates if len(candidates) < 20 else ())
    limited = [column for column in contents.numbers if _is_flux_limited(contents, column)]
    if len(limited) != 1:
        return
    name = contents.name(limited[0])
    keys = section.keys | {"columns": columns | {"weight": f"max(${limited[0] + 1}, 0)" if table.numbered else name}}
    points = sample_points(table, keys, _ROWS)[0][""]
    assert points.weight is not None
    nside = 2 ** int(math.log(max(len(points.distance) / (12 * _PER_PATCH), 1), 4))
    pixels = np.asarray(Healpix_Base(nside, "NEST").vec2pix(points.position))
    full = np.flatnonzero(np.bincount(pixels) >= _PER_PATCH / 3)
    limits = [np.quantile(points.weight[pixels == pixel], 0.97) for pixel in full]
    if len(limits) < 8:
        return
    shallow, deep = np.quantile(limits, [0.1, 0.9])
    if deep - shallow > 0.4:
        columns["magnitude"] = name
        section.set("magnitude_range", [0.0, round(float(shallow) + 0.02, 1)])
        section.doubt(
            "magnitude_range",
            f"column {name} looks like a magnitude whose limit varies over the sky, from {shallow:.1f} to {deep:.1f}. "
            "One selection cannot describe that, so the fainter galaxies are cut.",
        )


def _is_flux_limited(contents: Contents, column: int) -> bool:
    """Whether values of the size of apparent magnitudes pile up at their faint end."""
    if not contents.is_measured(column):
        return False
    bright, median, faint = np.quantile(contents.finite(column), [0.01, 0.5, 0.99])
    return bool(7 < median < 26 and median - bright > 1.5 * (faint - median))
