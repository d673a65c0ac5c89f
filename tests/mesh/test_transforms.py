"""The pruned transforms against NumPy's, on one rank and on slabs."""

import numpy as np
import pytest
from support.dense import wavenumbers
from support.small import world

from ares_hpc.errors import InputError
from ares_hpc.mesh.backend import BLOCK
from ares_hpc.mesh.box import Box
from ares_hpc.mesh.mesh import Mesh
from ares_hpc.mesh.observed import Observed
from ares_hpc.mesh.random import Streams
from ares_hpc.mesh.shells import Shells
from ares_hpc.mesh.slabs import require_slabs
from ares_hpc.mesh.team import Interrupted, Team

BOTH = pytest.mark.parametrize("backend", ["cpu", "reference"])


def check_random_survey(seed, team=None, precision="double", threads=1, backend="cpu", cells=None):
    generator = np.random.default_rng(seed)
    cells = cells or tuple(int(n) for n in generator.integers(4, 14, 3))
    mesh = Mesh(Box(cells, tuple(generator.uniform(50, 90, 3)), (0, 0, 0)), team, precision, threads, backend)
    first = int(generator.integers(cells[0]))
    planes = range(first, int(generator.integers(first, cells[0])) + 1)
    seen = generator.random(cells) < generator.choice([0.1, 0.6, 1.0])
    seen[~np.isin(np.arange(cells[0]), planes)] = False
    seen[:, : generator.integers(3)] = False
    seen[first, -1, -1] = True
    voxels = np.flatnonzero(seen)
    voxels = voxels[np.isin(voxels // mesh.box.plane_size, mesh.share(planes))]
    space = Observed(mesh, planes, voxels)
    vector, weight = generator.normal(size=(2, *cells)) * seen
    factor = 1 / (1 + 10 * wavenumbers(cells, mesh.box.length)[:, :, : cells[2] // 2 + 1])
    spectrum = np.fft.rfftn(vector * weight, norm="ortho")

    def mine(cube):
        return cube.ravel()[voxels].astype(mesh.real)

    def my_rows(half):
        return np.ascontiguousarray(half.transpose(1, 0, 2)[mesh.rows.start : mesh.rows.stop])

    def assert_close(found, expected):
        np.testing.assert_allclose(
            found, expected, atol=100 * np.finfo(mesh.real).eps, rtol=100 * np.finfo(mesh.real).eps
        )

    modes = space.to_modes(mine(vector), mine(weight))
    assert space.total == seen.sum()
    assert_close(modes, my_rows(spectrum))
    assert_close(space.from_modes(modes, mine(weight)), mine(vector * weight**2))
    smoothed = space.convolve(mine(vector), mine(weight), my_rows(factor).astype(mesh.real), mine(vector))
    assert_close(smoothed, mine(weight * np.fft.irfftn(spectrum * factor, cells, axes=(0, 1, 2), norm="ortho")))
    inner = wavenumbers(cells, mesh.box.length) < 0.3
    power = np.abs(np.fft.fftn(vector * weight, norm="ortho")) ** 2
    sums = Shells(mesh, 1, lambda k: k >= 0.3).products(modes, modes)
    assert_close(sums, [power[inner].sum(), power[~inner].sum()])
    assert_close(mesh.to_field(modes), (vector * weight)[mesh.planes.start : mesh.planes.stop])
    assert mesh.transforms == 5


@pytest.mark.parametrize("precision", ["single", "double"])
@pytest.mark.parametrize(("threads", "backend"), [(1, "cpu"), (3, "cpu"), (1, "reference")])
def test_transforms_match_numpy(precision, threads, backend):
    for seed in range(25):
        check_random_survey(seed, None, precision, threads, backend)


@pytest.mark.mpi(min_size=2)
@pytest.mark.parametrize("precision", ["single", "double"])
@BOTH
def test_transforms_match_numpy_on_uneven_and_empty_slabs(precision, backend):
    for seed in range(15):
        check_random_survey(seed, world(), precision, 1 + seed % 2, backend)
    for seed in range(6):  # Thick slabs travel in another way.
        check_random_survey(seed, world(), precision, 1, backend, (1000, 5, 4))


@pytest.mark.mpi(min_size=2)
def test_random_numbers_do_not_depend_on_the_ranks():
    box, streams = Box((70, 45, 64), (1, 1, 1), (0, 0, 0)), Streams(3, 1, 4)
    slabs = Mesh(box, world())
    whole = streams.white_modes(Mesh(box))
    np.testing.assert_array_equal(streams.white_modes(slabs), whole[slabs.rows.start : slabs.rows.stop])


@pytest.mark.mpi(min_size=2)
def test_one_rank_that_should_stop_interrupts_all():
    comm = world().comm
    with pytest.raises(Interrupted):
        Team(comm, should_stop=lambda: comm.rank == 1).sum_or_stop(1.0)


@pytest.mark.parametrize("cells", [(4, 4, 4), (3, 5, 3), (4, 3, 2)])
def test_white_modes_are_those_of_real_white_noise(cells):
    mesh, draws = Mesh(Box(cells, (1, 1, 1), (0, 0, 0)), precision="double"), 3000
    spectra = [Streams(1, 0, step).white_modes(mesh) for step in range(draws)]
    fields = np.array([mesh.to_field(modes.copy()) for modes in spectra])
    np.testing.assert_allclose(np.fft.rfftn(fields[0], norm="ortho").transpose(1, 0, 2), spectra[0], atol=1e-12)
    identity = np.eye(mesh.box.size)
    scores = (np.cov(fields.reshape(draws, -1).T) - identity) / np.sqrt((1 + identity) / draws)
    assert np.abs(scores).max() < 4.5


def test_streams_differ_by_every_part_of_their_key():
    streams = [Streams(1, 2, 3), Streams(2, 2, 3), Streams(1, 3, 2), Streams(1, 2, 4), Streams(1, 2, 3).within("x")]
    numbers = [one.generator(name, block).random() for one in streams for name in "ab" for block in (0, 1)]
    assert len(set(numbers)) == len(numbers)


def test_too_many_ranks_are_refused_with_the_usable_counts():
    with pytest.raises(InputError, match="from 1 to 6"):
        require_slabs(Box((8, 6, 4), (1, 1, 1), (0, 0, 0)), 7)


def test_slabs_without_mpi4py_fft_give_the_install_command(monkeypatch):
    monkeypatch.setattr("importlib.util.find_spec", lambda name: None)
    require_slabs(Box.cube(8, 1.0), 1)
    with pytest.raises(InputError, match="pip install mpi4py-fft"):
        require_slabs(Box.cube(8, 1.0), 2)


@pytest.mark.parametrize("precision", ["single", "double"])
@BOTH
def test_normals_are_numpys_wherever_they_start_and_stop(precision, backend):
    mesh, streams = Mesh(Box.cube(4, 1.0), precision=precision, backend=backend), Streams(1, 2, 3)
    whole = 0.5 * np.concatenate([streams.generator("noise", block).standard_normal(BLOCK) for block in range(16)])
    for start, stop in ((0, len(whole)), (7, 7), (BLOCK - 3, 2 * BLOCK + 1)):
        found = streams.normals("noise", mesh, start, stop, scale=0.5)
        np.testing.assert_allclose(found, whole[start:stop], rtol=4 * np.finfo(mesh.real).eps)
