"""Sample the density field and power spectrum of a galaxy survey."""

import argparse
import logging
import os
import signal
import sys
from collections.abc import Sequence
from importlib import import_module

from ares_hpc import signals
from ares_hpc.errors import AresError, InputError, shortage
from ares_hpc.version import __version__

COMMANDS = (
    "demo",
    "init",
    "check",
    "run",
    "measure",
    "summary",
    "report",
    "export",
    "velocities",
    "flow",
    "merge",
    "combine",
    "mock",
    "import-ares3",
)
RESUMABLE = ("run", "measure", "demo")
THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK")
EPILOG = "Exit status: 0 finished, 2 bad input, 75 stopped early and resumable, 1 anything else."


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status."""
    words = list(sys.argv[1:] if argv is None else argv)
    if not words or words[0] not in RESUMABLE:
        return _dispatch(words)
    if argv is None:
        # Once the work is saved, a late warning must not turn the exit status into a death by signal.
        for number in signals.STOP_SIGNALS:
            signal.signal(number, signal.SIG_IGN)
    with signals.caught():
        return _dispatch(words)


def build_parser() -> argparse.ArgumentParser:
    """The parser of all commands. Their modules import only the standard library until they execute."""
    parser = argparse.ArgumentParser(prog="ares-hpc", description=__doc__, epilog=EPILOG)
    parser.add_argument("--version", action="version", version=f"ares-hpc {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name in COMMANDS:
        module = import_module(f"ares_hpc.cli.{name.replace('-', '_')}")
        text = (module.__doc__ or "").strip()
        command = commands.add_parser(
            name,
            help=text.partition("\n")[0],
            description=text,
            epilog=EPILOG,
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
        module.add_arguments(command)
        command.set_defaults(execute=module.execute)
    return parser


class _Formatter(logging.Formatter):
    """Plain lines. Only warnings and errors carry a label."""

    def format(self, record: logging.LogRecord) -> str:
        text = super().format(record)
        return text if record.levelno < logging.WARNING else f"{record.levelname.lower()}: {text}"


def _dispatch(words: list[str]) -> int:
    # BLAS reads these once, as numpy loads. Transforms and kernels take their threads from `sampler.threads`.
    for variable in THREAD_VARIABLES:
        os.environ.setdefault(variable, "1")
    args = build_parser().parse_args(words)
    log = logging.getLogger("ares_hpc")
    handler = logging.StreamHandler(sys.stdout)
    handler.addFilter(lambda record: record.levelno < logging.WARNING)
    alarm = logging.StreamHandler(sys.stderr)
    alarm.setLevel(logging.WARNING)
    log.setLevel(logging.INFO)
    for each in (handler, alarm):
        each.setFormatter(_Formatter())
        log.addHandler(each)
    try:
        return _execute(args)
    finally:
        for each in (handler, alarm):
            log.removeHandler(each)


def _execute(args: argparse.Namespace) -> int:
    try:
        status = args.execute(args)
        sys.stdout.flush()
    except InputError as error:
        # Every rank meets the same bad input; one of them says so.
        if _launched_rank() == 0:
            _complain(error)
        return 2
    except BrokenPipeError:
        # The reader, such as `head`, has gone. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (AresError, OSError) as error:
        _complain(error)
        return 1
    except (MemoryError, RuntimeError) as error:
        if not (line := shortage(error)):
            raise
        _complain(line)
        return 1
    except KeyboardInterrupt:
        return 1
    return status


def _complain(error: Exception | str) -> None:
    print(f"error: {error}", file=sys.stderr, flush=True)


def _launched_rank() -> int:
    """This process's rank according to its launcher, found without starting MPI."""
    in_step = "SLURM_STEP_NUM_TASKS" in os.environ
    names = (*RANK_VARIABLES, "SLURM_PROCID") if in_step else RANK_VARIABLES
    return next((int(os.environ[name]) for name in names if os.environ.get(name, "").isdigit()), 0)
