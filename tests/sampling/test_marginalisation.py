"""Templates of two kinds share one projection, which is that of dense least squares."""

import numpy as np
import pytest
from support import small

from ares_hpc.mesh.mesh import Mesh
from ares_hpc.model.radial import RadialModes
from ares_hpc.model.templates import Marginalisation, Templates

STEP, PLANES = 25.0, range(2, 7)


class Maps(Templates):
    """The first row is the constant."""

    def __init__(self, rows):
        self.rows, self.constant = rows, np.eye(len(rows))[0]

    def products(self, vector):
        return self.rows @ vector

    def subtract(self, coefficients, vector):
        vector -= coefficients @ self.rows


def check(order, team=None):
    mesh, generator, voxels = (
        Mesh(small.BOX, team, "double"),
        np.random.default_rng(1),
        np.flatnonzero(small.cubes()[1]),
    )
    x, y, z = (each.flat[voxels] for each in np.meshgrid(*map(small.BOX.centres, range(3)), indexing="ij"))
    r, weight, vector = np.sqrt(x**2 + y**2 + z**2), generator.uniform(1, 3, len(x)), generator.normal(size=len(x))
    # The maps differ widely in their units, and the last is a sum of two others.
    maps = weight * np.array([np.ones_like(r), 1e6 * z / r, 1e-4 * x / r, (z + x) / r])
    hats = weight * np.maximum(1 - np.abs(r / STEP - np.arange(7)[:, None]), 0)
    rows = np.vstack([{"maps": weight * [z / r, x / r], "radial": hats}[name] for name in order])
    rows -= np.outer(rows @ weight, weight) / (weight @ weight)
    coefficients, _, rank, _ = np.linalg.lstsq(rows.T, vector, rcond=1e-9)

    tracer = small.tracer(*small.cubes(), 1.0, mesh.share(PLANES), radial_step=STEP)
    mine = np.isin(voxels, tracer.voxels)
    kinds = {"maps": Maps(maps[:, mine]), "radial": RadialModes(mesh, tracer, weight[mine])}
    projection = Marginalisation(mesh.team, [kinds[name] for name in order], mine.sum())
    assert projection.remove(vector[mine]) == pytest.approx((vector - coefficients @ rows)[mine], abs=1e-9)
    assert projection.remove(weight[mine]) == pytest.approx(weight[mine]) and projection.rank == rank


@pytest.mark.parametrize("order", [["radial"], ["maps"], ["radial", "maps"], ["maps", "radial"]], ids=str)
def test_it_removes_all_templates_but_the_constant(order):
    check(order)


@pytest.mark.mpi(min_size=2)
def test_it_does_so_on_slabs():
    check(["radial", "maps"], small.world())
