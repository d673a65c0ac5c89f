"""The frame of the command line."""

import os
import resource
import signal

import pytest
from support.launch import ares, python
from support.problems import write_problem

import ares_hpc
from ares_hpc import signals
from ares_hpc.cli import check, run
from ares_hpc.cli.main import COMMANDS, main
from ares_hpc.errors import AresError, InputError


def raising(error):
    def execute(args):
        raise error

    return execute


def test_help_loads_neither_numpy_nor_mpi():
    done = python("-X", "importtime", "-m", "ares_hpc", "--help")
    assert done.returncode == 0
    assert all(command in done.stdout for command in COMMANDS)
    assert "numpy" not in done.stderr and "mpi4py" not in done.stderr


def test_no_command_is_bad_input():
    assert ares().returncode == 2


@pytest.mark.parametrize(("error", "status"), [(InputError("why"), 2), (AresError("why"), 1), (OSError("why"), 1)])
def test_errors_become_one_line_and_a_status(monkeypatch, capsys, error, status):
    monkeypatch.setattr(check, "execute", raising(error))
    assert main(["check", "x.toml"]) == status
    assert capsys.readouterr().err == "error: why\n"


@pytest.mark.parametrize(
    ("error", "words"),
    [(MemoryError("Unable to allocate 4 GiB"), "4 GiB"), (RuntimeError("can't start new thread"), "sampler.threads")],
)
def test_running_out_of_memory_or_threads_is_one_line(monkeypatch, capsys, error, words):
    monkeypatch.setattr(check, "execute", raising(error))
    assert main(["check", "x.toml"]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert words in line


def test_a_fault_of_the_program_keeps_its_traceback(monkeypatch):
    monkeypatch.setattr(check, "execute", raising(RuntimeError("a bug")))
    with pytest.raises(RuntimeError, match="a bug"):
        main(["check", "x.toml"])


def test_more_threads_than_memory_allows_is_one_line(tmp_path):
    def limit():
        resource.setrlimit(resource.RLIMIT_AS, (4 << 30, 4 << 30))

    config, alone = write_problem(tmp_path), {"MPI4PY_LIBMPI": "/no/such/libmpi.so"}
    done = ares("run", config, "--set", "sampler.threads=1024", preexec_fn=limit, env=alone)
    assert done.returncode == 1 and "Traceback" not in done.stderr
    assert done.stderr.splitlines()[-1].startswith("error: no more threads")


def test_only_the_first_rank_reports_bad_input(monkeypatch, capsys):
    monkeypatch.setattr(check, "execute", raising(InputError("why")))
    monkeypatch.setenv("PMI_RANK", "1")
    assert main(["check", "x.toml"]) == 2
    assert capsys.readouterr().err == ""


@pytest.mark.parametrize("number", signals.STOP_SIGNALS)
def test_run_has_caught_the_stop_signals_before_it_executes(monkeypatch, number):
    def execute(args):
        signal.raise_signal(number)
        with signals.caught():
            pass
        return 75 if signals.received() == (number,) else 0

    before = signal.getsignal(number)
    monkeypatch.setattr(run, "execute", execute)
    assert main(["run", "x.toml"]) == 75
    assert signal.getsignal(number) == before and signals.received() == ()


def test_one_thread_unless_asked(monkeypatch):
    monkeypatch.setattr(check, "execute", lambda args: 0)
    monkeypatch.delenv("OPENBLAS_NUM_THREADS")
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    main(["check", "x.toml"])
    assert (os.environ["OPENBLAS_NUM_THREADS"], os.environ["OMP_NUM_THREADS"]) == ("1", "3")


def test_public_names_resolve():
    assert all(callable(getattr(ares_hpc, name)) for name in ares_hpc.__all__ if name != "__version__")
    assert not hasattr(ares_hpc, "no_such_name")
