"""Cheap ways to f_NL for batches of mocks: short chains that share one tuning, and the Fisher matrix."""

import copy
from collections.abc import Iterator
from dataclasses import replace

import h5py
import numpy as np

from ares_hpc.analysis.results import Results
from ares_hpc.config import Config, load_config
from ares_hpc.config.sampling import SamplerSettings
from ares_hpc.mesh.random import Streams
from ares_hpc.mesh.team import Team
from ares_hpc.model.primordial import F_NL_UNIT
from ares_hpc.run.building import build_sampler
from ares_hpc.run.field_samples import FieldSchedule
from ares_hpc.run.memory_storage import MemoryStorage
from ares_hpc.sampling.joint_move import JointMove
from ares_hpc.sampling.model import Model
from ares_hpc.sampling.sampler import Sampler
from ares_hpc.sampling.schedule import Schedule
from ares_hpc.sampling.state import State
from ares_hpc.store.columns import ACTIVITIES
from ares_hpc.survey.gridding.inputs import Inputs
from ares_hpc.survey.prepare import project_survey
from ares_hpc.survey.projected import ProjectedSurvey
from ares_hpc.survey.projection import Projection, project_inputs
from ares_hpc.survey.systematics import with_systematics
from ares_hpc.survey.workers import Workers
from ares_hpc.survey.write import contents_of, write_projected

WARMUP, SETTLING = 30, 4
TARGETS = 0.5, 0.01


def build(table: dict) -> Model:
    """The model that a run of this config would sample."""
    config = load_config(table)
    return Model.of_survey(config, _with_noise(config, project_survey(config)), Team())


def variants(table: dict, systematics: list[dict | None]) -> Iterator[tuple[Config, ProjectedSurvey]]:
    """A config of one catalogue with each of some `systematics`. The galaxies and randoms are gridded once."""
    configs = [load_config(table | {"catalog": [table["catalog"][0] | {"systematics": each}]}) for each in systematics]
    workers = Workers()
    geometry, counts, logs = project_inputs(Inputs(configs[0]), workers)
    for config in configs:
        inputs, (tracer,), (log,), file = Inputs(config), geometry.tracers, copy.deepcopy(logs), h5py.File.in_memory()
        if config is not configs[0]:
            tracer = replace(tracer, settings=config.catalogs[0], maps=None)
            tracer = with_systematics(inputs, workers, tracer, log) if tracer.settings.systematics else tracer
        projection = Projection(replace(geometry, tracers=(tracer,)), counts, (log,))
        write_projected(inputs, contents_of(projection, workers), file, workers.poll)
        yield config, _with_noise(config, ProjectedSurvey(file))


def _with_noise(config: Config, survey: ProjectedSurvey) -> ProjectedSurvey:
    survey.group.attrs["sample_noise"] = [number for number, each in enumerate(config.catalogs) if each.sample_noise]
    return survey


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
    paths = replace(pilot.spectrum_tuning, kicks=True, segments=2.0)  # Its surrogate was fitted to other data.
    return sampler.moves.solved(replace(pilot, step=0, spectrum_tuning=paths))


def chain(model: Model, pilot: State, draws: int, seed: int) -> dict[str, np.ndarray]:
    """Draws by name."""
    sampler, kept = Sampler(model, SamplerSettings(warmup=SETTLING, seed=seed)), []
    state = continued(sampler, pilot)
    for _ in range(SETTLING + draws):
        state, draw = sampler.step(state)
        kept.append(draw.values | draw.stats)
    return {name: np.array([each[name] for each in kept[SETTLING:]]) for name in kept[0]}


def run(config: Config, survey: ProjectedSurvey, pilot: State, draws: int, seed: int) -> Results:
    """Such a chain as a run's results, with their checks of fit."""
    config = replace(config, sampler=SamplerSettings(chains=1, warmup=SETTLING, steps=draws, seed=seed))
    sampler, description = build_sampler(config, survey, Team(), None)
    storage = MemoryStorage(description.layout(config, [0], {}), survey, (), FieldSchedule(0))
    own = storage.open_chain(0, 0, sampler)
    own.state = continued(sampler, pilot)
    for _ in range(SETTLING + draws):
        own.record(own.advance(None), dict.fromkeys(ACTIVITIES, 0.0))
    return Results(storage.archive())


class Scores(JointMove):
    """Its gradient, by φ and all of θ, has the mean of the posterior's over z, and the Fisher matrix as covariance."""

    def _free_directions(self) -> np.ndarray:
        return np.eye(self.model.spectrum.size)


def at_truth(model: Model, f_nl: float, growth_rate: float) -> State:
    """For a run whose spectrum is given in every bin, and whose biases start at their true values."""
    spectrum, theta = model.spectrum, np.zeros(model.spectrum.size)
    theta[spectrum.spans[1]] = growth_rate - 0.5
    theta[1], theta[-1] = 0.0, f_nl / F_NL_UNIT
    return State(0, 0, theta, model.counts.start, None, np.zeros(2))


def score(model: Model, state: State, probes: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The Newton step in φ and θ, and the inverse Fisher matrix. The mean densities stay as they were counted."""
    gradients, moving = [], slice(len(model.counts.survey.tracers), None)
    for probe in range(probes):
        move = Scores(model, state, Streams(seed, 0, probe), TARGETS, held=False)
        state = replace(state, solution=move.start.solution)
        gradients.append(move.start.gradient[moving])
    prior = np.concatenate(
        [model.counts.prior_width**-2.0, *(b.curvature(own) for b, own in model.spectrum.split(state.theta))]
    )
    # The inverse of a sample covariance is too large by this factor (Hartlap et al. 2007).
    fisher = np.cov(np.transpose(gradients)) * (probes - 1) / (probes - len(gradients[0]) - 2)
    covariance = np.linalg.inv(fisher + np.diag(prior[moving]))
    return np.append(np.zeros(moving.start), -covariance @ np.mean(gradients, axis=0)), covariance
