import numpy as np
import pytest
from support.flows import Universe

from ares_hpc import open_archive


def _universe():
    return Universe(np.random.default_rng(3))


@pytest.fixture(scope="session")
def universe():
    """`universe(seed)` has the waves of `archive`, and draws its galaxies and noise from a generator of its own."""

    def seeded(seed):
        own = _universe()
        own.rng = np.random.default_rng(seed)
        return own

    return seeded


@pytest.fixture(scope="session")
def archive(tmp_path_factory):
    return _universe().archive(tmp_path_factory.mktemp("velocities") / "run.h5")


@pytest.fixture(scope="session")
def results(archive):
    with open_archive(archive) as opened:
        yield opened
