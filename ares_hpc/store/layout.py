"""What an archive holds, and the empty HDF5 file with room for all of it."""

import json
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from ares_hpc.config import Config
from ares_hpc.hdf5 import attach, copy_group, put_axis, put_bare_axis, reserve
from ares_hpc.mesh.box import Box
from ares_hpc.model.parameters import BIN_AXIS, Parameter
from ares_hpc.store import files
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
class ArchiveLayout:
    """The shape of an archive, and all that it holds from the start.

    `parameters`, `stat_names` and `activities` are what each draw holds. `warmup`, `draws` and `samples` are the
    lengths of those axes. `attributes` become JSON. `survey` is an HDF5 file and the group in it to copy.
    `tuning` is what the sampler learnt in warm-up.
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
    tuning: Mapping[str, np.ndarray] = field(default_factory=dict)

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
        return Box.of(self.config.box)

    @property
    def chain_labels(self) -> np.ndarray:
        """The chains' numbers; or 0, 1, 2 and so on where chains of different seeds share a number."""
        numbers = [chain.number for chain in self.chains]
        return np.array(numbers if len(set(numbers)) == len(numbers) else range(len(numbers)), dtype=np.int64)

    @contextmanager
    def open_survey(self) -> Iterator[h5py.Group]:
        assert self.survey
        with self.survey[0].open("rb") as stream, h5py.File(stream, "r") as file:
            yield file[self.survey[1]]


def bulky(group: h5py.Group) -> list[str]:
    """The datasets that are too large to copy in one go."""
    names: list[str] = []
    group.visit(names.append)
    datasets = {name: item for name in names if isinstance(item := group[name], h5py.Dataset)}
    return [
        name
        for name, item in datasets.items()
        if item.ndim and item.dtype.kind in "biufc" and item.id.get_storage_size() > files.PIECE_BYTES
    ]


def lay_out(file: h5py.File, layout: ArchiveLayout) -> None:
    """Fill a new file with everything that is known and small, and allocate the rest: see `ArchiveWriter.prepare`."""
    file.attrs.update(format=FORMAT, format_version=FORMAT_VERSION, program_version=__version__)
    file.attrs["revision"] = layout.config.revision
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
        with layout.open_survey() as source:
            copy_group(source, file.create_group("survey"), empty=bulky(source))
    if layout.tuning:
        _lay_out_tuning(file.create_group("tuning"), layout.tuning)
    _lay_out_fields(file, layout)


def _lay_out_chains(group: h5py.Group, layout: ArchiveLayout) -> None:
    _add_scale(group, "chain", layout.chain_labels)
    _allocate(group, "seed", ("chain",), "u8")[:] = np.array([chain.seed for chain in layout.chains], dtype="u8")
    _allocate(group, "number", ("chain",), "i8")[:] = [chain.number for chain in layout.chains]
    for name in ("warmup_done", "draws_done"):
        _allocate(group, name, ("chain",), "i8", 0)


def _lay_out_tables(file: h5py.File, layout: ArchiveLayout, warmup: bool, length: int) -> None:
    parameters = {each.name: each for each in layout.parameters}
    for column, (axis, width) in layout.columns.items():
        path, name = dataset_path(column, warmup).split("/")
        if path not in file:
            _add_scale(file.create_group(path), "chain", layout.chain_labels)
            _add_scale(file[path], "draw", np.arange(length))
        group = file[path]
        if axis is None:
            _allocate(group, name, ("chain", "draw"), "f8")
            continue
        if axis not in group:
            labels = np.array(parameters[name].entries, dtype=h5py.string_dtype())
            put_axis(group, axis, np.arange(width) if axis == BIN_AXIS else labels)
        _allocate(group, name, ("chain", "draw", axis), "f8", unit=parameters[name].unit)


def _lay_out_tuning(group: h5py.Group, tuning: Mapping[str, np.ndarray]) -> None:
    for name, values in tuning.items():
        axes = [f"axis{place}_of_{length}" for place, length in enumerate(values.shape)]
        for axis, length in zip(axes, values.shape, strict=True):
            if axis not in group:
                put_bare_axis(group, axis, length)
        attach(group.create_dataset(name, data=values), *axes)


def _lay_out_fields(file: h5py.File, layout: ArchiveLayout) -> None:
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


def launch_times(began: float, spent: Mapping[str, float] | None = None) -> dict[str, float]:
    """The `TIMES` of a launch that `began` then by `time.monotonic`, and has `spent` some seconds by activity."""
    return {**dict.fromkeys(TIMES, 0.0), **(spent or {}), "total": time.monotonic() - began}


def launch_figures(config: Config, ranks: int, began: float, spent: Mapping[str, float]) -> dict[str, float]:
    shape = {"ranks": ranks, "ranks_per_chain": config.sampler.ranks_per_chain, "threads": config.sampler.threads}
    return shape | launch_times(began, spent)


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
    dataset = reserve(group, name, tuple(len(group[axis]) for axis in axes), dtype, fill)
    attach(dataset, *axes)
    if unit := UNITS.get(name) if unit is None else unit:
        dataset.attrs["units"] = unit
    return dataset
