"""Ready grids, and the projected survey that any input becomes."""

import h5py
import numpy as np
import pytest
from support.problems import CELLS, tiny_box, tiny_grid, tiny_power, write_problem
from support.surveys import cube, project

from ares_hpc.config import load_config
from ares_hpc.errors import InputError
from ares_hpc.mesh.box import Box
from ares_hpc.survey.prepare import inspect_survey

BOX = tiny_box()


def rewrite(folder, **datasets):
    with h5py.File(folder / "survey.h5", "w") as file:
        file.update(datasets)


def test_a_grid_is_taken_as_it_is(tmp_path):
    config = load_config(write_problem(tmp_path))
    projected, survey = project(config, tmp_path)
    counts, response, _ = tiny_grid()
    (tracer,) = survey.tracers
    assert np.array_equal(cube(BOX, tracer, "counts"), counts)
    assert np.array_equal(cube(BOX, tracer, "response"), response)
    assert np.allclose(tracer.variance, 3e-4 * BOX.voxel_volume * tracer.response, rtol=1e-14)
    assert (survey.planes, survey.voxel_window, tracer.sample_density) == (range(1, 7), False, False)
    assert projected.reference(0.07) == pytest.approx(tiny_power(0.07))
    assert projected.truth is projected.scale_bias is projected.prior_shells is None
    report = inspect_survey(config)
    assert report.observed == report.tracer_voxels == len(tracer.voxels)


def test_check_scales_a_sample_of_planes_to_the_box(tmp_path, monkeypatch):
    """The response is 1 in half of each of the planes 8 to 39."""
    box = Box((48, 8, 8), (480.0, 80.0, 80.0), (0.0, 0.0, 0.0))
    response = np.zeros(box.cells)
    response[8:40, :4] = 1
    monkeypatch.setattr("ares_hpc.survey.estimate.MAX_GRID_VOXELS", 12 * box.plane_size)
    monkeypatch.setattr("ares_hpc.survey.estimate.MAX_CELLS", 24)
    grids = [{"name": name, "grid": {"counts": 5 * response, "response": response}} for name in "ab"]
    report = inspect_survey(load_config({"box": {"cells": box.cells, "length": box.length}, "catalog": grids}))
    assert (report.observed, report.tracer_voxels) == (response.sum(), 2 * response.sum())
    assert "about 1,024 voxels; mean density 0.005" in report.lines[1]


def test_any_split_into_planes_gives_the_same_voxels(tmp_path):
    projected, survey = project(load_config(write_problem(tmp_path)), tmp_path)
    for cut in range(1, 8):
        parts = [projected.read(planes).tracers[0] for planes in (range(1, cut), range(cut, 7))]
        assert np.all(parts[0].voxels < cut * BOX.plane_size) and np.all(parts[1].voxels >= cut * BOX.plane_size)
        assert np.array_equal(np.concatenate([part.counts for part in parts]), survey.tracers[0].counts)


def test_an_absent_density_is_inferred_and_sampled(tmp_path):
    _, survey = project(load_config(write_problem(tmp_path, catalog={"mean_density": None})), tmp_path)
    counts, response, _ = tiny_grid()
    assert survey.tracers[0].mean_count == pytest.approx(counts.sum() / response.sum())
    assert survey.tracers[0].sample_density


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({"noise": "counts"}, lambda counts: np.maximum(counts, 1)),
        ({"noise": "counts", "noise_floor": 0.25}, lambda counts: np.maximum(counts, 0.25)),
        ({"noise": "counts_plus_one"}, lambda counts: np.maximum(counts, 0) + 1),
    ],
)
def test_noise_from_the_counts(tmp_path, keys, expected):
    (tracer,) = project(load_config(write_problem(tmp_path, catalog=keys)), tmp_path)[1].tracers
    assert tracer.counts.min() < 0
    assert np.allclose(tracer.variance, expected(tracer.counts))


def test_other_ways_to_save_a_grid(tmp_path):
    config = load_config(write_problem(tmp_path))
    counts, response, _ = tiny_grid()
    counts, inside = np.rint(counts), response > 0
    with h5py.File(tmp_path / "survey.h5", "w") as file:
        file.create_dataset("Counts", data=counts.astype(">i2"), chunks=(3, 2, 2), compression="gzip")
        file["RESPONSE"] = inside
    (tracer,) = project(config, tmp_path)[1].tracers
    assert np.array_equal(tracer.counts, counts[inside]) and np.all(tracer.response == 1)

    rewrite(tmp_path, counts=np.where(inside, counts, np.nan), response=response)
    projected, survey = project(config, tmp_path)
    assert np.array_equal(survey.tracers[0].counts, counts[inside]) and not projected.summary["warnings"]


def changed(array, value):
    array = array.copy()
    array[3, 1, 2] = value
    return array


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda n, r: {"counts": n}, "no dataset 'response'; it holds counts"),
        (lambda n, r: {"counts": n.T, "response": r.T}, r"shape \(5, 6, 7\).*order x, y, z"),
        (lambda n, r: {"counts": changed(n, np.nan), "response": r}, r"counts\[3, 1, 2\] is nan"),
        (lambda n, r: {"counts": n, "response": changed(r, -1)}, r"response\[3, 1, 2\] is -1"),
        (lambda n, r: {"counts": n, "response": changed(r, np.inf)}, r"response\[3, 1, 2\] is inf"),
        (lambda n, r: {"counts": n + 0j, "response": r}, "type complex"),
        (lambda n, r: {"counts": n, "response": 0 * r}, "0 everywhere"),
        (lambda n, r: {"counts": -n, "response": r}, "not a density contrast"),
    ],
)
def test_bad_grids_are_refused_by_check_and_run_and_leave_nothing(tmp_path, spoil, message):
    config = load_config(write_problem(tmp_path, catalog={"mean_density": None}))
    rewrite(tmp_path, **spoil(*tiny_grid()[:2]))
    before = set(tmp_path.iterdir())
    for attempt in (inspect_survey, lambda config: project(config, tmp_path)):
        with pytest.raises(InputError, match=message) as caught:
            attempt(config)
        assert "survey.h5" in str(caught.value)
    assert set(tmp_path.iterdir()) == before


def test_a_file_that_is_no_grid(tmp_path):
    config = load_config(write_problem(tmp_path))
    (tmp_path / "survey.h5").write_text("1 2 3\n")
    with pytest.raises(InputError, match="cannot be read as HDF5"):
        inspect_survey(config)
    (tmp_path / "survey.h5").unlink()
    with pytest.raises(InputError, match="no such file"):
        inspect_survey(config)


def test_suspect_grids_are_warned_of(tmp_path):
    config = load_config(write_problem(tmp_path, catalog={"mean_density": 10.0}))
    rewrite(tmp_path, counts=np.ones(CELLS), response=tiny_grid()[1])
    warnings = " ".join(inspect_survey(config).warnings)
    assert "hold counts but have no response" in warnings and "mean_density is 10, but the counts suggest" in warnings


def test_every_dataset_has_named_axes(tmp_path):
    xarray = pytest.importorskip("xarray")
    project(load_config(write_problem(tmp_path)), tmp_path)
    with xarray.open_datatree(tmp_path / "projected.h5", engine="h5netcdf") as tree:
        assert tree["tracers/0/counts"].dims == ("voxel",)
        assert not any("phony" in name for node in tree.subtree for name in node.dims)
