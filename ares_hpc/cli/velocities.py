"""Give the objects of a table their radial peculiar velocities, with errors.

TABLE has the columns ra, dec, and an observed z or a distance (true and comoving, in Mpc/h), in any format.
The output has its rows and columns in order, and velocity, velocity_error (km/s) and velocity_flag: 0 in the survey,
1 beyond it, 2 outside the box, 3 without a position.
"""

import argparse
import tomllib
from pathlib import Path
from typing import Any

LINEAR_HELP = "assume linear theory on all scales, as in a Gaussian mock"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("archive", type=Path, metavar="ARCHIVE", help="the HDF5 file of a finished or live run")
    parser.add_argument("table", type=Path, metavar="TABLE", help="the objects")
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="OUT.csv", help="the file to write")
    parser.add_argument("--overwrite", action="store_true", help="replace files that exist")
    text = "write the covariance between the rows, in (km/s)²: as NumPy if FILE ends in .npy, and otherwise as text"
    parser.add_argument("--covariance", type=Path, metavar="FILE", help=text)
    parser.add_argument("--corrected-redshift", action="store_true", help="add z_corrected and its error")
    parser.add_argument("--density", action="store_true", help="add the density contrast and its error")
    add_field_options(parser)
    add_table_options(parser)


def execute(args: argparse.Namespace) -> int:
    from ares_hpc.analysis.results import open_archive
    from ares_hpc.analysis.velocities.commands import write_velocities

    options = {name: value for name, value in vars(args).items() if name not in ("archive", "execute")}
    with open_archive(args.archive) as results:
        write_velocities(results, **options | {"keys": table_keys(args.keys)})
    return 0


def add_field_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("the velocity field")
    group.add_argument("--flow", type=Path, metavar="FILE", help="use a fit that `ares-hpc flow -o FILE` wrote")
    group.add_argument("--beta", type=float, help="use exactly this β, which is f over the bias of the run's field")
    group.add_argument("--dispersion", type=float, metavar="KM/S", help="of the objects' small-scale motions")
    group.add_argument("--linear", action="store_true", help=LINEAR_HELP)


def add_cube_options(parser: argparse.ArgumentParser) -> None:
    """For `export cubes`."""
    parser.epilog = "An output that ends in .fits is one file. Any other is the root of four, such as ROOT_density.npy."
    parser.add_argument("--axes", choices=("galactic", "supergalactic", "equatorial"), help="(default: galactic)")
    parser.add_argument("--points", type=int, metavar="N", help="along each axis (default: about one a voxel)")
    parser.add_argument("--half-width", type=float, metavar="MPC/H", help="of the cube (default: it spans the box)")
    text = "as Carrick et al. (2015): 257 points over ±200 Mpc/h in Galactic axes, with their β and external flow"
    parser.add_argument("--preset", choices=("carrick",), help=text)
    add_field_options(parser)


def add_table_options(parser: argparse.ArgumentParser) -> None:
    text = (
        "how to read TABLE, with a key of [[catalog]], such as columns.z=zCMB, frame, angles, redshift_frame or "
        "length_unit; may be repeated"
    )
    parser.add_argument(
        "--set", action="append", default=[], type=_setting, dest="keys", metavar="KEY=VALUE", help=text
    )


def table_keys(settings: list[tuple[str, Any]]) -> dict[str, Any]:
    keys = {key: value for key, value in settings if not key.startswith("columns.")}
    columns = {key.removeprefix("columns."): value for key, value in settings if key.startswith("columns.")}
    given = keys.get("columns", {})
    return keys | {"columns": given | columns} if isinstance(given, dict) else keys


def _setting(text: str) -> tuple[str, Any]:
    key, equals, value = (part.strip() for part in text.partition("="))
    if not equals or len(text) > 1000:
        raise argparse.ArgumentTypeError("write KEY=VALUE, as in columns.z=zCMB, in at most 1000 characters")
    try:
        return key, tomllib.loads(f"value = {value}")["value"]
    except (tomllib.TOMLDecodeError, RecursionError):
        return key, value  # The shell has eaten the quotes.
