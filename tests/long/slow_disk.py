"""Two ranks on a disk of 20 MB/s, by the real clock: short allocations, and a signal in each stage. It needs `cc`."""

import argparse
import re
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

from support.disks import STAGES
from support.launch import ares, python
from support.problems import write_problem
from support.record import write_result
from support.runs import assert_identical, results

RATE, CELLS, MOST_LAUNCHES = 20e6, (96, 96, 96), 30
SIGNALLED = """
import signal, sys, time
from ares_hpc.cli.main import main
def watch(frame, event, argument):
    if frame.f_code.co_name == {!r}:
        sys.settrace(None)
        print(f"signal at {{time.time()}} s", flush=True)
        signal.raise_signal(signal.SIGUSR1)
sys.settrace(watch)
sys.exit(main())
"""


def slow_disk(scratch, folder):
    """The environment in which `folder` is slow."""
    library, clock = scratch / "slow_disk.so", scratch / "clock"
    subprocess.run(["cc", "-O", "-shared", "-fPIC", Path(__file__).with_suffix(".c"), "-o", library], check=True)
    clock.write_bytes(bytes(8))
    return {"LD_PRELOAD": str(library), "SLOW_FOLDER": str(folder), "SLOW_CLOCK": str(clock), "SLOW_RATE": str(RATE)}


def problem(folder):
    sampler = {"method": "gibbs", "chains": 2, "warmup": 0, "steps": 10, "tolerance": 0.1}
    return write_problem(folder, cells=CELLS, density=3e-5, sampler=sampler, output={"field_every": 1})


def allocations(config, budget, env):
    """The seconds of each launch, from the launcher's start to its end, until the run is finished."""
    seconds = []
    while len(seconds) < MOST_LAUNCHES:
        began = time.monotonic()
        job = ares("run", config, "--set", f"output.wall_time={budget}", ranks=2, env=env)
        seconds.append(round(time.monotonic() - began, 2))
        print(seconds[-1], job.stdout.splitlines()[-1], flush=True)
        assert job.returncode in (0, 75) and seconds[-1] < budget, job
        if job.returncode == 0:
            return seconds
    raise AssertionError("short allocations get nowhere")


def seconds_to_stop(config, stage, env):
    job = python("-c", SIGNALLED.format(STAGES[stage]), "run", config, ranks=2, env=env)
    assert job.returncode == 75, job
    return round(time.time() - min(map(float, re.findall(r"signal at (\S+) s", job.stdout))), 2)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--budget", type=float, default=15.0, help="the seconds of an allocation")
    budget = parser.parse_args().budget
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name).resolve()
        fast, config, env = problem(scratch / "fast"), problem(scratch / "slow"), slow_disk(scratch, scratch / "slow")
        assert ares("run", fast, ranks=2).returncode == 0
        archive, expected = config.with_suffix(".h5"), results(fast.with_suffix(".h5"))
        figures = {
            "rate": RATE,
            "cells": CELLS,
            "budget": budget,
            "archive_bytes": fast.with_suffix(".h5").stat().st_size,
        }
        stops = {stage: seconds_to_stop(config, stage, env) for stage in ("projection", "saving")}
        shutil.rmtree(f"{archive}.state")
        archive.unlink(missing_ok=True)
        figures["sampling"] = allocations(config, budget, env)
        assert_identical(archive, expected)
        archive.unlink()
        figures["rebuilding"] = allocations(config, budget, env)
        assert_identical(archive, expected)
        archive.unlink()
        stops |= {stage: seconds_to_stop(config, stage, env) for stage in ("rebuilding", "pooling")}
        assert ares("run", config, ranks=2).returncode == 0
        assert_identical(archive, expected)
    write_result("slow_disk", figures | {"seconds_from_signal_to_exit": stops, "identical": True})


if __name__ == "__main__":
    main()
