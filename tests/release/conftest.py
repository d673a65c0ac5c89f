import json
import shutil
import sys
import tarfile
from pathlib import Path

import pytest

HERE = Path(__file__).parent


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
    """What the release answered to each of `programs`."""
    return json.loads((unpacked / "answers.json").read_text())


@pytest.fixture(autouse=True)
def released(unpacked, tmp_path, monkeypatch):
    """Work in a copy of the release's files, as on a machine without MPI, which this process must not start."""
    monkeypatch.chdir(shutil.copytree(unpacked, tmp_path / "release"))
    monkeypatch.setitem(sys.modules, "mpi4py", None)
