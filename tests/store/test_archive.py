import json
from contextlib import closing

import h5py
import numpy as np
import pytest
import xarray
from support.problems import write_problem
from support.runs import run_here

from ares_hpc.analysis import measurement
from ares_hpc.config import Config, load_config
from ares_hpc.config.box import BoxSettings
from ares_hpc.errors import InputError
from ares_hpc.store.archive import Archive
from ares_hpc.store.layout import ArchiveLayout, ChainId
from ares_hpc.store.released import released_parameters
from ares_hpc.store.writer import ArchiveWriter, new_archive

COLUMNS = {"posterior/power": "bin", "posterior/sigma": "bin", "sample_stats/ffts": None}


@pytest.fixture
def writer(tmp_path):
    config, chains = Config(BoxSettings(4, 100)), [ChainId(1, 0), ChainId(1, 1)]
    layout = ArchiveLayout(config, chains, 2, 6, released_parameters(config, 3), {"k": np.ones(3)}, ["ffts"])
    with new_archive(tmp_path / "run.h5", layout) as writer:
        assert not (tmp_path / "run.h5").exists()
    with closing(writer):
        yield writer


def draws(count):
    return {name: np.ones((count, 3) if dimension else count) for name, dimension in COLUMNS.items()}


def test_a_reader_sees_whole_draws_only_between_any_two_writes(writer, monkeypatch):
    seen = []

    def put_and_look(*args, put=ArchiveWriter._put):
        put(*args)
        with Archive(writer.path) as archive:
            assert np.array_equal(np.isnan(archive.draws("power")), np.isnan(archive.draws("sigma")))
            assert np.isfinite(archive.stats("ffts")).sum() == archive.draws_done.sum()
            plain = {name: np.isfinite(archive.file[name][...]).sum() for name in COLUMNS}
            assert plain["posterior/power"] <= min(plain["posterior/sigma"], 3 * plain["sample_stats/ffts"])
            seen.append(archive.draws_done.tolist())

    monkeypatch.setattr(ArchiveWriter, "_put", put_and_look)
    writer.put_draws(0, 0, draws(3))
    writer.put_draws(1, 0, draws(2))
    assert seen == [[0, 0]] * 3 + [[3, 0]] * 4 + [[3, 2]]


def test_an_open_archive_is_one_snapshot_and_does_not_hinder_the_writer(writer):
    writer.put_draws(0, 0, draws(2))
    with h5py.File(writer.path, "r"), Archive(writer.path) as archive:
        writer.put_draws(0, 2, draws(2))
        writer.set_status("finished")
        assert (archive.status, archive.draws("power").shape) == ("running", (2, 2, 3))
    with Archive(writer.path) as archive:
        assert (archive.status, archive.draws_done.tolist()) == ("finished", [4, 0])


def test_draws_never_spill_into_the_next_chain(writer):
    with pytest.raises(IndexError):
        writer.put_draws(0, 5, draws(2))


def test_other_files_are_refused_with_the_reason(writer, tmp_path):
    (tmp_path / "text").write_text("k P")
    (tmp_path / "run.toml").write_text("[box]")
    h5py.File(tmp_path / "other.h5", "w").close()
    with h5py.File(tmp_path / "poles.h5", "w") as file:
        file.attrs["format"] = measurement.FORMAT
    (tmp_path / "short.h5").write_bytes(writer.path.read_bytes()[:-100])
    with h5py.File(writer.path, "r+") as file:
        file.attrs["format_version"] = 99
    reasons = {"none": "no such", "text": "damaged", "short.h5": "damaged", "other.h5": "not the archive"}
    reasons |= {"run.toml": "is a config.*run.h5", "poles.h5": "ares-hpc export"}
    for name, reason in (reasons | {"run.h5": "version 99"}).items():
        with pytest.raises(InputError, match=f"{name}.*{reason}"):
            Archive(tmp_path / name)


def test_the_archive_of_a_run_explains_itself(tmp_path):
    config = write_problem(
        tmp_path, sampler={"chains": 2, "first_chain": 4}, catalog={"mean_density": None}, output={"field_every": 5}
    )
    path = run_here(config).archive
    with xarray.open_datatree(path) as tree:
        assert dict(tree["posterior"].sizes) == {"chain": 2, "draw": 10, "bin": 3, "tracer": 1}
        assert tree["posterior/mean_density"].dims == ("chain", "draw", "tracer")
        assert tree["posterior"].chain.values.tolist() == [4, 5]
        assert tree["warmup_posterior/power"].shape == (2, 5, 3)
        assert tree["fields/variance"].dims == ("x", "y", "z")
        assert tree["field_samples/density"].shape == (4, 7, 6, 5)
        assert tree["spectrum/k"].attrs["units"] == "h/Mpc"
        assert not any("phony" in dimension for node in tree.subtree for dimension in node.dims)
        assert np.all(tree["sample_stats/ffts"] > 0) and np.all(tree["timing/fft"] > 0)
    with h5py.File(path, "r") as file:
        assert file.attrs["format_version"] == 3
        assert json.loads(file.attrs["config"]) == load_config(config).as_dict()
        assert set(json.loads(file.attrs["input_checksums"])) == {"catalog.1.grid", "spectrum.reference"}
        assert 0 < file["last_launch/io"][()] + file["last_launch/collector"][()] < file["last_launch/total"][()]
