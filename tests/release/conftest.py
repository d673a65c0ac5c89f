import json
import shutil
import sys
import tarfile
from functools import reduce, wraps
from pathlib import Path

import numpy as np
import pytest

import ares_hpc

HERE = Path(__file__).parent
# Each has its entry in CHANGELOG.md.
WITHDRAWN = [
    ("flags", "export run.h5 likelihood", "--method"),
    ("signatures", "results.likelihood", "method"),
    ("signatures", "likelihood.__call__", "check", "default"),
    *(("analysis", f"joint.{name}") for name in ("value", "error", "converged")),
    *(("signatures", f"fields.{name}", "redshift", "default") for name in ("velocity", "velocity_of")),
    *(("analysis", name) for name in ("v", "velocity.mean", "velocity.std", "velocity.count")),
    *(("exports", name) for name in ("velocity.fits", "one_velocity.fits")),
]
# The column of modes comes from a kernel estimate, which a better choice of kernel may change.
ESTIMATED = [("exports", name, "7") for name in ("spectrum.txt", "smooth.txt", "wiggles.txt", "own.txt")]


@pytest.fixture(scope="session")
def unpacked(tmp_path_factory):
    folder = tmp_path_factory.mktemp("release")
    for name in ("files.tar.xz", "format-2.tar.xz"):
        with tarfile.open(HERE / name) as tar:
            tar.extraction_filter = getattr(tarfile, "data_filter", None)  # Python 3.11.4 has the first
            tar.extractall(folder)
    shutil.copytree(HERE / "keys", folder / "keys")
    return folder


@pytest.fixture(scope="session")
def answers(unpacked):
    """What the first release answered to each of `programs`, but for what is withdrawn or estimated."""
    found = json.loads((unpacked / "answers.json").read_text())
    for *parents, name in WITHDRAWN + ESTIMATED:
        del reduce(dict.get, parents, found)[name]
    return found


@pytest.fixture
def as_released(monkeypatch):
    """Undo the new defaults and the leaving out of unresolved bins, so that all else can be compared."""
    load = ares_hpc.load_config
    monkeypatch.setattr(ares_hpc, "load_config", wraps(load)(lambda *arguments: load(*arguments).at_revision(2)))
    monkeypatch.setattr("ares_hpc.analysis.results.resolved_bins", lambda config, bins: np.ones(len(bins["k"]), bool))


@pytest.fixture(autouse=True)
def released(unpacked, tmp_path, monkeypatch):
    """Work in a copy of the release's files, as on a machine without MPI, which this process must not start."""
    monkeypatch.chdir(shutil.copytree(unpacked, tmp_path / "release"))
    monkeypatch.setitem(sys.modules, "mpi4py", None)
