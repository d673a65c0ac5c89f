"""Guessing a catalogue's weights, its filter, and the magnitude to which it is complete everywhere."""

import math

import numpy as np
from ducc0.healpix import Healpix_Base

from ares_hpc.config.formula import parse
from ares_hpc.config.write import inline
from ares_hpc.errors import InputError
from ares_hpc.inputs.formula import Formula
from ares_hpc.inputs.magnitudes import faint_edge
from ares_hpc.inputs.meanings import named
from ares_hpc.inputs.selection.column import NEEDS_RANDOMS, sky_variation
from ares_hpc.inputs.table.base import ColumnRef, Table
from ares_hpc.theory.cosmology import Cosmology
from ares_hpc.tools.draft.columns import columns_named, in_formula, is_unnamed
from ares_hpc.tools.draft.contents import Contents
from ares_hpc.tools.draft.sample import sample_points
from ares_hpc.tools.draft.section import Section

_SDSS = ("weight_systot", "weight_noz", "weight_cp")
_MAGNITUDE = r"[ugrijhkb]s?|m|.*mag.*|[ugrijhkb]s?_?(tot|tc|petro|c)"
_ROWS, _PER_PATCH = 200_000, 150
_LEAST_GOOD = 0.2
"""If a flag's usual rule keeps a smaller share of the rows, the flag may be on another scale."""


def guess_weights(section: Section, table: Table, has_randoms: bool) -> None:
    """Set the weight where a convention leaves no doubt, and otherwise name the candidates."""
    columns, weights = section.keys["columns"], named(table, "weight")
    if fkp := [each.name for each in weights if each.kind == "fkp"]:
        section.remark("columns", f"{', '.join(fkp)} is left out: the posterior weights each voxel by its noise.")
    radial = [columns[key] for key in ("z", "cz", "distance") if key in columns and "x" not in columns]
    depth = [table.find(name if table.has(name) else parse(name).columns()[0]).column for name in radial]
    densities = [] if has_randoms else [each.column for each in named(table, "density")]
    looked_at = {each.column for each in weights if each.kind != "fkp"}.union(densities)
    contents = Contents(table, looked_at.union(depth) if looked_at else ())
    usable = [each for each in weights if each.column in contents.numbers and contents.span(each.column)[0] >= 0]
    found, weight = {each.name.lower(): each for each in usable}, None
    totals = sorted((each for each in usable if each.kind == "total"), key=lambda each: each.name.lower() == "weight")
    depth = [column for column in depth if column in contents.numbers]
    if totals and not (depth and _follows(contents, totals[0].column, depth[0])):
        weight, columns["weight"] = totals[0].column, contents.name(totals[0].column)
        section.remark("columns", f"{columns['weight']} is taken to be the whole weight for completeness.")
    elif found.keys() >= set(_SDSS):
        systot, noz, cp = (found[name].name for name in _SDSS)
        counted = np.all(contents.finite(found["weight_noz"].column) % 1 == 0)
        columns["weight"] = f"{systot} * ({noz} + {cp} - 1)" if counted else f"{systot} * {noz} * {cp}"
        section.remark("columns", f"The weight is that of {'BOSS' if counted else 'eBOSS'}, by its columns.")
    elif usable:
        names = [each.name for each in usable]
        example = inline(totals[0].name if totals else " * ".join(names))
        text = f"no weight is set, though the file has {', '.join(names)}. Add those for completeness to columns, as in"
        section.doubt("columns", f"{text} weight = {example}, but none that holds an FKP weight.")
    for density in filter(contents.numbers.__contains__, densities if depth else ()):
        r, values = contents.numbers[depth[0]], contents.numbers[density]
        factor = np.ones(len(r)) if weight is None else contents.numbers[weight]
        good = np.isfinite(r + values + factor) & (values > 0) & (factor > 0)
        if share := sky_variation(r[good], values[good], factor[good]):
            raise InputError(
                f"{table.path}: {table.label(ColumnRef(density))} varies over the sky by {share:.0%} rms, and no "
                f"weight makes up for that. {NEEDS_RANDOMS}. Give the survey's --randoms."
            )


def _follows(contents: Contents, weight: int, radial: int) -> bool:
    """Whether a weight changes with distance as one for completeness hardly does, and an FKP weight would."""
    values, r = contents.numbers[weight], contents.numbers[radial]
    good = np.isfinite(values + r) & (values > 0)
    if good.sum() < 100:
        return False
    means = [part.mean() for part in np.array_split(values[good][np.argsort(r[good])], 5)]
    return bool(max(means) > 1.5 * min(means))


def guess_filter(section: Section, table: Table) -> None:
    """Keep the good and the primary rows, where a flag's name gives the rule. Name the other flags that vary."""
    flags = named(table, "flag")
    contents, shares = Contents(table, [flag.column for flag in flags]), {}
    for flag in flags:
        if flag.kind and flag.column in contents.numbers:
            rule = Formula(parse(flag.kind.format(in_formula(flag.name))), table, "where")
            shares[flag] = np.mean(np.abs(rule({ColumnRef(flag.column): contents.numbers[flag.column]})) > 0)
    # Of several flags with one rule, such as the primaries of a release and of its parts, the widest counts.
    chosen = {flag.kind: flag for flag in sorted(shares, key=shares.__getitem__) if shares[flag] >= _LEAST_GOOD}
    if rules := [flag.kind.format(in_formula(flag.name)) for flag in flags if flag in chosen.values()]:
        section.set("where", " and ".join(rules), "Keeps the good redshifts, one for each galaxy.")
    values = contents.words | {column: contents.finite(column) for column in contents.numbers}
    unused = [flag for flag in flags if flag.kind not in chosen and flag.column in values]
    if names := [flag.name for flag in unused if flag.kind or len(set(values[flag.column].tolist())) > 1]:
        text = f"{', '.join(names)} may mark bad redshifts, by a rule that the file does not give."
        section.doubt("where", f"{text} If so, keep the good ones with where.")


def guess_magnitude_limit(section: Section, table: Table, cosmology: Cosmology) -> None:
    """Use a flux-limited catalogue's magnitudes. If its depth varies over the sky, cut it to the shallowest."""
    columns = section.keys["columns"]
    used = [column - 1 for column in columns.values() if isinstance(column, int)]
    candidates = set(range(table.width)).difference(used) if is_unnamed(table) else columns_named(table, _MAGNITUDE)
    contents = Contents(table, candidates if len(candidates) < 20 else ())
    limited = [column for column in contents.numbers if _is_flux_limited(contents, column)]
    if len(limited) > 1:
        limited = [column for column in limited if faint_edge(contents.finite(column))]
    if len(limited) != 1:
        return
    name = contents.name(limited[0])
    keys = section.keys | {"columns": columns | {"weight": f"max(${limited[0] + 1}, 0)" if table.numbered else name}}
    points = sample_points(table, keys, _ROWS, cosmology)[0][""]
    assert points.weight is not None
    nside = 2 ** int(math.log(max(len(points.distance) / (12 * _PER_PATCH), 1), 4))
    pixels = np.asarray(Healpix_Base(nside, "NEST").vec2pix(points.position))
    full = np.flatnonzero(np.bincount(pixels) >= _PER_PATCH / 3)
    limits = [np.quantile(points.weight[pixels == pixel], 0.97) for pixel in full]
    shallow, deep = np.quantile(limits, [0.1, 0.9]) if len(limits) >= 8 else (0, 0)
    if deep - shallow > 0.4:
        columns["magnitude"] = name
        section.set("magnitude_range", [0.0, round(float(shallow) + 0.02, 1)])
        section.doubt(
            "magnitude_range",
            f"column {name} looks like a magnitude whose limit varies over the sky, from {shallow:.1f} to {deep:.1f}. "
            "One selection cannot describe that, so the fainter galaxies are cut.",
        )
    elif edge := faint_edge(contents.finite(limited[0])):
        columns["magnitude"] = name
        text = f"{name} is taken for the magnitude that limits the sample, at {edge:.1f}. It gives the selection, the"
        section.remark("columns", f"{text} bias and, with the redshifts, the growth rate.")


def _is_flux_limited(contents: Contents, column: int) -> bool:
    """Whether values of the size of apparent magnitudes pile up at their faint end."""
    if not contents.is_measured(column):
        return False
    bright, median, faint = np.quantile(contents.finite(column), [0.01, 0.5, 0.99])
    return bool(7 < median < 26 and median - bright > 1.5 * (faint - median))
