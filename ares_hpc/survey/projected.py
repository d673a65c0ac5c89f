"""Reading a projected survey, which is all that a run needs of its inputs. Its layout in HDF5 is:


    attributes           format_version, planes, voxel_window, foregrounds, summary (the last two are JSON),
                         level_variance*, growth_of_magnitudes* (with its error), departures* (JSON),
                         sample_noise* (places of tracers)
    reference/ no_wiggle/ scale_bias/      k, power
    sub_voxel/spectrum/* sub_voxel/edges/*  k, power
    prior_shells/        k, sigma, n_modes
    truth/               see `truth.py`
    tracers/0/ ...       attributes: name, mean_count, bias, sample_density, sample_bias, templates (JSON),
                         radial_step*, region_count*, selection_from_magnitudes*, sky_angle*, sky_splits* (JSON)
        voxels, counts, response, variance, template_0 ..., regions*      over the observed voxels, ascending
        raw_counts*      the same, where `counts` is corrected for the noise of randoms
        first            where the voxels of each plane start, and after the last plane their number
        overview/        r, selection, galaxies, expected; lon, lat, mask
        maps/*           the arrays of a `MapTable`, with its names, groups and width in the attribute `about`
        selection_slope/ r, slope*
        scores*          the sums of a flux-limited sample's; score_variance/ has r and one galaxy's variance
        bias_profile/    r, factor*

What has a star may be absent. Every dataset has dimension scales, so that netCDF readers open the archive that holds
a copy of this group.
"""

import json
from dataclasses import dataclass
from typing import Any

import h5py
import numpy as np

from ares_hpc.errors import InputError
from ares_hpc.survey.data import Curve, Foreground, MapTable, SubVoxel, Survey, Tracer
from ares_hpc.survey.departures import Departures, with_drift, with_noise
from ares_hpc.survey.truth import read_realised, read_spectrum
from ares_hpc.theory.spectra import Spectrum

FORMAT_VERSION = 1
MAP_AXES = {
    "cells": ("voxel",),
    "values": ("cell", "column"),
    "starts": ("edge",),
    "mixing": ("group", "map", "column"),
    "strength": ("group", "column"),
}


@dataclass(frozen=True)
class Overview:
    """A tracer at a glance.

    `galaxies` and `expected` are the counts, found and without clustering, of the voxels in equal shells centred on
    `r` (Mpc/h). `mask` is the completeness at `(lat, lon)`: equatorial, in degrees. For a ready grid, `selection` is
    the mean response of the observed voxels, and `mask` the largest response along the line of sight, scaled to 1.
    """

    r: np.ndarray
    selection: np.ndarray
    galaxies: np.ndarray
    expected: np.ndarray
    lon: np.ndarray
    lat: np.ndarray
    mask: np.ndarray


class ProjectedSurvey:
    """A projected survey in an open file, or in the `survey` group of an archive.

    `summary` has `lines` and `warnings` of text, and under `tracers` a dictionary of figures for each tracer.
    """

    def __init__(self, group: h5py.Group) -> None:
        version = group.attrs.get("format_version")
        if version is None or version > FORMAT_VERSION:
            raise InputError(f"{group.file.filename} is not a projected survey that this version of ares-hpc reads")
        self.group = group
        self._tracers = [group["tracers"][str(number)] for number in range(len(group["tracers"]))]
        self.planes = range(*map(int, group.attrs["planes"]))
        self.voxel_window = bool(group.attrs["voxel_window"])
        self.foregrounds = tuple(Foreground(**item) for item in json.loads(group.attrs["foregrounds"]))
        self.tracer_names = tuple(str(tracer.attrs["name"]) for tracer in self._tracers)
        self.summary: dict[str, Any] = json.loads(group.attrs["summary"])
        self.reference = read_spectrum(group["reference"])
        self.no_wiggle = read_spectrum(group["no_wiggle"])
        self.scale_bias = read_spectrum(group["scale_bias"]) if "scale_bias" in group else None
        tables = group.get("sub_voxel")
        self.sub_voxel = SubVoxel(**{name: read_spectrum(table) for name, table in tables.items()}) if tables else None
        self.truth: Spectrum | None = read_spectrum(group["truth/spectrum"]) if "truth" in group else None

    def read(self, planes: range) -> Survey:
        """The tracers on a run of planes, which may be empty."""
        tracers = tuple(_read_tracer(tracer, planes) for tracer in self._tracers)
        level_variance = float(self.group.attrs.get("level_variance", 0.0))
        survey = Survey(tracers, self.planes, self.foregrounds, self.voxel_window, self.sub_voxel, level_variance)
        survey = with_noise(survey, list(self.group.attrs.get("sample_noise", ())))
        return with_drift(survey, found.drift, found.distance) if (found := self.departures) else survey

    @property
    def departures(self) -> Departures | None:
        """They are added to the file before a run accepts it."""
        text = self.group.attrs.get("departures")
        return None if text is None else Departures.from_json(text)

    @property
    def growth_of_magnitudes(self) -> tuple[float, float] | None:
        """The growth rate that flux-limited samples measure by their magnitudes, and its error."""
        found = self.group.attrs.get("growth_of_magnitudes")
        return None if found is None else (float(found[0]), float(found[1]))

    def raw_counts(self, tracer: int) -> np.ndarray | None:
        """The galaxies' summed weights on all of a tracer's voxels. Beside randoms, earlier releases kept none."""
        group = self._tracers[tracer]
        name = "raw_counts" if "randoms" in self.summary["tracers"][tracer] else "counts"
        return group[name][:] if name in group else None

    def scores(self, tracer: int, planes: range) -> tuple[np.ndarray, Curve] | None:
        """If a tracer is flux-limited: the sums of its scores on a run of planes, and one galaxy's variance."""
        group = self._tracers[tracer]
        variance = _read_curve(group.get("score_variance"), "variance")
        return None if variance is None else (group["scores"][_rows(group, planes)], variance)

    @property
    def prior_shells(self) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        """Another experiment's k, sigma and n_modes, if they are the prior."""
        shells = self.group.get("prior_shells")
        return None if shells is None else (shells["k"][:], shells["sigma"][:], shells["n_modes"][:])

    def overview(self, tracer: int) -> Overview | None:
        """The picture of a tracer, by its place in `tracer_names`. A periodic box has none."""
        group = self._tracers[tracer].get("overview")
        return None if group is None else Overview(**{name: dataset[:] for name, dataset in group.items()})

    def truth_realised(self, k_low: np.ndarray, k_high: np.ndarray) -> np.ndarray | None:
        """For a mock, the mean power of the true field's own modes in each bin."""
        return None if self.truth is None else read_realised(self.group["truth"]).average(k_low, k_high)

    @property
    def truth_field(self) -> h5py.Dataset | None:
        """For a mock of up to 256³ voxels, the true density contrast."""
        return self.group.get("truth/field")

    @property
    def truth_parameters(self) -> dict[str, dict[str, float]]:
        """For a mock, `bias`, `mean_density` and `foreground`, each by name."""
        return {} if self.truth is None else json.loads(self.group["truth"].attrs["parameters"])


def _rows(tracer: h5py.Group, planes: range) -> slice:
    first = tracer["first"][:]
    return slice(first[planes.start], first[planes.stop]) if planes else slice(0, 0)


def _read_tracer(group: h5py.Group, planes: range) -> Tracer:
    rows, names = _rows(group, planes), json.loads(group.attrs["templates"])
    return Tracer(
        name=str(group.attrs["name"]),
        voxels=group["voxels"][rows],
        counts=group["counts"][rows],
        response=group["response"][rows],
        variance=group["variance"][rows],
        mean_count=float(group.attrs["mean_count"]),
        bias=float(group.attrs["bias"]),
        sample_density=bool(group.attrs["sample_density"]),
        sample_bias=bool(group.attrs["sample_bias"]),
        templates={name: group[f"template_{number}"][rows] for number, name in enumerate(names)},
        radial_step=float(group.attrs.get("radial_step", 0.0)),
        selection_from_magnitudes=bool(group.attrs.get("selection_from_magnitudes", False)),
        regions=group["regions"][rows] if "regions" in group else None,
        region_count=int(group.attrs.get("region_count", 1)),
        maps=_read_maps(group["maps"], rows) if "maps" in group else None,
        sky_angle=float(group.attrs.get("sky_angle", 0.0)),
        sky_splits=tuple(json.loads(group.attrs.get("sky_splits", "[]"))),
        selection_slope=_read_curve(group.get("selection_slope"), "slope"),
        bias_profile=_read_curve(group.get("bias_profile"), "factor"),
    )


def _read_maps(group: h5py.Group, rows: slice) -> MapTable:
    """With only the cells that these voxels point at."""
    names, groups, width = json.loads(group.attrs["about"])
    used, cells = np.unique(group["cells"][rows], return_inverse=True)
    values, starts = group["values"][: used.max(initial=-1) + 1][used], np.searchsorted(used, group["starts"][:])
    arrays = cells.astype(np.int32), values, starts, group["mixing"][:], group["strength"][:]
    return MapTable(tuple(names), tuple(groups), width, *arrays)


def _read_curve(table: h5py.Group | None, column: str) -> Curve | None:
    return None if table is None else Curve(table["r"][:], table[column][:])
