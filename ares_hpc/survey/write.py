"""Writing a projection as a projected survey, a block at a time. See `projected` for the layout."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import h5py
import numpy as np

from ares_hpc.hdf5 import attach, put_axis, put_bare_axis, put_table, reserve
from ares_hpc.survey.assembly import Data, data_on, tracer_on
from ares_hpc.survey.data import MapTable, Tracer
from ares_hpc.survey.epoch import settle_epoch
from ares_hpc.survey.fiducial import Fiducial, find_fiducial
from ares_hpc.survey.flux_limited import describe
from ares_hpc.survey.geometry import TracerGeometry
from ares_hpc.survey.gridding.inputs import Inputs
from ares_hpc.survey.overview import OverviewMaker, Sums
from ares_hpc.survey.projected import FORMAT_VERSION, MAP_AXES, Overview
from ares_hpc.survey.projection import Projection
from ares_hpc.survey.summary import record, summarise
from ares_hpc.survey.truth import copy_truth
from ares_hpc.survey.workers import Stored, Workers
from ares_hpc.theory import spectra


@dataclass(frozen=True)
class Contents:
    """What a projected survey holds. `data` is by the pairs of `Geometry.filled_blocks`, and `overviews` by tracer."""

    projection: Projection
    fiducial: Fiducial
    data: dict[tuple[int, int], Stored[Data]]
    overviews: Sequence[Overview]


def contents_of(projection: Projection, workers: Workers) -> Contents:
    """The ranks share the work of `assemble_survey`, so that none holds more than a block."""
    geometry, counts, _ = projection
    fiducial, pairs = find_fiducial(geometry, counts, workers), geometry.filled_blocks
    makers = [OverviewMaker(geometry.grid.box, each, fiducial) for each in geometry.tracers if not geometry.periodic]

    def assemble(pair: tuple[int, int]) -> tuple[Stored[Data], Sums | None]:
        number, block = pair
        voxels, found = geometry.tracers[number].blocks[block].voxels(), counts[number].blocks[block]()
        data = workers.store(data_on(geometry, fiducial, number, voxels, found))
        return data, makers[number].sums(voxels, found) if makers else None

    data, sums = zip(*workers.map(assemble, pairs), strict=True)
    overviews = [
        maker.overview(
            [own for own, (n, _) in zip(sums, pairs, strict=True) if n == number], fiducial.mean_counts[number]
        )
        for number, maker in enumerate(makers)
    ]
    return Contents(projection, fiducial, dict(zip(pairs, data, strict=True)), overviews)


def write_projected(inputs: Inputs, contents: Contents, file: h5py.File, poll: Callable[[], None]) -> dict[str, Any]:
    """Fill an empty file, and return the summary. For one rank alone."""
    (geometry, counts, logs), fiducial = contents.projection, contents.fiducial
    for (number, block), data in contents.data.items():
        poll()
        own = geometry.tracers[number]
        tracer = tracer_on(geometry, fiducial, number, own.blocks[block].voxels(), data())
        columns = {name: getattr(tracer, name) for name in ("voxels", "counts", "response", "variance", "regions")}
        columns |= {f"template_{row}": values for row, values in enumerate(tracer.templates.values())}
        columns["raw_counts"] = counts[number].blocks[block]() if own.settings.randoms else None
        columns["scores"] = scores.blocks[block]() if (scores := counts[number].scores) else None
        columns = {name: values for name, values in columns.items() if values is not None}
        if (name := f"tracers/{number}") not in file:
            _lay_out(file.create_group(name), own, tracer, columns)
        start = own.first[geometry.grid.blocks[block].start]
        for column, values in columns.items():
            file[name][column][start : start + len(values)] = values
    for number, overview in enumerate(contents.overviews):
        _write_overview(file.create_group(f"tracers/{number}/overview"), overview)
    _write_spectra(inputs, vars(geometry.sub_voxel) if geometry.sub_voxel else {}, file)
    if truth := inputs.truth():
        copy_truth(truth, file.create_group("truth"), inputs.box, poll)

    for own, log, best, found in zip(geometry.tracers, logs, fiducial.best_mean_counts, counts, strict=True):
        record(inputs, own.settings, log, int(own.first[-1]), best, found.lost)
    for number, gradient in fiducial.bias_gradients.items():
        assert (sample := geometry.tracers[number].sample) and sample.flux_limited
        logs[number].figures["population"] = describe(sample.flux_limited, gradient)
        variance = sample.flux_limited.variance
        put_table(file.create_group(f"tracers/{number}/score_variance"), r=variance.r, variance=variance.values)
    summary = summarise(inputs, logs, fiducial.foregrounds)
    file.attrs.update(
        format_version=FORMAT_VERSION,
        planes=[geometry.planes.start, geometry.planes.stop],
        voxel_window=int(geometry.voxel_window),
        foregrounds=json.dumps([vars(each) for each in fiducial.foregrounds]),
        level_variance=fiducial.level_variance,
        summary=json.dumps(summary),
    )
    if inputs.config.primordial or any(inputs.bias_laws):
        settle_epoch(inputs.config, inputs.box, inputs.bias_laws, file)
    return summary


def _lay_out(group: h5py.Group, geometry: TracerGeometry, tracer: Tracer, columns: dict[str, np.ndarray]) -> None:
    """Write all of a tracer but the values of its `columns`."""
    first = geometry.first
    put_bare_axis(group, "voxel", first[-1])
    for name, values in columns.items():
        attach(reserve(group, name, (first[-1],), values.dtype), "voxel")
    put_table(group, plane=np.arange(len(first)), first=first)
    group.attrs.update(
        {name: getattr(tracer, name) for name in ("name", "mean_count", "bias", "radial_step", "region_count")},
        sample_density=int(tracer.sample_density),
        sample_bias=int(tracer.sample_bias),
        selection_from_magnitudes=int(tracer.selection_from_magnitudes),
        templates=json.dumps(list(tracer.templates)),
    )
    if tracer.sky_angle:
        group.attrs.update(sky_angle=tracer.sky_angle, sky_splits=json.dumps(tracer.sky_splits))
    if geometry.maps:
        _write_maps(group.create_group("maps"), geometry.maps())
    if geometry.slope:
        put_table(group.create_group("selection_slope"), r=geometry.slope.r, slope=geometry.slope.values)
    if profile := tracer.bias_profile:
        put_table(group.create_group("bias_profile"), r=profile.r, factor=profile.values)


def _write_maps(group: h5py.Group, maps: MapTable) -> None:
    group.attrs["about"] = json.dumps([maps.names, maps.groups, maps.width])
    for name, axes in MAP_AXES.items():
        dataset = group.create_dataset(name, data=getattr(maps, name))
        for axis, size in zip(axes, dataset.shape, strict=True):
            if axis not in group:
                put_bare_axis(group, axis, size)
        attach(dataset, *axes)


def _write_overview(group: h5py.Group, overview: Overview) -> None:
    put_table(group, **{name: getattr(overview, name) for name in ("r", "selection", "galaxies", "expected")})
    put_axis(group, "lon", overview.lon)
    put_axis(group, "lat", overview.lat)
    attach(group.create_dataset("mask", data=overview.mask, dtype="f4", compression="gzip"), "lat", "lon")


def _write_spectra(inputs: Inputs, sub_voxel: dict[str, spectra.Spectrum], file: h5py.File) -> None:
    no_wiggle = spectra.eisenstein_hu(inputs.config.cosmology, wiggles=False)
    tables = {"reference": inputs.reference, "no_wiggle": no_wiggle, "scale_bias": inputs.scale_bias}
    for name, table in (tables | {f"sub_voxel/{name}": table for name, table in sub_voxel.items()}).items():
        if table is not None:
            put_table(file.create_group(name), k=table.k, power=table.power)
    if inputs.prior_shells is not None:
        k, sigma, n_modes = map(np.asarray, inputs.prior_shells)
        put_table(file.create_group("prior_shells"), k=k, sigma=sigma, n_modes=n_modes)
