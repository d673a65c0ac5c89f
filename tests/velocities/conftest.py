import numpy as np
import pytest
from support.flows import Universe

from ares_hpc import open_archive


@pytest.fixture(scope="session")
def universe():
    return Universe(np.random.default_rng(3))


@pytest.fixture(scope="session")
def archive(universe, tmp_path_factory):
    return universe.archive(tmp_path_factory.mktemp("velocities") / "run.h5")


@pytest.fixture(scope="session")
def results(archive):
    with open_archive(archive) as opened:
        yield opened
