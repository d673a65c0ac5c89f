import shutil

import h5py
import numpy as np
import pytest
import xarray
from support.archives import write_archive
from support.problems import write_problem
from support.runs import results, run_here, snapshot

from ares_hpc.cli.main import main
from ares_hpc.config import Config
from ares_hpc.config.box import BoxSettings
from ares_hpc.config.sampling import SamplerSettings
from ares_hpc.errors import InputError
from ares_hpc.model.parameters import Parameter
from ares_hpc.store import files
from ares_hpc.store.archive import Archive
from ares_hpc.store.merge import merge_archives


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    """`job(name, *overrides)` runs one job of a problem, and returns its archive."""
    config = write_problem(tmp_path_factory.mktemp("jobs"), catalog={"mean_density": None}, output={"field_every": 1})
    return lambda name, *overrides: run_here(config, f"output.archive={name}.h5", *overrides).archive


def test_a_job_array_merges_into_the_run_of_all_its_chains(job, tmp_path):
    parts = [job("a"), job("b", "sampler.first_chain=1", "sampler.chains=2")]
    assert main(["merge", *map(str, parts), "-o", str(tmp_path / "all.h5")]) == 0
    merged, expected = results(tmp_path / "all.h5"), results(job("three", "sampler.chains=3"))
    assert merged.keys() == expected.keys()
    order = np.lexsort((merged["field_samples/chain"], merged["field_samples/draw"]))
    for name, values in expected.items():
        if name.startswith("fields/"):
            np.testing.assert_allclose(merged[name], values, rtol=1e-10)
        elif name in ("field_samples/density", "field_samples/chain", "field_samples/draw"):
            np.testing.assert_array_equal(merged[name][order], values)
        else:
            np.testing.assert_array_equal(merged[name], values)
    with xarray.open_datatree(tmp_path / "all.h5") as tree:
        assert tree["posterior"].tracer.values.tolist() == ["survey"] and "survey" in tree


def test_unlike_jobs_pool_to_the_moments_of_all_their_fields(job, tmp_path, monkeypatch):
    parts = [job("a"), job("short", "sampler.seed=2", "sampler.steps=3", "sampler.warmup=2", "sampler.method=gibbs")]
    monkeypatch.setattr(files, "PIECE_BYTES", 500)
    merge_archives(parts, tmp_path / "all.h5")
    fields = np.concatenate([results(part)["field_samples/density"] for part in parts]).astype(float)
    with Archive(tmp_path / "all.h5") as archive:
        np.testing.assert_allclose(archive.file["fields/mean"], fields.mean(axis=0), atol=1e-12)
        np.testing.assert_allclose(archive.file["fields/variance"], fields.var(axis=0), rtol=1e-10)
        assert (archive.field_count, archive.draws_done.tolist(), archive.warmup_done.tolist()) == (13, [10, 3], [5, 2])
        assert (archive.chains.tolist(), archive.file["chains/seed"][:].tolist()) == ([0, 1], [1, 2])
        assert np.isnan(archive.draws("power")[1, 3:]).all()


def test_duplicates_are_refused_also_inside_an_earlier_merge(job, tmp_path):
    first, second = job("a"), job("b", "sampler.first_chain=1", "sampler.chains=2")
    merge_archives([first, second], tmp_path / "all.h5")
    for parts in ([first, first], [tmp_path / "all.h5", second]):
        with pytest.raises(InputError, match="both hold chain . of seed 1"):
            merge_archives(parts, tmp_path / "again.h5")
    assert not (tmp_path / "again.h5").exists()


def test_other_problems_are_refused_with_both_values(job, tmp_path):
    with pytest.raises(InputError, match="catalog.1.bias: first 1.0, second 2.0"):
        merge_archives([job("a"), job("biased", "sampler.seed=3", "catalog.bias=2.0")], tmp_path / "all.h5")
    other = run_here(write_problem(tmp_path, data_seed=1, catalog={"mean_density": None}, sampler={"seed": 3})).archive
    with pytest.raises(InputError, match="catalog.1.grid: first file contents"):
        merge_archives([job("a"), other], tmp_path / "all.h5")


def test_a_run_whose_fields_trail_its_draws_is_refused(job, tmp_path):
    shutil.copy(job("a"), tmp_path / "cut.h5")
    with h5py.File(tmp_path / "cut.h5", "r+") as file:
        file["fields"].attrs["count"] = 4
    with pytest.raises(InputError, match="finish it first"):
        merge_archives([tmp_path / "cut.h5"], tmp_path / "all.h5")


def test_nothing_is_overwritten_unasked(job, tmp_path):
    source, target = job("a"), tmp_path / "all.h5"
    target.write_text("notes")
    before = snapshot(source.parent) | snapshot(tmp_path)
    with pytest.raises(InputError, match="--overwrite"):
        merge_archives([source], target)
    with pytest.raises(InputError, match="one of the files to be read"):
        merge_archives([source], source, overwrite=True)
    with pytest.raises(InputError, match="belongs to a run"):
        merge_archives([target], source, overwrite=True)
    assert snapshot(source.parent) | snapshot(tmp_path) == before
    merge_archives([source], target, overwrite=True)
    assert results(target).keys() == results(source).keys()


def test_any_parameter_on_any_axis_is_laid_out_and_merged(tmp_path):
    made_up = Parameter("mean", "direction", ("north", "süd"), ("flat", ""), "Drift", unit="km/s", low=(0.0, 0.0))
    posterior, fields = {"power": np.ones((1, 4, 3)), "mean": np.arange(8.0).reshape(1, 4, 2)}, np.ones((2, 4, 4, 4))
    paths = [
        write_archive(
            tmp_path / f"{seed}.h5",
            Config(BoxSettings(4, 100), sampler=SamplerSettings(seed=seed)),
            {"k": np.ones(3)},
            posterior,
            fields=tuple(fields),
            parameters=[made_up],
        )
        for seed in (1, 2)
    ]
    merge_archives(paths, tmp_path / "all.h5")
    with Archive(tmp_path / "all.h5") as archive:
        assert archive.parameters["mean"] == made_up and archive.values(1, 3)["mean"].tolist() == [6, 7]
    with xarray.open_datatree(tmp_path / "all.h5") as tree:
        assert tree["posterior/mean"].direction.values.tolist() == ["north", "süd"]
        assert (tree["posterior/mean"].attrs["units"], tree["fields/mean"].attrs["units"]) == ("km/s", "1")
