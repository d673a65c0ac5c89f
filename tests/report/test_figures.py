"""The figures show the archive's numbers, in the right places."""

from contextlib import contextmanager

import h5py
import matplotlib
import numpy as np
import pytest
from support.pages import AWKWARD_NAME
from support.posteriors import noiseless_archive

from ares_hpc.analysis.report import style
from ares_hpc.analysis.report.figures import FIGURES, render
from ares_hpc.analysis.report.posterior import contour_levels
from ares_hpc.analysis.report.subject import NothingToShow, Subject
from ares_hpc.analysis.report.survey import middle
from ares_hpc.analysis.results import open_archive
from ares_hpc.errors import InputError


@contextmanager
def drawn(archive, name, through=None):
    with open_archive(archive) as results, style.house_style():
        yield FIGURES[name].draw(Subject(results, through)), results


def test_the_bands_hold_68_and_95_percent(tmp_path):
    archive = noiseless_archive(tmp_path / "run.h5", settings={"cells": 16})
    with drawn(archive, "spectrum") as (plot, results):
        top, ratio = plot.figure.axes[:2]
        for band, share in zip(top.collections, (0.683, 0.954), strict=True):
            corners = band.get_paths()[0].vertices
            for k, draws in zip(results.k, results.spectrum.values.T, strict=True):
                ends = corners[corners[:, 0] == k, 1]
                assert np.mean((ends.min() < draws) & (draws < ends.max())) == pytest.approx(share, abs=0.003)
        assert "Mpc" in top.get_ylabel() and "Mpc" in plot.figure.axes[-1].get_xlabel()
        assert np.allclose(ratio.lines[0].get_ydata() * results.bins["reference"], results.spectrum.median)


def test_a_figure_for_a_notebook_neither_takes_nor_changes_the_users_settings(tmp_path):
    with open_archive(noiseless_archive(tmp_path / "run.h5")) as results:
        usual = results.figure("spectrum")._repr_png_()
        with matplotlib.rc_context({"font.size": 30, "xtick.color": "red"}):
            before = dict(dict.items(matplotlib.rcParams))
            figure = results.figure("spectrum")
            assert figure._repr_png_() == usual and usual.startswith(b"\x89PNG")
            assert dict(dict.items(matplotlib.rcParams)) == before
        assert np.allclose(figure.axes[0].lines[0].get_ydata(), results.trimmed.spectrum.median)
        for name, message in (("spectra", "choose one of spectrum"), ("multipoles", "took redshifts for distances")):
            with pytest.raises(InputError, match=message):
                results.figure(name)
        assert "1,000 draws of power in 2 chains" in repr(results)
    assert "closed" in repr(results)


def test_the_wiggles_are_the_running_median(tmp_path):
    with drawn(noiseless_archive(tmp_path / "run.h5"), "wiggles") as (plot, results):
        assert np.allclose(plot.figure.axes[0].lines[0].get_ydata(), results.wiggles().median)


def test_a_peak_is_drawn_at_its_position_and_no_cube_is_read(tmp_path, monkeypatch):
    mean = np.zeros((6, 8, 10))
    mean[1, 6, 3] = 1
    peak = {"x": -75, "y": 125, "z": -75}
    settings = {"cells": [6, 8, 10], "length": [300, 400, 500]}
    archive = noiseless_archive(tmp_path / "run.h5", settings=settings, fields=(mean, mean + 1))
    ranks, read = [], h5py.Dataset.__getitem__

    def reading(dataset, *args, **options):
        values = read(dataset, *args, **options)
        ranks.extend([values.ndim] if dataset.name.startswith("/fields/") else [])
        return values

    monkeypatch.setattr(h5py.Dataset, "__getitem__", reading)
    for name in ("density", "uncertainty"):
        with drawn(archive, name, tuple(peak.values())) as (plot, _):
            for axes in plot.figure.axes[-3:]:
                values, (left, right, bottom, top) = axes.images[0].get_array(), axes.images[0].get_extent()
                row, column = np.argwhere(values > 0)[0]
                assert left + (column + 0.5) * (right - left) / values.shape[1] == peak[axes.get_xlabel()[1]]
                assert bottom + (row + 0.5) * (top - bottom) / values.shape[0] == peak[axes.get_ylabel()[1]]
                assert axes.images[0].origin == "lower"
    assert set(ranks) == {2}


def test_the_sky_and_the_slices_find_the_survey(survey_archive):
    with drawn(survey_archive, "sky") as (plot, results):
        (mesh,) = plot.figure.axes[0].collections
        corners = np.degrees(mesh.get_coordinates()[:-1, :-1][np.asarray(mesh.get_array()) > 0.5])
        right_ascension, declination = 180 - corners[:, 0], corners[:, 1]
        assert [right_ascension.min(), right_ascension.max()] == pytest.approx([110, 260], abs=3)
        assert [declination.min(), declination.max()] == pytest.approx([0, 65], abs=3)
        x, y, z = middle(Subject(results))
        assert np.degrees(np.arctan2(y, x)) % 360 == pytest.approx(185, abs=2) and z > 0


def test_a_name_is_never_read_as_mathematics(survey_archive):
    with drawn(survey_archive, "nuisance") as (plot, _):
        plot.figure.draw_without_rendering()
        (axes,) = (each for each in plot.figure.axes if each.get_xlabel() == "Bias")
        labels = [label.get_text().replace(r"\$", "$") for label in axes.get_yticklabels()]
    assert labels == ["galaxies_2", AWKWARD_NAME]
    assert len(style.literal("x" * 500)) <= 30


def test_contours_enclose_the_mass_of_a_gaussian_on_an_uneven_grid():
    x, y = np.sinh(np.linspace(-2.5, 2.5, 301)), np.linspace(-6, 6, 300)
    levels = contour_levels(x, y, np.exp(-(x[:, None] ** 2 + y**2) / 2))
    assert levels == pytest.approx([1 - 0.9545, 1 - 0.6827], rel=0.02)


def test_the_pairs_are_the_extreme_ones(tmp_path):
    def couple(posterior, _):
        power = posterior["power"]
        power[..., 4], power[..., 5] = 2 * power[..., 1] + power[..., 4], 1e8 / power[..., 2] + 0.1 * power[..., 5]

    with drawn(noiseless_archive(tmp_path / "run.h5", edit=couple), "pairs") as (plot, results):
        for axes, bins in zip(plot.figure.axes, [(2, 5), (1, 4), (0, 1)], strict=True):
            assert (
                f"{results.k[bins[0]]:.3g} " in axes.get_xlabel() and f"{results.k[bins[1]]:.3g} " in axes.get_ylabel()
            )


def test_thousands_of_bins(tmp_path):
    archive = noiseless_archive(tmp_path / "run.h5", lengths=(7, 7, 7), settings={"cells": 72, "binning": "distinct"})
    with open_archive(archive) as results:
        assert len(results.k) > 2000
        assert "Only 2,000 evenly spaced bins" in render(Subject(results), "correlation")[1]
        assert render(Subject(results), "running-median")[0].startswith(b"\x89PNG")


def test_many_luminosity_classes(tmp_path):
    columns = {"lon": 1, "lat": 2, "z": 3, "magnitude": 4}
    catalogs = [
        {
            "name": f"M{n}",
            "file": "a.txt",
            "columns": columns,
            "absolute_magnitude_range": [-25 + n / 8, -24.875 + n / 8],
        }
        | {"bias": "sample" if n else 2.0}
        for n in range(48)
    ]

    def add_biases(posterior, _):
        posterior["bias"] = np.random.default_rng(1).normal(2 - np.arange(48) / 40, 0.01, (2, 500, 48))

    labels = {"tracer": [catalog["name"] for catalog in catalogs]}
    archive = noiseless_archive(tmp_path / "run.h5", edit=add_biases, settings={"catalogs": catalogs}, labels=labels)
    with drawn(archive, "luminosity") as (plot, _):
        magnitude, bias = np.concatenate([line.get_xydata() for line in plot.figure.axes[0].lines]).T
        assert len(bias) == 48 and np.allclose(bias, 2 - (magnitude + 24.9375) / 5, atol=0.003)
    with drawn(archive, "nuisance") as (plot, _):
        assert len(plot.figure.axes[0].get_yticks()) == 40 and "first 40" in plot.caption


@pytest.mark.parametrize("name", ["spectrum", "marginals", "traces", "autocorrelation", "convergence", "pairs"])
def test_chains_that_never_move(tmp_path, name):
    def freeze(posterior, _):
        posterior["power"][:] = posterior["power"][0, 0]

    with open_archive(noiseless_archive(tmp_path / "run.h5", edit=freeze)) as results:
        if name == "pairs":
            with pytest.raises(NothingToShow, match="variance"):
                render(Subject(results), name)
        else:
            assert render(Subject(results), name)[0].startswith(b"\x89PNG")


def test_a_bin_that_has_sunk_leaves_the_others_readable(tmp_path):
    def sink(posterior, _):
        posterior["power"][..., -1] *= 1e-30

    with drawn(noiseless_archive(tmp_path / "run.h5", edit=sink), "spectrum") as (plot, results):
        assert plot.figure.axes[0].get_ylim()[0] > results.bins["reference"].min() / 100
