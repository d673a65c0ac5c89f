"""The multigrid cycle on ragged surveys: conjugate gradients need it symmetric and positive."""

import numpy as np
import pytest
from support import small

from ares_hpc.mesh.box import Box
from ares_hpc.mesh.mesh import Mesh
from ares_hpc.mesh.multigrid import Levels, Multigrid
from ares_hpc.mesh.observed import Observed

pytestmark = pytest.mark.parametrize("backend", ["cpu", "reference"])


def cycle(seed, backend, team=None):
    """A cycle on a random survey whose weights span eight decades, with that survey's voxels."""
    generator = np.random.default_rng(seed)
    box = Box(tuple(generator.integers(5, 9, 3)), (1.0, 1.0, 1.0), (0.0, 0.0, 0.0))
    planes = range(1, 3 if seed == 0 else box.cells[0])
    voxels = np.flatnonzero(generator.random(box.size) < 0.4)
    voxels = voxels[np.isin(voxels // box.plane_size, planes)]
    a, mesh = 10 ** generator.uniform(-2, 2, len(voxels)), Mesh(box, team, "double", backend=backend)
    observed = Observed(mesh, planes, voxels[np.isin(voxels // box.plane_size, mesh.share(planes))])
    mine = slice(observed.start, observed.stop)
    return Multigrid(Levels(observed), a[mine].copy(), 0.01, generator.uniform(0.1, 1, 3)), mine, len(voxels)


def matrix(operator, mine, total):
    return np.array([operator(unit[mine].copy(), np.empty(mine.stop - mine.start)) for unit in np.eye(total)])


@pytest.mark.parametrize("seed", range(5))
def test_a_cycle_is_symmetric_and_between_zero_and_one(seed, backend):
    found = matrix(*cycle(seed, backend))
    np.testing.assert_allclose(found, found.T, atol=1e-12)
    values = np.linalg.eigvalsh(found)
    assert values.min() > 0 and values.max() < 1 + 1e-12


@pytest.mark.mpi(min_size=2)
@pytest.mark.parametrize("seed", range(4))
def test_slabs_give_the_cycle_of_one_rank(seed, backend):
    """Seed 0 has two planes, so a third rank holds none."""
    spread = cycle(seed, backend, small.world())
    np.testing.assert_allclose(matrix(*spread), matrix(*cycle(seed, "cpu"))[:, spread[1]], atol=1e-12)
