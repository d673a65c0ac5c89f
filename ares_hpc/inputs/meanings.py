"""What a column holds, by its name and by what its file states. Every command takes that from here.

Patterns are matched against a name in lower case with only its letters and digits, so `Mu Error`, `mu_error` and
`MUERROR` are one name. The values of a column play no part.
"""

import re
from dataclasses import dataclass, replace

from ares_hpc.inputs.table.base import ColumnRef, Table

_OWNER = "(?:host(?:gal)?|target|plug|obj|gal(?:axy)?|group|grp|sn)?"
_ANGLE = "(?:[jb]?(?:2000|19[05]0)|icrs|fk[45]|deg|rad|[dh])*"
_SPEED = "(?:cz|v|vel|velocity|rv|vr|vrad|radialvelocity)"
_REST = "(?:cmb|3k|h|hel|helio|heliocentric|sun|lg|ls|gsr|lsr)"
_ERROR = "(?:e|err|error|sig|sigma|unc|uncertainty)"
_MODULUS = "(?:mu|dm|distmod|dmod|modulus|distancemodulus)(?:sh0es|obs)?"
_RATIO = "(?:eta|logdist|logdistance|logdistratio|logdistanceratio)"
_DISTANCE = "(?:r|d|dist|distance|chi)(?:c|com|comov|comoving)?|comovingdist(?:ance)?"
_LUMINOSITY = "(?:dl|dlum|lumdist|distlum|luminositydist(?:ance)?)"

_NAMES: dict[tuple[str, str], str] = {
    ("lon", "equatorial"): f"{_OWNER}(ra|alpha|rightascension){_ANGLE}{_OWNER}",
    ("lat", "equatorial"): f"{_OWNER}(dec?|decl|delta|declination){_ANGLE}{_OWNER}",
    ("lon", "galactic"): "(glon|gallon|gall|lgal|gl|lii|l)(deg)?",
    ("lat", "galactic"): "(glat|gallat|galb|bgal|gb|bii|b)(deg)?",
    ("lon", "ecliptic"): "(elon|ecllon)(deg)?",
    ("lat", "ecliptic"): "(elat|ecllat)(deg)?",
    ("lon", "supergalactic"): "sgl(on)?(deg)?",
    ("lat", "supergalactic"): "sg(b|lat)(deg)?",
    ("lon", ""): "lon|long|longitude|phi",
    ("lat", ""): "lat|latitude|theta",
    ("redshift", "observed"): f"{_OWNER}((z|redshift)(spec|sp|obs|rsd|best|not4clus)?|(spec|obs|rsd|observed)"
    f"(z|redshift)){_REST}?{_OWNER}",
    ("velocity", "observed"): f"{_OWNER}({_SPEED}(obs)?{_REST}?|hrv)(kms)?{_OWNER}",
    ("redshift", "corrected"): "(z|redshift)(cmb)?(hd|cor|corr|corrected|flow|pvcorr?)",
    ("velocity", "corrected"): f"{_SPEED}(cmb)?(hd|cor|corr|corrected|flow|vir|virgo|infall)",
    ("redshift", "true"): "(z|redshift)(cos|cosmo|cosmological|true|real|norsd)|(true|cosmo|cosmological)"
    "(z|redshift)(gal)?",
    ("velocity", "true"): "cz(cos|cosmo|true|real)",
    ("redshift", "photometric"): "(z|redshift)(ph|phot|photo)|photo?z",
    ("shift", ""): "dz(rsd|pec)",
    ("distance", ""): _DISTANCE,
    ("distance", "luminosity"): _LUMINOSITY,
    ("distance error", ""): f"{_ERROR}({_DISTANCE}|{_LUMINOSITY})|({_DISTANCE}|{_LUMINOSITY})(mpch?)?{_ERROR}",
    ("modulus", ""): _MODULUS,
    ("modulus error", ""): f"({_ERROR}|d){_MODULUS}|{_MODULUS}{_ERROR}(diag)?",
    ("log ratio", ""): _RATIO,
    ("log ratio error", ""): f"({_ERROR}|d){_RATIO}|{_RATIO}{_ERROR}",
    ("x", ""): "(pos)?x(pos)?",
    ("y", ""): "(pos)?y(pos)?",
    ("height", ""): "posz|zpos",
    ("position", ""): "pos|positions?|coordinates|xyz|(subhalo|group|halo)pos|x(l2)?com",
    ("weight", "total"): "weight|(w|weight)(all|tot|total)?(no|without)fkp",
    ("weight", "fkp"): "(?!.*(no|without)fkp).*fkp.*",
    ("weight", "part"): "w|wt|wgt.*|.*weight.*|.*wgt|w(sys|comp|noz|cp|fc|tot|star|see|rf|zfail).*",
    ("density", ""): "nz|nx|nbar",
    ("identifier", ""): "(target|(best)?obj|object|source|cata|gal|galaxy)?(id|name)|pgc",
    ("flag", "{} == 0"): "zwarn(ing)?(noqso)?",
    ("flag", "{} >= 3"): "nq|qop|zq|qz|zqual(ity)?",
    ("flag", "{} != 0"): "(zcat|spec|main|sv|science|is)?primary",
    ("flag", ""): "q|qual|quality|(z|q|redshift)?flags?|zqf|confidence|veto|zconf|zstatus|zok|goodz|deltachi2",
}
"""The role and kind of a column by its name. The first that fits counts, and earlier ones are preferred."""

_REST_FRAMES = {
    "cmb": "cmb|(z|v)3k",
    "heliocentric": f"(?<!s)hel(?!d)|barycent|(z|v|vel)sun|^hrv|^{_OWNER}(z|redshift|{_SPEED})h(kms)?$",
    "local_group": "localgroup|(z|v|vel|velocity|redshift)l[gs]",
    "galactocentric": "galactocentric|gsr|lsr",
}
_REST_WORDS = {
    "cmb": r"\bcmb\b|microwave|\b3 ?k\b",
    "heliocentric": "heliocentric|barycentric",
    "local_group": r"local group|\blg\b",
    "galactocentric": r"galactocentric|standard of rest|\b[gl]sr\b",
}
"""As a column's description gives them."""
_EQUINOXES = {"J2000": "2000|icrs|fk5", "B1950": "1950|fk4", "B1900": "1900"}
_UNIT_IN_NAME = re.compile(r"(?P<before>h(inv|-?1)_?)?(?P<unit>[kmg]pc)(?P<after>_?(/|over|per)?_?h(inv|\^?-?1)?)?$")
_LENGTH = re.compile(r"(?P<before>h-1|1/h|h70-1)?(?P<prefix>[kmg]?)pc(?P<after>/h|h-1|/h70|h70-1)?")


@dataclass(frozen=True)
class Meaning:
    """What is known of one column. "" stands for not known.

    | `role` | `kind` |
    |---|---|
    | lon, lat | the frame: equatorial, galactic, ecliptic or supergalactic |
    | redshift, velocity (cz) | observed, corrected (for peculiar velocity), true (without it) or photometric |
    | shift | what the peculiar velocity adds to a true redshift |
    | distance | luminosity, or "" |
    | modulus, log ratio, distance error, modulus error, log ratio error | |
    | x, y, height, position (a vector) | a bare `z` has the role of a redshift |
    | weight | total, part or fkp |
    | density, identifier | |
    | flag | the condition that good rows meet, with {} for the column |

    `rest_frame` is cmb, heliocentric, local_group or galactocentric. `unit` is in lower case, as the file spells it.
    """

    column: int
    name: str
    role: str
    kind: str
    rest_frame: str
    equinox: str
    unit: str

    @property
    def has_peculiar_velocity(self) -> bool:
        """False for a redshift that is named as true or as corrected."""
        return self.kind not in ("corrected", "true")


def meaning(table: Table, column: int) -> Meaning:
    """Of the column with this index. Its name counts before its description, and the file's header."""
    source = ColumnRef(column)
    own = meaning_of_name(table.names[column] if table.names else "")
    said = [frame for frame, words in _REST_WORDS.items() if re.search(words, table.description(source), re.IGNORECASE)]
    return replace(
        own,
        column=column,
        rest_frame=own.rest_frame or (said[0] if len(said) == 1 else ""),
        equinox=own.equinox or table.equinox(source),
        unit=table.unit(source) or own.unit,
    )


def meaning_of_name(name: str) -> Meaning:
    """What a name alone says."""
    bare, unit = re.sub(r"[(\[].*", "", name[:200]).strip().lower(), ""
    if length := _UNIT_IN_NAME.search(bare):
        bare, unit = bare[: length.start()], length["unit"] + ("/h" if length["before"] or length["after"] else "")
    word, whole = "" if bare.endswith(("-", "+")) else _squeezed(bare), _squeezed(name[:200])
    role, kind = next((key for key, pattern in _NAMES.items() if re.fullmatch(pattern, word)), ("", ""))
    frames = [frame for frame, pattern in _REST_FRAMES.items() if re.search(pattern, word) or re.search(pattern, whole)]
    equinox = next((equinox for equinox, pattern in _EQUINOXES.items() if re.search(pattern, whole)), "")
    return Meaning(0, name, role, kind, frames[0] if frames else "", equinox, unit)


def named(table: Table, *roles: str) -> list[Meaning]:
    """The columns that have one of these roles, the most suitable first.

    Observed redshifts come before others, and among them those of the CMB's frame, then those of no stated frame.
    """
    kinds, frames = list(_NAMES), ("cmb", "", "heliocentric", "local_group", "galactocentric")

    def rank(each: Meaning) -> tuple[int, ...]:
        plain = _squeezed(each.name) in ("ra", "dec")
        late = each.role in ("redshift", "velocity") and each.kind != "observed"
        order = kinds.index((each.role, each.kind))
        return (
            late,
            frames.index(each.rest_frame),
            order,
            each.equinox not in ("", "J2000"),
            not plain,
            _is_bare_z(each),
        )

    every = (meaning(table, column) for column in range(len(table.names)))
    return sorted((each for each in every if each.role in roles), key=rank)


def cartesian(table: Table) -> list[str]:
    """The names of x, y and z, or of a vector's components. Empty if the table has none."""
    heights = named(table, "height") + [each for each in named(table, "redshift") if _is_bare_z(each)]
    if all(axes := [named(table, "x"), named(table, "y"), heights]):
        return [found[0].name for found in axes]
    return [f"{vector.name}[{number}]" for vector in named(table, "position")[:1] for number in (1, 2, 3)]


def sexagesimal(table: Table) -> dict[str, list[str]]:
    """The columns of `lon` and `lat`, if they are spread over several as in the CDS's tables."""
    parts = {"lon": ["RAh", "RAm", "RAs"], "lat": ["DE-", "DEd", "DEm", "DEs"]}
    found = {key: list(filter(table.has, names)) for key, names in parts.items()}
    return found if all(table.has(name) for name in parts["lon"] + parts["lat"][1:]) else {}


def length_unit(text: str) -> str | None:
    """A unit as the config spells it, from such as `h^-1 Mpc`, `kpc h-1` or `Mpc / littleh`. None for others."""
    bare = re.sub(r"comoving|little|[\s^*.{}()$\\_]", "", text.lower().replace("⁻¹", "-1").replace("−", "-"))
    match = _LENGTH.fullmatch(bare.replace("parsecs", "pc").replace("parsec", "pc").removeprefix("c"))
    if not match or "70" in bare:
        return None
    prefix = match["prefix"] if match["prefix"] == "k" else match["prefix"].upper()
    return f"{prefix}pc{'/h' if match['before'] or match['after'] else ''}"


def _squeezed(text: str) -> str:
    return re.sub("[^a-z0-9]", "", text.lower())


def _is_bare_z(each: Meaning) -> bool:
    return bool(re.fullmatch(r"z([\W_]*[kmg]pc.*|\s*[(\[].*)?", each.name.lower()))
