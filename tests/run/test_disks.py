"""Slow disks and busy file servers. Pieces, boxes and the disk's 20 MB/s are all scaled down by 8."""

import shutil
import signal
import time
from contextlib import closing
from dataclasses import replace
from unittest import mock

import pytest
from support.disks import bytes_moved, metadata_calls, seconds_to_stop, short_allocations, slow_disk
from support.problems import write_problem
from support.runs import after_each_step, assert_identical, results, run_here, stop_after
from support.traffic import Traffic

from ares_hpc.run import file_storage, launch, rounds, stopping
from ares_hpc.run.chain_loop import ChainLoop
from ares_hpc.run.file_chain import FileChain
from ares_hpc.store import files
from ares_hpc.store.archive import Archive
from ares_hpc.survey import projected

RATE, CELLS, CHAINS, DRAWS = 20e6 / 8, (40, 32, 32), 8, 4
SAMPLE_BYTES = 4 * 40 * 32 * 32


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(files, "PIECE_BYTES", files.PIECE_BYTES // 8)


def problem(folder):
    sampler = {"method": "gibbs", "chains": CHAINS, "warmup": 0, "steps": DRAWS, "tolerance": 0.1}
    return write_problem(folder, cells=CELLS, density=3e-5, sampler=sampler, output={"field_every": 1})


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    return run_here(problem(tmp_path_factory.mktemp("finished"))).archive


@pytest.fixture
def copy(finished, tmp_path):
    return shutil.copytree(finished.parent, tmp_path / "copy") / "tiny.toml"


def test_short_allocations_keep_their_budget_and_finish_the_run(tmp_path, finished):
    seconds, _ = short_allocations(problem(tmp_path), RATE, 5)
    assert len(seconds) > 3 and max(seconds) < 5
    assert_identical(tmp_path / "tiny.h5", results(finished))


def test_rebuilding_and_pooling_go_on_where_the_last_allocation_left_them(copy, finished):
    copy.with_suffix(".h5").unlink()
    seconds, cut = short_allocations(copy, RATE, 3.2)
    assert cut["rebuilding"] > 1 and cut["pooling"] > 1 and max(seconds) < 3.2
    assert_identical(copy.with_suffix(".h5"), results(finished))


@pytest.mark.parametrize("stage", ["projection", "saving", "rebuilding", "pooling"])
def test_a_signal_in_any_stage_ends_the_launch_in_seconds(copy, finished, stage):
    copy.with_suffix(".h5").unlink()
    if stage == "projection":
        (copy.parent / "tiny.h5.state/survey.h5").unlink()
    if stage == "saving":
        shutil.rmtree(copy.parent / "tiny.h5.state/chain-0000")
    assert seconds_to_stop(copy, RATE, stage) < (4 if stage == "saving" else 1.5)
    assert_identical(run_here(copy).archive, results(finished))


def test_a_save_that_would_overrun_the_wall_time_is_given_up(tmp_path, finished, monkeypatch, caplog):
    """The disk was fast when it was tried."""
    config = problem(tmp_path)
    with stop_after(1):
        run_here(config)
    monkeypatch.setattr(file_storage, "save_seconds", lambda *args: 0.0)
    late, write = [0.0], FileChain.save
    with slow_disk(1e15), monkeypatch.context() as patch:
        clock = time.monotonic
        patch.setattr(time, "monotonic", lambda: clock() + late[0])
        patch.setattr(FileChain, "save", lambda chain: (late.__setitem__(0, 99.0), write(chain)))
        assert not run_here(config, "output.wall_time=100").finished
    assert "no room to save chain 1" in caplog.text and not list(tmp_path.glob("*/chain-0001/*checkpoint*"))
    assert_identical(run_here(config).archive, results(finished))


def read_by(config, *overrides):
    before = bytes_moved()[0]
    assert run_here(config, *overrides).finished
    return bytes_moved()[0] - before


def test_a_resume_reads_stored_samples_once_at_most(tmp_path):
    """Counted against a twin that stores none. The last draw's sample is new, and is read to be archived."""
    read = {}
    for every in (0, 1):
        config = problem(tmp_path / str(every))
        keys = f"output.field_every={every}", "sampler.chains=1", "sampler.steps=40"
        with stop_after(39):
            run_here(config, *keys)
        read[every] = [read_by(config, *keys), read_by(config, *keys), read_by(config, *keys, "sampler.steps=41")]
    resumed, finished, extended = ((some - none) / SAMPLE_BYTES for none, some in zip(*read.values(), strict=True))
    assert 0.5 < resumed < 2 and finished < 0.5 and 40 < extended < 44


def test_a_copied_archive_is_told_from_one_with_a_changed_sample(copy, finished, caplog):
    path = copy.with_suffix(".h5")
    assert run_here(copy).finished and path.read_bytes() == finished.read_bytes()
    with Archive(path) as archive:
        offset = archive.file["field_samples/density"].id.get_offset()
    with path.open("r+b") as file:
        file.seek(offset + 3 * SAMPLE_BYTES)
        file.write(b"rot")
    assert_identical(run_here(copy).archive, results(finished))
    assert "was altered" in caplog.text


def test_a_thousand_fast_chains_make_under_a_thousand_metadata_calls_a_second(tmp_path):
    """Two minutes of steps of 0.1 s: one group's calls, with a checkpoint, times 1,000, and the collector's."""
    now, counted, advance, share = [0.0], [], ChainLoop.advance, stopping.Stopper.share

    def counting(*args):
        with metadata_calls() as calls:
            reached = advance(*args)
        counted.append(sum(calls))
        return reached

    def one_of_many(ready, groups, stopper):
        share(stopper, ready.folder.stop_flag, True, 1000)
        return file_storage.FileStorage(ready, replace(groups, busy=1000), stopper)

    config = write_problem(tmp_path, sampler={"method": "gibbs", "warmup": 0, "steps": 1200, "tolerance": 0.1})
    with mock.patch.object(time, "monotonic", lambda: now[0]):
        with (
            mock.patch.object(launch, "FileStorage", one_of_many),
            mock.patch.object(rounds, "ChainLoop", lambda *args: ChainLoop(*args[:-1], between=lambda: None)),
            mock.patch.object(ChainLoop, "advance", counting),
            after_each_step(lambda count: now.__setitem__(0, count / 10)),
        ):
            run_here(config)
        traffic, collecting = Traffic(tmp_path, chains=1000, steps=9), 0
        with closing(traffic.collector()) as collector:
            collector.poll()
            for tick in range(1200):
                now[0] += 0.1
                for chain in range(1000 if tick % 200 == 0 else 0):
                    traffic.draw(chain, 1)
                with metadata_calls() as calls:
                    collector.poll()
                collecting += sum(calls)
    per_second = (1000 * sum(counted) + collecting) / 120
    print(f"{per_second:.0f} metadata calls a second")
    assert min(collector.steps) >= 3 and 100 < per_second < 1000


def test_reading_the_projected_survey_stops_within_a_piece(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "PIECE_BYTES", 1 << 15)
    config, read, began = problem(tmp_path), projected._read_tracer, []

    def signalled(group, planes):
        if planes:
            signal.raise_signal(signal.SIGUSR1)
            began.append(bytes_moved()[0])
            assert sum(group[name].nbytes for name in ("voxels", "counts", "response")) > 4 * files.PIECE_BYTES
        return read(group, planes)

    monkeypatch.setattr(projected, "_read_tracer", signalled)
    assert not run_here(config).finished
    assert bytes_moved()[0] - began[0] < 3 * files.PIECE_BYTES
