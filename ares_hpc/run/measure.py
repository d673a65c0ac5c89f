"""Measuring the multipoles of many data sets on one geometry, on any ranks, in a batch that resumes."""

import itertools
import json
import logging
import os
import tempfile
import time
from collections.abc import Iterable, Iterator, Mapping, Sized
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from ares_hpc.analysis.measurement import Measurement
from ares_hpc.analysis.quadratic.data_sets import DataSet, Gridder
from ares_hpc.analysis.quadratic.estimator import PROBES, Calibration, Estimator
from ares_hpc.atomic import writing
from ares_hpc.config import Config, load_config
from ares_hpc.config.box import BoxSettings
from ares_hpc.errors import AresError, InputError, on_gpu
from ares_hpc.mesh.box import Box
from ares_hpc.mesh.mesh import Mesh
from ares_hpc.mesh.slabs import require_slabs
from ares_hpc.mesh.team import Interrupted, Team
from ares_hpc.run.building import calibrate
from ares_hpc.run.gpus import take_gpus
from ares_hpc.run.groups import Groups, split_world
from ares_hpc.run.world import guarded
from ares_hpc.store.problem import describe_problem, differences, input_checksums
from ares_hpc.survey.departures import Departures
from ares_hpc.survey.prepare import prepare_survey, project_survey
from ares_hpc.survey.projected import ProjectedSurvey

logger = logging.getLogger(__name__)

SAVE_SECONDS = 10.0
_AFRESH = "Choose another output, or start afresh with --overwrite"


class _Progress(NamedTuple):
    """A measurement so far, and the `keys` of its data sets."""

    measurement: Measurement
    calibration: Calibration
    keys: tuple[str, ...]


def measure(
    config: Config | Mapping[str, Any] | str | Path,
    data: Any = None,
    randoms: Any = None,
    output: str | Path | None = None,
    probes: int | None = None,
    overwrite: bool = False,
    comm: Any = None,
) -> Measurement:
    """P0, P2 and P4 of a config's own galaxies, or of each file or table in `data` on the config's geometry.

    `randoms` has a file or table for each data set. Both may be generators. If the config's catalogues read different
    files, each data set is a tuple with one for each. With an `output`, the result is saved as it grows, and the same
    call resumes. More `probes` lower the Monte Carlo noise. Without an mpi4py communicator `comm`, this process works
    alone.
    """
    with guarded(comm):
        world = Team(comm)
        config = config if isinstance(config, Config) else world.on_root(partial(load_config, config))
        sets = data_sets(config, data, randoms)
        known = list(sets) if isinstance(data, list | tuple) and all(map(_on_disk, data)) else sets
        return measure_batch(config, known, Path(output) if output else None, probes, overwrite, world)


def data_sets(config: Config, data: Any, randoms: Any) -> Iterator[DataSet]:
    def several(given: Any) -> Iterable[Any]:
        one = _is_path(given) or hasattr(given, "items") or hasattr(given, "dtype")
        return () if given is None else [given] if one else given

    if data is None and randoms is None:
        yield DataSet(config.catalogs[0].label if config.catalogs else "")
        return
    if not config.catalogs or any(each.grid for each in config.catalogs):
        raise InputError("a data set stands for the galaxies of a config, so each of its catalogues needs a file")
    if randoms is not None and not all(each.randoms for each in config.catalogs):
        raise InputError("data sets may bring randoms only if the config's catalogue has some: set catalog.randoms")
    for number, (galaxies, own) in enumerate(itertools.zip_longest(several(data), several(randoms))):
        if galaxies is None or (own is None and randoms is not None):
            raise InputError("give one file of randoms for each data set, or none: they are paired in their order")
        yield DataSet.of(config, number, galaxies, own)


def measure_batch(
    config: Config, sets: Iterable[DataSet], output: Path | None, probes: int | None, overwrite: bool, world: Team
) -> Measurement:
    """Collective. Groups of `sampler.ranks_per_chain` ranks share the probes, and then the data sets."""
    if probes is not None and probes < 1:
        raise InputError(f"probes must be at least 1, not {probes}")
    # The probes' noise is common to all data sets, so it must fall as the error of their mean does.
    count = probes or max(PROBES, 2 * len(sets) if isinstance(sets, Sized) else 0)
    config, sets = _for_measuring(config), iter(sets)
    if output:
        world.on_root(partial(_try_writing, output))
    ranks = config.sampler.ranks_per_chain if world.size > 1 else 1
    require_slabs(Box.of(config.box), ranks)
    problem = world.on_root(lambda: _problem(config, probes)) if output else {}
    progress = world.on_root(partial(_resume, output, problem)) if output and not overwrite else None
    for number, key in enumerate(progress.keys if progress else ()):
        if (given := next(sets, None)) is None or given.key != key:
            raise InputError(f"{output} holds other data sets, from number {number + 1} on. {_AFRESH}")
    if (first := next(sets, None)) is None:
        if not progress or not progress.keys:
            raise InputError("there is no data set to measure")
        return progress.measurement

    def save() -> None:
        if output and progress and world.rank == 0:
            state = {"problem": json.dumps(problem), "keys": np.array(progress.keys, h5py.string_dtype())}
            progress.measurement.save(output, state | progress.calibration._asdict())

    take_gpus(config, world, busy=True)
    with ExitStack() as stack, on_gpu():
        survey = _project(config, world, output, stack)
        groups = stack.enter_context(split_world(world, ranks, world.size))
        estimator, gridder, progress = _prepare(config, survey, groups, count, progress)
        world.on_root(save)

        def one(data: DataSet) -> tuple[np.ndarray, np.ndarray, list[str]]:
            residuals, noise, warnings = gridder(data)
            return estimator.poles(residuals, noise), noise, warnings

        sets, saved, said = itertools.chain([first], sets), time.monotonic(), set(survey.summary["warnings"])
        try:
            while batch := list(itertools.islice(sets, groups.busy)):
                for data, (poles, noise, warnings) in zip(batch, groups.jointly(lambda d: d(one, batch)), strict=True):
                    grown = progress.measurement.extended(data.name, poles, noise)
                    progress = _Progress(
                        progress.calibration.refitted(grown), progress.calibration, (*progress.keys, data.key)
                    )
                    logger.info("Measured data set %d, %s", len(progress.keys), data.name)
                    for warning in set(warnings) - said if world.rank == 0 else ():
                        logger.warning("%s: %s", data.name, warning)
                    said.update(warnings)
                if world.broadcast(time.monotonic() > saved + SAVE_SECONDS):
                    world.on_root(save)
                    saved = time.monotonic()
        except (AresError, Interrupted, KeyboardInterrupt):
            save()
            raise
        world.on_root(save)
    return progress.measurement


def _is_path(table: Any) -> bool:
    return isinstance(table, str | os.PathLike)


def _on_disk(data_set: Any) -> bool:
    return all(map(_is_path, data_set)) if isinstance(data_set, list | tuple) else _is_path(data_set)


def _prepare(
    config: Config, survey: ProjectedSurvey, groups: Groups, probes: int, progress: _Progress | None
) -> tuple[Estimator, Gridder, _Progress]:
    settings = config.sampler
    mesh = Mesh(Box.of(config.box), groups.team, settings.precision, settings.threads, settings.backend)
    estimator = Estimator(config, mesh, survey.read(mesh.share(survey.planes)), survey.reference)
    if progress:
        logger.info("Resuming after %d data sets", len(progress.keys))
        estimator.adopt(progress.calibration)
    else:
        logger.info("Probing the Fisher matrix of %d bins", len(estimator.bands.reported))
        # The variance of the power's level needs no distortion, without which a solve is several times quicker.
        isotropic = replace(config, redshift_space=None, theory=None, model=None)
        text = groups.first(lambda: calibrate(isotropic, survey, groups.team).get("departures"))
        empty = groups.jointly(partial(estimator.calibrate, probes, departures=text and Departures.from_json(text)))
        progress = _Progress(empty, estimator.calibration, ())
    return estimator, Gridder(config, survey, estimator), progress


def _for_measuring(config: Config) -> Config:
    """Whatever suits the sampler, this needs the galaxies as observed, white noise, and weights that ignore them."""
    box = replace(config.box, gridding="counts", supersampling=BoxSettings.supersampling)
    if box.periodic:  # Without edges, supersampling keeps the noise white, and it leaves no aliases.
        box = replace(config.box, gridding="supersampled")
    # The multipoles are the galaxies' own, so no model of their bias enters.
    plain: dict[str, Any] = {"bias_law": None, "bias_table": None}
    if config.primordial:
        plain |= {"bias": 1.0, "bias_start": 1.0, "png_response": 1.0, "png_response_width": None, "sample_noise": None}
    catalogs = (
        replace(each, noise="expected", fingers=each.fingers or ("keep" if each.file else None), **plain)
        for each in config.catalogs
    )
    return replace(config, box=box, catalogs=tuple(catalogs), primordial=None)


def _project(config: Config, world: Team, output: Path | None, stack: ExitStack) -> ProjectedSurvey:
    """Several ranks share the work, through a folder beside the output."""
    if world.size == 1:
        return project_survey(config)

    def folder() -> str:
        with writing(place := output.parent if output else Path.cwd()):
            return stack.enter_context(tempfile.TemporaryDirectory(prefix=".measure-", dir=place))

    prepare_survey(config, world, path := Path(world.on_root(folder)) / "survey.h5")
    return ProjectedSurvey(stack.enter_context(h5py.File(path, "r", locking=False)))


def _try_writing(output: Path) -> None:
    """The first save comes only after the probes, which may take hours."""
    with writing(output):
        tempfile.TemporaryFile(dir=output.parent).close()


def _problem(config: Config, probes: int | None) -> dict[str, Any]:
    settings = describe_problem(config, input_checksums(config))
    return {key: value for key, value in settings.items() if not key.startswith("sampler.")} | {"probes": probes}


def _resume(output: Path, problem: dict[str, Any]) -> _Progress | None:
    if not output.exists():
        return None
    try:
        measurement = Measurement.load(output)
        with h5py.File(output, "r", locking=False) as file:
            state = file["resume"]
            calibration = Calibration(*(state[name][()] for name in Calibration._fields))
            before, keys = json.loads(state["problem"][()]), tuple(state["keys"].asstr())
    except (InputError, KeyError):
        raise InputError(f"{output} exists, and is no batch that can be resumed. {_AFRESH}") from None
    if changes := differences(before, problem, ("was", "now")):
        raise InputError(f"{output} was measured with other settings:\n{changes}\n{_AFRESH}")
    return _Progress(measurement, calibration, keys)
