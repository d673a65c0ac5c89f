"""Slabs whose ranks run different numerical kernels, as on a cluster of unlike nodes."""

import platform
import subprocess
import sys

import healpy
import numpy as np
import pytest
from support.launch import TIMEOUT, mpiexec
from support.problems import write_problem

OLDER = "OPENBLAS_CORETYPE=Haswell", "NPY_DISABLE_CPU_FEATURES=X86_V4,AVX512_ICL,AVX512_SPR"


@pytest.mark.launches
@pytest.mark.skipif(platform.machine() != "x86_64", reason="the settings name x86 kernels")
def test_two_tracers_and_a_foreground_finish(tmp_path):
    healpy.write_map(tmp_path / "dust.fits", np.linspace(-1, 1, 48), coord="C")
    config = write_problem(
        tmp_path,
        catalog=[{"grid": "survey.h5"}, {"grid": "survey.h5", "bias": "sample"}],
        foreground=[{"file": "dust.fits", "width": 0.2}],
        sampler={"ranks_per_chain": 2, "warmup": 20, "steps": 20},
    )
    run = [sys.executable, "-m", "ares_hpc", "run", str(config)]
    command = [*mpiexec(), "-n", "1", *run, ":", "-n", "1", "env", *OLDER, *run]
    job = subprocess.run(command, capture_output=True, text=True, timeout=TIMEOUT)
    assert job.returncode == 0 and "Finished" in job.stdout, job.stderr
