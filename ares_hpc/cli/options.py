"""Options that several commands share."""

import argparse
import math


def add_overrides(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="override a key of the config, as in --set sampler.steps=2000; may be repeated",
    )


def column(text: str) -> str | int:
    """An argument type: a column's name, or its number from 1."""
    if text.lstrip("+-").isdecimal() and int(text) < 1:
        raise argparse.ArgumentTypeError("columns are numbered from 1")
    return int(text) if text.isdecimal() else text


def count(text: str) -> int:
    """An argument type: a whole number from 1 to a million."""
    if not (text.isdecimal() and 1 <= int(text) <= 10**6):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 1 to 1000000")
    return int(text)


def positive(text: str) -> float:
    """An argument type: a finite number above 0."""
    try:
        if 0 < float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a positive number")
