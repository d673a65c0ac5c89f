"""Combine the f_NL of independent runs, such as those of separate caps or redshift bins, into one posterior.

The runs must not share volume. Tracers that do share it belong in one run, where they cancel cosmic variance.
"""

import argparse
from pathlib import Path

from ares_hpc.atomic import replacing, require_new


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("archives", type=Path, nargs="+", metavar="ARCHIVE", help="runs that sampled f_NL")
    parser.add_argument("-o", "--output", type=Path, metavar="FILE", help="write the posterior density as text")
    parser.add_argument("--overwrite", action="store_true", help="replace the output if it exists")


def execute(args: argparse.Namespace) -> int:
    from contextlib import ExitStack

    import numpy as np

    from ares_hpc.analysis.primordial import combine_f_nl, interval_table
    from ares_hpc.analysis.results import open_archive
    from ares_hpc.analysis.summary import table_lines

    if args.output:
        require_new(args.output, args.archives, args.overwrite)
    with ExitStack() as stack:
        runs = [stack.enter_context(open_archive(path)) for path in args.archives]
        found = combine_f_nl(runs)
        rows = {str(path): run.parameters["f_nl"] for path, run in zip(args.archives, runs, strict=True)}
        print("\n".join(table_lines(interval_table(rows | {"combined": found.samples}))))
    if args.output:
        with replacing(args.output) as temporary:
            np.savetxt(temporary, np.column_stack([found.f_nl, found.density]), "%.6g", header="f_nl density")
    return 0
