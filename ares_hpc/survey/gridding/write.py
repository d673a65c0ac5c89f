"""Writing the projected survey, a plane at a time."""

import json
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ares_hpc.survey.gridding.fiducial import Fiducial
from ares_hpc.survey.gridding.inputs import Inputs, nothing_observed
from ares_hpc.survey.gridding.overview import write_overview
from ares_hpc.survey.gridding.stored import StoredTracer
from ares_hpc.survey.gridding.voxels import Voxels
from ares_hpc.survey.noise import Weighting
from ares_hpc.survey.projected_format import FORMAT_VERSION, put_table
from ares_hpc.survey.truth import copy_truth
from ares_hpc.theory import spectra


def write_projected(inputs: Inputs, file: h5py.File, scratch: Path, poll: Callable[[], None]) -> dict[str, Any]:
    """Fill an empty file, and return its summary. `poll` is called after each plane, and may raise to stop.

    `scratch` is a folder for temporary files.
    """
    config = inputs.config
    precision = {grid.settings.name: grid.dtype for grid in inputs.grids}
    tracers = {
        each.name: StoredTracer(file.create_group(f"tracers/{n}"), inputs.box, each, precision.get(each.name, "f4"))
        for n, each in enumerate(config.catalogs)
    }
    for name, plane in _planes(inputs, scratch, poll):
        tracers[name].append(plane)
        poll()
    for tracer, ledger in zip(tracers.values(), inputs.ledgers, strict=True):
        if not len(tracer):
            raise nothing_observed(ledger)
    fiducial = _finish_tracers(inputs, list(tracers.values()))
    _write_spectra(inputs, file)
    foregrounds = [
        {"name": each.name, "start": float(alpha), "width": each.width if each.coefficient == "sample" else 0.0}
        for each, alpha in zip(config.foregrounds, fiducial.alpha, strict=True)
    ]
    summary = inputs.summary()
    summary["lines"] += [f"foreground {each['name']}: coefficient {each['start']:.3g}" for each in foregrounds]
    file.attrs.update(
        format_version=FORMAT_VERSION,
        planes=[min(t.planes.start for t in tracers.values()), max(t.planes.stop for t in tracers.values())],
        voxel_window=int(inputs.voxel_window),
        foregrounds=json.dumps(foregrounds),
        summary=json.dumps(summary),
    )
    return summary


def _planes(inputs: Inputs, scratch: Path, poll: Callable[[], None]) -> Iterator[tuple[str, Voxels]]:
    """Every plane of every tracer, with the tracer's name."""
    for grid in inputs.grids:
        for plane in grid.planes():
            yield grid.settings.name, plane
    for samples in inputs.groups:
        from ares_hpc.survey.gridding.counts import check_slivers, counted_planes
        from ares_hpc.survey.gridding.supersampled import supersampled_planes

        if inputs.voxel_window:
            planes = counted_planes(inputs.box, samples)
        else:
            planes = supersampled_planes(inputs.box, samples, inputs.config.box.supersampling, scratch, poll)
        for parts in planes:
            yield from zip((sample.settings.name for sample in samples), parts, strict=True)
        for sample in samples:
            check_slivers(sample)


def _finish_tracers(inputs: Inputs, tracers: list[StoredTracer]) -> Fiducial:
    fiducial = Fiducial(tracers, inputs.config.foregrounds)
    samples = {sample.settings.name: sample for group in inputs.groups for sample in group}
    for number, tracer in enumerate(tracers):
        sample, coefficients = samples.get(tracer.settings.name), fiducial.coefficients(number)
        mean_count = inputs.record(number, len(tracer), fiducial.best_mean_count(number))
        tracer.finish(mean_count, coefficients, sample.weighting if sample else Weighting())
        if not inputs.config.box.periodic:
            mask, selection = (
                (sample.view.mask, sample.view.layer.selection) if sample and sample.view else (None, None)
            )
            write_overview(tracer.group.create_group("overview"), tracer, mean_count, coefficients, mask, selection)
    return fiducial


def _write_spectra(inputs: Inputs, file: h5py.File) -> None:
    no_wiggle = spectra.eisenstein_hu(inputs.config.cosmology, wiggles=False)
    for name, table in (("reference", inputs.reference), ("no_wiggle", no_wiggle), ("scale_bias", inputs.scale_bias)):
        if table is not None:
            put_table(file.create_group(name), k=table.k, power=table.power)
    if inputs.prior_shells is not None:
        k, sigma, n_modes = map(np.asarray, inputs.prior_shells)
        put_table(file.create_group("prior_shells"), k=k, sigma=sigma, n_modes=n_modes)
    if truth := inputs.truth():
        copy_truth(truth, file.create_group("truth"), inputs.box)
