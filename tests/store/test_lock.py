import os
import threading
import time
from contextlib import suppress

import pytest
from support.launch import Job

from ares_hpc.errors import AresError, InputError
from ares_hpc.store import lock
from ares_hpc.store.lock import claim, require_claim

HOLD = "import sys, pathlib; from ares_hpc.store.lock import claim; p = pathlib.Path(sys.argv[1])\n"
HOLD += "with claim(p, p):\n print('held', flush=True); import time; time.sleep(600)"


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(lock, "PATIENCE_SECONDS", 0.1)
    monkeypatch.setattr(lock, "BEAT_SECONDS", 0.02)
    monkeypatch.setattr(lock, "SILENCE_SECONDS", 1e6)


def claim_from_elsewhere(folder, age=0.0, job=""):
    path = folder / lock.Owner("node7", "elsewhere", "4242", "1", job, "0", "1", "token").name
    path.touch()
    os.utime(path, (time.time() - age,) * 2)
    return path


def test_a_live_owner_keeps_its_claim_and_a_killed_one_loses_it_at_once(tmp_path):
    with Job("-c", HOLD, tmp_path) as job:
        job.wait_until(lambda: "held" in job.stdout)
        with pytest.raises(InputError, match=f"in use by another run .process {job.process.pid}"):
            claim(tmp_path, tmp_path).__enter__()
        job.process.kill()
        os.waitid(os.P_PID, job.process.pid, os.WEXITED | os.WNOWAIT)  # a zombie, as below a slow launcher
        with claim(tmp_path, tmp_path) as mine:
            assert list(tmp_path.iterdir()) == [mine]


@pytest.mark.parametrize("skew", [0, 25, -25, 1e7])
def test_an_owner_on_another_node_lives_while_it_beats_whatever_its_clock_says(tmp_path, monkeypatch, skew):
    monkeypatch.setattr(lock, "SILENCE_SECONDS", 20.0)
    path, done = claim_from_elsewhere(tmp_path, age=skew, job="77"), threading.Event()
    heart = threading.Thread(target=lock._beat, args=(path, done))
    heart.start()
    try:
        with pytest.raises(InputError, match="process 4242 on node7, Slurm job 77"):
            claim(tmp_path, tmp_path).__enter__()
    finally:
        done.set()
        heart.join()
    assert list(tmp_path.iterdir()) == [path]


def test_a_silent_owner_is_waited_for_then_fenced_off(tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "SILENCE_SECONDS", 0.5)
    path, began = claim_from_elsewhere(tmp_path, age=-1000), time.monotonic()
    with claim(tmp_path, tmp_path):
        assert time.monotonic() - began >= 0.5
        with pytest.raises(AresError, match="taken over"):
            require_claim(path)


def test_a_requeued_job_takes_over_from_itself_at_once(tmp_path, monkeypatch):
    monkeypatch.setenv("SLURM_JOB_ID", "77")
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    old = claim_from_elsewhere(tmp_path, job="77")
    with claim(tmp_path, tmp_path):
        assert not old.exists()


def test_contenders_never_hold_it_together(tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "PATIENCE_SECONDS", 60.0)
    start, inside, company = threading.Barrier(5), [], []

    def contend():
        start.wait()
        with suppress(InputError), claim(tmp_path / "state", tmp_path):
            inside.append(1)
            time.sleep(0.02)
            company.append(len(inside))
            inside.pop()

    threads = [threading.Thread(target=contend) for _ in range(5)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert company == [1] * 5
