"""`ares-hpc export ARCHIVE cubes`: one FITS file, or four NumPy files."""

from pathlib import Path
from typing import Any

import numpy as np

from ares_hpc.analysis.export import new_files, require_writable
from ares_hpc.analysis.results import Results
from ares_hpc.analysis.velocities.commands import open_field
from ares_hpc.analysis.velocities.cubes import Cubes, cubes
from ares_hpc.errors import InputError
from ares_hpc.version import __version__

PRESETS: dict[str, dict[str, Any]] = {"carrick": {"axes": "galactic", "points": 257, "half_width": 200.0}}
CARRICK_BETA, CARRICK_FLOW = 0.43, (89.0, -131.0, 17.0)
"""The published velocities hold this β and this external flow, in km/s, which programs that read them take out."""
_ARRAYS = ("density", "density_error", "velocity", "velocity_error")


def write_cubes(
    results: Results,
    root: Path,
    overwrite: bool,
    preset: str | None,
    axes: str | None,
    points: int | None,
    half_width: float | None,
    **options: Any,
) -> list[Path]:
    """An output that ends in .fits is one file. Any other is the root of `ROOT_density.npy` and so on."""
    grid = {"axes": axes, "points": points, "half_width": half_width}
    grid = {name: value for name, value in grid.items() if value is not None}
    if preset and (grid or options["flow"] or options["beta"] is not None):
        raise InputError("a preset fixes the axes, the points, the half-width, β and the flow: give it, or them")
    as_fits = root.suffix.lower() in (".fits", ".fit")
    paths = [root] if as_fits else [root.with_name(f"{root.name.removesuffix('.npy')}_{name}.npy") for name in _ARRAYS]
    require_writable(results, paths, overwrite)
    field = open_field(results, **options | ({"beta": CARRICK_BETA} if preset else {}))
    found, description = cubes(field, **(PRESETS[preset] if preset else grid)), field.description  # type: ignore[arg-type]
    if preset:
        found.velocity[...] += np.reshape(CARRICK_FLOW, (3, 1, 1, 1))
        description += f" The external flow {CARRICK_FLOW} km/s of Carrick et al. (2015) is added."
    with new_files(results, paths, overwrite) as names:
        if as_fits:
            _write_fits(names[0], found, description)
        for name, array in () if as_fits else zip(names, _ARRAYS, strict=True):
            with name.open("wb") as file:
                np.save(file, getattr(found, array))
    return paths


def _write_fits(path: Path, found: Cubes, description: str) -> None:
    """FITS axes 1, 2, 3 are x, y, z, so astropy shows a cube as [z, y, x]."""
    from astropy.io import fits

    images = [("DENSITY", found.density, ""), ("DENSITY_ERROR", found.density_error, "")]
    for axis, velocity, error in zip("XYZ", found.velocity, found.velocity_error, strict=True):
        images += [(f"V{axis}", velocity, "km s-1"), (f"V{axis}_ERROR", error, "km s-1")]
    cards: list[tuple[str, object]] = [("WCSNAME", f"Comoving {found.axes} Cartesian in Mpc/h")]
    start, second = found.coordinates[:2]
    for number, axis in enumerate("XYZ", 1):
        values = {"CTYPE": axis, "CRPIX": 1.0, "CRVAL": start, "CDELT": second - start}
        cards += [(f"{card}{number}", value) for card, value in values.items()]
    cards += [("CREATOR", f"ares-hpc {__version__}"), ("COMMENT", description)]
    for name, cube, unit in [*images, ("INSIDE", found.inside.astype(np.uint8), "")]:
        fits.append(path, np.ascontiguousarray(cube.T), fits.Header([("EXTNAME", name), ("BUNIT", unit), *cards]))
