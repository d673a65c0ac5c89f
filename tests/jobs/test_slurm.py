"""Every job script, at a small size, under a real Slurm."""

import json
import os
import re
from pathlib import Path

import h5py
import numpy as np
import pytest
from support import slurm
from support.launch import ares
from support.runs import assert_identical, results, run_here, steps_done

from ares_hpc.mock import write_paper_mock

pytestmark = pytest.mark.slurm

JOBS = Path(__file__).resolve().parents[2] / "jobs"
ENDLESS = 1_000_000
AWKWARD = "my $(touch hacked) `touch hacked` 'survey' \"1\" #*;"


@pytest.fixture(scope="module")
def cluster():
    if reason := slurm.why_unavailable():
        (pytest.fail if os.environ.get("ARES_REQUIRE_SLURM") else pytest.skip)(reason)
    with slurm.throwaway_cluster() as running:
        yield running


@pytest.fixture
def config(tmp_path):
    return write_paper_mock(tmp_path / AWKWARD, cells=12, method="gibbs", warmup=2, steps=10)


def logs(folder):
    return "".join(path.read_text() for path in sorted(folder.glob("*.log")))


def run_job(cluster, folder, *arguments, **variables):
    return cluster.finish(cluster.submit(*arguments, cwd=folder, **variables))


def read(archive, *names):
    with h5py.File(archive) as file:
        return [file[name][()] for name in names]


@pytest.mark.parametrize(
    ("script", "options", "chains", "slabs", "threads"),
    [
        ("chains-128", ["--ntasks=2", "--nodes=2", "--cpus-per-task=2", "--mem-per-cpu=1G"], 2, 1, 2),
        ("slabs-512", ["--nodes=2", "--ntasks-per-node=1", "--mem=3G"], 1, 2, 1),
    ],
)
def test_script_lays_out_its_ranks_and_keeps_text_as_text(
    cluster, config, tmp_path, script, options, chains, slabs, threads
):
    arguments = [*options, JOBS / f"{script}.sbatch", config, "--set", "sampler.steps=7"]
    # glibc fills new memory with rubbish, which MPICH would pass on to Slurm: see run/world.py.
    assert run_job(cluster, tmp_path, *arguments, MALLOC_PERTURB_="77") == [0], logs(tmp_path)
    names = "posterior/power", "last_launch/ranks_per_chain", "last_launch/threads"
    power, *layout = read(config.with_name("run.h5"), *names)
    assert power.shape[:2] == (chains, 7) and np.isfinite(power).all()
    assert layout == [slabs, threads]
    assert not list(tmp_path.rglob("hacked"))


def test_array_and_merge_give_the_chains_of_one_job(cluster, config, tmp_path):
    array = cluster.submit("--array=0-1", JOBS / "array.sbatch", config, cwd=tmp_path)
    merge = cluster.submit(f"--dependency=afterok:{array}", JOBS / "merge.sbatch", config, cwd=tmp_path)
    run_here(config, "sampler.chains=2")
    assert cluster.finish(array) == [0, 0], logs(tmp_path)
    assert cluster.finish(merge) == [0], logs(tmp_path)
    names = "posterior/power", "fields/mean", "fields/variance"
    for joined, whole in zip(*(read(config.with_name(n), *names) for n in ("mock-merged.h5", "run.h5")), strict=True):
        np.testing.assert_allclose(joined, whole, rtol=1e-12, atol=1e-15)


@pytest.mark.slow
def test_sweep_measures_and_advises(cluster, tmp_path):
    options = "--cells", 8, 12, "--steps", 3, "--repeats", 1
    assert run_job(cluster, tmp_path, "--ntasks=2", JOBS / "scaling.sbatch", *options) == [0], logs(tmp_path)
    (folder,) = tmp_path.glob("scaling-*")
    result = json.loads((folder / "scaling.json").read_text())
    layouts = {tuple(timing["case"].values()) for timing in result["measured"]["timings"]}
    assert {(8, 2, 1, 1), (12, 1, 2, 1), (12, 1, 1, 2)} <= layouts
    assert max(row["cores"] for row in result["projection"]["advice"]) == 4096
    assert "PROJECTION" in logs(tmp_path) and len(list(folder.glob("*.png"))) == 2


def start_endless(cluster, folder, script, ranks):
    """A job that has begun to draw and will not finish, and its config."""
    config = write_paper_mock(folder / "endless", cells=12, method="gibbs", warmup=2, steps=ENDLESS)
    # By default the spacing of field samples follows the number of steps, which a test may then lower.
    config.write_text(config.read_text().replace("[output]\n", "[output]\nfield_every = 7\n"))
    job = cluster.submit(f"--ntasks={ranks}", JOBS / script, config, cwd=folder)
    slurm.wait_for(lambda: steps_done(config.with_name("run.h5")) > 2, "draws")
    return job, config


@pytest.mark.signals
def test_warned_job_saves_requeues_and_ends_as_if_undisturbed(cluster, tmp_path):
    job, config = start_endless(cluster, tmp_path, "slabs-256.sbatch", ranks=2)
    # Slurm looks at time limits twice a minute. The ranks sleep until then: its warning comes with a SIGCONT.
    cluster.call("scancel", "--signal=STOP", job)
    cluster.call("scontrol", "hold", job)  # takes effect once the job is back in the queue
    cluster.call("scontrol", "update", f"JobId={job}", "TimeLimit=4")
    slurm.wait_for(lambda: cluster.show(job, "JobState") == ["PENDING"], "the requeue")
    saved = re.search(r"Stopped by SIGUSR1, and saved at step (\d+)", logs(tmp_path))
    assert saved, logs(tmp_path)

    config.write_text(config.read_text().replace(str(ENDLESS), str(int(saved[1]) + 20)))
    cluster.call("scontrol", "update", f"JobId={job}", "TimeLimit=60")
    cluster.call("scontrol", "release", job)
    undisturbed = ares("run", config, "--set=output.archive=calm.h5", "--set=sampler.ranks_per_chain=2", ranks=2)
    assert undisturbed.returncode == 0, undisturbed.stderr
    assert cluster.finish(job) == [0], logs(tmp_path)
    assert cluster.show(job, "Restarts") == ["1"]
    assert saved[0] in logs(tmp_path) and f"Resuming at step {saved[1]} " in logs(tmp_path)
    assert_identical(config.with_name("run.h5"), results(config.with_name("calm.h5")))


def test_cancelled_job_stays_cancelled(cluster, tmp_path):
    job, _ = start_endless(cluster, tmp_path, "chains-128.sbatch", ranks=1)
    cluster.call("scancel", job)
    slurm.wait_for(lambda: not cluster.call("squeue", "--noheader", f"--jobs={job}"), "the job to leave")
    assert cluster.show(job, "JobState") + cluster.show(job, "Restarts") == ["CANCELLED", "0"]


@pytest.mark.parametrize(
    ("options", "variables", "cure"),
    [
        (["--mem-per-cpu=50M"], {}, "allocated by Slurm (--mem-per-cpu)"),
        ([], {"SLURM_MPI_TYPE": "none"}, "srun --mpi=list"),
    ],
)
def test_hopeless_job_is_refused_once_and_not_requeued(cluster, config, tmp_path, options, variables, cure):
    assert run_job(cluster, tmp_path, "--ntasks=2", *options, JOBS / "chains-128.sbatch", config, **variables) == [2]
    assert logs(tmp_path).count(cure) == 1 and "Traceback" not in logs(tmp_path)
    assert not config.with_name("run.h5").exists()


def test_gpu_job_without_a_gpu_is_refused_once(cluster, config, tmp_path):
    status = run_job(cluster, tmp_path, "--ntasks=2", JOBS / "gpu.sbatch", config, CUDA_VISIBLE_DEVICES="")
    assert status == [2] and logs(tmp_path).count('sampler.backend = "cuda" needs') == 1, logs(tmp_path)
    assert "Traceback" not in logs(tmp_path) and not config.with_name("run.h5").exists()
