import errno
import itertools
import os
import tracemalloc
from collections import defaultdict
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import h5py
import numpy as np
import pytest
from support.runs import after_each_step, assert_identical, run_here
from support.traffic import Traffic

from ares_hpc.errors import AresError
from ares_hpc.run import collector as module
from ares_hpc.store import files
from ares_hpc.store.archive import Archive
from ares_hpc.store.bundle import Bundle


def finish(collector, traffic):
    collector.finish(traffic.steps, lambda: defaultdict(float))


def assert_complete(traffic):
    with Archive(traffic.archive) as archive:
        assert (archive.warmup_done + archive.draws_done).tolist() == traffic.steps
        early, kept = archive.draws("sigma", warmup=True), archive.draws("sigma")
        for chain, steps in enumerate(traffic.steps):
            found = np.concatenate([early[chain], kept[chain]])[:, -1]
            np.testing.assert_array_equal(found[:steps], traffic.value(chain, np.arange(steps)))
            assert np.isnan(found[steps:]).all()


def test_a_thousand_chains_at_uneven_speeds(tmp_path):
    traffic, random = Traffic(tmp_path, chains=1000, steps=40, warmup=2), np.random.default_rng(1)
    open_files = len(list(Path("/proc/self/fd").iterdir()))
    with closing(traffic.collector()) as collector:
        for _ in range(3):
            for chain in range(1000):
                traffic.draw(chain, random.integers(1, 9))
            collector.collect()
            assert len(list(Path("/proc/self/fd").iterdir())) <= open_files + 1
        assert_complete(traffic)


def test_memory_follows_neither_the_backlog_nor_the_cube(tmp_path, monkeypatch):
    traffic = Traffic(tmp_path, chains=3, steps=4000, bins=50, cells=64)
    monkeypatch.setattr(files, "PIECE_BYTES", 1 << 15)
    with closing(traffic.collector()) as collector:
        for chain in range(3):
            traffic.draw(chain, 4000)
            traffic.save(chain)
        tracemalloc.start()
        finish(collector, traffic)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < 8 * 64**3 / 4 < 4000 * traffic.row.nbytes
    with Archive(traffic.archive) as archive:
        np.testing.assert_allclose(archive.file["fields/mean"], 1)
        np.testing.assert_allclose(archive.file["fields/variance"], 1 + 2 / 3)


def test_bytes_written_per_draw_do_not_grow_with_the_run(tmp_path, monkeypatch):
    monkeypatch.setattr(module, "TABLE_ROOM", 1 << 16)
    traffic, write, written = Traffic(tmp_path, chains=1, steps=10**8, bins=50), os.pwrite, [0]

    def counting(descriptor, data, offset):
        written[0] += len(data)
        return write(descriptor, data, offset)

    monkeypatch.setattr(os, "pwrite", counting)
    with closing(traffic.collector()) as collector:
        for _ in range(100):
            traffic.draw(0, 100)
            collector.collect()
            # The log; the archive; and, summed over all doublings, twice its copy and twice its blank room.
            assert written[0] < (1 + 1 + 2 + 4.2) * traffic.steps[0] * traffic.row.nbytes + 200_000
    assert_complete(traffic)


def test_half_a_row_waits_for_its_other_half(tmp_path):
    traffic = Traffic(tmp_path, chains=1, steps=9)
    with closing(traffic.collector()) as collector:
        traffic.draw(0, 2)
        with traffic.chains[0].log.open("ab") as log:
            log.write(bytes(traffic.row.nbytes - 1))
        collector.collect()
        assert_complete(traffic)
        traffic.draw(0, 1)
        collector.collect()
        assert_complete(traffic)


def test_rows_that_a_network_file_system_showed_too_early_are_put_right(tmp_path):
    traffic = Traffic(tmp_path, chains=1, steps=3)
    with closing(traffic.collector()) as collector:
        traffic.chains[0].put_rows(0, np.zeros((3, traffic.row.width)))
        collector.collect()
        traffic.draw(0, 3)
        traffic.save(0)
        finish(collector, traffic)
    assert_complete(traffic)


@pytest.mark.parametrize("mishap", [Path.unlink, lambda path: os.truncate(path, 100)])
def test_an_archive_lost_during_the_run_is_rebuilt(tiny, undisturbed, mishap):
    with after_each_step(lambda count: count == 20 and mishap(tiny.with_suffix(".h5"))):
        assert_identical(run_here(tiny).archive, undisturbed)


def test_draws_samples_and_fields_arrive_as_the_run_goes_while_the_archive_grows(tiny, undisturbed, monkeypatch):
    for name, value in {
        "DUTY": np.inf,
        "rate_limit": SimpleNamespace(interval=lambda calls, shortest: shortest),
        "_LOOK_SECONDS": (0, 0),
        "TABLE_ROOM": 1,
        "SAMPLE_ROOM": 1,
    }.items():
        monkeypatch.setattr(module, name, value)
    seen = []

    def look(count):
        with Archive(tiny.with_suffix(".h5")) as archive:
            seen.append((archive.status, archive.draws_done.sum(), len(archive.samples), archive.field_count))

    with after_each_step(look):
        assert_identical(run_here(tiny).archive, undisturbed)
    assert seen[-1] == ("running", 23, 5, 22)


def test_a_reader_may_hold_the_archive_open_throughout(tiny, undisturbed):
    run_here(tiny, "sampler.steps=1")
    readers = [h5py.File(tiny.with_suffix(".h5"), "r")]
    with after_each_step(lambda count: count == 5 and readers.append(h5py.File(tiny.with_suffix(".h5"), "r"))):
        run_here(tiny)
    assert [reader["posterior/power"].shape[1] for reader in readers] == [1, 12]
    for reader in readers:
        reader.close()
    assert_identical(tiny.with_suffix(".h5"), undisturbed)


def test_a_folder_that_cannot_be_written_is_found_before_sampling(tiny):
    with pytest.raises(AresError, match=f"cannot write .*{os.strerror(errno.ENOTDIR)}"):
        run_here(tiny, "output.archive=pk.txt/run.h5")


def test_a_slow_rebuilding_does_not_put_off_the_next_look(tmp_path, monkeypatch):
    traffic, clock = Traffic(tmp_path, chains=1, steps=3), itertools.count(step=5.0)
    monkeypatch.setattr("ares_hpc.run.collector.time", mock.Mock(monotonic=lambda: next(clock)))
    with closing(traffic.collector()) as collector:
        assert collector.poll()
        traffic.archive.unlink()
        assert collector.poll() and traffic.archive.exists()
        assert collector.poll() and not collector.poll()


def test_a_checkpoint_that_goes_stale_on_nfs_is_pooled_later(tmp_path):
    traffic = Traffic(tmp_path, chains=2, steps=3)
    for chain in range(2):
        traffic.draw(chain, 3)
        traffic.save(chain)
    with closing(traffic.collector()) as collector:
        with mock.patch.object(Bundle, "read", side_effect=OSError(errno.ESTALE, "Stale file handle")):
            collector.poll()
        with Archive(traffic.archive) as archive:
            assert (archive.draws_done.sum(), archive.field_count) == (6, 0)
        finish(collector, traffic)
    with Archive(traffic.archive) as archive:
        np.testing.assert_allclose(archive.field("variance"), 1.25)
