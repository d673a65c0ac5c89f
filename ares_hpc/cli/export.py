"""Write a run's results as text tables, GetDist chains or FITS maps, or a measurement for desilike.

It reads the archive alone, needs no MPI, and replaces no file without --overwrite. Bins count from 0, as in `summary`.
`ares-hpc export ARCHIVE PRODUCT --help` lists a product's options.
"""

import argparse
import logging
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ares_hpc.atomic import require_new, writing
from ares_hpc.cli.options import column
from ares_hpc.cli.velocities import add_cube_options
from ares_hpc.errors import InputError

Options = Callable[[argparse.ArgumentParser], object]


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
    parser.add_argument("--reference-columns", type=column, nargs=2, metavar=("K", "P"), help=text)


def _sample_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--sample", type=int, help="of this stored sample alone (default: over all)")
    text = "the field's epoch (default: the run's for the velocity, and 0 for the potential)"
    parser.add_argument("--redshift", type=float, help=text)


# Each product's help, and then its options. The method of `analysis.products.Products` with its name writes it.
PRODUCTS: dict[str, list[Any]] = {
    "spectrum": [
        "mean, median, mode and intervals of the power, and its covariance in a second file",
        _running_median("none"),
        _prior_options,
    ],
    "wiggles": ["the same for the power over the spectrum without baryon wiggles", _running_median("0.15")],
    "bands": ["the spectrum, its covariance and each bin's weights over k"],
    "parameters": ["the estimates of all that is sampled beside the power"],
    "multipoles": ["each tracer's P0, P2 and P4, and their joint covariance; of a measurement, also its weights"],
    "lsstypes": [
        "the multipoles of `ares-hpc measure`, their window and their covariance, as three HDF5 files for desilike",
        _option("--spectrum", default=0, metavar="NAME", help='a tracer, or a pair as "a x b" (default: the first)'),
        _option("--data-set", type=int, default=0, metavar="N", help="counting from 0 (default: 0)"),
    ],
    "growth": ["f sigma8 and each tracer's beta, and their covariance"],
    "systematics": [
        "the coefficients of the marginalised maps",
        _option("--draws", type=int, default=100, metavar="N", help="each takes one solve (default: 100)"),
    ],
    "correlation": ["the correlation matrix of the bins"],
    "marginal": [
        "the posterior density of one bin, or of two",
        _option("first", type=int, metavar="BIN"),
        _option("second", type=int, nargs="?", metavar="BIN"),
    ],
    "blackwell-rao": [
        "the Blackwell-Rao mean and variance, or one bin's density; not under the smooth prior",
        _prior_options,
        _option("--density", type=int, metavar="BIN", help="tabulate this bin's density"),
    ],
    "likelihood": ["the log-likelihood of theory spectra", _likelihood_options],
    "shells": ["the posterior as another run's spectrum.prior_file; not under the smooth prior"],
    "getdist": ["chains for GetDist; the output is their root name"],
    "diagnostics": ["R-hat, effective sample sizes, correlation length and flags by bin"],
    "autocorrelation": ["C(n) of each bin"],
    "drift": ["the burn-in drift of each chain and bin"],
    "maps": ["the field's mean, variance and signal-to-noise, as FITS"],
    "wiener": [
        "the Wiener mean and the fluctuation of a stored field sample, as FITS",
        _option("--sample", type=int, default=0, help="which stored sample (default: 0)"),
    ],
    "potential": ["the gravitational potential and its error, as FITS", _sample_options],
    "velocity": ["the velocity of `cubes` and its error on the run's own voxels, as FITS", _sample_options],
    "cubes": [
        "density and velocity with their full errors, on a grid and in axes of your choice: FITS or NumPy",
        add_cube_options,
    ],
    "apply": [
        "the mean and spread of your own function of the field: FITS if it gives a cube, else text",
        _option("script", type=Path, metavar="SCRIPT", help="a Python file, which is run"),
        _option("function", metavar="FUNCTION", help="a function in it that takes one cube"),
    ],
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("archive", type=Path, metavar="ARCHIVE", help="the HDF5 file of a finished or live run")
    choice = parser.add_subparsers(title="products", dest="product", metavar="PRODUCT", required=True)
    for name, (text, *options) in PRODUCTS.items():
        own = choice.add_parser(name, help=text, description=text)
        own.add_argument("-o", "--output", type=Path, required=True, metavar="FILE", help="the file to write")
        own.add_argument("--overwrite", action="store_true", help="replace files that exist")
        for add in options:
            add(own)


def execute(args: argparse.Namespace) -> int:
    from ares_hpc.analysis.export import require_writable
    from ares_hpc.analysis.measurement import is_measurement
    from ares_hpc.analysis.products import Products
    from ares_hpc.analysis.results import open_archive

    if args.product == "lsstypes" or is_measurement(args.archive):
        print(*(f"wrote {path}" for path in _export_measurement(args)), sep="\n")
        return 0
    general = ("archive", "product", "output", "overwrite", "execute")
    options = {name: value for name, value in vars(args).items() if name not in general}
    with open_archive(args.archive) as results:
        if args.product != "getdist":
            require_writable(results, [args.output], args.overwrite)
        write = getattr(Products(results, args.output, args.overwrite), args.product.replace("-", "_"))
        for path in write(**options):
            print(f"wrote {path}")
        if not results.verdict.trusted:
            logging.getLogger(__name__).warning(results.verdict.headline)
    return 0


def _export_measurement(args: argparse.Namespace) -> list[Path]:
    from ares_hpc.analysis.bands import to_lsstypes
    from ares_hpc.analysis.measured_outputs import text_tables, write_text
    from ares_hpc.analysis.measurement import Measurement

    measurement, output = Measurement.load(args.archive), args.output
    if not measurement.data:
        raise InputError(f"{args.archive} has no data set yet: resume its `ares-hpc measure`")
    if args.product == "multipoles":
        tables = {output.with_stem(output.stem + end): table for end, table in text_tables(measurement).items()}
        for path in tables:
            require_new(path, [args.archive], args.overwrite)
        for path, table in tables.items():
            write_text(path, *table)
        return list(tables)
    if args.product != "lsstypes":
        raise InputError(f"{args.archive} is a measurement, which has no {args.product}: choose multipoles or lsstypes")
    if output.suffix not in (".h5", ".hdf5"):
        raise InputError(f"{output}: lsstypes knows HDF5 by the file's name, so end it in .h5")
    paths = [output.with_stem(output.stem + end) for end in ("", "_window", "_covariance")]
    for path in paths:
        require_new(path, [args.archive], args.overwrite)
    for path, item in zip(paths, to_lsstypes(measurement, args.spectrum, args.data_set), strict=True):
        with writing(path):
            item.write(path)
    return paths


def _bins(text: str) -> list[int]:
    matches = [re.fullmatch(r"\s*(\d{1,6})(?:-(\d{1,6}))?\s*", part) for part in text.split(",")]
    runs = [range(int(match[1]), int(match[2] or match[1]) + 1) if match else range(0) for match in matches]
    if not all(runs):
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of bins such as 0-4,7")
    return [index for run in runs for index in run]
