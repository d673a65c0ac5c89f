"""Fit measured distances with the sampled velocity fields, and print the flow about the observer.

TABLE has the columns ra, dec and z, and one of a distance modulus (mu, mu_error), a log-distance ratio (logdist,
logdist_err) and a distance in Mpc (dist, dist_err). The fit gives β and fσ8, the external flow, the zero point and the
small-scale dispersion. With or without TABLE, the velocity of the Local Group and the bulk flow are printed.
"""

import argparse
from pathlib import Path

from ares_hpc.cli.options import column
from ares_hpc.cli.velocities import LINEAR_HELP, add_table_options, table_keys

_MEASURES = {
    "--modulus": "the distance modulus",
    "--log-ratio": "log10 of the redshift's distance over the true one",
    "--distance": "the luminosity distance in Mpc",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("archive", type=Path, metavar="ARCHIVE", help="the HDF5 file of a finished or live run")
    parser.add_argument("table", type=Path, nargs="?", metavar="TABLE", help="the measured distances")
    parser.add_argument("-o", "--output", type=Path, metavar="FILE", help="keep the fit as JSON, for --flow FILE")
    parser.add_argument("--overwrite", action="store_true", help="replace a file that exists")
    measure = parser.add_mutually_exclusive_group()
    for option, text in _MEASURES.items():
        measure.add_argument(option, type=column, metavar="COLUMN", help=f"{text}, by name or by number from 1")
    parser.add_argument("--error", "--modulus-error", type=column, metavar="COLUMN", help="its error, in its unit")
    text = "fit only these redshifts (default: from 0.005)"
    parser.add_argument("--z-range", type=float, nargs=2, metavar=("LOW", "HIGH"), help=text)
    parser.add_argument("--radii", type=float, nargs="+", metavar="R", help="of the bulk flow's spheres, in Mpc/h")
    parser.add_argument("--linear", action="store_true", help=LINEAR_HELP)
    add_table_options(parser)


def execute(args: argparse.Namespace) -> int:
    from ares_hpc.analysis.results import open_archive
    from ares_hpc.analysis.velocities.commands import report_flow

    options = {name: value for name, value in vars(args).items() if name not in ("archive", "execute")}
    with open_archive(args.archive) as results:
        report_flow(results, **options | {"keys": table_keys(args.keys)})
    return 0
