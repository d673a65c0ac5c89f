"""Finding the units that a table states: in a line of its own, or in the YAML that astropy writes."""

import re
import warnings
from collections.abc import Iterable, Sequence

_NONE = re.compile(r"[-=_: ]*")
_COMMON = re.compile(
    r"[(\[].*|deg(s|rees?)?|rad(ians?)?|mags?|km/s(ec)?|(h/|1/|h\^?-1 ?)?[kmg]pc.*|arc(sec|min)(onds?|utes?|s)?"
    r"|hours?|°|h+[: ]m+[: ]s[s.]*|[+-]?d+[: ]m+[: ]s[s.]*|dex|[mu]?jy|[ml]_?sun|sol(mass|lum)"
    r"|none|unitless|dimensionless|n/a",
    re.IGNORECASE,
)
_TYPE = re.compile(
    r"double|float\d*|real|u?int(eger)?\d*|long|short|char|str(ing)?|bool(ean)?|date|null", re.IGNORECASE
)
_NAME = re.compile(r"(?i:ra|dec?|c?z|redshift|g?lon|g?lat|id|name|dist(ance)?)|[lbrxyk]")
_YAML_COLUMN = re.compile(r"""^- \{?name: ['"]?([^,'"\n]+)['"]?(?:,\s+|\n  )unit: ['"]?([^,'"}\n]+)""", re.MULTILINE)


def is_rule(fields: Sequence[str]) -> bool:
    """Whether a line only underlines the header, or gives the columns' types."""
    return all(_NONE.fullmatch(field) or _TYPE.fullmatch(field) for field in fields)


def are_common_units(fields: Sequence[str]) -> bool:
    return all(_NONE.fullmatch(field) or _COMMON.fullmatch(field) for field in fields)


def are_units_of(fields: Sequence[str], names: Sequence[str]) -> bool:
    """Whether a line below possible names reads more like units than they do, whatever odd ones it has."""
    if any(map(_NAME.fullmatch, fields)):
        return False
    stated = [field for field in fields if not _NONE.fullmatch(field)]
    common, above = (sum(bool(_COMMON.fullmatch(word)) for word in words) for words in (stated, names))
    if common > above and (2 * common >= len(stated) or common > above + 1 or len(set(fields)) < len(fields)):
        return True
    # Names such as g, h and d are units too, so there must be a further sign.
    suggestive = common > above or any(not re.fullmatch(r"\w+", field) for field in fields if field) or "" in fields[1:]
    return suggestive and all(map(_is_unit, stated))


def as_units(fields: Iterable[str]) -> tuple[str, ...]:
    """With "" for a dash, which stands for no unit."""
    return tuple("" if _NONE.fullmatch(field) else field.strip() for field in fields)


def yaml_units(yaml: str, names: Iterable[str]) -> tuple[str, ...]:
    """The units in the header of an ECSV file, which astropy also stores in HDF5 and Parquet. Empty if it has none."""
    stated = dict(_YAML_COLUMN.findall(yaml))
    return tuple(stated.get(name, "") for name in names) if stated else ()


def _is_unit(word: str) -> bool:
    if _COMMON.fullmatch(word):
        return True
    from astropy.units import Unit, UnrecognizedUnit

    with warnings.catch_warnings(action="ignore"):
        units = (Unit(word, format=style, parse_strict="silent") for style in ("cds", "generic"))
        return len(word) < 40 and any(not isinstance(unit, UnrecognizedUnit) for unit in units)
