"""The `[[catalog]]` section of one region."""

import glob
import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ares_hpc.config.formula import parse
from ares_hpc.config.in_memory import Source
from ares_hpc.config.limits import MAX_REDSHIFT
from ares_hpc.config.schema import name_files
from ares_hpc.config.sky import MaskSettings
from ares_hpc.config.write import inline
from ares_hpc.errors import InputError
from ares_hpc.inputs.masks import geometric_mask
from ares_hpc.inputs.meanings import named
from ares_hpc.inputs.redshifts import SUN_SPEED
from ares_hpc.inputs.selection.empirical import MIN_GALAXIES
from ares_hpc.theory.cosmology import SPEED_OF_LIGHT, Cosmology
from ares_hpc.tools.draft.columns import in_formula
from ares_hpc.tools.draft.files import SurveyFile, has_distances, positions
from ares_hpc.tools.draft.footprint import Footprint, area_of_randoms
from ares_hpc.tools.draft.geometry import Volume, rounded, useful_range
from ares_hpc.tools.draft.regions import Region, Subset
from ares_hpc.tools.draft.sample import pool
from ares_hpc.tools.draft.section import Section

NEAREST = 0.002
"""The redshift below which peculiar velocities rival the expansion."""
LEAST_KEPT = 0.8
"""The share of the galaxies that an estimated footprint must hold."""


class CatalogDraft:
    """`footprint` is the map to be written as `map_path`, if the mask needs one."""

    def __init__(
        self, name: str, region: Region, files: Mapping[Source, SurveyFile], target: Path, cosmology: Cosmology
    ) -> None:
        self.section = Section({"name": name})
        self.footprint: Footprint | None = None
        self.map_path = target.with_name(f"{target.stem}_{name}_footprint.fits")
        self._region, self._files, self._folder, self._cosmology = region, files, target.parent, cosmology
        self._galaxies = self._alike(region.galaxies)
        self.section.set("file", spelled([subset.path for subset in region.galaxies], self._folder))
        self.section.update(self._galaxies.section)
        self.section.keys["columns"] = dict(self.section.keys["columns"])
        self._set_where()
        if region.randoms:
            self._set_randoms(self._alike(region.randoms))
        if region.is_mixed:
            self.section.doubt(
                "file",
                f"{name} pools files of different footprints or depths, as no column or simple cut parts them. That is "
                "right only if all have the same number of randoms for each galaxy. If not, make a catalogue of each.",
            )
        points = pool([subset.points for subset in region.galaxies])
        inside = self._set_range(points.distance)
        rows = sum(subset.rows for subset in region.galaxies) * float(inside.mean())
        seen = pool([points.take(inside), *(subset.points for subset in region.randoms)])
        directions = seen.position / seen.distance[:, None]
        solid_angle = self._set_mask(directions[np.count_nonzero(inside) :] if region.randoms else directions)
        self.volume = Volume.of_cone(directions, solid_angle, points.distance[inside], rows)
        self.summary = f"{name}: about {rounded(rows, 3):,.0f} galaxies of {_names(region.galaxies)}"
        self.summary += f", with the randoms of {_names(region.randoms)}" if region.randoms else ""

    def _alike(self, subsets: list[Subset]) -> SurveyFile:
        first, *others = (self._files[subset.path] for subset in subsets)
        for other in others:
            if (other.section.keys, other.region_column) != (first.section.keys, first.region_column):
                raise InputError(
                    f"{first.table.path} and {other.table.path} cover one region, but seem to be read differently: "
                    f"{inline(first.section.keys)} and {inline(other.section.keys)}. Give them the same columns."
                )
        return first

    def _set_where(self) -> None:
        if condition := _condition(self._galaxies, self._region.galaxies):
            where = f"({own}) and {condition}" if (own := self.section.keys.get("where")) else condition
            self.section.set("where", where, "Each region has its own mean density and radial modes.")

    def _set_randoms(self, randoms: SurveyFile) -> None:
        section, own = self.section, randoms.section
        for key in ("angles", "frame"):
            if own.keys.get(key) != section.keys.get(key):
                raise InputError(
                    f"{randoms.table.path} and {self._galaxies.table.path} seem to differ in {key}: "
                    f"{own.keys.get(key, 'the default')} and {section.keys.get(key, 'the default')}. Convert one."
                )
        files = spelled([subset.path for subset in self._region.randoms], self._folder)
        if has_distances(own):
            section.set("randoms", files, "The whole response. They were matched to these galaxies by their footprint.")
        else:
            section.set("mask", {"randoms": files}, "These randoms have no redshifts, so they give only the footprint.")
        if "randoms_columns" not in section.keys and not positions(own).items() <= positions(section).items():
            weight = section.keys["columns"].get("weight", "")
            shared = weight and all(map(randoms.table.has, _columns_of(weight)))
            section.set("randoms_columns", positions(own) | ({"weight": weight} if shared else {}))
            section.doubts += [f"for the randoms, {doubt}" for doubt in own.doubts if "header" in doubt]
        if not randoms.table.names and randoms.table.width > len(positions(own)):
            section.doubt("randoms_columns", "the randoms have more columns. If one is a weight or a veto, add it.")
        weights = [each.name for each in named(randoms.table, "weight") if each.kind != "fkp"]
        if unshared := [name for name in weights if not self._galaxies.table.has(name)]:
            text = (
                f"the randoms' {', '.join(unshared)} is not used. If it holds their completeness, add randoms_columns."
            )
            section.doubt("randoms_columns", text)
        # A cut on the quality of a redshift is none of the randoms' business.
        condition = _condition(randoms, self._region.randoms)
        if condition != section.keys.get("where"):
            section.set("randoms_where", condition or "true")

    def _set_range(self, distances: np.ndarray) -> np.ndarray:
        """Set `z_range`, and return which of the galaxies' distances it keeps."""
        if len(distances) < MIN_GALAXIES or not np.ptp(distances) > 1e-6 * distances.max():
            raise InputError(
                f"{_names(self._region.galaxies)}: {len(distances)} usable rows. A survey needs at least "
                f"{MIN_GALAXIES} galaxies, spread in distance."
            )
        low, high = np.minimum(self._cosmology.redshift(useful_range(distances)), MAX_REDSHIFT - 1)
        first, last = self._cosmology.redshift([distances.min(), distances.max()])
        if "randoms" in self.section.keys:
            depths = self._cosmology.redshift(pool([subset.points for subset in self._region.randoms]).distance)
            ends = np.quantile(depths, [0, 0.002, 0.998, 1])  # A sample falls a little short of the file's ends.
            low, high = max(low, 2 * ends[0] - ends[1]), min(high, 2 * ends[3] - ends[2])
        elif (frame := self.section.keys.get("redshift_frame", "cmb")) != "cmb":
            # An edge that was cut in a moving frame is spread over twice its speed. The Local Group is the faster.
            spread = 2 * SUN_SPEED * (1.7 if frame == "local_group" else 1) / SPEED_OF_LIGHT * (1 + last)
            if high - low > 10 * spread:
                low, high = max(low, first + spread) if first > NEAREST else low, min(high, last - spread)
        low = max(low, NEAREST) if high > 10 * NEAREST else low
        z_range = [rounded(low, 4, math.floor), rounded(high * (1 + 1e-6), 4, math.ceil)]
        near, far = self._cosmology.distance(z_range)
        inside = (distances >= near) & (distances < far)
        if np.count_nonzero(inside) < MIN_GALAXIES:
            raise InputError(
                f"{_names(self._region.galaxies)}: under {MIN_GALAXIES} galaxies lie from z = {low:.4g} to {high:.4g}, "
                "the range that can be used. Check their redshifts, and those of the randoms."
            )
        if inside.mean() < LEAST_KEPT:
            self.section.doubt("z_range", f"z_range = {z_range} keeps only {inside.mean():.0%} of the galaxies.")
        remark = f"From {near:.0f} to {far:.0f} Mpc/h. The galaxies run from z = {first:.4g} to {last:.4g}"
        self.section.set("z_range", z_range, remark + ("." if inside.all() else f"; this keeps {inside.mean():.1%}."))
        return inside

    def _set_mask(self, directions: np.ndarray) -> float:
        """Returns the solid angle observed."""
        section, cut = self.section, self._region.cut
        if self._region.randoms:
            if cut:
                section.set("mask", section.keys.get("mask", {}) | cut, "Parts this region from the rest of its files.")
            return area_of_randoms(directions)
        footprint, cure = Footprint(directions), "Give the survey's own mask, or its randoms"
        if (keys := footprint.simple_mask()) is None or (cut and "lat" not in keys):
            self.footprint, keys = footprint, {"file": spelled([self.map_path], self._folder), "max_outside": 0.2} | cut
            words = f"estimated from the galaxies, as {footprint.describe()}"
            kept, solid_angle = footprint.holds(directions).mean(), footprint.solid_angle
        else:
            mask = geometric_mask(MaskSettings(**keys))
            words = f"taken from where the galaxies lie, as {mask.describe()}"
            kept, solid_angle = np.mean(mask(directions) > 0), math.radians(1) ** 2 * mask.area
        if kept <= LEAST_KEPT:
            raise InputError(
                f"{_names(self._region.galaxies)}: cannot tell the footprint, as the best estimate holds only "
                f"{kept:.0%} of the galaxies. Give --randoms, or write the config by hand with the survey's mask."
            )
        if keys:
            section.set("mask", keys)
        section.doubt("mask", f"the footprint is {words}, all complete. {cure}, if you have them.")
        return solid_angle


def spelled(paths: list[Source], folder: Path) -> Any:
    """Files as a config in `folder` names them: relative unless they lie far off, and never taken for a variable."""
    texts = []
    for path in dict.fromkeys(paths):
        text = os.path.relpath(str(path), folder)
        text = str(path) if text.startswith("../../") else f"./{text}" if text.startswith("~") else text
        texts.append(glob.escape(text).replace("$", "[$]") if "$" in text else text)
    return texts[0] if len(texts) == 1 else texts


def _names(subsets: list[Subset]) -> str:
    return name_files(tuple(dict.fromkeys(subset.path for subset in subsets)))


def _columns_of(weight: str | int) -> list[str | int]:
    return [weight] if isinstance(weight, int) or "*" not in weight else parse(weight).columns()


def _condition(file: SurveyFile, subsets: list[Subset]) -> str | None:
    """The filter that picks these subsets from their files."""
    labels = list(dict.fromkeys(f"'{subset.label}'" for subset in subsets))
    if not file.region_column:
        return None
    name = in_formula(file.region_column)
    return f"{name} == {labels[0]}" if len(labels) == 1 else f"{name} in ({', '.join(labels)})"
