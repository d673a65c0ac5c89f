"""The whole config: its sections, and the checks between them."""

from collections.abc import Iterator, Mapping
from dataclasses import KW_ONLY, dataclass, field, fields, is_dataclass, replace
from pathlib import Path
from typing import Any, get_type_hints

from ares_hpc.config.box import BoxSettings, CosmologySettings
from ares_hpc.config.catalog import CatalogSettings, ForegroundSettings
from ares_hpc.config.checks import require
from ares_hpc.config.defaults import PRIMORDIAL_CATALOG, Default, changed, setting, unset_before, unstated
from ares_hpc.config.in_memory import InMemory
from ares_hpc.config.limits import MAX_CATALOGS
from ares_hpc.config.model import ModelSettings
from ares_hpc.config.output import OutputSettings
from ares_hpc.config.primordial import PrimordialSettings
from ares_hpc.config.redshift_space import RedshiftSpaceSettings
from ares_hpc.config.sampling import SamplerSettings
from ares_hpc.config.schema import INIT, UnknownKey, build, every_key, plain
from ares_hpc.config.spectrum import SpectrumSettings
from ares_hpc.config.stored import FIRST_REVISION, REVISION, flatten, members, restore, unchecked
from ares_hpc.config.theory import TheorySettings
from ares_hpc.config.tracers import read_catalogs, read_foregrounds
from ares_hpc.errors import InputError

_REPEATED = {"catalog": "catalogs", "foreground": "foregrounds"}
_LAYOUT_AND_LENGTH = {
    f"sampler.{key}" for key in ("chains", "ranks_per_chain", "threads", "steps", "target_ess", "target_rhat")
}


@dataclass(frozen=True)
class Config:
    """The resolved settings of a run. Luminosity classes are separate catalogues here, and paths are absolute.

    Each field that holds a dataclass is a section of that name. One that may be None is optional, and None if absent.
    `revision` is no key of a config file. It numbers the model, and a stored or resumed run keeps its own.
    `unstated` has the keys that the file left out, where their default depends on other keys or on the revision.
    """

    box: BoxSettings
    catalogs: tuple[CatalogSettings, ...] = ()
    foregrounds: tuple[ForegroundSettings, ...] = ()
    cosmology: CosmologySettings = CosmologySettings()
    spectrum: SpectrumSettings = SpectrumSettings()
    sampler: SamplerSettings = SamplerSettings()
    output: OutputSettings = OutputSettings()
    path: Path | None = field(default=None, compare=False)
    _: KW_ONLY
    theory: TheorySettings | None = None
    redshift_space: RedshiftSpaceSettings | None = None
    primordial: PrimordialSettings | None = None
    model: ModelSettings | None = None
    revision: int = REVISION
    unstated: Mapping[str, Default] = field(default_factory=dict, compare=False, repr=False)

    def __post_init__(self) -> None:
        require(len(self.catalogs) <= MAX_CATALOGS, f"there are more than {MAX_CATALOGS} catalogues and classes")
        for section, items in (("catalog", self.catalogs), ("foreground", self.foregrounds)):
            names = [item.name for item in items]
            for name in names:
                require(names.count(name) == 1, f"two [[{section}]] sections have the name {name!r}: rename one")
        require(
            self.primordial or not self.catalogs or any(catalog.bias != "sample" for catalog in self.catalogs),
            'every bias is "sample". The data measure only bias^2 x power, so the amplitude of the spectrum would be '
            "undetermined: fix one bias, for example bias = 1.0, and the others are measured relative to it",
        )
        require(
            self.spectrum.variance == "gaussian" or self.sampler.method == "collapsed",
            'spectrum.variance = "measured" ties the bins together, which Gibbs cannot draw: remove either setting',
        )
        require(
            not self.spectrum.bias_drift or (self.spectrum.variance == "measured" and not self.box.periodic),
            'spectrum.bias_drift = true needs spectrum.variance = "measured", and a box that is not periodic',
        )
        if self.theory:
            self.theory.check_against(self.cosmology)
        if self.redshift_space:
            self.redshift_space.check(self.box, self.sampler)
        self._check_biases()
        for key, path in self.input_files().items():
            require(path != self.output.archive, f"output.archive is also the input {key}: choose another name")
        require(self.path != self.output.archive, "output.archive is the config itself: choose another name")

    @classmethod
    def from_dict(cls, table: Mapping[str, Any], path: Path | None = None, folder: Path | None = None) -> "Config":
        """The inverse of `as_dict`. Relative paths start at the folder of the config's `path`, or else at `folder`."""
        try:
            return cls(**_read_sections(table, path, path.parent if path else folder), path=path)
        except UnknownKey as error:
            raise InputError(f"{path or 'config'}: {error.problem} {error.cure}{_elsewhere(error.key)}") from None
        except ValueError as error:
            raise InputError(f"{path or 'config'}: {error}") from None

    @classmethod
    def from_stored(cls, table: Mapping[str, Any], revision: int = REVISION) -> "Config":
        """What `as_dict` gave in this or an earlier release. It is not checked again, and no file is touched."""
        kinds = get_type_hints(cls)
        names = {name: _REPEATED.get(name, name) for name in table}
        if revision == FIRST_REVISION:
            table = {**table, "catalog": [each | unset_before("catalog", each) for each in table.get("catalog", [])]}
            table |= {"theory": table["theory"] | unset_before("theory", table["theory"])} if "theory" in table else {}
        try:
            sections = {key: restore(kinds.get(key), table[name], name) for name, key in names.items()}
            return unchecked(cls, sections | {"revision": revision}, "")
        except ValueError as error:
            raise InputError(f"the stored config {error}") from None

    def leaves(self, key: str) -> bool:
        """Whether one of the keys that may be `unstated` is, and still has its default."""
        return key in self.unstated and setting(vars(self), key) == self.unstated[key].now

    def at_revision(self, revision: int) -> "Config":
        """What the same file means to a run of this revision."""
        if revision != FIRST_REVISION or self.revision == FIRST_REVISION:
            return replace(self, revision=revision)
        before = {key: default.before for key, default in self.unstated.items() if self.leaves(key)}
        repeated: dict[str, Any] = {
            name: tuple(replace(each, **unset_before(section, plain(each))) for each in getattr(self, name))
            for section, name in _REPEATED.items()
        }
        return replace(self, **changed(vars(self), before), **repeated, revision=revision, unstated={})

    def as_dict(self) -> dict[str, Any]:
        """Plain values for JSON. Written as TOML, they are a config that loads to the same settings."""
        return {name: plain(section) for name, section in self._sections() if section is not None}

    def input_files(self) -> dict[str, Path]:
        """The files that a run reads, by dotted key, such as `catalog.1.mask.file`."""
        return {key: value for key, value in self._inputs() if isinstance(value, Path)}

    def input_arrays(self) -> dict[str, InMemory]:
        """The arrays that stand in for files, by dotted key."""
        return {key: value for key, value in self._inputs() if isinstance(value, InMemory)}

    def defining(self) -> dict[str, Any]:
        """What decides the problem and the draws of a chain, by dotted key, as plain values. Unset keys are None.

        Where files lie, what catalogues are called, how long the run is and how it is laid out do not count.
        """
        return {"revision": self.revision} | {
            key: "a file" if isinstance(value, Path) else plain(value)
            for key, value in self._inputs()
            if key not in _LAYOUT_AND_LENGTH and not (key.startswith("catalog.") and key.endswith(".name"))
        }

    def _check_biases(self) -> None:
        cone = self.redshift_space and self.redshift_space.light_cone and self.redshift_space.bias_evolution
        for each in self.catalogs:
            require(
                cone == "constant" or not (each.bias_law or each.bias_table),
                f"catalogue {each.name}: a bias that follows redshift needs the growth to follow it too: set "
                "light_cone = true in [redshift_space], and no bias_evolution",
            )
            require(
                self.primordial or not (each.png_response != 1 or each.png_response_width or each.bias_start == "fit"),
                f'catalogue {each.name}: png_response, its width and bias_start = "fit" need a [primordial] section',
            )
        require(
            not self.primordial or not (self.theory or self.spectrum.scale_bias or self.spectrum.shape == "flat"),
            '[primordial] sets the spectrum and its bias: remove [theory], spectrum.scale_bias and shape = "flat"',
        )
        require(
            not self.primordial or self.sampler.method == "collapsed",
            '[primordial] needs the collapsed sampler: remove method = "gibbs"',
        )

    def _sections(self) -> Iterator[tuple[str, Any]]:
        return ((name, getattr(self, _REPEATED.get(name, name))) for name in SECTIONS)

    def _inputs(self) -> Iterator[tuple[str, Any]]:
        for name, section in self._sections():
            if name != "output" and section != ():
                yield from flatten(section, name, optional=name in _OPTIONAL)


_SINGLE: dict[str, Any] = {
    name: section for name, kind in get_type_hints(Config).items() for section in members(kind) if is_dataclass(section)
}
_OPTIONAL = {item.name for item in fields(Config) if item.name in _SINGLE and item.default is None}
SECTIONS = _SINGLE | {"catalog": CatalogSettings, "foreground": ForegroundSettings}


def _read_sections(table: Mapping[str, Any], path: Path | None, folder: Path | None) -> dict[str, Any]:
    for name in table:
        if name not in SECTIONS:
            raise UnknownKey("", name, list(SECTIONS))
    require("box" in table, f"there is no [box] section: add one, with cells and length. {INIT}")
    if folder and isinstance(output := table.get("output", {}), Mapping):
        table = {**table, "output": {"archive": f"{path.stem}.h5" if path else OutputSettings.archive, **output}}
    sections: dict[str, Any] = {
        name: build(kind, table.get(name, {}), name, folder)
        for name, kind in _SINGLE.items()
        if name in table or name not in _OPTIONAL
    }
    foregrounds = read_foregrounds(table.get("foreground", []), folder)
    unset = PRIMORDIAL_CATALOG if "primordial" in sections else {}
    catalogs = read_catalogs(table.get("catalog", []), foregrounds, sections["box"].periodic, folder, unset)
    defaults = unstated(sections, table, catalogs)
    sections |= changed(sections, {key: default.now for key, default in defaults.items()})
    return sections | {"catalogs": catalogs, "foregrounds": foregrounds, "unstated": defaults}


def _elsewhere(key: str) -> str:
    """Point to the section that has exactly this key."""
    keys = [dotted for name, kind in SECTIONS.items() for dotted in every_key(kind, name)]
    homes = [dotted.rpartition(".")[0] for dotted in keys if dotted.endswith(f".{key}")]
    return f" (There is a key {key!r} in {' and in '.join(homes)}.)" if homes else ""
