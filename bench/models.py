"""Models and chains in one process, without an archive, for the benchmarks of the sampler."""

import json
import os
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from ducc0 import fft

from ares_hpc.config import load_config
from ares_hpc.config.sampling import SamplerSettings
from ares_hpc.config.spectrum import SpectrumSettings
from ares_hpc.mesh.box import Box
from ares_hpc.mesh.mesh import Mesh
from ares_hpc.mesh.team import Team
from ares_hpc.mock import gaussian_survey
from ares_hpc.mock.paper import COSMOLOGY
from ares_hpc.sampling.model import Model
from ares_hpc.sampling.sampler import Sampler
from ares_hpc.sampling.state import State
from ares_hpc.survey.prepare import prepare_survey
from ares_hpc.survey.projected import ProjectedSurvey
from ares_hpc.theory.spectra import eisenstein_hu
from bench.common import FREE_BINS, PAPER_MODEL, data_file, hardware, result_path, write_result


def paper_model(cells: int, density: float = 8e-3, precision: str = "single", **spectrum: Any) -> Model:
    box = Box.cube(cells, 1500.0)
    reference = eisenstein_hu(COSMOLOGY, wiggles=False)
    survey = gaussian_survey(box, density).survey
    return Model(Mesh(box, precision=precision), survey, SpectrumSettings(**spectrum), reference)


def twompp_model(cells: int, precision: str = "single") -> Model:
    """The problem of jobs/2mpp.toml."""
    os.environ["ARES_DATA"] = str(data_file("2MPP.txt").parent)
    config = load_config(
        Path(__file__).parents[1] / "jobs" / "2mpp.toml", [*FREE_BINS, *PAPER_MODEL, f"box.cells={cells}"]
    )
    with tempfile.TemporaryDirectory() as folder:
        prepare_survey(config, Team(), Path(folder) / "survey.h5")
        with h5py.File(Path(folder) / "survey.h5") as file:
            projected = ProjectedSurvey(file)
            survey = projected.read(projected.planes)
    mesh = Mesh(Box.of(config.box), precision=precision)
    return Model(mesh, survey, config.spectrum, projected.reference)


@dataclass(frozen=True)
class Chain:
    """The kept draws, their statistics, the CPU seconds that they took, and the last state."""

    power: np.ndarray
    nuisance: dict[str, np.ndarray]
    stats: dict[str, np.ndarray]
    cpu_seconds: float
    state: State


def run_chain(model: Model, settings: SamplerSettings, chain: int = 0) -> Chain:
    sampler = Sampler(model, settings)
    state = sampler.start(chain)
    for _ in range(settings.warmup):
        state, _ = sampler.step(state)
    began, kept = time.process_time(), []
    for _ in range(settings.steps):
        state, draw = sampler.step(state)
        kept.append((draw.values.pop("power"), {k: v for k, v in draw.values.items() if k != "sigma"}, draw.stats))
    power, nuisance, stats = zip(*kept, strict=True)
    return Chain(np.array(power), _stacked(nuisance), _stacked(stats), time.process_time() - began, state)


def cpu_seconds(work: Callable[[], object]) -> float:
    began = time.process_time()
    work()
    return time.process_time() - began


def ducc0_pair(cells: int, dtype: type) -> Callable[[], None]:
    """A real 3-D transform forward and back, into ready arrays."""
    field = np.random.default_rng(0).random((cells,) * 3).astype(dtype)
    modes = fft.r2c(field)

    def pair() -> None:
        fft.r2c(field, out=modes)
        fft.c2r(modes, lastsize=cells, forward=False, inorm=2, out=field, allow_overwriting_input=True)

    return pair


def bare_fft_seconds(cells: int) -> float:
    """One transform in double precision: half of the quickest of many pairs."""
    pair = ducc0_pair(cells, np.float64)
    return min(cpu_seconds(pair) for _ in range(max(3, 2**24 // cells**3))) / 2


def update_result(name: str, case: str, figures: dict[str, Any]) -> None:
    """Add one case to a result file, so that cases can be run one at a time."""
    path = result_path(name, ".json")
    old = json.loads(path.read_text()) if path.exists() else {"cases": {}}
    # A file's own stamp belongs to the cases that have none.
    stamp = {key: old[key] for key in hardware() if key in old}
    cases = {key: stamp | value for key, value in old["cases"].items()} | {case: hardware() | figures}
    print(case, json.dumps(figures, default=lambda value: value.tolist()), flush=True)
    write_result(name, {"cases": dict(sorted(cases.items()))})


def _stacked(records: tuple[dict[str, Any], ...]) -> dict[str, np.ndarray]:
    return {key: np.array([record[key] for record in records]) for key in records[0]}
