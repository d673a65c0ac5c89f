"""Write a run's results as text tables, GetDist chains or FITS maps.

It reads the archive alone, needs no MPI, and replaces no file without --overwrite. Bins count from 0, as in `summary`.
`ares-hpc export ARCHIVE PRODUCT --help` lists a product's options.
"""

import argparse
import logging
import pkgutil
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ares_hpc.cli.velocities import add_cube_options

Options = Callable[[argparse.ArgumentParser], object]


class Product:
    """`writer` names a function in `ares_hpc.analysis`, which is given a `Products` and the options' values."""

    def __init__(self, writer: str, text: str, *options: Options) -> None:
        self.writer, self.text, self.options = f"ares_hpc.analysis.{writer}", text, options


def _option(name: str, **keys: Any) -> Options:
    return lambda parser: parser.add_argument(name, **keys)


def _running_median(default: str) -> Options:
    text = f"smooth each draw over this width in ln k (default: {default})"
    return _option("--running-median", type=float, metavar="WIDTH", help=text)


def _prior_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("change of prior", "The options are the [spectrum] keys of a config.")
    group.add_argument("--prior", choices=("inverse_gamma", "jeffreys", "flat", "power_law"))
    for key in ("range", "alpha", "modes"):
        group.add_argument(f"--prior-{key}", type=float, metavar="NUMBER")
    group.add_argument("--prior-file", type=Path, metavar="FILE")
    group.add_argument("--bins", type=_bins, help="change it only in these, such as 0-4,7 (default: all)")


def _likelihood_options(parser: argparse.ArgumentParser) -> None:
    text = "tables of k and P; with several, ln L is relative to the first"
    parser.add_argument("theories", type=Path, nargs="+", metavar="THEORY", help=text)
    parser.add_argument("--bins", type=_bins, help="use only these, such as 0-4,7 (default: all)")
    parser.add_argument("--reference-units", choices=("h/Mpc", "1/Mpc"), help="of k, if the tables do not say")
    text = "the tables' columns, by name or by number from 1"
    parser.add_argument("--reference-columns", type=_column, nargs=2, metavar=("K", "P"), help=text)


def _sample_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--sample", type=int, help="of this stored sample alone (default: over all)")
    parser.add_argument("--redshift", type=float, default=0.0, help="the field's epoch (default: 0)")


_OWN = "products:Products."
PRODUCTS = {
    "spectrum": Product(
        _OWN + "spectrum",
        "mean, median, mode and intervals of the power, and its covariance in a second file",
        _running_median("none"),
        _prior_options,
    ),
    "wiggles": Product(
        _OWN + "wiggles", "the same for the power over the spectrum without baryon wiggles", _running_median("0.15")
    ),
    "bands": Product("bands.weights:write_bands", "the spectrum, its covariance and each bin's weights over k"),
    "parameters": Product(_OWN + "parameters", "the estimates of all that is sampled beside the power"),
    "multipoles": Product("growth_files:write_multipoles", "each tracer's P0, P2 and P4, and their joint covariance"),
    "growth": Product("growth_files:write_growth", "f sigma8 and each tracer's beta, and their covariance"),
    "correlation": Product(_OWN + "correlation", "the correlation matrix of the bins"),
    "marginal": Product(
        _OWN + "marginal",
        "the posterior density of one bin, or of two",
        _option("first", type=int, metavar="BIN"),
        _option("second", type=int, nargs="?", metavar="BIN"),
    ),
    "blackwell-rao": Product(
        _OWN + "blackwell_rao",
        "the Blackwell-Rao mean and variance, or one bin's density; not under the smooth prior",
        _prior_options,
        _option("--density", type=int, metavar="BIN", help="tabulate this bin's density"),
    ),
    "likelihood": Product(_OWN + "likelihood", "the log-likelihood of theory spectra", _likelihood_options),
    "shells": Product(
        _OWN + "shells", "the posterior as another run's spectrum.prior_file; not under the smooth prior"
    ),
    "getdist": Product(_OWN + "getdist", "chains for GetDist; the output is their root name"),
    "diagnostics": Product(_OWN + "diagnostics", "R-hat, effective sample sizes, correlation length and flags by bin"),
    "autocorrelation": Product(_OWN + "autocorrelation", "C(n) of each bin"),
    "drift": Product(_OWN + "drift", "the burn-in drift of each chain and bin"),
    "maps": Product(_OWN + "maps", "the field's mean, variance and signal-to-noise, as FITS"),
    "wiener": Product(
        _OWN + "wiener",
        "the Wiener mean and the fluctuation of a stored field sample, as FITS",
        _option("--sample", type=int, default=0, help="which stored sample (default: 0)"),
    ),
    "potential": Product(_OWN + "potential", "the gravitational potential and its error, as FITS", _sample_options),
    "velocity": Product(_OWN + "velocity", "the linear velocity and its error, as FITS", _sample_options),
    "cubes": Product(
        "velocities.cube_files:write_cubes",
        "density and velocity with their full errors, on a grid and in axes of your choice: FITS or NumPy",
        add_cube_options,
    ),
    "apply": Product(
        _OWN + "apply",
        "the mean and spread of your own function of the field: FITS if it gives a cube, else text",
        _option("script", type=Path, metavar="SCRIPT", help="a Python file, which is run"),
        _option("function", metavar="FUNCTION", help="a function in it that takes one cube"),
    ),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("archive", type=Path, metavar="ARCHIVE", help="the HDF5 file of a finished or live run")
    choice = parser.add_subparsers(title="products", dest="product", metavar="PRODUCT", required=True)
    for name, product in PRODUCTS.items():
        own = choice.add_parser(name, help=product.text, description=product.text)
        own.add_argument("-o", "--output", type=Path, required=True, metavar="FILE", help="the file to write")
        own.add_argument("--overwrite", action="store_true", help="replace files that exist")
        for add in product.options:
            add(own)


def execute(args: argparse.Namespace) -> int:
    from ares_hpc.analysis.export import require_free
    from ares_hpc.analysis.products import Products
    from ares_hpc.analysis.results import open_archive

    general = ("archive", "product", "output", "overwrite", "execute")
    options = {name: value for name, value in vars(args).items() if name not in general}
    with open_archive(args.archive) as results:
        if args.product != "getdist":
            require_free(results, [args.output], args.overwrite)
        write = pkgutil.resolve_name(PRODUCTS[args.product].writer)
        for path in write(Products(results, args.output, args.overwrite), **options):
            print(f"wrote {path}")
        if not results.verdict.trusted:
            logging.getLogger(__name__).warning(results.verdict.headline)
    return 0


def _column(text: str) -> str | int:
    if text.lstrip("+-").isdigit() and int(text) < 1:
        raise argparse.ArgumentTypeError("columns are numbered from 1")
    return int(text) if text.isdigit() else text


def _bins(text: str) -> list[int]:
    matches = [re.fullmatch(r"\s*(\d{1,6})(?:-(\d{1,6}))?\s*", part) for part in text.split(",")]
    runs = [range(int(match[1]), int(match[2] or match[1]) + 1) if match else range(0) for match in matches]
    if not all(runs):
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of bins such as 0-4,7")
    return [index for run in runs for index in run]
