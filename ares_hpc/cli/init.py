"""Write a commented config for a survey, from its files alone.

It finds the columns, the regions, the footprint, the box and the bins, or says what it cannot tell.
"""

import argparse
import logging
import math
from pathlib import Path

from ares_hpc.atomic import require_new
from ares_hpc.cli.velocities import add_table_options, table_keys
from ares_hpc.errors import InputError

log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", nargs="+", metavar="TABLE", help="the galaxies")
    parser.add_argument("--randoms", nargs="+", action="extend", default=[], metavar="FILE", help="of all regions")
    text = "maps of imaging properties to marginalise; give its other keys as in --set systematics.angle=10"
    parser.add_argument("--systematics", nargs="+", action="extend", default=[], metavar="FILE", help=text)
    text = "sample the local f_NL, by default up to k = 0.08 h/Mpc; --set then takes png_response and bias_law too"
    parser.add_argument("--f-nl", action="store_true", help=text)
    size = parser.add_mutually_exclusive_group()
    text = "the wavenumber to resolve, in h/Mpc (default: 0.25, or less for a sparse survey or beyond 128^3 voxels)"
    size.add_argument("--k-max", type=float, metavar="K", help=text)
    size.add_argument("--cells", type=int, metavar="N", help="voxels along the longest side")
    parser.add_argument("--table", help="the FITS extension or HDF5 member, where a file holds several")
    text = "keys of [cosmology], as in omega_m=0.3,h=0.7 (default: Planck 2018)"
    parser.add_argument("--cosmology", type=_cosmology, default={}, metavar="KEY=VALUE,...", help=text)
    add_table_options(parser)
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="CONFIG", help="the config to write")
    parser.add_argument("--overwrite", action="store_true", help="replace the output if it exists")


def execute(args: argparse.Namespace) -> int:
    from ares_hpc.config.limits import MAX_CELLS
    from ares_hpc.config.primordial import PrimordialSettings
    from ares_hpc.tools.draft import Draft, Resolution
    from ares_hpc.tools.draft.survey import BIAS_KEYS

    if args.cells is not None and not 4 <= args.cells <= MAX_CELLS:
        raise InputError(f"--cells is {args.cells}. Give from 4 to {MAX_CELLS:,}.")
    if args.k_max is not None and not 0 < args.k_max < math.inf:
        raise InputError(f"--k-max is {args.k_max}. Give a positive wavenumber in h/Mpc, such as 0.25.")
    target = args.output.parent.resolve() / args.output.name
    files, randoms, maps = _paths(args.files), _paths(args.randoms), _paths(args.systematics)
    inputs = [path.resolve() for path in files + randoms + maps]
    for path in inputs:
        if inputs.count(path) > 1:
            raise InputError(f"{path} is given twice. Give each file once, as galaxies, randoms or systematics.")
    require_new(target, inputs, args.overwrite)
    keys = table_keys(args.keys)
    systematics = {key.partition(".")[2]: keys.pop(key) for key in list(keys) if key.startswith("systematics.")}
    biases = {key: keys.pop(key) for key in BIAS_KEYS if args.f_nl and key in keys}
    if args.table:
        keys["table"] = int(args.table) if args.table.isdecimal() else args.table
    k_max = args.k_max or (PrimordialSettings.k_max if args.f_nl and not args.cells else None)
    draft = Draft(files, randoms, target, Resolution(args.cells, k_max), keys, args.cosmology)
    if args.f_nl:
        draft.add_primordial(biases, target)
    if maps or systematics:
        draft.add_systematics(maps, systematics, target)
    texts = draft.texts()
    for path in [*texts, *draft.footprints]:
        require_new(path, inputs, args.overwrite)
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        for path, footprint in draft.footprints.items():
            footprint.write(path)
        for path, text in texts.items():
            path.write_text(text, encoding="utf-8")
    except OSError as error:
        raise InputError(f"{target}: cannot be written: {error.strerror}. Choose another place with -o.") from None
    print(*draft.summary, sep="\n", flush=True)
    for doubt in draft.doubts:
        log.warning(doubt)
    caps = [str(args.output.with_name(path.name)) for path in texts if path != target]
    if caps:
        print("The catalogues lie apart on the sky, so each part also has a config with a smaller box of its own.")
    written = " and ".join([str(args.output), *caps, *(path.name for path in draft.footprints)])
    print(f"Wrote {written}. Next: ares-hpc check {caps[0] if caps else args.output}")
    return 0


def _cosmology(text: str) -> dict[str, float]:
    try:
        return {key.strip(): float(value) for key, value in (pair.split("=") for pair in text.split(","))}
    except ValueError:
        raise argparse.ArgumentTypeError("write KEY=NUMBER with commas between, as in omega_m=0.3,h=0.7") from None


def _paths(names: list[str]) -> list[Path]:
    """Absolute paths. A pattern that the shell left alone is expanded as in a config."""
    from ares_hpc.config.schema import matching

    paths = []
    for name in names:
        if not name.isprintable():
            raise InputError(f"{name!r} has a character that a config cannot hold in a file's name. Rename it.")
        paths += [Path(name)] if Path(name).exists() else matching(name, Path.cwd()) or [Path(name)]
    return [path.parent.resolve() / path.name for path in paths]
