"""Damaged files and full disks lose nothing that was saved."""

import errno
import os
import shutil
import subprocess
from pathlib import Path

import pytest
from support.runs import assert_identical, run_here, snapshot, stop_after

from ares_hpc.errors import AresError, InputError
from ares_hpc.store.archive import Archive

SAMPLE = "chain-0001/samples/sample-000000003"


def truncate(path):
    os.truncate(path, path.stat().st_size // 2)


def flip_a_bit(path):
    data = bytearray(path.read_bytes())
    data[-50] ^= 1
    path.write_bytes(data)


def delete(path):
    path.unlink()


@pytest.fixture
def state(tiny):
    """The state folder of `tiny`, stopped with both chains at step 11."""
    with stop_after(22):
        run_here(tiny)
    return tiny.parent / "tiny.h5.state"


@pytest.mark.parametrize("damage", [truncate, flip_a_bit])
def test_a_damaged_checkpoint_falls_back_to_the_one_before(tiny, state, undisturbed, caplog, damage):
    assert [path.name[-2:] for path in sorted(state.glob("chain-0001/checkpoint-*"))] == ["10", "11"]
    damage(state / "chain-0001/checkpoint-000000011")
    assert_identical(run_here(tiny).archive, undisturbed)
    assert "damaged checkpoint" in caplog.text and "chain-0001 falls back from step 11 to step 10" in caplog.text


def test_a_chain_without_a_sound_checkpoint_is_drawn_again(tiny, state, undisturbed, caplog):
    for path in list(state.glob("chain-0000/checkpoint-*")):
        truncate(path)
    assert_identical(run_here(tiny).archive, undisturbed)
    assert "to step 0" in caplog.text and len(list(state.glob("chain-0000/*.damaged"))) == 2


@pytest.mark.parametrize("damage", [truncate, flip_a_bit, delete])
@pytest.mark.parametrize("name", ["../tiny.h5", "run.json", "survey.h5", "chain-0001/draws", SAMPLE])
def test_any_one_other_file_may_be_lost_without_losing_a_step(tiny, state, undisturbed, name, damage):
    damage(state / name)
    with stop_after(2 * (18 - 11)):
        assert_identical(run_here(tiny).archive, undisturbed)


def test_a_field_sample_without_a_sound_copy_is_left_out_with_a_warning(tiny, state, caplog):
    flip_a_bit(state / SAMPLE)
    delete(tiny.with_suffix(".h5"))
    with Archive(run_here(tiny).archive) as archive:
        assert len(archive.samples) == len(archive.file["field_samples/density"]) == 5
    assert "field sample is left out" in caplog.text


@pytest.mark.parametrize("damage", [truncate, flip_a_bit])
def test_a_damaged_finished_archive_is_rebuilt_and_kept(tiny, undisturbed, caplog, damage):
    path = run_here(tiny).archive
    damage(path)
    damaged = path.read_bytes()
    with stop_after(1):
        assert_identical(run_here(tiny).archive, undisturbed)
    assert "It is rebuilt" in caplog.text and path.with_suffix(".h5.damaged").read_bytes() == damaged


def test_chains_of_an_unknown_problem_are_not_touched(tiny, state):
    delete(state / "run.json")
    delete(tiny.with_suffix(".h5"))
    before = snapshot(tiny.parent)
    with pytest.raises(InputError, match="run.json is lost"):
        run_here(tiny)
    assert snapshot(tiny.parent) == before


def failing(function, name):
    """`function`, but out of space for the files whose names start so."""

    def call(descriptor, *args):
        if Path(f"/proc/self/fd/{descriptor}").readlink().name.startswith(name):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return function(descriptor, *args)

    return call


def test_a_disk_that_fills_at_any_file_gives_a_clear_error_and_a_run_that_resumes(tiny, undisturbed, monkeypatch):
    for name in (".survey.h5", ".run.json", ".tiny.h5", "draws", ".checkpoint-000000004", ".sample", "tiny.h5"):
        with monkeypatch.context() as patch:
            patch.setattr(os, "pwrite", failing(os.pwrite, name))
            patch.setattr(os, "fsync", failing(os.fsync, name))
            with pytest.raises(AresError, match=f"cannot write .*{name.lstrip('.')}.*No space left on device"):
                run_here(tiny)
        assert not list(tiny.parent.rglob("*.tmp"))
    with stop_after(2 * (18 - 9)):
        assert_identical(run_here(tiny).archive, undisturbed)


@pytest.fixture
def small_disk(tmp_path):
    folder = tmp_path / "disk"
    folder.mkdir()
    mount = ["mount", "-t", "tmpfs", "-o", "size=4m", "tmpfs", folder]
    if not shutil.which("mount") or subprocess.run(mount, capture_output=True).returncode:
        pytest.skip("mounting a small file system takes root")
    yield folder
    subprocess.run(["umount", "--lazy", folder], check=True)


def test_a_really_full_disk(tiny, undisturbed, small_disk):
    elsewhere = f"output.archive={small_disk / 'tiny.h5'}"
    with stop_after(8):
        run_here(tiny, elsewhere)
    for free in (0, 40_000):
        (small_disk / "ballast").write_bytes(b"")
        (small_disk / "ballast").write_bytes(bytes(shutil.disk_usage(small_disk).free - free))
        with pytest.raises(AresError, match="the disk is full.*same command"):
            run_here(tiny, elsewhere)
        with Archive(small_disk / "tiny.h5") as archive:
            assert archive.warmup_done.tolist() == [4, 4]
    delete(small_disk / "ballast")
    with stop_after(2 * (18 - 4)):
        assert_identical(run_here(tiny, elsewhere).archive, undisturbed)
