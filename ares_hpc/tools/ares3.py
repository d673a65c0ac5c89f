"""Translating a set-up of ares3 into a config."""

import math
import os
from pathlib import Path
from typing import Any

from ares_hpc.config import Config
from ares_hpc.config.limits import MAX_CATALOGS, MAX_REDSHIFT
from ares_hpc.config.write import inline, printable, to_toml
from ares_hpc.errors import InputError
from ares_hpc.inputs.table import open_table
from ares_hpc.tools.ini import Ini, IniSection

Settings = dict[str, Any]

_COSMOLOGY = {key: key for key in ("omega_m", "omega_b", "omega_k", "omega_r", "w", "wprime", "n_s", "sigma8")}
_TEXT_COLUMNS = {"lon": 2, "lat": 3, "z": 7, "magnitude": 5}
_HDF5_COLUMNS = {"lon": "phi", "lat": "theta", "z": "z", "magnitude": "m"}
_NO_LIMIT = 99.0
_PRIOR_RANGE = 100.0

_IGNORED = "ares3 ignores it too"
_REASONS = {
    "n_mc": _IGNORED,
    "seed_cpower": _IGNORED,
    "random_ic": _IGNORED,
    "test_mode": "the real data are used; `ares-hpc mock` makes mocks",
    "nmean": "the mean density is sampled, starting from a fit to the counts",
    "piecewise_nbins": "the selection is a smooth fit to the galaxies, without bins",
    "schechter_sampling_rate": "the selection is always tabulated finely",
    **{f"power_sampler_{step}_blocked": "the spectrum is always sampled, by other moves" for step in "abc"},
}


class Translation:
    """The config for an ini file, to be saved as `target`.

    `left` lists the keys not carried over, and `changes` where the config departs from what ares3 would do.
    """

    def __init__(self, source: Path, target: Path) -> None:
        self.changes: list[str] = []
        self._ini, self._target = Ini(source), target
        self._foregrounds: dict[str, Settings] = {}
        self.settings = self._translate()
        self.left = [
            f"[{name}] {key} = {value}: {_reason(name, key)}"
            for name, section in self._ini.sections.items()
            for key, value in section.unused()
        ]
        try:
            Config.from_dict(self.settings, target.absolute())
        except InputError as error:
            problem = str(error).removeprefix(f"{target.absolute()}: ")
            raise InputError(f"{source}: the equivalent config would be refused: {problem}") from None

    def report(self) -> list[str]:
        lines = []
        for title, items in (("Not carried over:", self.left), ("To check:", self.changes)):
            lines += [title, *(f"  {item}" for item in items)] if items else []
        return list(map(printable, lines))

    def toml(self) -> str:
        """The config, with the report as its opening comment."""
        return to_toml(self.settings, {"": ["Imported from ares3.", *self.report()]})

    def _translate(self) -> Settings:
        system = self._ini["system"]
        cells = [system.count(f"N{axis}", least=2) for axis in range(3)]
        length = [system.number(f"L{axis}") for axis in range(3)]
        for axis in range(3):
            if length[axis] <= 0:
                raise system.error(f"L{axis}", "positive")
        spacing = [side / count for side, count in zip(length, cells, strict=True)]
        # ares3 gives the centre of the first voxel.
        corner = [system.number(f"corner{axis}") - spacing[axis] / 2 for axis in range(3)]
        return {
            "box": {"cells": cells, "length": length, "corner": corner},
            "cosmology": self._cosmology(),
            "catalog": self._catalogs(math.prod(spacing)),
            "foreground": list(self._foregrounds.values()),
            "spectrum": self._spectrum(math.hypot(*(math.pi / step for step in spacing))),
            "sampler": self._sampler(),
        }

    def _cosmology(self) -> Settings:
        section = self._ini["cosmology"]
        settings = {ours: section.number(key) for key, ours in (_COSMOLOGY | {"h100": "h"}).items() if key in section}
        if absent := [key for key in ("omega_m", "omega_b", "h100", "n_s", "sigma8") if key not in section]:
            self.changes.append(f"The ini file has no {', '.join(absent)}, so the default cosmology gives them.")
        if "omega_q" in section:
            rest = 1 - sum(settings.get(key, 0) for key in ("omega_m", "omega_k", "omega_r"))
            if abs((given := section.number("omega_q")) - rest) > 1e-3:
                self.changes.append(f"omega_q = {given:g} is replaced by 1 - omega_m - omega_k - omega_r = {rest:g}.")
        return settings

    def _spectrum(self, k_corner: float) -> Settings:
        self.changes.append(
            f"Jeffreys' prior is confined to within a factor {_PRIOR_RANGE:g} of the reference, as the posterior is "
            "otherwise improper. Removing prior and prior_range gives the default prior, which mixes faster."
        )
        settings: Settings = {"reference": "eisenstein_hu", "shape": "flat"}
        if "NUM_MODES" in self._ini["system"]:
            settings |= {"k_min": 0.0, "bin_width": 1.1 * k_corner / self._ini["system"].count("NUM_MODES", least=1)}
        return settings | {"prior": "jeffreys", "prior_range": _PRIOR_RANGE}

    def _sampler(self) -> Settings:
        keys = {"seed": (self._ini["system"], "seed"), "steps": (self._ini["mcmc"], "number_to_generate")}
        settings = {ours: section.count(key) for ours, (section, key) in keys.items() if key in section}
        if not settings.get("steps"):
            settings.pop("steps", None)
            self.changes.append("number_to_generate gives no length, so the run goes on until it has converged.")
        return settings

    def _catalogs(self, voxel_volume: float) -> list[Settings]:
        count = self._ini["run"].count("NCAT", least=1)
        if count > MAX_CATALOGS:
            raise self._ini["run"].error("NCAT", f"at most {MAX_CATALOGS}")
        maps = self._ini["system"].count("NFOREGROUNDS", MAX_CATALOGS)
        catalogs = []
        for section in (self._ini[f"catalog_{index}"] for index in range(count)):
            catalog: Settings = {"name": section.name} | self._galaxies(section) | self._cuts(section)
            catalog |= {"mask": self._mask(section), "selection": self._selection(section)}
            catalog |= self._amplitudes(section, voxel_volume) | {"foregrounds": self._templates(section, maps)}
            catalogs.append(catalog)
        if all(catalog["bias"] == "sample" for catalog in catalogs):
            first = catalogs[0]
            first["bias"] = first.pop("bias_start")
            self.changes.append(
                f"No catalogue has refbias = true, which leaves the spectrum's amplitude undetermined. "
                f"The bias of {first['name']} is now fixed at {first['bias']:g}."
            )
        return catalogs

    def _galaxies(self, section: IniSection) -> Settings:
        settings: Settings = {"file": self._file(section, "datafile")}
        hdf5 = section.choice("dataformat", ("txt", "hdf5"), "txt") == "hdf5"
        if hdf5 and "datakey" in section:
            settings["table"] = section.text("datakey")
        columns: Settings = dict(_HDF5_COLUMNS if hdf5 else _TEXT_COLUMNS)
        weight: str | int = "w" if hdf5 else 8
        try:
            if open_table(self._target.parent / settings["file"], settings.get("table")).has(weight):
                columns["weight"] = weight
        except InputError:
            note = f"{settings['file']} could not be read. If it has weights, add weight = {inline(weight)} to columns."
            self.changes += [note] * (note not in self.changes)
        return settings | {"columns": columns, "angles": "radians"}

    def _cuts(self, section: IniSection) -> Settings:
        cuts: Settings = {}
        if "zmin" in section or "zmax" in section:
            cuts["z_range"] = [max(section.number("zmin", 0), 0), min(section.number("zmax", 1e9), MAX_REDSHIFT)]
        for kind, ours in (("apparent", "magnitude_range"), ("absolute", "absolute_magnitude_range")):
            bright, faint = (f"galaxy_{end}_{kind}_magnitude_cut" for end in ("bright", "faint"))
            if bright in section or faint in section:
                cuts[ours] = [section.number(bright, -_NO_LIMIT), section.number(faint, _NO_LIMIT)]
        if "ke_correction" in section:
            cuts["k_correction"] = self._file(section, "ke_correction")
        return cuts

    def _mask(self, section: IniSection) -> Settings:
        if "maskdata" not in section:
            return {}
        mask: Settings = {"file": self._file(section, "maskdata"), "frame": "equatorial"}
        return mask | ({"threshold": section.number("sky_threshold")} if "sky_threshold" in section else {})

    def _selection(self, section: IniSection) -> Settings:
        kind = section.choice("radial_selection", ("schechter", "file", "piecewise"))
        settings: Settings = {"kind": "empirical"}
        if kind == "schechter":
            settings = {"kind": kind, "m_star": section.number("schechter_mstar")}
            settings["alpha"] = section.number("schechter_alpha")
        elif kind == "file":
            settings = {"kind": "ares3", "file": self._file(section, "radial_file")}
        if f"{kind}_dmin" in section or f"{kind}_dmax" in section:
            settings["r_range"] = [section.number(f"{kind}_dmin", 0.0), section.number(f"{kind}_dmax", 1e6)]
        return settings

    def _amplitudes(self, section: IniSection, voxel_volume: float) -> Settings:
        bias, fixed = section.number("bias", 1.0), section.flag("refbias")
        if self._ini["system"].flag("bias_sampler_blocked"):
            return {"bias": bias} | (
                {"mean_density": section.number("nmean") / voxel_volume} if "nmean" in section else {}
            )
        return {"bias": bias} if fixed else {"bias": "sample", "bias_start": bias}

    def _templates(self, section: IniSection, maps: int) -> list[str]:
        """In ares3 each catalogue has its own coefficient for a map, so each pair becomes a foreground."""
        indices, values = section.numbers("fg_map_negative_list"), section.numbers("fg_map_negative_values")
        if any(index not in range(maps) for index in indices):
            raise section.error("fg_map_negative_list", "numbers of [foreground_i] sections, below NFOREGROUNDS")
        if values and len(values) != len(indices):
            raise section.error("fg_map_negative_values", "one value for each entry of fg_map_negative_list")
        names = [f"foreground_{index:g}_{section.name}" for index in indices]
        for position, (index, name) in enumerate(zip(indices, names, strict=True)):
            file = self._file(self._ini[f"foreground_{index:g}"], "fgmap")
            coefficient = values[position] if values else "sample"
            self._foregrounds[name] = {"name": name, "file": file, "frame": "equatorial", "coefficient": coefficient}
        if indices and not values:
            self.changes.append(f"The foreground coefficients of {section.name} have no values, so they are sampled.")
        return names

    def _file(self, section: IniSection, key: str) -> str:
        """A name that is relative to the ini file, made relative to the config."""
        name = section.text(key)
        if name.startswith(("/", "~", "$")):
            return name
        return os.path.relpath(self._ini.path.parent.resolve() / name, self._target.parent.resolve())


def _reason(section: str, key: str) -> str:
    return _IGNORED if section == "block_loop" else _REASONS.get(key.lower(), "no equivalent")
