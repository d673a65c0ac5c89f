"""From a mock to the summary, the refusals, and the combination of runs."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import fft, stats
from support.catalogs import command, points, write

from ares_hpc import InputError, load_config, measure, sample
from ares_hpc.analysis.fit.angular import AngularPower
from ares_hpc.analysis.primordial import combine_f_nl
from ares_hpc.analysis.samples import Samples
from ares_hpc.cli.main import main
from ares_hpc.config.box import CosmologySettings
from ares_hpc.inputs.bias_laws import bias_law
from ares_hpc.inputs.spectrum_tables import reference_spectrum
from ares_hpc.mesh.box import Box
from ares_hpc.mock.lognormal_field import Lognormal
from ares_hpc.mock.potential import potential, response_to
from ares_hpc.model import assembly
from ares_hpc.model.bins import make_bins
from ares_hpc.model.choice import linear_spectrum
from ares_hpc.model.primordial import Primordial
from ares_hpc.survey.prepare import project_survey
from ares_hpc.theory.cosmology import Cosmology
from ares_hpc.theory.spectra import Spectrum

BOX = {"cells": 16, "length": 4000}


def table(catalog=None, **sections):
    return {"box": BOX, "catalog": [{"file": "quasars.fits"} | (catalog or {})], "primordial": {}} | sections


def test_the_defaults_sample_the_bias_under_a_linear_spectrum():
    config = load_config(table())
    (catalog,) = config.catalogs
    assert (catalog.bias, catalog.bias_start, catalog.sample_noise, catalog.png_response) == ("sample", "fit", None, 1)
    assert (config.spectrum.reference, config.spectrum.variance) == ("camb", "gaussian")
    assert load_config(config.as_dict()).defining() == config.defining()
    assert load_config(table({"bias": 2.3})).catalogs[0].bias == 2.3


@pytest.mark.parametrize(
    ("wrong", "words"),
    [
        (table({"bias_law": "1 + z"}), "light_cone = true"),
        (table({"bias_law": "1 + r"}), "formula in z alone"),
        (table({"bias_law": "1 + z", "bias_table": "b.txt"}), "exclude each other"),
        (table({"png_response_width": 0}), "above 0"),
        (table({"png_response": 1.6}, primordial=None), r"need a \[primordial\]"),
        (table(theory={"model": "camb", "parameters": {"sigma8": [0.5, 1]}}), r"remove \[theory\]"),
        (table(sampler={"method": "gibbs"}), "collapsed"),
    ],
)
def test_what_cannot_work_is_refused(wrong, words):
    with pytest.raises(InputError, match=words):
        load_config(wrong)


def test_a_law_is_tabulated_over_the_catalogue_and_must_be_positive_there():
    def law(**keys):
        return bias_law(load_config(table(keys, redshift_space={"light_cone": True})).catalogs[0])

    z, bias = law(bias_law="3 - z**2", z_range=[0.5, 1.5])
    assert (z[0], z[-1]) == (0.5, 1.5) and bias == pytest.approx(3 - z**2)
    with pytest.raises(InputError, match="must be positive"):
        law(bias_law="3 - z**2")


def test_the_mocks_modulation_is_the_models_scale_dependent_bias():
    config, box = load_config(table(spectrum={"reference": "eisenstein_hu"})), Box.cube(16, 4000.0)
    linear, matter = reference_spectrum(config), 0.01 * np.random.default_rng(0).standard_normal(box.cells)
    added = response_to(potential(box, matter, Cosmology(config.cosmology), 1.5), 50.0, 2.4, 1.6)
    gain = Primordial(config, make_bins(box, config.spectrum, linear), linear, 1.5).unit_gain
    found = (fft.rfftn(added) / fft.rfftn(matter))[0, 0, 1:]
    assert found == pytest.approx(50 * 0.8 * gain(box.wavenumbers(2)[1:]), rel=2e-3)


@pytest.mark.parametrize("f_nl", ["sample", 30.0])
def test_the_stochastic_power_is_a_constant_that_leaves_the_term_linear_in_f_nl(f_nl):
    config, box = load_config(table({"png_response_width": 0.3}, primordial={"f_nl": f_nl})), Box.cube(16, 500.0)
    linear = reference_spectrum(config)
    spectrum = linear_spectrum(config, box, linear, None)
    spectrum = Primordial(config, spectrum.bins, linear, 1.0).extend(spectrum)
    theta, given, units = np.full(spectrum.size, 0.1), spectrum.bins.k < 0.08, np.eye(spectrum.size)
    found, plain = spectrum.values(theta), spectrum.values(theta - 0.1 * units[-1])
    added = found["survey_power"] - found["power"]
    assert (
        added[given] == pytest.approx(found["stochastic_power"][0] * linear(0.1), rel=0.05) and not added[~given].any()
    )
    assert found["png_gain"] * found["survey_power"] == pytest.approx(plain["png_gain"] * plain["power"])
    slopes = [(spectrum.profile(theta + step) - spectrum.profile(theta - step)) / 2e-5 for step in 1e-5 * units]
    assert spectrum.jacobian(theta) == pytest.approx(np.moveaxis(slopes, 0, -1), abs=1e-6)


def in_a_box(bias, density, redshift=0.0):
    """Lognormal points with the linear spectrum."""
    linear = reference_spectrum(load_config(table()))
    linear = Spectrum(linear.k, linear.power * Cosmology(CosmologySettings()).growth(redshift) ** 2)
    field = Lognormal(Box.cube(32, 1000.0), linear, bias)
    return np.vstack(list(field.points(field.contrast(1), density, bias, 1, "quasars")))


def sampled_in_a_box(position, keys=None, **sections):
    catalog = {"file": dict(zip("xyz", position.T % 1000, strict=True)), "columns": {axis: axis for axis in "xyz"}}
    config = {"box": {"cells": 32, "length": 1000, "periodic": True}, "primordial": {"f_nl": 0.0}}
    config |= {"catalog": [catalog | {"repeats": "keep"} | (keys or {})]}
    return sample(config | {"sampler": {"chains": 1, "warmup": 24, "steps": 60}} | sections, progress=False)


@pytest.mark.slow
def test_quasars_in_close_pairs_do_not_pass_for_a_higher_bias():
    """Twins add a constant to the spectrum. Poisson's noise alone, the wrong model, puts it into the bias."""
    position = in_a_box(bias := 1.2, 1e-4)
    position = np.vstack([position, position[np.random.default_rng(1).random(len(position)) < 0.15]])
    right, wrong = (sampled_in_a_box(position, keys).parameters["bias"] for keys in ({}, {"sample_noise": False}))
    assert abs(right.mean - bias) < 3 * right.std and wrong.mean - bias > 4 * wrong.std


@pytest.mark.slow
def test_the_damping_has_room_for_the_redshift_errors_of_quasars(monkeypatch):
    """They damp b + f μ², so σ² is b times their variance. The prior of other runs is too narrow for that."""
    bias, error = 2.4, 10.0
    position = in_a_box(bias, 5e-4, 1.5)
    position[:, 2] += np.random.default_rng(2).normal(0, error, len(position))
    sections = {"primordial": {"f_nl": 0.0, "redshift": 1.5}, "redshift_space": {"growth_rate": 0, "damping": "sample"}}
    right = sampled_in_a_box(position, **sections).parameters
    monkeypatch.setattr(assembly, "BIASED_DAMPING_WIDTH", assembly.DAMPING_PRIOR[1])
    wrong = sampled_in_a_box(position, **sections).parameters
    assert abs(right["bias"].mean - bias) < 3 * right["bias"].std
    assert abs(right["damping"].mean - bias * error**2) < 3 * right["damping"].std
    assert bias * error**2 - wrong["damping"].mean > 3 * wrong["damping"].std


@pytest.mark.slow
def test_a_mocks_f_nl_reaches_the_summary_and_the_report(tmp_path, capsys):
    options = "--kind lognormal --cells 12 --bias 2.5 --f-nl 600 --density 3e-3"
    assert main(["mock", str(tmp_path), *options.split()]) == 0
    changes = ["sampler.steps=30", "sampler.warmup=18", "sampler.chains=1", "catalog.radial_modes=marginalise"]
    results = sample(load_config(tmp_path / "mock.toml", changes), progress=False)
    f_nl = results.parameters["f_nl"]
    assert abs(f_nl.mean - 600) < 4 * f_nl.std and f_nl.mean > 2 * f_nl.std
    given = results.k < 0.08
    assert not np.ptp(results.spectrum.values[:, given], axis=0).any()
    assert not (results.convergence.lagging()["power"] | results.flags.prior_dominated)[given].any()
    results.save(path := tmp_path / "run.h5")
    assert main(["summary", str(path)]) == main(["report", str(path)]) == 0
    for text in capsys.readouterr().out, (tmp_path / "run.html").read_text():
        assert "Local f_NL" in text and "+ radial modes" in text
    assert main(["combine", str(path), "-o", str(tmp_path / "f_nl.txt")]) == 0
    values, density = np.loadtxt(tmp_path / "f_nl.txt", unpack=True)
    assert np.trapezoid(values * density, values) == pytest.approx(f_nl.mean[0], abs=0.1 * f_nl.std[0])
    assert main(["combine", str(path), "-o", str(path), "--overwrite"]) == 2
    assert main(["combine", str(path), str(path)]) == 2
    assert "count twice" in capsys.readouterr().err


def run_of(distribution, seed):
    draws = Samples(distribution.rvs((4000, 1), random_state=seed), ("f_nl",))
    archive = SimpleNamespace(path=f"{seed}.h5", survey=None)
    return SimpleNamespace(parameters={"f_nl": draws}, archive=archive, verdict=SimpleNamespace(trusted=True))


def test_runs_combine_into_the_product_of_their_skewed_posteriors():
    parts, grid = (stats.skewnorm(4, -20, 40), stats.norm(25, 20)), np.linspace(-100, 150, 2001)
    weights = parts[0].pdf(grid) * parts[1].pdf(grid)
    mean = np.average(grid, weights=weights)
    width = np.sqrt(np.average((grid - mean) ** 2, weights=weights))
    found = combine_f_nl([run_of(each, seed) for seed, each in enumerate(parts)]).samples
    assert found.mean[0] == pytest.approx(mean, abs=0.06 * width) and found.std[0] == pytest.approx(width, rel=0.04)


def test_runs_that_contradict_each_other_are_not_combined():
    with pytest.raises(InputError, match="too few draws near"):
        combine_f_nl([run_of(stats.norm(0, 10), 1), run_of(stats.norm(90, 10), 2)])


def test_a_broad_excess_of_angular_power_is_found_and_chance_seldom_passes_for_one():
    random, modes = np.random.default_rng(0), np.array([2, 5, 20, 80, 300])
    powers = random.chisquare(modes, (3000, 33, 5))
    alarms = sum(len(AngularPower(each).excess(0.01, 1.0)) > 0 for each in powers)
    assert alarms < 30 + 3 * 30**0.5
    powers[:, 0] = stats.chi2(modes).isf(0.01)
    assert np.mean([len(AngularPower(each).excess(1e-3, 1.0)) >= 4 for each in powers[:200]]) > 0.8
    assert np.mean([AngularPower(each).chance.min() < 1e-3 / 5 for each in powers[:200]]) < 0.1


def test_init_asks_for_f_nl_and_says_what_the_files_cannot_tell(tmp_path, capsys):
    patch = {"ra": (140, 230), "dec": (5, 55), "z": (0.8, 2.1)}
    data, randoms = (write(tmp_path / f"{n}.fits", points(count, **patch)) for n, count in [("d", 3000), ("r", 9000)])
    path = tmp_path / "c.toml"

    def init(*words):
        return command(capsys, "init", data, "--randoms", randoms, "-o", path, "--overwrite", *words)

    status, _, warnings = init("--f-nl")
    config = load_config(path)
    assert status == 0 and "p is taken as 1" in warnings and "constant in redshift" in warnings
    assert config.primordial.f_nl == "sample" and 0.08 <= 0.8 * Box.of(config.box).k_nyquist < 0.1
    assert config.redshift_space.growth_rate == "cosmology"
    status, _, warnings = init("--f-nl", "--set", "png_response=1.6", "--set", "bias_law=1 + z/2")
    (catalog,) = load_config(path).catalogs
    assert (status, catalog.png_response, catalog.bias_law) == (0, 1.6, "1 + z/2") and "is taken as" not in warnings
    for words, expected in [
        (["--set", "png_response=1.6"], "goes with --f-nl"),
        (["--f-nl", "--set", "png_response=high"], "png_response"),
        (["--f-nl", "--set", "bias_law=0.9 - z"], "must be positive"),
    ]:
        status, _, error = init(*words)
        assert status == 2 and expected in error


def test_measure_takes_a_config_for_f_nl_and_leaves_out_its_model_of_the_bias():
    patch = {"ra": (0, 90), "dec": (0, 90), "z": (0.3, 0.6)}
    catalog = {"file": points(20_000, **patch), "randoms": points(100_000, **patch, seed=1)}
    shared = {"box": {"cells": 12, "length": 1800, "corner": [-100] * 3}, "redshift_space": {"light_cone": True}}
    shared["spectrum"] = {"reference": "eisenstein_hu", "variance": "gaussian", "edges": [0, 0.01, 0.015]}
    with_f_nl = {"catalog": [catalog | {"bias_law": "1 + z", "png_response": 1.6}], "primordial": {}}
    found, plain = (measure(shared | each, probes=4).poles for each in (with_f_nl, {"catalog": [catalog]}))
    assert np.any(plain) and found == pytest.approx(plain, rel=1e-4)


def test_the_edges_of_a_thin_shell_have_their_stated_noise_and_its_aliases_the_linear_spectrum():
    """Empty voxels beyond the cuts in redshift would lower the noise, and so raise the bias and lower f_NL."""
    catalog = {"file": points(100_000, z=(0.5, 0.6)), "randoms": points(400_000, z=(0.5, 0.6), seed=1)}
    survey = project_survey(load_config(table(catalog, box={"cells": 30, "length": 3300})))
    found = survey.read(survey.planes)
    (tracer,), k = found.tracers, np.geomspace(0.005, 0.08, 9)
    squares = (tracer.counts - tracer.mean_count * tracer.response) ** 2 / tracer.variance
    sparse = squares[np.argsort(tracer.response)[: len(squares) // 8]]
    assert abs(sparse.mean() - 1) < 3 * np.sqrt(2.5 / len(sparse))
    assert tracer.response.min() > 0.05 * np.median(tracer.response)
    ratio = found.sub_voxel.spectrum(k) / survey.reference(k)
    assert ratio == pytest.approx(ratio[0], rel=1e-3)
