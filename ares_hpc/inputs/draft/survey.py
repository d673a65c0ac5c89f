"""A whole draft: its catalogues, the box around them, and its text."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ares_hpc.config import Config
from ares_hpc.config.box import CosmologySettings
from ares_hpc.config.schema import name_files
from ares_hpc.config.write import inline, printable, to_toml
from ares_hpc.errors import InputError
from ares_hpc.inputs.draft.catalog import CatalogDraft, spelled
from ares_hpc.inputs.draft.files import SurveyFile, look_at_galaxies, look_at_randoms
from ares_hpc.inputs.draft.geometry import periodic_box, survey_bins, survey_box
from ares_hpc.inputs.draft.model import recommend
from ares_hpc.inputs.draft.regions import Region, find_regions
from ares_hpc.inputs.draft.sample import pool
from ares_hpc.inputs.draft.section import Section


class Draft:
    """The config for files of galaxies and of randoms, to be saved as `target`. All paths are absolute.

    `summary` says what it holds and `doubts` what the user must check. `footprints` are the maps that it names.
    """

    def __init__(
        self, paths: Sequence[Path], randoms: Sequence[Path], target: Path, cells: int | None, member: str | int | None
    ) -> None:
        self._sections: dict[str, Section] = {}
        self._drafts: list[CatalogDraft] = []
        self.doubts: list[str] = []
        galaxies = look_at_galaxies(paths, member, bool(randoms))
        self._catalogs = [] if randoms else self._periodic(galaxies, target, cells)
        if not self._catalogs:
            self._catalogs = self._survey(galaxies, look_at_randoms(randoms, member, galaxies), target, cells)
        for section in self._catalogs if member is not None else ():
            section.set("table", member)
        recommend(self._sections, self._catalogs)
        sections = [*self._sections.values(), *self._catalogs]
        doubts = dict.fromkeys(doubt for section in sections for doubt in section.doubts)
        self.doubts = [printable(doubt) for doubt in (*self.doubts, *doubts)]
        self.footprints = {draft.map_path: draft.footprint for draft in self._drafts if draft.footprint}
        self.summary = [printable(line) for line in self._summary()]

    def toml(self) -> str:
        box, *others = self._sections.items()
        places = dict([box, *((f"catalog.{n}", section) for n, section in enumerate(self._catalogs, 1)), *others])
        comments = {f"{place}.{key}": texts for place, own in places.items() for key, texts in own.remarks.items()}
        default = CosmologySettings()
        comments[""] = [
            "Written by `ares-hpc init`, from the files alone. Look at each line marked CHECK.",
            f"Distances and the reference assume omega_m = {default.omega_m:g}, h = {default.h:g} and sigma8 = "
            f"{default.sigma8:g}. For others, add a section called cosmology. Every key is in docs/configuration.md.",
        ]
        return to_toml(self._settings(), comments)

    def validate(self, target: Path) -> None:
        Config.from_dict(self._settings(), target)

    def _settings(self) -> dict[str, Any]:
        settings = {name: section.keys for name, section in self._sections.items()}
        return {"box": settings.pop("box"), "catalog": [section.keys for section in self._catalogs], **settings}

    def _periodic(self, galaxies: list[SurveyFile], target: Path, cells: int | None) -> list[Section]:
        first = galaxies[0].section
        if "x" not in first.keys["columns"] or any(file.section.keys != first.keys for file in galaxies):
            return []
        subsets = [subset for file in galaxies for subset in file.subsets]
        box = periodic_box(pool([s.points for s in subsets]).position, sum(s.rows for s in subsets), cells)
        if box is None:
            return []
        self._sections["box"] = box
        section = Section({"file": spelled([file.table.path for file in galaxies], target.parent)})
        section.update(first)
        return [section]

    def _survey(
        self, galaxies: list[SurveyFile], randoms: list[SurveyFile], target: Path, cells: int | None
    ) -> list[Section]:
        regions = find_regions(
            *([subset for file in files for subset in file.subsets] for files in (galaxies, randoms))
        )
        files = {file.table.path: file for file in galaxies + randoms}
        _check_separable(regions, files)
        used = {subset.path for region in regions for subset in region.randoms}
        if unused := tuple(file.table.path for file in randoms if file.table.path not in used):
            self.doubts.append(f"the randoms of {name_files(unused)} fit none of the galaxies best, and are left out.")
        for index, (name, region) in enumerate(zip(_names(regions), regions, strict=True)):
            self._drafts.append(draft := CatalogDraft(name, region, files, target))
            if any(region.galaxies[0].meets(other.galaxies[0]) for other in regions[:index]):
                draft.section.set("bias", "sample")
                draft.section.doubt("bias", f"{name} shares its sky with another catalogue, so it has its own bias.")
        volumes = [draft.volume for draft in self._drafts]
        self._sections["box"] = box = survey_box(volumes, cells)
        self._sections["spectrum"] = survey_bins(volumes, max(box.keys["length"]))
        return [draft.section for draft in self._drafts]

    def _summary(self) -> list[str]:
        lines = []
        for draft in self._drafts:
            keys = draft.section.keys
            lines.append(f"catalogue {draft.summary}")
            lines.append("  columns: " + ", ".join(f"{key} = {column}" for key, column in keys["columns"].items()))
            shown = ("where", "randoms_where", "frame", "redshift_frame", "z_range", "magnitude_range")
            lines.append("  " + "; ".join(f"{key}: {keys[key]}" for key in shown if key in keys))
        box = self._sections["box"].keys
        return [*lines, f"box: {inline(box['cells'])} cells, {inline(box['length'])} Mpc/h"]


def _check_separable(regions: list[Region], files: dict[Path, SurveyFile]) -> None:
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
