"""Short chains for batches of mocks, which take their tuning from one pilot."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ares_hpc.analysis.results import Results
from ares_hpc.config import Config, load_config
from ares_hpc.config.sampling import SamplerSettings
from ares_hpc.mesh.team import Team
from ares_hpc.run.building import build_sampler
from ares_hpc.run.field_samples import FieldSchedule
from ares_hpc.run.memory_storage import MemoryStorage
from ares_hpc.sampling.model import Model
from ares_hpc.sampling.sampler import Sampler
from ares_hpc.sampling.schedule import Schedule
from ares_hpc.sampling.state import State
from ares_hpc.store.columns import ACTIVITIES
from ares_hpc.survey.prepare import project_survey
from ares_hpc.survey.projected import ProjectedSurvey

WARMUP, SETTLING = 30, 4


def projected(config: Config) -> ProjectedSurvey:
    """As in a run, but with no solve. So a noise is sampled only where the config asks."""
    survey = project_survey(config)
    survey.group.attrs["sample_noise"] = [number for number, each in enumerate(config.catalogs) if each.sample_noise]
    return survey


def build(table: dict | Path, *overrides: str) -> Model:
    """The model that a run of this config would sample."""
    config = load_config(table, overrides)
    return Model.of_survey(config, projected(config), Team())


def tuned(model: Model) -> State:
    """The state at the end of a warm-up."""
    sampler = Sampler(model, SamplerSettings(warmup=WARMUP))
    state = sampler.start(0)
    while state.step < WARMUP:
        state, _ = sampler.step(state)
    return replace(state, solution=None)


def continued(sampler: Sampler, pilot: State) -> State:
    """Take away a sampler's warm-up. It starts with the tuning and the state of a pilot on a similar survey."""
    sampler.schedule = sampler.warmup.schedule = Schedule(0, (), range(0), {})
    return sampler.moves.solved(replace(pilot, step=0))


def chain(model: Model, pilot: State, draws: int, seed: int) -> dict[str, np.ndarray]:
    """Draws by name."""
    sampler, kept = Sampler(model, SamplerSettings(warmup=SETTLING, seed=seed)), []
    state = continued(sampler, pilot)
    for _ in range(SETTLING + draws):
        state, draw = sampler.step(state)
        kept.append(draw.values | draw.stats)
    return {name: np.array([each[name] for each in kept[SETTLING:]]) for name in kept[0]}


def run(
    config: Config, survey: ProjectedSurvey, pilot: State, steps: tuple[int, int], seed: int
) -> tuple[Results, Model]:
    """Such a chain as a run's results, with their checks of fit. `steps` are those to settle and those to keep."""
    settings = SamplerSettings(chains=1, warmup=steps[0], steps=steps[1], seed=seed, backend=config.sampler.backend)
    config = replace(config, sampler=settings)
    sampler, description = build_sampler(config, survey, Team(), None)
    storage = MemoryStorage(description.layout(config, [0], {}), survey, (), FieldSchedule(0))
    own = storage.open_chain(0, 0, sampler)
    own.state = continued(sampler, pilot)
    for _ in range(sum(steps)):
        own.record(own.advance(None), dict.fromkeys(ACTIVITIES, 0.0))
    return Results(storage.archive()), sampler.model
