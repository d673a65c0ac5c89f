"""Write a run's results as text tables, GetDist chains or FITS maps.

It reads the archive alone, needs no MPI, and replaces no file without --overwrite. Bins count from 0, as in `summary`.
`ares-hpc export ARCHIVE PRODUCT --help` lists a product's options.
"""

import argparse
import logging
import pkgutil
import re
from pathlib import Path

from ares_hpc.cli.velocities import add_cube_options

PRODUCTS = {
    "spectrum": "mean, median, mode and intervals of the power, and its covariance in a second file",
    "wiggles": "the same for the power over the spectrum without baryon wiggles",
    "bands": "the spectrum and its covariance, and in a third file each bin's weights over k",
    "parameters": "the estimates of all that is sampled beside the power",
    "multipoles": "P0, P2 and P4 of each tracer in redshift space, and their joint covariance in a second file",
    "growth": "f sigma8 and each tracer's beta, and their covariance in a second file",
    "correlation": "the correlation matrix of the bins",
    "marginal": "the posterior density of one bin, or of two",
    "blackwell-rao": "the Blackwell-Rao mean and variance, or one bin's density",
    "likelihood": "the log-likelihood of theory spectra",
    "shells": "the posterior as a table for another run's spectrum.prior_file",
    "getdist": "chains for GetDist; the output is their root name",
    "diagnostics": "R-hat, effective sample sizes, correlation length and flags of each bin",
    "autocorrelation": "C(n) of each bin",
    "drift": "the burn-in drift of each chain and bin",
    "maps": "the field's mean, variance and signal-to-noise, as FITS",
    "wiener": "the Wiener mean and the fluctuation of a stored field sample, as FITS",
    "potential": "the gravitational potential and its uncertainty, as FITS",
    "velocity": "the linear velocity and its uncertainty, as FITS",
    "cubes": "density and velocity with their full errors, on a grid and in axes of your choice: FITS or NumPy",
    "apply": "the mean and spread of your own function of the field: FITS if it gives a cube, else text",
}
ELSEWHERE: dict[str, str] = {
    "multipoles": "ares_hpc.analysis.growth_files:write_multipoles",
    "growth": "ares_hpc.analysis.growth_files:write_growth",
    "cubes": "ares_hpc.analysis.velocities.cube_files:write_cubes",
    "bands": "ares_hpc.analysis.bands.weights:write_bands",
}
"""For a product that is no method of `Products`, the "module:function" that is given one and the options."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("archive", type=Path, metavar="ARCHIVE", help="the HDF5 file of a finished or live run")
    choice = parser.add_subparsers(title="products", dest="product", metavar="PRODUCT", required=True)
    products = {name: choice.add_parser(name, help=text, description=text) for name, text in PRODUCTS.items()}
    for product in products.values():
        product.add_argument("-o", "--output", type=Path, required=True, metavar="FILE", help="the file to write")
        product.add_argument("--overwrite", action="store_true", help="replace files that exist")
    _add_spectrum_options(products)
    _add_field_options(products)


def execute(args: argparse.Namespace) -> int:
    from ares_hpc.analysis.export import require_free
    from ares_hpc.analysis.products import Products
    from ares_hpc.analysis.results import open_archive

    general = ("archive", "product", "output", "overwrite", "execute")
    options = {name: value for name, value in vars(args).items() if name not in general}
    with open_archive(args.archive) as results:
        if args.product != "getdist":
            require_free(results, [args.output], args.overwrite)
        where = ELSEWHERE.get(args.product)
        write = pkgutil.resolve_name(where) if where else getattr(Products, args.product.replace("-", "_"))
        for path in write(Products(results, args.output, args.overwrite), **options):
            print(f"wrote {path}")
        if not results.verdict.trusted:
            logging.getLogger(__name__).warning(results.verdict.headline)
    return 0


def _add_spectrum_options(products: dict[str, argparse.ArgumentParser]) -> None:
    for name, default in (("spectrum", "none"), ("wiggles", "0.15")):
        text = f"smooth each draw over this width in ln k (default: {default})"
        products[name].add_argument("--running-median", type=float, metavar="WIDTH", help=text)
    for name in ("spectrum", "blackwell-rao"):
        group = products[name].add_argument_group("change of prior", "The options are the [spectrum] keys of a config.")
        group.add_argument("--prior", choices=("inverse_gamma", "jeffreys", "flat", "power_law"))
        for key in ("range", "alpha", "modes"):
            group.add_argument(f"--prior-{key}", type=float, metavar="NUMBER")
        group.add_argument("--prior-file", type=Path, metavar="FILE")
        group.add_argument("--bins", type=_bins, help="change it only in these, such as 0-4,7 (default: all)")
    products["blackwell-rao"].add_argument("--density", type=int, metavar="BIN", help="tabulate this bin's density")
    products["marginal"].add_argument("first", type=int, metavar="BIN")
    products["marginal"].add_argument("second", type=int, nargs="?", metavar="BIN")
    likelihood = products["likelihood"]
    text = "tables of k and P; with several, ln L is relative to the first"
    likelihood.add_argument("theories", type=Path, nargs="+", metavar="THEORY", help=text)
    likelihood.add_argument("--bins", type=_bins, help="use only these, such as 0-4,7 (default: all)")
    likelihood.add_argument("--method", choices=("gaussianised", "joint"), default="gaussianised")
    likelihood.add_argument("--reference-units", choices=("h/Mpc", "1/Mpc"), help="of k, if the tables do not say")
    text = "the tables' columns, by name or by number from 1"
    likelihood.add_argument("--reference-columns", type=_column, nargs=2, metavar=("K", "P"), help=text)


def _add_field_options(products: dict[str, argparse.ArgumentParser]) -> None:
    products["wiener"].add_argument("--sample", type=int, default=0, help="which stored sample (default: 0)")
    for name in ("potential", "velocity"):
        products[name].add_argument("--sample", type=int, help="of this stored sample alone (default: over all)")
        products[name].add_argument("--redshift", type=float, default=0.0, help="the field's epoch (default: 0)")
    add_cube_options(products["cubes"])
    products["apply"].add_argument("script", type=Path, metavar="SCRIPT", help="a Python file, which is run")
    products["apply"].add_argument("function", metavar="FUNCTION", help="a function in it that takes one cube")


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
