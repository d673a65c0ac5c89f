"""What a step moves between the host and the stand-in for a GPU, how often the host waits, and the memory it takes."""

import numpy as np
import pytest
from support import device
from support.problems import write_problem

from ares_hpc.config import load_config
from ares_hpc.mesh import multigrid
from ares_hpc.mesh.team import Team, to_host
from ares_hpc.run import gpus
from ares_hpc.run.building import build_sampler, survey_size
from ares_hpc.run.field_samples import FieldSchedule
from ares_hpc.run.memory_storage import MemoryStorage
from ares_hpc.sampling.wiener import Wiener
from ares_hpc.survey.prepare import project_survey

CELLS = (14, 12, 10)
TRACERS = [
    {"name": "faint", "grid": "survey.h5", "bias": 1.2, "radial_modes": "marginalise"},
    {"name": "bright", "grid": "survey.h5", "bias": "sample"},
]
MODELS = {
    "plain": {},
    "redshift space": {"redshift_space": {}, "catalog": {"mean_density": None, "radial_modes": "marginalise"}},
    "two tracers": {"catalog": TRACERS},
}


@pytest.fixture
def gpu(monkeypatch):
    monkeypatch.setattr(multigrid, "FEWEST_VOXELS", 1)
    with device.installed(capacity=1e9) as found:
        yield found


class Run:
    """A chain after its warm-up, which stores the field of every second draw."""

    def __init__(self, folder, model, cells=CELLS):
        sampler = {"backend": "cuda", "warmup": 1, "tolerance": 0.02}
        self.config = load_config(write_problem(folder, cells, sampler=sampler, **MODELS[model]))
        survey = project_survey(self.config)
        sampler, description = build_sampler(self.config, survey, Team(), None)
        storage = MemoryStorage(description.layout(self.config, [0], {}), survey, (), FieldSchedule(2))
        self.chain, self.size, self._activities = (
            storage.open_chain(0, 0, sampler),
            survey_size(survey),
            storage.layout.activities,
        )
        self.step()

    def step(self):
        draw = self.chain.advance(None)
        self.chain.record(draw, dict.fromkeys(self._activities, 0.0))
        return draw.stats


def assert_stays_on_the_device(gpu, run):
    """Only the two planes of modes that are their own conjugates go up."""
    gpu.forget()
    run.step()
    assert gpu.downloads and max(gpu.downloads) <= 20 < run.size.observed / 20, "a large array came to the host"
    assert max(gpu.uploads) <= CELLS[0] * CELLS[1]


@pytest.mark.parametrize("model", MODELS)
def test_a_step_moves_no_large_array_but_a_stored_field(gpu, tmp_path, model):
    run = Run(tmp_path, model)
    assert_stays_on_the_device(gpu, run)
    run.step()
    assert [size for size in gpu.downloads if size > 20] == [np.prod(CELLS)]


@pytest.mark.parametrize("model", MODELS)
def test_the_estimate_of_memory_is_that_of_the_arrays(gpu, tmp_path, model, monkeypatch):
    monkeypatch.setattr("ares_hpc.mesh.cuda.launch.MOST_THREADS", 32)  # or their partial sums would outweigh this grid
    run = Run(tmp_path, model, (28, 28, 28))
    run.step()
    estimate = gpus.gpu_memory(run.config, run.size) - gpus.CONTEXT_BYTES - gpus._PLANS * 28**3
    assert gpu.peak == pytest.approx(estimate, rel=0.2)


def test_an_added_transfer_is_caught(gpu, tmp_path, monkeypatch):
    run, solve = Run(tmp_path, "plain"), Wiener.solve
    monkeypatch.setattr(Wiener, "solve", lambda self, *arguments: self.mesh.placed(to_host(solve(self, *arguments))))
    with pytest.raises(AssertionError, match="a large array came to the host"):
        assert_stays_on_the_device(gpu, run)


@pytest.mark.parametrize("tilt", [None, np.zeros(2), np.zeros(3)], ids=["multigrid", "filter", "both"])
def test_an_iteration_reads_one_number_and_sends_none(gpu, tmp_path, tilt):
    config = load_config(write_problem(tmp_path, CELLS, sampler={"backend": "cuda"}, **MODELS["redshift space"]))
    model = build_sampler(config, project_survey(config), Team(), None)[0].model
    assert any(model.counts.templates)
    wiener = model.wiener(np.zeros(model.spectrum.size), model.counts.start, tilt)
    for iterations in (1, 6):  # the first makes the preconditioner
        gpu.forget()
        wiener.iterate(np.zeros_like(wiener.forward.d), wiener.forward.d.copy(), 0.0, iterations)
    assert (gpu.waits, gpu.downloads, gpu.uploads) == (7, [1] * 7, [])
