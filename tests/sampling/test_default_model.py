"""The very model that `init` writes for a redshift survey, against dense algebra on its projected counts.

It has the smooth prior, a sampled growth rate and damping, marginalised radial modes, a sampled mean density, the
voxel's window with its aliases, and a shared warm-up.
"""

import functools
import itertools
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import linalg
from support import catalogs, dense, redshift, small
from support.exactness import Problem, Truth, Twin, assert_exact
from support.marks import slow
from support.surveys import project

from ares_hpc.cli.main import main
from ares_hpc.config import load_config
from ares_hpc.mesh.box import Box
from ares_hpc.mesh.mesh import Mesh
from ares_hpc.sampling.model import Model

# The grid resolves this many bins, which share f = f₀ − (kσ)² / 2.
RESOLVED = 2


@functools.cache
def drafted():
    """The config and the projection of a ball of galaxies that cluster in plane waves, and thin out with distance."""
    generator, galaxies = np.random.default_rng(0), catalogs.points(16000, z=(0.004, 0.03))
    position, waves = catalogs.positions(galaxies), generator.normal(0, 0.05, (60, 3))
    density = 1 + 0.08 * np.cos(position @ waves.T + generator.uniform(0, 2 * np.pi, len(waves))).sum(axis=1)
    kept = 2 * generator.random(len(density)) < density * np.exp(-np.sum(position**2, axis=1) / 110**2)
    with tempfile.TemporaryDirectory() as name:
        table, path = catalogs.write(Path(name, "galaxies.fits"), catalogs.take(galaxies, kept)), Path(name, "c.toml")
        assert main(["init", str(table), "--cells", "8", "-o", str(path)]) == 0
        config = load_config(path)
        return config, *project(config, Path(name))


def model(mesh):
    config, projected, _ = drafted()
    config = replace(config, sampler=replace(config.sampler, backend=mesh.backend.name))
    return Model.of_survey(config, projected, mesh.team)


def aliases(box, spectrum, reach):
    """For each mode, its counted power over its own, and the mean of P₂(cosine to the mode) over that power."""
    own = np.array(np.meshgrid(*map(np.fft.fftfreq, box.cells), indexing="ij")).reshape(3, -1).T
    own[0] = 1e-3
    images = own[:, None] + np.array(list(itertools.product(range(-reach, reach + 1), repeat=3)))
    k, k_images = (2 * np.pi * each / box.spacing for each in (own, images))
    length, lengths = np.linalg.norm(k, axis=-1), np.linalg.norm(k_images, axis=-1)
    power = np.sinc(images).prod(axis=-1) ** 2 * spectrum(lengths)
    cosines = np.einsum("mi,mai->ma", k, k_images) / (length[:, None] * lengths)
    quadrupole = np.average(1.5 * cosines**2 - 0.5, axis=1, weights=power)
    return (power.sum(axis=1) / spectrum(length)).reshape(box.cells), quadrupole.reshape(box.cells)


class DenseModel:
    """A point is θ, then f₀, σ² in units of 30 (Mpc/h)², f of the other bins, and ln(λ / λ_start)."""

    def __init__(self, aliased=True, radial_modes=True):
        config, projected, survey = drafted()
        box, (tracer,) = Box.of(config.box), survey.tracers
        bins, k = model(Mesh(box)).bins, dense.wavenumbers(box.cells, box.length)
        members = [(k >= low) & (k < high) for low, high in zip(bins.k_low, bins.k_high, strict=True)]
        self.k = np.array([k[member].mean() for member in members])
        self.reference = np.array([projected.reference(k[member]).mean() for member in members])
        self.prior, self.density = dense.SmoothPrior(self.k), tracer.mean_count / box.voxel_volume
        fine = np.geomspace(1e-4, 100, 4000)
        self.dispersion = 0.3111**1.1 * np.trapezoid(projected.no_wiggle(fine), fine) / (6 * np.pi**2)

        # Under a flat prior on the radial modes, only the combinations of counts that hold none of them are data.
        mean = tracer.mean_count * tracer.response.astype(float)
        knots = np.linalg.norm(redshift.positions(box), axis=0)[tracer.voxels] / tracer.radial_step
        hats = np.maximum(1 - np.abs(knots[:, None] - np.arange(knots.max() + 1)), 0)
        templates = mean[:, None] * (hats - np.average(hats, axis=0, weights=mean**2 / tracer.variance))
        data = linalg.null_space(templates.T, 1e-9).T if radial_modes else np.eye(len(mean))
        self.counts, self.mean, self.noise = data @ tracer.counts, data @ mean, data * tracer.variance @ data.T

        k[0, 0, 0] = 1.0
        window, quadrupole = aliases(box, survey.sub_voxel.spectrum, 8 if aliased else 0)
        variance = projected.reference(k) * window * survey.sub_voxel.edges(k) / box.voxel_volume
        parts = np.array([dense.covariance(variance * member) for member in members])
        identity = np.eye(box.size)
        aligned = dense.covariance(quadrupole)
        flow = redshift.distortion(box, tracer.selection_slope) @ aligned + (identity - aligned) / 3
        plain, moved = (data * mean @ matrix[tracer.voxels] for matrix in (identity, flow))
        cross = plain @ parts @ moved.T
        self.terms = np.array([plain @ parts @ plain.T, cross + cross.swapaxes(1, 2), moved @ parts @ moved.T])

    def log_posterior(self, point):
        theta, (rate, damping, *free, density) = np.split(point, [len(self.k)])
        rates = np.append(rate - self.k[:RESOLVED] ** 2 * 30 * damping / 2, free)
        matrix = np.tensordot(np.exp(theta) * rates ** np.arange(3)[:, None], self.terms, 2) + self.noise
        squares = np.sum((np.array([rate, *free]) - 0.5) ** 2) + (damping - self.dispersion / 30) ** 2 + density**2
        likelihood = dense.log_normal_density(self.counts - np.exp(density) * self.mean, matrix)
        return likelihood + self.prior(theta) - squares / 2


dense_model = functools.cache(DenseModel)


def point(values):
    """That of the dense model, and ln roughness."""
    rates = *values["large_scale_growth_rate"], *values["damping"] / 30, *values["growth_rate"][RESOLVED:]
    last = np.log([values["mean_density"][0] / dense_model().density, values["smooth"][2]])
    return [*np.log(values["power"] / dense_model().reference), *rates, *last]


@functools.cache
def exact():
    right, bins = dense_model(), len(dense_model().k)

    def representable(points):
        """The proposal's far tails have no weight, and their matrices lose the noise to rounding."""
        return np.abs(points).max(axis=1) < 15

    start, sizes = np.zeros(2 * bins + 1), (2000, 3000, 15000)
    points, weights = dense.importance_samples(right.log_posterior, start, representable, sizes, long_tails=True)
    return Truth(np.column_stack([points, right.prior.draw_log_roughness(points[:, :bins])]), weights)


@functools.cache
def wrong(**keys):
    right, other = dense_model().log_posterior, dense_model(**keys).log_posterior
    some = Truth(exact().points[:4000], exact().weights[:4000])
    return some.tilted(lambda points: np.array([other(point) - right(point) for point in points[:, :-1]]))


def assert_matches(detect, team=None, backend="cpu"):
    config, _, survey = drafted()
    assert config.spectrum.prior == "smooth" and config.sampler.shared and survey.tracers[0].sample_density
    twins = [Twin(truth=functools.partial(wrong, **{key: False})) for key in ("aliased", "radial_modes")]
    settings = {"chains": 4, "tuning": config.sampler.tuning, "warmup": config.sampler.warmup}
    assert_exact(Problem(model, point, exact, Box.of(config.box)), twins, detect, team, backend, **settings)


@pytest.mark.parametrize(("backend", "detect"), [("cpu", 0.23), slow("reference", 0.36)])
def test_it_matches_the_dense_posterior(backend, detect):
    assert_matches(detect, backend=backend)


@pytest.mark.slow
def test_it_matches_the_dense_posterior_on_a_gpu(cuda):
    assert_matches(0.36, backend="cuda")


@pytest.mark.slow
@pytest.mark.mpi(min_size=2)
def test_it_matches_the_dense_posterior_on_slabs():
    with small.pair() as team:
        if team:
            assert_matches(0.36, team)
