"""Mocks follow the model that they claim, and the `mock` command loses nothing."""

import numpy as np
import pytest
from support.surveys import project

from ares_hpc.cli.main import main
from ares_hpc.config import load_config
from ares_hpc.config.spectrum import SpectrumSettings
from ares_hpc.mesh.box import Box
from ares_hpc.mock import gaussian_survey, paper, write_paper_mock
from ares_hpc.mock.lognormal import write_lognormal_mock
from ares_hpc.mock.lognormal_field import Lognormal
from ares_hpc.model.bins import make_bins

SPECTRUM = paper.paper_spectrum()


def wavenumbers(box):
    axes = (2 * np.pi * np.fft.fftfreq(cells, step) for cells, step in zip(box.cells, box.spacing, strict=True))
    return np.meshgrid(*axes, indexing="ij")


def power_of(box, field):
    """|k| and P of every mode of the full cube."""
    k = np.sqrt(sum(component**2 for component in wavenumbers(box)))
    return k, box.voxel_volume * np.abs(np.fft.fftn(field, norm="ortho")) ** 2


def test_the_gaussian_field_has_the_spectrum_in_any_box():
    box = Box((31, 24, 20), (900.0, 800.0, 500.0), (-450.0, -400.0, -250.0))
    k, power = power_of(box, gaussian_survey(box).field)
    assert power[0, 0, 0] < 1e-6
    for low, high in [(1e-9, 0.05), (0.05, 0.1), (0.1, 1)]:
        inside = (k > low) & (k < high)
        assert abs(np.mean(power[inside] / SPECTRUM(k[inside])) - 1) < 3.5 * np.sqrt(2 / inside.sum())


@pytest.mark.parametrize("noise", ["gaussian", "poisson"])
def test_the_noise_of_a_gaussian_mock(noise):
    mock = gaussian_survey(Box.cube(32, 1500.0), density=1e-4, noise=noise)
    (tracer,) = mock.survey.tracers
    expected = tracer.mean_count * tracer.response
    scattered = tracer.counts - expected * mock.field.ravel()[tracer.voxels]
    assert len(expected) == pytest.approx(0.2 * 32**3, rel=0.05)
    assert abs(np.mean((scattered - expected) ** 2 / tracer.variance) - 1) < 0.1
    assert np.allclose(scattered, np.rint(scattered), atol=1e-4) == (noise == "poisson")


def test_the_written_mock_is_the_one_in_memory_and_carries_its_truth(tmp_path):
    config = load_config(write_paper_mock(tmp_path, cells=16, seed=3, steps=7))
    box = Box.cube(16, 1500.0)
    (projected, survey), mock = project(config, tmp_path), gaussian_survey(box, seed=3)
    assert config.sampler.steps == 7 and survey.planes == mock.survey.planes and not projected.summary["warnings"]
    for name in ("voxels", "counts", "response", "variance"):
        assert np.allclose(getattr(survey.tracers[0], name), getattr(mock.survey.tracers[0], name), rtol=1e-6)
    assert np.array_equal(projected.truth_field, mock.field)
    assert np.array_equal(projected.truth.power, SPECTRUM.power)
    assert not np.array_equal(gaussian_survey(box, seed=4).field, mock.field)

    k, power = power_of(box, mock.field)
    for settings in (SpectrumSettings(), SpectrumSettings(edges=tuple(box.k_fundamental * np.arange(1, 9)))):
        bins = make_bins(box, settings, SPECTRUM)
        direct = np.bincount(bins.index(k).ravel(), power.ravel())[:-1] / bins.n_modes
        assert np.allclose(projected.truth_realised(bins.k_low, bins.k_high), direct, rtol=1e-4)

    overview = projected.overview(0)
    seen = overview.mask[np.searchsorted(overview.lat, [30, 30, -30]), np.searchsorted(overview.lon, [180, 0, 180])]
    assert seen == pytest.approx([1, 0, 0], abs=0.1)


def test_lognormal_points_have_the_true_spectrum_when_counted_in_voxels():
    """The counted spectrum is Σ W² P over the aliases, plus shot noise. Unshifted cells would give 10% more."""
    box, density, seeds = Box.cube(12, 400.0), 5e-4, range(80)
    model = Lognormal(box, SPECTRUM, bias=1.5)
    components = np.array(wavenumbers(box))
    k = np.sqrt(np.sum(components**2, axis=0))
    chosen = (k > 0.4 * box.k_nyquist) & (k < 0.8 * box.k_nyquist)
    expected = 0
    for shift in np.ndindex(5, 5, 5):
        image = components[:, chosen] + 2 * box.k_nyquist * (np.array(shift)[:, None] - 2)
        window = np.prod(np.sinc(image / (2 * box.k_nyquist)), axis=0)
        expected += window**2 * model.spectrum(np.linalg.norm(image, axis=0))
    ratios = []
    for seed in seeds:
        points = np.concatenate(list(model.points(model.contrast(seed), density, 1.2, seed, "a")))
        counts = np.histogramdd(points, box.cells, [(-200, 200)] * 3)[0]
        assert counts.sum() == len(points)
        _, power = power_of(box, counts / (density * box.voxel_volume))
        ratios.append(np.mean((power[chosen] - 1 / density) / (1.2**2 * expected)))
    assert abs(np.mean(ratios) - 1) < 3 * np.std(ratios) / np.sqrt(len(seeds)) < 0.06
    assert np.allclose(model.spectrum(k[chosen]), SPECTRUM(k[chosen]), rtol=1e-3)


def test_a_nonlinear_mock_gains_small_scale_power_and_knows_it():
    model = Lognormal(Box.cube(16, 320.0), SPECTRUM, nonlinear=True)
    assert model.spectrum(0.25) > 1.2 * SPECTRUM(0.25)
    shells = [model.realised(model.contrast(seed)) for seed in range(100)]
    inside = (shells[0].k > 0.15) & (shells[0].k < 0.3)
    ratios = [np.mean((each.power / model.spectrum(each.k))[inside]) for each in shells]
    assert abs(np.mean(ratios) - 1) < 3 * np.std(ratios) / np.sqrt(len(ratios)) < 0.1


def test_lognormal_tracers_have_their_densities_biases_and_foreground(tmp_path):
    path = write_lognormal_mock(tmp_path, 20, 600.0, densities=(4e-3, 2e-3), biases=(1.0, 1.6), foreground=0.4)
    projected, survey = project(load_config(path), tmp_path)
    box, truth = Box.cube(20, 600.0), projected.truth_parameters
    assert not projected.summary["warnings"] and truth["foreground"] == {"dust": 0.4}
    assert [(tracer.sample_bias, tracer.sample_density) for tracer in survey.tracers] == [(False, True), (True, True)]
    for tracer in survey.tracers:
        whole = tracer.response > 0.5
        field, template = projected.truth_field[:].ravel()[tracer.voxels], tracer.templates["dust"]
        mean = truth["mean_density"][tracer.name] * box.voxel_volume * tracer.response * (1 - 0.4 * template)
        design = np.column_stack([np.ones_like(field), field, template])
        fit = np.linalg.lstsq(design[whole], (tracer.counts / mean)[whole])[0]
        assert fit == pytest.approx([1, truth["bias"][tracer.name], 0], abs=0.06)


def test_the_command_overwrites_only_when_asked(tmp_path, capsys):
    command = ["mock", str(tmp_path), "--cells", "8"]
    assert main(command) == 0
    before = {path.name: path.read_bytes() for path in tmp_path.iterdir()}
    assert set(before) == {"mock.toml", "survey.h5", "truth.h5"}
    assert main([*command, "--seed", "2"]) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert before == {path.name: path.read_bytes() for path in tmp_path.iterdir()}
    assert main([*command, "--seed", "2", "--noise", "poisson", "--overwrite"]) == 0
    assert (tmp_path / "survey.h5").read_bytes() != before["survey.h5"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--bias 2", "--bias belongs to --kind lognormal"),
        ("--density 1e-3,2e-3", "one tracer"),
        ("--density 0", "must be above 0"),
        ("--density nan", "mean_density"),
        ("--cells 1", "cells"),
        ("--cells 100000", "use fewer cells"),
        ("--seed -1", "must not be negative"),
        ("--kind lognormal --density 1e-3,2e-3 --bias 1,2,3", "2 densities but 3 biases"),
        ("--kind lognormal --foreground 1.5", "from -1 to below 1"),
        ("--kind lognormal --density 100", "lower the density"),
        ("--kind lognormal --refine 0", "1 or more"),
    ],
)
def test_bad_options_are_refused_before_anything_is_written(tmp_path, capsys, options, message):
    assert main(["mock", str(tmp_path / "new"), *options.split()]) == 2
    assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
