"""The last stage: the first rank lays the file out, and then copies the voxels into it, a few megabytes a task."""

import json
import os
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ares_hpc.atomic import replacing, write_at, writing
from ares_hpc.hdf5 import attach, new_file, put_bare_axis, put_table
from ares_hpc.survey.fit import VoxelSums
from ares_hpc.survey.gridding.ledger import Ledger
from ares_hpc.survey.gridding.ready import grid_ledger
from ares_hpc.survey.projected_format import FORMAT_VERSION
from ares_hpc.survey.slope import GridSlope, selection_slope
from ares_hpc.survey.stages.finish import Finished
from ares_hpc.survey.truth import copy_truth
from ares_hpc.theory import spectra

SLIVERS = "in voxels of negligible response"
_NOTABLE_LOSS = 0.01


def write_projected(finished: Finished, draft: Path) -> dict[str, Any]:
    """Write the projected survey, or the rest of it, and return its summary. For one rank alone."""
    gridded, crew = finished.gridded, finished.gridded.crew
    copies = [f"copied-{run}" for run in range(len(gridded.runs))]
    if "layout" not in crew.done or not draft.exists():
        crew.forget(["layout", *copies])
        with crew.write("layout") as part, replacing(draft) as temporary, new_file(temporary) as file:
            part.notes |= _lay_out(finished, file)
    layout = crew.read("layout").notes
    with writing(draft), draft.open("r+b", buffering=0) as stream:
        for run, name in enumerate(copies):
            if name not in crew.done:
                with crew.write(name):
                    _copy(finished, run, stream.fileno(), layout["offsets"])
    return layout["summary"]


def fill_projected(finished: Finished, file: h5py.File) -> dict[str, Any]:
    """Write the projected survey into an open file, and return its summary."""
    summary = _lay_out(finished, file)["summary"]
    for run in range(len(finished.gridded.runs)):
        for number in range(len(finished.gridded.tracers)):
            for first, columns in finished.columns(number, run):
                for name, values in columns.items():
                    file[f"tracers/{number}/{name}"][first : first + len(values)] = values
    return summary


def _copy(finished: Finished, run: int, descriptor: int, offsets: list[dict[str, int]]) -> None:
    for number, own in enumerate(offsets):
        for first, columns in finished.columns(number, run):
            for name, values in columns.items():
                finished.gridded.crew.poll()
                write_at(descriptor, own[name] + first * values.itemsize, np.ascontiguousarray(values))
    os.fsync(descriptor)


def _lay_out(finished: Finished, file: h5py.File) -> dict[str, Any]:
    """Write all but the voxels. Returns the summary, and where each tracer's datasets start in the file."""
    inputs, tracers = finished.inputs, finished.gridded.tracers
    ledgers, offsets = [], []
    for number, tracer in enumerate(tracers):
        inputs.poll()
        group = file.create_group(f"tracers/{number}")
        offsets.append(_lay_out_tracer(finished, number, group))
        ledgers.append((_describe_grid if tracer.settings.grid else _describe_sample)(finished, number, group))
        inputs.record(tracer.settings, ledgers[-1], len(tracer), finished.fiducial.best_mean_counts[number])
    _write_spectra(finished, file)
    summary, foregrounds = inputs.summary(ledgers), finished.fiducial.foregrounds
    for each in foregrounds:
        origin = f", for the template less its mean of {each.pivot:.6g}" if each.pivot else ""
        summary["lines"].append(f"foreground {each.name}: coefficient {each.start:.3g}{origin}")
    file.attrs.update(
        format_version=FORMAT_VERSION,
        planes=[min(tracer.planes.start for tracer in tracers), max(tracer.planes.stop for tracer in tracers)],
        voxel_window=int(inputs.voxel_window),
        foregrounds=json.dumps([vars(each) for each in foregrounds]),
        summary=json.dumps(summary),
    )
    return {"summary": summary, "offsets": offsets}


def _lay_out_tracer(finished: Finished, number: int, group: h5py.Group) -> dict[str, int]:
    tracer, regions = finished.gridded.tracers[number], finished.region_count(number)
    settings = tracer.settings
    names = ["counts", "response", "variance", *(f"template_{row}" for row in range(len(settings.foregrounds)))]
    types = {"voxels": np.dtype(np.int64)} | dict.fromkeys(names, tracer.dtype)
    types |= {"regions": np.dtype(np.int8)} if regions > 1 else {}
    put_bare_axis(group, "voxel", len(tracer))
    for name, dtype in types.items():
        reserved = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
        reserved.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
        attach(group.create_dataset(name, (len(tracer),), dtype, dcpl=reserved, fill_time="never"), "voxel")
    put_table(group, plane=np.arange(len(tracer.first)), first=tracer.first)
    sample_bias = settings.bias == "sample"
    group.attrs.update(
        name=settings.name,
        mean_count=finished.mean_counts[number],
        bias=settings.bias_start if sample_bias else settings.bias,
        sample_density=int(settings.mean_density is None),
        sample_bias=int(sample_bias),
        templates=json.dumps(settings.foregrounds),
        radial_step=finished.inputs.radial_step(settings),
        region_count=regions,
    )
    return {name: group[name].id.get_offset() for name in types}


def _describe_sample(finished: Finished, number: int, group: h5py.Group) -> Ledger:
    """Write a catalogue's overview and slope, and complete its ledger."""
    catalogues, lost = finished.gridded.catalogues, finished.gridded.tracers[number].lost
    sample, ledger = catalogues.sample(number), catalogues.ledger(number)
    share = lost / ledger.as_dict()["galaxies"]
    ledger.drop(SLIVERS, lost)
    if share > _NOTABLE_LOSS:
        cause = "The randoms do not cover them" if sample.density else "The selection does not fit their distances"
        ledger.warn(
            f"{share:.1%} of the galaxies lie {SLIVERS}, and are dropped. {cause}, "
            "or the footprint is much narrower than a voxel"
        )
    if view := sample.view:
        overview, mean_count = finished.overviews[number], finished.mean_counts[number]
        overview.write(group.create_group("overview"), finished.profiles(number), mean_count, view)
        slope = sample.slope or selection_slope(finished.inputs.box, view.selection)
        put_table(group.create_group("selection_slope"), **vars(slope))
    return ledger


def _describe_grid(finished: Finished, number: int, group: h5py.Group) -> Ledger:
    """Write a ready grid's overview and slope, compare its counts with its response, and make its ledger."""
    gridded, tracer = finished.gridded, finished.gridded.tracers[number]
    ledger = grid_ledger(tracer.settings, tracer.lost)
    if finished.inputs.config.box.periodic:
        return ledger
    slope, coarse = GridSlope(gridded.box), VoxelSums(gridded.box)
    for block in range(len(gridded.blocks)):
        sums = gridded.part(number, block).get("sums")
        slope.sums += sums["slope"]
        coarse.table[:, sums["at"]] += sums["coarse"]
    finished.inputs.check_fit(tracer.settings, *coarse.points(), ledger)
    overview, mean_count = finished.overviews[number], finished.mean_counts[number]
    overview.write(group.create_group("overview"), finished.profiles(number), mean_count, finished.picture(number))
    put_table(group.create_group("selection_slope"), **vars(slope.slope()))
    return ledger


def _write_spectra(finished: Finished, file: h5py.File) -> None:
    inputs = finished.inputs
    no_wiggle = spectra.eisenstein_hu(inputs.config.cosmology, wiggles=False)
    for name, table in (("reference", inputs.reference), ("no_wiggle", no_wiggle), ("scale_bias", inputs.scale_bias)):
        if table is not None:
            put_table(file.create_group(name), k=table.k, power=table.power)
    for name, columns in finished.gridded.catalogues.sub_voxel().items():
        put_table(file.create_group(f"sub_voxel/{name}"), **columns)
    if inputs.prior_shells is not None:
        k, sigma, n_modes = map(np.asarray, inputs.prior_shells)
        put_table(file.create_group("prior_shells"), k=k, sigma=sigma, n_modes=n_modes)
    if truth := inputs.truth():
        copy_truth(truth, file.create_group("truth"), inputs.box, inputs.poll)
