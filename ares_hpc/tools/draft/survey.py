"""A whole draft: its catalogues, the box around them, and its text."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, get_type_hints

import numpy as np

from ares_hpc.config import Config
from ares_hpc.config.box import CosmologySettings
from ares_hpc.config.catalog import CatalogSettings, Column, Columns
from ares_hpc.config.in_memory import Source
from ares_hpc.config.schema import build, convert, name_files
from ares_hpc.config.systematics import SystematicsSettings
from ares_hpc.config.write import inline, printable, to_toml
from ares_hpc.errors import InputError
from ares_hpc.inputs.bias_laws import bias_law
from ares_hpc.inputs.meanings import meaning_of_name
from ares_hpc.inputs.periodic import box_sides, fills_box, has_faces
from ares_hpc.inputs.stated import in_mpc_per_h
from ares_hpc.inputs.templates import read_maps
from ares_hpc.theory.cosmology import Cosmology
from ares_hpc.tools.draft.catalog import CatalogDraft, spelled
from ares_hpc.tools.draft.files import Given, SurveyFile, look_at_galaxies, look_at_randoms
from ares_hpc.tools.draft.geometry import Resolution, describe_box, periodic_box, survey_bins, survey_box
from ares_hpc.tools.draft.regions import Region, find_caps, find_regions
from ares_hpc.tools.draft.sample import pool
from ares_hpc.tools.draft.section import Section

KEYS = (
    *("table", "columns", "randoms_columns", "angles", "frame", "redshift_frame", "length_unit", "where"),
    *("check_angles", "check_columns"),
)
"""The keys of `[[catalog]]` that the user may give, to say how the files are read."""
BIAS_KEYS = ("bias_law", "png_response", "png_response_width")
"""Those that `add_primordial` takes."""
LIGHT_CONE = 0.15
"""The span in redshift over which growth changes enough to be modelled."""


class Draft:
    """The config for files of galaxies and of randoms, to be saved as `target`. All paths are absolute.

    `keys` are those of `[[catalog]]` that are not to be guessed, and `cosmology` has those of its section.
    `summary` says what it holds and `doubts` what the user must check. `footprints` are the maps that it names.
    """

    def __init__(
        self,
        paths: Sequence[Path],
        randoms: Sequence[Path],
        target: Path,
        resolution: Resolution,
        keys: Mapping[str, Any],
        cosmology: Mapping[str, float],
    ) -> None:
        try:
            self._cosmology = Cosmology(build(CosmologySettings, cosmology, "--cosmology", None))
            _check_keys(keys)
        except ValueError as error:
            raise InputError(str(error)) from None
        self._stated = {"cosmology": Section(dict(cosmology))} if cosmology else {}
        self._resolution = resolution
        self._drafts: list[CatalogDraft] = []
        self._configs: dict[Path, tuple[dict[str, Section], list[Section]]] = {}
        self.doubts: list[str] = []
        given = Given(keys.get("table"), keys, self._cosmology)
        galaxies = look_at_galaxies(paths, given, bool(randoms))
        if not randoms:
            self._periodic(galaxies, target)
        if not self._configs:
            self._survey(galaxies, look_at_randoms(randoms, given, galaxies), target)
        sections, catalogs = self._configs[target]
        doubts = dict.fromkeys(doubt for section in [*sections.values(), *catalogs] for doubt in section.doubts)
        self.doubts = [printable(doubt) for doubt in (*self.doubts, *doubts)]
        self.footprints = {draft.map_path: draft.footprint for draft in self._drafts if draft.footprint}
        self.summary = [printable(line) for line in self._summary(target)]

    def add_systematics(self, maps: Sequence[Source], keys: Mapping[str, Any], target: Path) -> None:
        """Give every catalogue these maps and further `keys`. The maps are read, so that a fault in them shows now."""
        table = {**({"file": spelled(list(maps), target.parent)} if maps else {}), **keys}
        try:
            settings = build(SystematicsSettings, table, "--set systematics", target.parent)
        except ValueError as error:
            raise InputError(str(error)) from None
        if names := [each.source for each in read_maps(settings)]:
            self.summary.append(printable(f"systematics: {len(names)} maps, from {names[0]} to {names[-1]}"))
        remark = "Marginalised, with coefficients for this catalogue alone. See columns, width, z_splits and angle."
        for section in self._configs[target][1]:
            section.set("systematics", table, remark)

    def add_primordial(self, keys: Mapping[str, Any], target: Path) -> None:
        """Sample f_NL, and give every catalogue these `BIAS_KEYS`, which the files cannot tell."""
        for sections, catalogs in self._configs.values():
            sections["primordial"] = Section({"f_nl": "sample"})
            distortions = sections.get("redshift_space", Section())
            distortions.set("growth_rate", "cosmology")
            if "bias_law" in keys and "redshift_space" in sections:
                distortions.set("light_cone", True)
            evolves = "light_cone" in distortions.keys
            for section in catalogs:
                doubts = {"png_response": "p is taken as 1, as for red galaxies. For quasars, set png_response = 1.6."}
                if evolves:
                    doubts["bias_law"] = "the bias is taken as constant in redshift. If it is not, set a bias_law."
                section.keys |= {"png_response": 1.0, **keys}
                for text in (text for key, text in doubts.items() if key not in keys and text not in section.doubts):
                    section.doubt("png_response", text)
                    self.doubts += [text] * (text not in self.doubts)
        for settings in Config.from_dict(self._settings(*self._configs[target]), target).catalogs:
            bias_law(settings)

    def texts(self) -> dict[Path, str]:
        """The validated configs: that of all catalogues, and one for each cap if they lie apart on the sky."""
        return {path: self._toml(path, *config) for path, config in self._configs.items()}

    def _settings(self, sections: dict[str, Section], catalogs: list[Section]) -> dict[str, Any]:
        settings: dict[str, Any] = {"box": {}, "catalog": [section.keys for section in catalogs]}
        return settings | {name: section.keys for name, section in sections.items()}

    def _toml(self, path: Path, sections: dict[str, Section], catalogs: list[Section]) -> str:
        settings = self._settings(sections, catalogs)
        Config.from_dict(settings, path)
        places = sections | {f"catalog.{n}": section for n, section in enumerate(catalogs, 1)}
        comments = {f"{place}.{key}": texts for place, own in places.items() for key, texts in own.remarks.items()}
        used = self._cosmology.settings
        comments[""] = [
            "Written by `ares-hpc init`, from the files alone. Look at each line marked CHECK.",
            f"Distances and the reference assume omega_m = {used.omega_m:g}, h = {used.h:g} and sigma8 = "
            f"{used.sigma8:g}. For others, run init again with --cosmology. Every key is in docs/configuration.md.",
        ]
        return to_toml(settings, comments)

    def _add_survey(self, path: Path, drafts: list[CatalogDraft]) -> None:
        volumes, catalogs = [draft.volume for draft in drafts], [draft.section for draft in drafts]
        box = survey_box(volumes, self._resolution)
        sections = {"box": box, **self._stated, "spectrum": survey_bins(volumes, max(box.keys["length"]))}
        if all(map(_is_distorted, catalogs)):
            sections["redshift_space"] = _redshift_space([z for each in catalogs for z in each.keys["z_range"]])
        self._configs[path] = sections, catalogs

    def _periodic(self, galaxies: list[SurveyFile], target: Path) -> None:
        """Add the config of a periodic box, unless the positions are a survey's."""
        table, first = galaxies[0].table, galaxies[0].section
        if "x" not in first.keys["columns"]:
            return
        if other := next((file for file in galaxies if file.section.keys != first.keys), None):
            raise InputError(f"{table.path} and {other.table.path} are read differently. Give them the same columns.")
        subsets = [subset for file in galaxies for subset in file.subsets]
        scale = in_mpc_per_h(first.keys.get("length_unit", "Mpc/h"), self._cosmology.settings.h)
        position = pool([subset.points for subset in subsets]).position / scale
        if not (table.box_size or fills_box(position) or any(map(has_faces, position.T))):
            first.doubt("columns", "the positions fill no box, so they are taken for a survey seen from the origin.")
            return
        low, high = np.quantile(position, [0.01, 0.99], axis=0)
        sides = np.array(table.box_size) if table.box_size else box_sides(position)
        if sides is None or not fills_box(position) or np.any(np.abs(high - low - sides) > 0.15 * sides):
            spans = ", ".join(f"{values.min():.6g} to {values.max():.6g}" for values in position.T)
            stated = f", though it states the sides {list(table.box_size)}" if table.box_size else ""
            raise InputError(
                f"{table.path}: cannot tell a periodic box or a survey from the columns "
                f"{inline(first.keys['columns'])}, which span {spans}{stated}. Give all the files of a box, or a "
                "survey's --randoms, or write the config by hand (docs/inputs.md)."
            )
        rows, centre = sum(subset.rows for subset in subsets), (low + high) / 2 * scale
        box = periodic_box(np.round(sides * scale, 8), centre, rows, self._resolution)
        if table.box_size:
            box.remark("length", "In Mpc/h, as the file states it.")
        else:
            box.doubt("length", f"the positions are taken to fill a periodic box of {box.keys['length']} Mpc/h.")
        section = Section({"file": spelled([file.table.path for file in galaxies], target.parent)})
        section.update(first)
        self._configs[target] = {"box": box, **self._stated}, [section]

    def _survey(self, galaxies: list[SurveyFile], randoms: list[SurveyFile], target: Path) -> None:
        regions = find_regions(
            *([subset for file in files for subset in file.subsets] for files in (galaxies, randoms))
        )
        files = {file.table.path: file for file in galaxies + randoms}
        _check_separable(regions, files)
        used = {subset.path for region in regions for subset in region.randoms}
        if unused := tuple(file.table.path for file in randoms if file.table.path not in used):
            self.doubts.append(f"the randoms of {name_files(unused)} fit none of the galaxies best, and are left out.")
        for index, (name, region) in enumerate(zip(_names(regions), regions, strict=True)):
            self._drafts.append(draft := CatalogDraft(name, region, files, target, self._cosmology))
            if any(region.galaxies[0].meets(other.galaxies[0]) for other in regions[:index]):
                draft.section.set("bias", "sample")
                draft.section.doubt("bias", f"{name} shares its sky with another catalogue, so it has its own bias.")
        self._add_survey(target, self._drafts)
        caps = find_caps(regions)
        for name, numbers in caps.items() if len(caps) > 1 else ():
            self._add_survey(target.with_stem(f"{target.stem}_{name}"), [self._drafts[n] for n in numbers])

    def _summary(self, target: Path) -> list[str]:
        lines = []
        for number, section in enumerate(self._configs[target][1]):
            keys = section.keys
            lines.append(f"catalogue {self._drafts[number].summary if self._drafts else 'in a periodic box'}")
            lines.append("  columns: " + ", ".join(f"{key} = {column}" for key, column in keys["columns"].items()))
            shown = ("angles", "frame", "redshift_frame", "length_unit", "where", "z_range", "magnitude_range")
            lines += filter(str.strip, ["  " + "; ".join(f"{key}: {keys[key]}" for key in shown if key in keys)])
        for path, (sections, _) in self._configs.items():
            lines.append(f"box{f' of {path.name}' * (path != target)}: {describe_box(sections['box'])}")
        return lines


def _check_keys(keys: Mapping[str, Any]) -> None:
    """Each on its own, as the user may leave the rest to be found."""
    for key, value in keys.items():
        if key in BIAS_KEYS:
            raise ValueError(f"--set {key} goes with --f-nl. Without that, add it to the config that init writes.")
        if key not in KEYS:
            raise ValueError(f"--set {key}: init takes {', '.join(KEYS)}. Add other keys to the config that it writes.")
        if not (key.endswith("columns") and isinstance(value, Mapping)):
            convert(get_type_hints(CatalogSettings)[key], value, f"--set {key}", None)
            continue
        for name, column in value.items():
            convert(get_type_hints(Columns).get(name, Column), column, f"--set {key}.{name}", None)


def _is_distorted(catalog: Section) -> bool:
    """Whether its distances come from redshifts that include peculiar velocities."""
    columns = catalog.keys["columns"]
    redshift = None if "x" in columns else columns.get("z", columns.get("cz"))
    return redshift is not None and meaning_of_name(str(redshift)).has_peculiar_velocity


def _redshift_space(redshifts: list[float]) -> Section:
    section = Section()
    remark = "Redshifts include the galaxies' motions. Remove this section to take redshifts for distances."
    section.set("growth_rate", "sample", remark)
    if max(redshifts) - min(redshifts) > LIGHT_CONE:
        section.set("light_cone", True, "Structure grows over this range of redshifts.")
    return section


def _check_separable(regions: list[Region], files: dict[Source, SurveyFile]) -> None:
    """One filter serves all the files of a catalogue, so it must not let in rows of another."""
    for region in regions:
        for subsets in (region.galaxies, region.randoms):
            own, labels = {(s.path, s.label) for s in subsets}, {s.label for s in subsets}
            for subset in (subset for path in {s.path for s in subsets} for subset in files[path].subsets):
                if subset.label in labels and (subset.path, subset.label) not in own and not region.cut:
                    raise InputError(
                        f"{subset.path}: the regions of these files overlap in a way that no filter can part. "
                        "Run init on each region's files, and join the configs."
                    )


def _names(regions: list[Region]) -> list[str]:
    """After the galaxies' files and, where those repeat, the region's label or its number."""
    stems = []
    for region in regions:
        own = [re.sub(r"(\.dat)?(\.\w{1,7})?(\.gz)?$", "", subset.path.name) for subset in region.galaxies]
        stems.append(_word(os.path.commonprefix(own)) or _word(own[0]) or "catalog")
    names: list[str] = []
    for stem, region in zip(stems, regions, strict=True):
        name = stem
        if stems.count(stem) > 1:
            cap = ("NGC" if region.cut["lat"][1] > 0 else "SGC") if region.cut.get("box_frame") == "galactic" else ""
            name = "_".join(filter(None, [stem, cap, _word(region.galaxies[0].label or "")]))
        while name in names or (name == stem and stems.count(stem) > 1):
            name = f"{name}_{len(names) + 1}"
        names.append(name)
    return names


def _word(text: str) -> str:
    return re.sub(r"[^\w+-]", "_", text)[:60].strip("_-")
