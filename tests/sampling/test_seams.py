"""A made-up parameter and a made-up forward operator, added without a change to the package.

Light leaks into each voxel from its two neighbours along z, with an unknown strength: N = μ (1 + s + leak E s) + noise.
"""

import functools

import h5py
import numpy as np
import pytest
from support import dense, small
from support.problems import write_problem

import ares_hpc
from ares_hpc.analysis.report import write_report
from ares_hpc.cli.main import main
from ares_hpc.config.spectrum import SpectrumSettings
from ares_hpc.mesh.mesh import Mesh
from ares_hpc.model.block import Block
from ares_hpc.model.choice import binned_spectrum
from ares_hpc.model.parameters import Parameter
from ares_hpc.model.stacked import Density, Stacked
from ares_hpc.sampling import model as posterior
from ares_hpc.survey.data import Survey

WIDTH, PLANES = 0.3, range(2, 7)


class Leak(Block):
    size, level = 1, np.zeros(1)
    parameters = (Parameter("leak", "detector", ("camera",), (f"normal of width {WIDTH}",), "Stray light", r"\ell"),)

    def start(self, factor, generator):
        return np.zeros(1)

    def add_profile(self, theta, profile):
        profile[1] += theta

    def pull_back(self, theta, force):
        return force[..., 1, :].sum(axis=-1, keepdims=True)

    def potential(self, theta):
        return float(theta @ theta) / (2 * WIDTH**2)

    def gradient(self, theta):
        return theta / WIDTH**2

    def curvature(self, theta):
        return np.full(1, WIDTH**-2)

    def values(self, theta):
        return {"leak": theta}


class Neighbours(Density):
    """E, the sum of a voxel's two neighbours along z."""

    def __init__(self, counts, strength=1.0):
        super().__init__(counts)
        box = counts.mesh.box
        self.filter = (2 * strength * np.cos(box.wavenumbers(2) * box.spacing[2])).astype(counts.mesh.real)

    def contrasts(self, modes):
        return super().contrasts(modes * self.filter)

    def modes(self, weights):
        return super().modes(weights) * self.filter

    def response(self, cosines):
        return 2 * np.cos(2 * cosines)


def leaking(spectrum, strength=1.0):
    return spectrum.extended(Leak(), {"leak": 0.0}), lambda counts: Stacked(
        counts, None, [Neighbours(counts, strength)]
    )


def neighbours(cube):
    return np.roll(cube, 1, axis=-1) + np.roll(cube, -1, axis=-1)


EDGES = (0.03, 0.09, 0.4)


@functools.cache
def problem():
    """The counts, and importance samples of ln P in two bins and of the leak."""
    generator, response = np.random.default_rng(3), small.cubes()[1]
    seen, expected = np.flatnonzero(response), small.MEAN_COUNT * response
    field = small.draw_field(generator, [0.2, 0.2])
    counts = generator.normal(expected * (1 + field + 0.25 * neighbours(field)), np.sqrt(expected))
    direct = np.eye(small.BOX.size)[seen]
    stray = neighbours(direct.reshape(-1, *small.BOX.cells)).reshape(direct.shape)
    parts = dense.DenseField(small.BOX.cells, small.BOX.length, small.reference, EDGES).parts[:2]
    products = np.array([[left @ parts @ right.T for left in (direct, stray)] for right in (direct, stray)])
    contrast, noise = counts.flat[seen] / expected.flat[seen] - 1, np.diag(1 / expected.flat[seen])

    def log_posterior(point):
        gains = np.array([1, point[2]])
        matrix = np.tensordot(np.einsum("i,j,m", gains, gains, np.exp(point[:2])), products, 3) + noise
        return (
            dense.log_normal_density(contrast, matrix) + dense.inverse_gamma()(point[:2]) - (point[2] / WIDTH) ** 2 / 2
        )

    return counts, *dense.importance_samples(log_posterior, np.zeros(3), sizes=(500, 3000))


def score(steps, team=None, strength=1.0):
    (counts, *exact), mesh = problem(), Mesh(small.BOX, team)
    survey = Survey((small.tracer(counts, small.cubes()[1], small.MEAN_COUNT, mesh.share(PLANES)),), PLANES)
    spectrum, operator = leaking(binned_spectrum(small.BOX, SpectrumSettings(edges=EDGES), small.reference), strength)
    draws = small.chain(posterior.Model(mesh, survey, spectrum, small.reference, operator=operator), steps, warmup=40)
    found = [[*np.log(draw.values["power"] / spectrum.bins.reference), *draw.values["leak"]] for draw in draws]
    return dense.worst_score(np.array(found), *exact)


def test_they_are_sampled_correctly():
    assert score(600) < 4


@pytest.mark.slow
def test_a_leak_that_is_twice_too_strong_fails():
    assert score(150, strength=2.0) > 4


@pytest.mark.slow
@pytest.mark.mpi(min_size=2)
def test_they_are_sampled_correctly_on_uneven_slabs():
    with small.pair() as team:
        assert team is None or score(240, team) < 4


def test_the_parameter_appears_in_the_archive_the_summary_and_the_report(tmp_path, monkeypatch, capsys):
    assemble = posterior.assemble
    monkeypatch.setattr(posterior, "assemble", lambda *arguments: leaking(assemble(*arguments)[0]))
    archive = ares_hpc.run_chains(write_problem(tmp_path, sampler={"steps": 30})).archive
    monkeypatch.undo()
    with h5py.File(archive) as file:
        assert file["posterior/leak"].shape == (1, 30, 1) and np.std(file["posterior/leak"]) > 0
    main(["summary", str(archive)])
    write_report(archive, tmp_path / "page.html")
    for text in (capsys.readouterr().out, (tmp_path / "page.html").read_text()):
        assert "Stray light" in text and "camera" in text
