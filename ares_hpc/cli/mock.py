"""Make a mock survey with a known truth, and a config that samples it.

By default it is the Gaussian mock of Jasche et al. (2010), as a ready grid. `--kind lognormal` makes catalogues of
galaxies instead, of one or more tracers, and on request with a foreground or in redshift space. Both use the paper's
mask and selection. `--like CONFIG` makes lognormal catalogues on the mask or the randoms of your own survey.
"""

import argparse
import math
from pathlib import Path

from ares_hpc.errors import InputError

_LOGNORMAL = ("bias", "refine", "nonlinear", "growth_rate", "f_nl")
_OPTIONS = {
    "--kind gaussian": ("cells", "length", "density", "noise"),
    "--kind lognormal": ("cells", "length", "density", "foreground", *_LOGNORMAL),
    "--like": ("count", "contamination", *_LOGNORMAL),
}
_BOX = {"cells": 64, "length": 1500.0}
_NAMES = {"bias": "biases", "density": "densities"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", nargs="?", type=Path, default=Path("mock"), help="where to write (default: mock)")
    parser.add_argument("--kind", choices=["gaussian", "lognormal"], default="gaussian", help="default: gaussian")
    parser.add_argument("--cells", type=int, default=_BOX["cells"], help="voxels along each side (default: 64)")
    parser.add_argument(
        "--length", type=float, default=_BOX["length"], help="the side of the box in Mpc/h (default: 1500)"
    )
    parser.add_argument(
        "--density",
        type=_numbers,
        metavar="N[,N...]",
        help="galaxies per (Mpc/h)^3 where the response is 1 (default: 8e-3; lognormal: 1e-3, or one per tracer)",
    )
    parser.add_argument("--seed", type=int, default=1, help="default: 1")
    parser.add_argument("--overwrite", action="store_true", help="replace an earlier mock's files in the folder")
    gaussian = parser.add_argument_group("Gaussian mocks")
    gaussian.add_argument("--noise", choices=["gaussian", "poisson"], help="its distribution (default: gaussian)")
    lognormal = parser.add_argument_group("lognormal mocks")
    lognormal.add_argument("--like", type=Path, metavar="CONFIG", help="take the box and the survey from this config")
    lognormal.add_argument("--count", type=int, metavar="N", help="with --like, the number of mocks (default: 1)")
    lognormal.add_argument("--bias", type=_numbers, metavar="B[,B...]", help="one for each tracer (default: 1)")
    lognormal.add_argument("--foreground", type=float, metavar="ALPHA", help="add a template with this coefficient")
    text = "with --like, modulate the density over the sky by this rms, such as 0.03"
    lognormal.add_argument("--contamination", type=float, metavar="RMS", help=text)
    lognormal.add_argument("--refine", type=int, help="cells of the true field along a voxel's side (default: 2)")
    lognormal.add_argument(
        "--growth-rate",
        type=float,
        metavar="F",
        help="move the galaxies with the linear flow of this growth rate, such as 0.45, into redshift space",
    )
    lognormal.add_argument("--f-nl", type=float, metavar="F", help="add the scale-dependent bias of this local f_NL")
    lognormal.add_argument(
        "--nonlinear",
        action="store_true",
        default=None,
        help="give the linear spectrum to the logarithm of the density, which adds power on small scales",
    )


def execute(args: argparse.Namespace) -> int:
    from ares_hpc.config import load_config
    from ares_hpc.mock import paper, write_gaussian_mock

    kind = "--like" if args.like else f"--kind {args.kind}"
    for owner, options in _OPTIONS.items():
        for option in options:
            if option not in _OPTIONS[kind] and getattr(args, option) != _BOX.get(option):
                raise InputError(f"--{option.replace('_', '-')} belongs to {owner}, and not to {kind}")
    values = {_NAMES.get(name, name): getattr(args, name) for name in (*_OPTIONS[kind], "seed", "overwrite")}
    given = {name: value for name, value in values.items() if value is not None}
    if not math.isfinite(args.f_nl or 0):
        raise InputError(f"--f-nl is {args.f_nl}: give a finite number")
    if args.like:
        from ares_hpc.mock.on_survey import write_survey_mocks

        config = write_survey_mocks(args.folder, load_config(args.like), **given)
    elif args.kind == "lognormal":
        from ares_hpc.mock.lognormal import write_lognormal_mock

        config = write_lognormal_mock(args.folder, **given)
    else:
        density, *others = given.pop("densities", [paper.DENSITY])
        if others:
            raise InputError("a Gaussian mock has one tracer: give one density, or add --kind lognormal")
        config = write_gaussian_mock(args.folder, density=density, **given)
    print(f"Wrote the mock and its truth to {args.folder}. Sample it with: ares-hpc run {config}")
    return 0


def _numbers(text: str) -> list[float]:
    try:
        return [float(word) for word in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number, or numbers joined by commas") from None
