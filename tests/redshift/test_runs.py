"""Redshift space as a user meets it: the section, the archive, checkpoints, and the results."""

from functools import partial

import h5py
import numpy as np
import pytest
from support import redshift, small
from support.problems import write_problem

import ares_hpc
from ares_hpc.analysis.growth import Growth, growth_tables, sigma8
from ares_hpc.analysis.report.figures import render
from ares_hpc.analysis.report.subject import Subject
from ares_hpc.analysis.velocities import VelocityField
from ares_hpc.cli.main import main
from ares_hpc.config.redshift_space import RedshiftSpaceSettings
from ares_hpc.config.sampling import SamplerSettings
from ares_hpc.config.spectrum import SpectrumSettings
from ares_hpc.errors import InputError
from ares_hpc.mesh.mesh import Mesh
from ares_hpc.mesh.random import Streams
from ares_hpc.mesh.team import Team
from ares_hpc.model.assembly import with_growth
from ares_hpc.model.bins import make_bins
from ares_hpc.model.choice import binned_spectrum
from ares_hpc.model.distortion import survey_operator
from ares_hpc.sampling.curvature import in_turn
from ares_hpc.sampling.model import Model
from ares_hpc.sampling.sampler import Sampler
from ares_hpc.survey.data import Survey
from ares_hpc.survey.prepare import prepare_survey
from ares_hpc.survey.projected import ProjectedSurvey
from ares_hpc.theory.spectra import eisenstein_hu

TRACERS = [
    {"name": "faint", "grid": "survey.h5", "mean_density": 3e-4, "bias": 1.2},
    {"name": "bright", "grid": "survey.h5", "mean_density": 3e-4, "bias": "sample"},
]


def model_of(folder, **sections):
    config = ares_hpc.load_config(write_problem(folder, **sections))
    prepare_survey(config, Team(), folder / "projected.h5")
    with h5py.File(folder / "projected.h5") as file:
        return Model.of_survey(config, ProjectedSurvey(file), Team())


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    sections = {"redshift_space": {"light_cone": True}, "sampler": {"steps": 20}}
    return ares_hpc.run_chains(write_problem(tmp_path_factory.mktemp("run"), catalog=TRACERS, **sections)).archive


@pytest.mark.parametrize(
    ("sections", "words"),
    [
        ({"sampler": {"method": "gibbs"}, "redshift_space": {}}, "needs the collapsed sampler"),
        ({"redshift_space": {"growth_rate": 0.5, "k_max": 0}}, "growth_rate has no effect"),
        ({"redshift_space": {"axis": "x"}}, "own line of sight"),
        ({"redshift_space": {"light_cone": True}, "box": {"periodic": True}}, "in a periodic box"),
        ({"redshift_space": {"bias_evolution": "inverse_growth"}}, "without light_cone"),
        ({"redshift_space": {"damping": 300}}, "dispersion in km/s over 100"),
    ],
)
def test_settings_that_cannot_hold_are_refused(tmp_path, sections, words):
    with pytest.raises(InputError, match=words):
        ares_hpc.load_config(write_problem(tmp_path, **sections))


@pytest.mark.parametrize(
    ("keys", "sampled", "tied"),
    [
        ({}, 3, lambda k, values: values["large_scale_growth_rate"] - values["damping"] * k**2 / 2),
        ({"growth_rate": 0.4}, 1, lambda k, values: 0.4 + 0 * k),
        ({"growth_rate": 0.4, "damping": 3, "k_max": 9}, 0, lambda k, values: 0.4 - 4.5 * k**2),
        ({"k_max": 0, "hexadecapole": True}, 6, lambda k, values: k),
    ],
)
def test_one_growth_rate_holds_below_k_max(tmp_path, keys, sampled, tied):
    spectrum = model_of(tmp_path, redshift_space=keys).spectrum
    theta, k = np.random.default_rng(1).normal(size=spectrum.size), spectrum.bins.k
    values, below = spectrum.values(theta), k < keys.get("k_max", 0.1)
    assert spectrum.size == len(k) + sampled
    assert values["growth_rate"][below] == pytest.approx(tied(k[below], values))
    assert spectrum.recorded(values) == pytest.approx(spectrum.profile(theta))
    step = np.random.default_rng(2).normal(size=spectrum.size)
    assert spectrum.jacobian(theta) @ step == pytest.approx(spectrum.profile(theta + step) - spectrum.profile(theta))


def test_the_flow_does_not_carry_the_galaxies_scale_dependent_bias(tmp_path):
    (tmp_path / "biased").mkdir()
    np.savetxt(tmp_path / "biased" / "bias.txt", [[1e-4, 2.0], [100, 2.0]])
    plain = model_of(tmp_path / "plain", redshift_space={})
    biased = model_of(tmp_path / "biased", redshift_space={}, spectrum={"scale_bias": "bias.txt"})
    modes = np.fft.rfftn(np.random.default_rng(1).normal(size=plain.mesh.box.cells)).swapaxes(0, 1).astype("c8", "C")
    first, second = (model.forward(model.counts.start).view([modes, modes]) for model in (plain, biased))
    assert second == pytest.approx(first * [[1], [0.5]], abs=1e-3)


def test_a_run_resumes_to_the_same_draws(tmp_path):
    def draws(name, steps):
        sections = {"redshift_space": {"hexadecapole": True}, "box": {"periodic": True}, "sampler": {"steps": steps}}
        config = write_problem(tmp_path, name=name, spectrum={"prior": "smooth"}, **sections)
        with h5py.File(ares_hpc.run_chains(config).archive) as file:
            return np.hstack([file["posterior"][name][0] for name in ("power", "growth_rate", "quartic_gain")])

    draws("parts", 2)
    assert np.array_equal(draws("parts", 5), draws("whole", 5))


def test_a_given_growth_rate_is_no_measurement_and_0_does_not_stop_the_flow(tmp_path):
    sections = {"sampler": {"warmup": 1, "steps": 2}, "output": {"field_every": 1}}
    config = write_problem(tmp_path, redshift_space={"growth_rate": 0.0, "k_max": 9}, **sections)
    with ares_hpc.open_archive(ares_hpc.run_chains(config).archive) as results:
        assert "given, not measured" in growth_tables(results)[0].note
        field = VelocityField(results)
        assert field.amplitude.source == "the cosmology" and field.f_sigma8 == pytest.approx(0.34, abs=0.02)


def test_the_multipoles_are_kaisers(archive):
    with ares_hpc.open_archive(archive) as results:
        power, f, bias = (results.archive.draws(name)[0] for name in ("power", "growth_rate", "bias"))
        growth, rate = Growth(results), results.archive.draws("large_scale_growth_rate")[0]
        b, f = bias[:, :, None], f[:, None]
        kaiser = [b**2 + 2 * b * f / 3 + f**2 / 5, 4 * b * f / 3 + 4 * f**2 / 7, 8 * f**2 / 35 + 0 * b]
        wanted = np.stack(kaiser, axis=2) * power[:, None, None]
        assert growth.multipoles.values == pytest.approx(wanted.reshape(20, -1), rel=1e-6, abs=1e-6)
        assert growth.large_scales.values[:, 1:] == pytest.approx(rate / bias)
        linear = make_bins(results.box, results.config.spectrum, eisenstein_hu(results.config.cosmology, True))
        assert sigma8(results, 4 * linear.reference) == pytest.approx(2 * 0.74)
        assert 0.01 < growth.redshift < 0.05


def test_the_summary_the_report_and_the_exports_carry_them(archive, tmp_path, capsys):
    main(["summary", str(archive)])
    text = capsys.readouterr().out
    assert "beta of bright" in text and "f sigma8" in text and "Multipoles of faint at z = 0.0" in text
    with ares_hpc.open_archive(archive) as results:
        assert "free of the survey's window" in render(Subject(results), "multipoles")[1]
        found = Growth(results)
        for product, samples in (("multipoles", found.multipoles), ("growth", found.large_scales)):
            assert main(["export", str(archive), product, "-o", str(tmp_path / f"{product}.txt")]) == 0
            assert np.loadtxt(tmp_path / f"{product}.txt")[:, -5] == pytest.approx(samples.mean)
            assert np.loadtxt(tmp_path / f"{product}_covariance.txt") == pytest.approx(np.cov(samples.values.T))


@pytest.mark.parametrize("factor", [0.5, 1.0, 2.0])
def test_the_mass_of_a_dense_catalogues_mean_density_is_its_curvature(factor):
    mesh, settings, response = Mesh(redshift.BOX, precision="double"), RedshiftSpaceSettings(), redshift.responses()[0]
    counts = np.random.default_rng(1).poisson(1e5 * response)
    tracer = small.tracer(counts, response, 1e5, redshift.PLANES, sample_density=True)
    bins = binned_spectrum(redshift.BOX, SpectrumSettings(edges=redshift.EDGES), small.reference)
    survey, spectrum = Survey((tracer,), redshift.PLANES), with_growth(bins, settings, 0.0, 0.5)
    model = Model(mesh, survey, spectrum, small.reference, operator=partial(survey_operator, settings=settings))
    sampler = Sampler(model, SamplerSettings(start=factor))
    state = sampler.moves.solved(sampler.start(0))

    def misfit(phi):
        wiener = model.wiener(state.theta, np.array([phi]), state.tilt)
        return wiener.forward.d @ wiener.solve(wiener.forward.d, 1e-16) / 2

    exact = (misfit(0.01) - 2 * misfit(0.0) + misfit(-0.01)) / 0.01**2 + model.counts.prior_width[0] ** -2
    mass = sampler.moves.nuisance_move(state, Streams(1, 0, 0)).curvature(in_turn)
    assert mass.matrix[0, 0] == pytest.approx(exact, rel=0.003)
