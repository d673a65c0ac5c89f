"""What `ares-hpc velocities` and `ares-hpc flow` read, write and say."""

import logging
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ares_hpc.analysis.export import require_writable
from ares_hpc.analysis.results import Results
from ares_hpc.analysis.velocities.bulk import BulkFlow, bulk_flow, polar
from ares_hpc.analysis.velocities.distances import read_moduli
from ares_hpc.analysis.velocities.field import VelocityField
from ares_hpc.analysis.velocities.fit import Z_RANGE, fit_flow
from ares_hpc.analysis.velocities.flow import Flow
from ares_hpc.analysis.velocities.radial import Flag, velocities
from ares_hpc.atomic import replacing
from ares_hpc.config.catalog import Column
from ares_hpc.errors import InputError
from ares_hpc.inputs.objects import Objects, read_objects
from ares_hpc.inputs.table import Table
from ares_hpc.inputs.table.extended import write_extended

log = logging.getLogger(__name__)

_FLAGGED = {
    Flag.BEYOND_SURVEY: (logging.INFO, "lie beyond the survey, where errors widen"),
    Flag.OUTSIDE_BOX: (logging.WARNING, "lie outside the box, and have the prior: a velocity of 0, and its error"),
    Flag.NO_POSITION: (logging.WARNING, "lack a usable position, and have nan"),
}


def open_field(results: Results, flow: Path | None, **options: Any) -> VelocityField:
    field = VelocityField(results, Flow.read(flow) if flow else None, **options)
    log.info("%s", field.description)
    return field


def write_velocities(
    results: Results,
    table: Path,
    output: Path,
    overwrite: bool,
    covariance: Path | None,
    corrected_redshift: bool,
    density: bool,
    keys: dict[str, Any],
    **options: Any,
) -> None:
    _require_new(results, [output, covariance], [table, options["flow"]], overwrite)
    if output.suffix.lower() in (".fits", ".fit", ".h5", ".hdf5", ".parquet", ".npy", ".npz", ".xml", ".vot"):
        raise InputError(f"{output}: the output is CSV, so let its name end in .csv")
    objects, opened = _read(results, table, keys)
    found = velocities(open_field(results, **options), objects, covariance is not None, density)
    columns = {"velocity": found.velocity, "velocity_error": found.velocity_error, "velocity_flag": found.flag}
    for name in ("z_corrected",) * corrected_redshift + ("density",) * density:
        columns |= {each: getattr(found, each) for each in (name, f"{name}_error")}
    with replacing(output) as file:
        write_extended(opened, file, columns)
        if covariance and found.covariance is not None:
            _write_matrix(covariance, found.covariance)
    for flag, (level, text) in _FLAGGED.items():
        if count := np.count_nonzero(found.flag == flag):
            log.log(level, "%s of %s objects %s (velocity_flag %d)", f"{count:,}", f"{len(objects):,}", text, flag)
    _finish(results, [output, covariance])


def report_flow(
    results: Results,
    table: Path | None,
    output: Path | None,
    overwrite: bool,
    modulus: Column | None,
    log_ratio: Column | None,
    distance: Column | None,
    error: Column | None,
    z_range: Sequence[float] | None,
    radii: Sequence[float] | None,
    linear: bool,
    keys: dict[str, Any],
) -> None:
    _require_new(results, [output], [table], overwrite)
    flow = None
    if table:
        objects, opened = _read(results, table, keys)
        low, high = z_range or Z_RANGE
        if objects.z is None:
            raise InputError(f"{table}: a flow is fitted to redshifts. Name their column with --set columns.z=NAME.")
        given = {"modulus": modulus, "log ratio": log_ratio, "distance": distance}
        moduli, errors = read_moduli(opened, objects.z, results.run.cosmology, given, error)
        flow = fit_flow(results, objects, moduli, errors, (low, high), linear)
        print("\n".join(_fit_lines(flow, results.config.cosmology.h)))
        if output:
            with replacing(output) as file:
                file.write_text(flow.to_json(), encoding="utf-8")
    elif output:
        raise InputError("-o keeps a fit, so it needs a TABLE of distances")
    box = results.box
    if not flow or radii or all(low <= 0 <= low + side for low, side in zip(box.corner, box.length, strict=True)):
        field = VelocityField(results, flow, linear=linear)
        if not flow:
            log.info("%s", field.description)
        print("\n".join(_bulk_lines(bulk_flow(field, None if radii is None else sorted({0.0, *radii})))))
    _finish(results, [output])


def _require_new(results: Results, outputs: list[Path | None], inputs: list[Path | None], overwrite: bool) -> None:
    taken = [path.resolve() for path in inputs if path]
    for path in filter(None, outputs):
        if path.resolve() in taken:
            raise InputError(f"{path} is given twice: choose a name of its own for each output")
        taken.append(path.resolve())
        require_writable(results, [path], overwrite)


def _read(results: Results, path: Path, keys: dict[str, Any]) -> tuple[Objects, Table]:
    try:
        return read_objects(path, results.config.cosmology.h, **keys)
    except InputError as error:
        raise InputError(f"{error} Give such a key as --set KEY=VALUE." if " = " in str(error) else error) from None


def _write_matrix(path: Path, matrix: np.ndarray) -> None:
    with replacing(path) as name, name.open("wb") as file:
        if path.suffix.lower() == ".npy":
            np.save(file, matrix)
        else:
            np.savetxt(file, matrix, "%.8g", "," if path.suffix.lower() == ".csv" else " ")


def _finish(results: Results, written: list[Path | None]) -> None:
    for path in filter(None, written):
        print(f"wrote {path}")
    if not results.verdict.trusted:
        log.warning(results.verdict.headline)


def _fit_lines(flow: Flow, h: float) -> Iterator[str]:
    estimates = flow.estimates

    def show(name: str, digits: int) -> str:
        return "{1:.{0}f} ± {2:.{0}f}".format(digits, *estimates[name])

    zero_point, error = estimates["zero_point"]
    hubble = 100 * h * 10 ** (-zero_point / 5)
    rows = {
        "beta": show("beta", 3),
        "f sigma8": show("f_sigma8", 3),
        "external flow": _towards(flow.mean[1:4], flow.covariance[1:4, 1:4]),
        "  Galactic x, y, z": ", ".join(show(f"external_{axis}", 0) for axis in "xyz") + " km/s",
        "zero point": f"{show('zero_point', 3)} mag, as for H0 = {hubble:.1f} ± {hubble * error * np.log(10) / 5:.1f}",
        "dispersion": f"{show('dispersion', 0)} km/s",
        "scale of the errors": show("error_scale", 2),
        "share of outliers": f"{show('outlier_share', 3)}; {len(flow.outliers):,} objects probably are",
    }
    yield f"\nFit to {flow.objects:,} distances, marginalised over {len(flow.samples):,} field samples"
    yield from (f"  {name:<21}{text}" for name, text in rows.items())
    if not flow.linear:
        yield "  The errors leave out that of the model: try another --z-range, and see how far beta moves."


def _bulk_lines(bulk: BulkFlow) -> Iterator[str]:
    yield "\nThe observer's velocity, and the bulk flow in spheres about it, in the CMB's frame"
    for radius, velocity, covariance in zip(bulk.radii, bulk.velocity, bulk.covariance, strict=True):
        yield f"  {f'{radius:g} Mpc/h' if radius else 'Local Group':<21}{_towards(velocity, covariance)}"


def _towards(vector: np.ndarray, covariance: np.ndarray) -> str:
    speed, lon, lat = (f"{value:.0f} ± {error:.0f}" for value, error in zip(*polar(vector, covariance), strict=True))
    return f"{speed} km/s towards l = {lon}, b = {lat} degrees"
