"""Make a mock survey with a known truth, and a config that samples it.

By default it is the Gaussian mock of Jasche et al. (2010), as a ready grid. `--kind lognormal` makes catalogues of
galaxies instead, of one or more tracers, and on request with a foreground or in redshift space. Both use the paper's
mask and selection.
"""

import argparse
from pathlib import Path
from typing import Literal

from ares_hpc.errors import InputError

_ONLY_FOR = {"gaussian": ("noise",), "lognormal": ("bias", "foreground", "refine", "nonlinear", "growth_rate")}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", nargs="?", type=Path, default=Path("mock"), help="where to write (default: mock)")
    parser.add_argument("--kind", choices=list(_ONLY_FOR), default="gaussian", help="default: gaussian")
    parser.add_argument("--cells", type=int, default=64, help="voxels along each side (default: 64)")
    parser.add_argument("--length", type=float, default=1500.0, help="the side of the box in Mpc/h (default: 1500)")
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
    lognormal.add_argument("--bias", type=_numbers, metavar="B[,B...]", help="one for each tracer (default: 1)")
    lognormal.add_argument("--foreground", type=float, metavar="ALPHA", help="add a template with this coefficient")
    lognormal.add_argument("--refine", type=int, help="cells of the true field along a voxel's side (default: 2)")
    lognormal.add_argument(
        "--growth-rate",
        type=float,
        metavar="F",
        help="move the galaxies with the linear flow of this growth rate, such as 0.45, into redshift space",
    )
    lognormal.add_argument(
        "--nonlinear",
        action="store_true",
        default=None,
        help="give the linear spectrum to the logarithm of the density, which adds power on small scales",
    )


def execute(args: argparse.Namespace) -> int:
    for kind, options in _ONLY_FOR.items():
        for option in options:
            if kind != args.kind and getattr(args, option) is not None:
                raise InputError(f"--{option.replace('_', '-')} belongs to --kind {kind}")
    config = _write_gaussian(args) if args.kind == "gaussian" else _write_lognormal(args)
    print(f"Wrote the mock and its truth to {args.folder}. Sample it with: ares-hpc run {config}")
    return 0


def _write_gaussian(args: argparse.Namespace) -> Path:
    from ares_hpc.mock import paper, write_gaussian_mock

    density, *others = args.density or [paper.DENSITY]
    if others:
        raise InputError("a Gaussian mock has one tracer: give one density, or add --kind lognormal")
    noise: Literal["gaussian", "poisson"] = args.noise or "gaussian"
    return write_gaussian_mock(args.folder, args.cells, args.length, density, args.seed, noise, args.overwrite)


def _write_lognormal(args: argparse.Namespace) -> Path:
    from ares_hpc.mock.lognormal import write_lognormal_mock

    options = {name: getattr(args, name) for name in ("refine", "nonlinear", "foreground", "growth_rate", "seed")}
    options |= {"densities": args.density, "biases": args.bias, "overwrite": args.overwrite}
    given = {name: value for name, value in options.items() if value is not None}
    return write_lognormal_mock(args.folder, args.cells, args.length, **given)


def _numbers(text: str) -> list[float]:
    try:
        return [float(word) for word in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number, or numbers joined by commas") from None
