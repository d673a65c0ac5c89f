"""What a run and `check` say about CuPy, the GPUs and their memory, and what happens when that runs out."""

import re
import sys

import numpy as np
import pytest
from support import device, small
from support.problems import write_problem
from support.runs import assert_identical, results, run_here, steps_done

import ares_hpc
from ares_hpc.cli.main import main
from ares_hpc.config import Config
from ares_hpc.errors import AresError, GpuFull, InputError, on_gpu
from ares_hpc.mesh.reference.backend import Reference
from ares_hpc.run import gpus
from ares_hpc.run.resources import SurveySize
from ares_hpc.sampling.sampler import Sampler


@pytest.fixture
def config(tmp_path):
    return write_problem(tmp_path, sampler={"backend": "cuda", "warmup": 2, "steps": 4})


def no_cufft(grid):
    raise ImportError("libcufft.so.11: cannot open shared object file")


TROUBLES = {
    "needs CuPy, which is not installed": lambda patch: patch.setitem(sys.modules, "cupy", None),
    "needs CuPy 14 or later, not 13.6.0": lambda patch: patch.setattr(device.cupy, "__version__", "13.6.0"),
    "this node shows none (cudaErrorNoDevice": lambda patch: patch.setattr(device.gpu, "count", 0),
    "GPU 0 fails (libcufft": lambda patch: patch.setattr(device.cupy.fft, "rfftn", no_cufft),
    "of GPU memory per rank": lambda patch: patch.setattr(gpus, "_PER_VOXEL", 1e9),
}


@pytest.mark.parametrize("words", TROUBLES)
def test_a_run_that_cannot_work_is_refused_in_one_line_before_the_survey_is_projected(config, words, monkeypatch):
    with device.installed(), monkeypatch.context() as patch:
        TROUBLES[words](patch)
        patch.setattr("ares_hpc.survey.prepare.prepare_survey", None)
        patch.setattr("ares_hpc.run.sample.project_survey", None)
        for run in (run_here, ares_hpc.sample):
            with pytest.raises(InputError, match=re.escape(words)) as error:
                run(config)
            assert "\n" not in str(error.value) and 'sampler.backend = "cpu"' in str(error.value)
    assert not config.with_suffix(".h5").exists()


def test_slabs_are_refused(config):
    with pytest.raises(InputError, match="without slabs: set ranks_per_chain = 1"):
        ares_hpc.load_config(config, ["sampler.ranks_per_chain=2"])


def test_the_archive_is_read_without_a_gpu(config):
    with device.installed():
        archive = run_here(config).archive
    with device.installed(count=0), ares_hpc.open_archive(archive) as found:
        assert np.isfinite(found.fields.wiener_mean(0, 1)).all()


@pytest.mark.parametrize("where", ["step", "moments", "opening"])
def test_running_out_of_memory_loses_no_step(config, where, monkeypatch):
    """Another program takes the memory, in the fifth step or as the checkpoint before it is read."""

    def filling(method, condition):
        def call(*arguments):
            if condition(*arguments):
                device.gpu.capacity = 0
            return method(*arguments)

        return call

    with device.installed():
        calm = results(run_here(config, "output.archive=calm.h5").archive)
    with device.installed(), monkeypatch.context() as patch:
        if where == "step":
            patch.setattr(Sampler, "step", filling(Sampler.step, lambda _, state: state.step == 4))
        elif where == "moments":
            patch.setattr(Reference, "welford", filling(Reference.welford, lambda _, field, count, *rest: count == 3))
        else:
            run_here(config, "sampler.steps=2")
            patch.setattr(Sampler, "restore", filling(Sampler.restore, lambda *_: True))
        message = "chain 0 cannot take step 5: the GPU is out of memory .* All chains are saved, at step 4 of 6"
        with pytest.raises(AresError, match=message):
            run_here(config)
    assert steps_done(config.with_suffix(".h5")) == 4
    with device.installed():
        assert_identical(run_here(config).archive, calm)


@pytest.mark.parametrize(
    ("module", "text", "raised"),
    [
        ("cupy.cuda.cufft", "CUFFT_ALLOC_FAILED", GpuFull),
        ("cupy_backends.cuda.api.driver", "CUDA_ERROR_OUT_OF_MEMORY: out of memory", GpuFull),
        ("cupy_backends.cuda.api.runtime", "cudaErrorIllegalAddress: an illegal memory access", RuntimeError),
        ("builtins", "out of memory", RuntimeError),
    ],
)
def test_each_librarys_shortage_is_known_and_no_other_error(module, text, raised):
    with pytest.raises(raised, match=text), on_gpu():
        raise type("Error", (RuntimeError,), {"__module__": module})(text)


def test_check_on_a_login_node_estimates_the_memory_and_suggests_a_layout(config, capsys, caplog):
    job = ["--cores", "64", "--node-cores", "32", "--node-memory", "200"]
    with device.installed(count=0):
        assert main(["check", str(config), *job, "--node-gpus", "4", "--gpu-memory", "1.2"]) == 0
        described = capsys.readouterr()
        assert main(["check", str(config), *job]) == 0
    assert "GPU memory: about 500 MB per rank" in described.out and "16 x 1 x 1" in described.out
    assert "shows none" not in described.err and "shows none" in capsys.readouterr().err + caplog.text


@pytest.mark.parametrize(("cells", "ranks"), [(64, 16), (512, 4), (1024, 4), (1200, None)])
def test_only_small_chains_share_a_gpu_and_one_of_1024_cubed_fits_an_h100(cells, ranks):
    config = Config.from_dict({"box": {"cells": cells, "length": 1000}, "sampler": {"backend": "cuda"}})
    layout = gpus.suggest_gpu_layout(config, SurveySize(cells**3 // 5, cells**3 // 5), 1, 64, 1e12, 4, 84e9)
    assert (layout and layout.ranks) == ranks


@pytest.mark.mpi(min_size=3)
def test_the_busy_ranks_of_a_node_take_its_gpus_in_turn_and_share_their_memory():
    world = small.world()
    config = Config.from_dict({"box": {"cells": 256, "length": 1000}, "sampler": {"backend": "cuda"}})
    with device.installed(count=2, capacity=1.2e9) as gpu:
        gpus.take_gpus(config, world, busy=world.rank in (1, 2))(None)
        assert world.gather(gpu.current)[1:3] == [0, 1]
        with pytest.raises(InputError, match="Start at most 1 for each GPU"):
            gpus.take_gpus(config, world, busy=True)(None)
