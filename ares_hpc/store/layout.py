"""What an archive holds, and the empty HDF5 file with room for all of it."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from ares_hpc.config import Config
from ares_hpc.hdf5 import attach, copy_group, put_axis
from ares_hpc.mesh.box import Box
from ares_hpc.model.parameters import BIN_AXIS, Parameter
from ares_hpc.store.archive import FORMAT, FORMAT_VERSION
from ares_hpc.store.columns import Columns, dataset_path, describe_columns
from ares_hpc.version import __version__

STATUS_TYPE = "S8"
TIMES = ("total", "setup", "steps", "fft", "transpose", "reductions", "io", "collector")
LAUNCH_FIGURES = ("ranks", "ranks_per_chain", "threads", *TIMES)
UNITS = {
    **dict.fromkeys(("x", "y", "z"), "Mpc/h"),
    **dict.fromkeys(("k", "k_low", "k_high"), "h/Mpc"),
    **dict.fromkeys(("reference", "no_wiggle", "truth", "truth_realised"), "(Mpc/h)^3"),
    **dict.fromkeys(("prior_sigma", "prior_low", "prior_high"), "(Mpc/h)^3"),
    **dict.fromkeys(("mean", "variance", "density"), "1"),
    **dict.fromkeys(("seconds", *TIMES), "s"),
}


class ChainId(NamedTuple):
    """The two numbers that decide a chain's random stream."""

    seed: int
    number: int


@dataclass(frozen=True)
class Layout:
    """The shape of an archive, and all that it holds from the start.

    `parameters`, `stat_names` and `activities` are what each draw holds. `warmup`, `draws` and `samples` are the
    lengths of those axes. `attributes` become JSON. `survey` is an HDF5 file and the group in it to copy.
    """

    config: Config
    chains: Sequence[ChainId]
    warmup: int
    draws: int
    parameters: Sequence[Parameter]
    spectrum: Mapping[str, np.ndarray]
    stat_names: Sequence[str] = ()
    activities: Sequence[str] = ()
    samples: int = 0
    attributes: Mapping[str, Any] = field(default_factory=dict)
    survey: tuple[Path, str] | None = None

    def __post_init__(self) -> None:
        entries = {each.axis: each.entries for each in self.parameters}
        names = ["chain", "draw", *entries, *(each.name for each in self.parameters)]
        if len(set(names)) < len(names) or any(not name or "/" in name for name in names):
            raise ValueError(f"parameters and axes need names of their own, without a slash: {names}")
        if unlike := [each.axis for each in self.parameters if each.entries != entries[each.axis]]:
            raise ValueError(f"the parameters on the axis {unlike[0]!r} differ in their entries")

    @cached_property
    def columns(self) -> Columns:
        return describe_columns(self.parameters, self.stat_names, self.activities)

    @property
    def box(self) -> Box:
        return Box(self.config.box.cells, self.config.box.length, self.config.box.corner)

    @property
    def chain_labels(self) -> np.ndarray:
        """The chains' numbers; or 0, 1, 2 and so on where chains of different seeds share a number."""
        numbers = [chain.number for chain in self.chains]
        return np.array(numbers if len(set(numbers)) == len(numbers) else range(len(numbers)), dtype=np.int64)


def lay_out(file: h5py.File, layout: Layout) -> None:
    """Fill a new file with everything that is known, and allocate the rest."""
    file.attrs.update(format=FORMAT, format_version=FORMAT_VERSION, program_version=__version__)
    texts = {
        "config": layout.config.as_dict(),
        "parameters": [each.as_dict() for each in layout.parameters],
        "units": UNITS | {each.name: each.unit for each in layout.parameters if each.unit},
        "input_checksums": {},
        **layout.attributes,
    }
    file.attrs.update({name: json.dumps(value) for name, value in texts.items()})
    file.attrs.create("status", b"running", dtype=STATUS_TYPE)
    _lay_out_chains(file.create_group("chains"), layout)
    for name in LAUNCH_FIGURES:
        _allocate(file.require_group("last_launch"), name, (), "f8", np.nan)
    spectrum = file.create_group("spectrum")
    _add_scale(spectrum, "bin", np.arange(len(layout.spectrum["k"])))
    for name, values in layout.spectrum.items():
        _allocate(spectrum, name, ("bin",), np.asarray(values).dtype)[:] = values
    for warmup, length in ((False, layout.draws), (True, layout.warmup)):
        _lay_out_tables(file, layout, warmup, length)
    if layout.survey:
        with layout.survey[0].open("rb") as stream, h5py.File(stream, "r") as source:
            copy_group(source[layout.survey[1]], file.create_group("survey"))
    _lay_out_fields(file, layout)


def _lay_out_chains(group: h5py.Group, layout: Layout) -> None:
    _add_scale(group, "chain", layout.chain_labels)
    _allocate(group, "seed", ("chain",), "u8")[:] = np.array([chain.seed for chain in layout.chains], dtype="u8")
    _allocate(group, "number", ("chain",), "i8")[:] = [chain.number for chain in layout.chains]
    for name in ("warmup_done", "draws_done"):
        _allocate(group, name, ("chain",), "i8", 0)


def _lay_out_tables(file: h5py.File, layout: Layout, warmup: bool, length: int) -> None:
    parameters = {each.name: each for each in layout.parameters}
    for column, (axis, width) in layout.columns.items():
        path, name = dataset_path(column, warmup).split("/")
        if path not in file:
            _add_scale(file.create_group(path), "chain", layout.chain_labels)
            _add_scale(file[path], "draw", np.arange(length))
        group = file[path]
        if axis is None:
            _allocate(group, name, ("chain", "draw"), "f8", np.nan)
            continue
        if axis not in group:
            labels = np.array(parameters[name].entries, dtype=h5py.string_dtype())
            put_axis(group, axis, np.arange(width) if axis == BIN_AXIS else labels)
        _allocate(group, name, ("chain", "draw", axis), "f8", np.nan, parameters[name].unit)


def _lay_out_fields(file: h5py.File, layout: Layout) -> None:
    fields = _spatial_group(file, "fields", layout.box)
    fields.attrs["count"] = np.int64(0)
    for name in ("mean", "variance"):
        _allocate(fields, name, ("x", "y", "z"), "f8")
    if layout.samples:
        samples = _spatial_group(file, "field_samples", layout.box)
        _add_scale(samples, "sample", np.arange(layout.samples))
        for name in ("chain", "draw"):
            _allocate(samples, name, ("sample",), "i8", -1)
        _allocate(samples, "density", ("sample", "x", "y", "z"), sample_type(layout.config))


def sample_type(config: Config) -> np.dtype:
    """Field samples keep the precision that they were drawn in."""
    return np.dtype("<f4" if config.sampler.precision == "single" else "<f8")


def _spatial_group(file: h5py.File, name: str, box: Box) -> h5py.Group:
    group = file.create_group(name)
    for axis, label in enumerate("xyz"):
        _add_scale(group, label, box.centres(axis))
    return group


def _add_scale(group: h5py.Group, name: str, values: np.ndarray) -> None:
    put_axis(group, name, values)
    if name in UNITS:
        group[name].attrs["units"] = UNITS[name]


def _allocate(
    group: h5py.Group, name: str, axes: tuple[str, ...], dtype: Any, fill: float | None = None, unit: str | None = None
) -> h5py.Dataset:
    """A contiguous dataset with its place in the file fixed now. Without `fill`, it takes no disk until written."""
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    properties.set_fill_time(h5py.h5d.FILL_TIME_NEVER if fill is None else h5py.h5d.FILL_TIME_ALLOC)
    if fill is not None:
        properties.set_fill_value(np.array(fill, dtype=dtype))
    space = h5py.h5s.create_simple(tuple(len(group[axis]) for axis in axes))
    kind = h5py.h5t.py_create(np.dtype(dtype), logical=True)
    dataset = h5py.Dataset(h5py.h5d.create(group.id, name.encode(), kind, space, dcpl=properties))
    attach(dataset, *axes)
    if unit := UNITS.get(name) if unit is None else unit:
        dataset.attrs["units"] = unit
    return dataset
