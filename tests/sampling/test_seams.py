"""Made-up nuisance parameters and a made-up channel in redshift space, added without a change to the package."""

import functools
from dataclasses import replace

import h5py
import numpy as np
import pytest
from scipy import optimize
from support import dense, extension, redshift, small
from support.exactness import Problem, Truth, Twin, assert_exact
from support.extension import INSTRUMENT, OFFSETS, WIDTH
from support.problems import write_problem

import ares_hpc
from ares_hpc.analysis.report import write_report
from ares_hpc.cli.main import main
from ares_hpc.config.redshift_space import RedshiftSpaceSettings
from ares_hpc.config.sampling import SamplerSettings
from ares_hpc.config.spectrum import SpectrumSettings
from ares_hpc.mesh.mesh import Mesh
from ares_hpc.mesh.random import Streams
from ares_hpc.model import extensions
from ares_hpc.model.assembly import plain_operator, with_channels, with_growth
from ares_hpc.model.choice import binned_spectrum
from ares_hpc.model.counts import Prediction
from ares_hpc.model.distortion import survey_operator
from ares_hpc.model.extensions import Extension, ExtraChannel, register_extension
from ares_hpc.sampling.model import Model
from ares_hpc.sampling.sampler import Sampler

BOX, SETTINGS = redshift.BOX, RedshiftSpaceSettings(k_max=1.0, damping=0.0)
TRACER, VOXEL = np.nonzero(redshift.responses().reshape(2, -1))


@functools.cache
def products():
    """The covariances between the density, the stray light and the distortion, as (bin, one, other, datum, datum)."""
    direct = np.eye(BOX.size)[VOXEL]
    stray = sum(np.roll(direct.reshape(-1, *BOX.cells), step, axis=-1) for step in (1, -1)).reshape(direct.shape)
    moved = np.array([redshift.distortion(BOX, slope) for slope in redshift.SLOPES])[TRACER, VOXEL]
    rows = direct, stray, moved
    return np.array(
        [[[left @ part @ right.T for right in rows] for left in rows] for part in redshift.field().parts[:2]]
    )


def moments(point):
    """The counts' mean and covariance, given ln P in two bins, f, the leak, and the three drifts."""
    rate, leak, by_mean, by_bias, by_noise = point[2:]
    expected, z = redshift.expected().reshape(2, -1)[TRACER, VOXEL], np.linspace(-5 / 6, 5 / 6, 6)[VOXEL % 6]
    mean, bias = expected * np.exp(by_mean * z), np.take(redshift.BIASES, TRACER) * np.exp(by_bias * z)
    gains = mean * [bias, leak * (bias - np.take(OFFSETS, TRACER)), np.full_like(bias, rate)]
    signal = np.einsum("ai,abij,bj->ij", gains, np.tensordot(np.exp(point[:2]), products(), 1), gains)
    return mean, signal + np.diag(expected * np.exp(by_noise))


@functools.cache
def observed_counts():
    counts, (mean, matrix) = redshift.expected(), moments(np.array([0.2, -0.1, 0.6, 0.25, 0.2, -0.3, 0.3]))
    counts[counts > 0] = mean + np.linalg.cholesky(matrix) @ np.random.default_rng(3).standard_normal(len(mean))
    return counts


@functools.cache
def truth():
    data = observed_counts().reshape(2, -1)[TRACER, VOXEL]

    def log_posterior(point):
        (mean, matrix), squares = moments(point), (point[2] - 0.5) ** 2 + point[3:] @ point[3:] / WIDTH**2
        return dense.log_normal_density(data - mean, matrix) + dense.inverse_gamma()(point[:2]) - squares / 2

    return Truth(*dense.importance_samples(log_posterior, np.zeros(7), sizes=(1000, 3000)))


def model(mesh, counts, distorted=True, **keys):
    def operator(counts):
        return survey_operator(counts, SETTINGS, others=[extension.StrayLight(counts)])

    spectrum = binned_spectrum(BOX, SpectrumSettings(edges=redshift.EDGES), small.reference)
    if distorted:
        spectrum = with_channels(with_growth(spectrum, SETTINGS, 0.0, 0.5), INSTRUMENT.channels)
    survey, make = (
        redshift.survey(counts, mesh.share(redshift.PLANES), **keys),
        operator if distorted else plain_operator,
    )
    return Model(mesh, survey, spectrum, small.reference, operator=make, nuisance=INSTRUMENT.nuisance)


def point(values):
    return [
        *np.log(values["power"] / redshift.field().reference),
        values["growth_rate"][0],
        *values["leak"],
        *values["drift"],
    ]


PROBLEM = Problem(lambda mesh: model(mesh, observed_counts()), point, truth, BOX)
# A leak that is a fifth too strong would put its gain that far off.
STRONGER = Twin(truth=lambda: replace(truth(), points=truth().points * [1, 1, 1, 1.2, 1, 1, 1]))
ONE_GAIN = Twin(patch=lambda monkeypatch: monkeypatch.setattr(extension, "OFFSETS", (0.0, 0.0)))
NO_DETERMINANT = Twin(patch=lambda monkeypatch: monkeypatch.setattr(Prediction, "log_determinant", 0.0))


@pytest.mark.slow
def test_they_are_sampled_correctly():
    assert_exact(PROBLEM, [STRONGER, ONE_GAIN, NO_DETERMINANT], detect=0.2, warmup=40)


@pytest.mark.slow
@pytest.mark.mpi(min_size=2)
def test_they_are_sampled_correctly_on_uneven_slabs():
    with small.pair() as team:
        if team:
            assert_exact(PROBLEM, [ONE_GAIN], detect=0.3, team=team, warmup=40)


@pytest.mark.parametrize("keys", [{"distorted": False}, {"radial_step": 40.0}], ids=str)
def test_the_gradient_and_the_information_hold_beside_the_mean_densities(keys):
    extended = model(Mesh(BOX, precision="double"), redshift.expected(), sample_density=True, **keys)
    sampler = Sampler(extended, SamplerSettings(tolerance=1e-9))
    move = sampler.moves.nuisance_move(sampler.start(0), Streams(1, 0, 0))
    position = np.random.default_rng(0).normal(0, 0.2, 6)
    numerical = optimize.approx_fprime(position, lambda point: move.evaluate(point, None).potential, 1e-7)
    np.testing.assert_allclose(move.evaluate(position, None).gradient, numerical, rtol=1e-4, atol=1e-3)
    # Each interval between knots adds a template to the constant.
    intervals = np.linalg.norm(redshift.positions(BOX), axis=0)[VOXEL] // keys.get("radial_step", np.inf)
    freedom = len(VOXEL) - ("radial_step" in keys) * len(set(zip(TRACER, intervals, strict=True)))
    assert extended.counts.information(position[:5], move.field())[-1, -1] == pytest.approx(freedom / 2)


@pytest.fixture
def registered(monkeypatch):
    monkeypatch.setattr(extensions, "_registered", {})
    register_extension("instrument", INSTRUMENT)


def write(folder, name="instrument", **sections):
    return write_problem(folder, model={"extensions": [name]}, **sections)


def test_they_reach_the_archive_the_checks_the_summary_and_the_report(tmp_path, registered, capsys):
    archive = ares_hpc.run_chains(write(tmp_path, sampler={"steps": 30}, redshift_space={})).archive
    with h5py.File(archive) as file:
        for name, size in ("leak", 1), ("drift", 3):
            assert file["posterior"][name].shape == (1, 30, size) and np.all(np.std(file["posterior"][name], 1) > 0)
    with ares_hpc.open_archive(archive) as results:
        assert results.fit.residuals and "extension" not in [check.name for check in results.fit.checks]
    main(["summary", str(archive)])
    write_report(archive, tmp_path / "page.html")
    for text in (capsys.readouterr().out, (tmp_path / "page.html").read_text()):
        assert all(words in text for words in ("Stray light", "camera", "Instrument drift", "clustering"))

    extensions._registered.clear()
    with ares_hpc.open_archive(archive) as results:
        assert not results.fit.residuals and "neither registered nor installed" in str(results.verdict)
        assert results.parameters["leak"].std[0] > 0


def test_an_installed_package_can_declare_an_extension(tmp_path, monkeypatch):
    (folder := tmp_path / "instrument-1.0.dist-info").mkdir()
    (folder / "METADATA").write_text("Name: instrument\nVersion: 1.0\n")
    (folder / "entry_points.txt").write_text("[ares_hpc.extensions]\ninstalled = support.extension:INSTRUMENT\n")
    monkeypatch.syspath_prepend(tmp_path)
    assert extensions.chosen_extension(ares_hpc.load_config(write(tmp_path, "installed"))) == INSTRUMENT


@pytest.mark.parametrize(
    ("name", "sampler", "words"),
    [
        ("unknown", {}, "neither registered nor installed"),
        ("clash", {}, "two parameters have the name 'bias'"),
        ("instrument", {"method": "gibbs"}, "Gibbs takes no further channel"),
    ],
)
def test_an_extension_that_cannot_run_is_refused(tmp_path, registered, name, sampler, words):
    channel = ExtraChannel(extension.StrayLight, replace(extension.LEAK, name="bias"), WIDTH)
    register_extension("clash", Extension(channels=[channel]))
    with pytest.raises(ares_hpc.InputError, match=words):
        ares_hpc.run_chains(write(tmp_path, name, sampler=sampler))
