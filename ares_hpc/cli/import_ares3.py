"""Write the config that is equivalent to an ini file of ares3.

Every key that could not be carried over is listed, here and at the top of the config.
"""

import argparse
from pathlib import Path

from ares_hpc.atomic import require_new


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("ini", type=Path, metavar="FILE.ini")
    parser.add_argument("-o", "--output", type=Path, help="the config to write (default: FILE.toml)")
    parser.add_argument("--overwrite", action="store_true", help="replace the output if it exists")


def execute(args: argparse.Namespace) -> int:
    from ares_hpc.errors import InputError
    from ares_hpc.tools.ares3 import Translation

    target = args.output or args.ini.parent / f"{args.ini.stem}.toml"
    translation = Translation(args.ini, target)
    require_new(target, [args.ini], args.overwrite)
    try:
        target.write_text(translation.toml(), encoding="utf-8")
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise InputError(f"{target}: cannot be written: {error.strerror}. Choose another place with -o.") from None
    print(*translation.report(), f"Wrote {target}. Next: ares-hpc check {target}", sep="\n")
    return 0
