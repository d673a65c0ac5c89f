"""Cheap ways to f_NL for batches of mocks: short chains that share one tuning, and Newton's method."""

from dataclasses import replace

import numpy as np

from ares_hpc.config import load_config
from ares_hpc.config.sampling import SamplerSettings
from ares_hpc.mesh.random import Streams
from ares_hpc.mesh.team import Team
from ares_hpc.model.primordial import F_NL_UNIT
from ares_hpc.sampling.joint_move import JointMove
from ares_hpc.sampling.model import Model
from ares_hpc.sampling.sampler import Sampler
from ares_hpc.sampling.state import State
from ares_hpc.survey.prepare import project_survey

WARMUP, SETTLING = 36, 4
_TARGETS = 0.5, 0.01


def build(table: dict) -> Model:
    """The model that a run of this config would sample."""
    config = load_config(table)
    survey = project_survey(config)
    survey.group.attrs["sample_noise"] = [number for number, each in enumerate(config.catalogs) if each.sample_noise]
    return Model.of_survey(config, survey, Team())


def tuned(model: Model) -> State:
    """The state at the end of a warm-up."""
    sampler = Sampler(model, SamplerSettings(warmup=WARMUP))
    state = sampler.start(0)
    while state.step < WARMUP:
        state, _ = sampler.step(state)
    return state


def chain(model: Model, pilot: State, draws: int, seed: int) -> dict[str, np.ndarray]:
    """Draws by name, from a chain that begins with the tuning and the state of a pilot on a similar survey."""
    sampler, kept = Sampler(model, SamplerSettings(warmup=WARMUP, seed=seed)), []
    state = sampler.moves.solved(replace(pilot, solution=None))
    for _ in range(SETTLING + draws):
        state, draw = sampler.step(state)
        kept.append(draw.values | draw.stats)
    return {name: np.array([each[name] for each in kept[SETTLING:]]) for name in kept[0]}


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
        move = Scores(model, state, Streams(seed, 0, probe), _TARGETS, held=False)
        state = replace(state, solution=move.start.solution)
        gradients.append(move.start.gradient[moving])
    prior = np.concatenate(
        [model.counts.prior_width**-2.0, *(b.curvature(own) for b, own in model.spectrum.split(state.theta))]
    )
    # The inverse of a sample covariance is too large by this factor (Hartlap et al. 2007).
    fisher = np.cov(np.transpose(gradients)) * (probes - 1) / (probes - len(gradients[0]) - 2)
    covariance = np.linalg.inv(fisher + np.diag(prior[moving]))
    return np.append(np.zeros(moving.start), -covariance @ np.mean(gradients, axis=0)), covariance


def peak(
    model: Model, start: float = 0.0, seed: int = 0, probes: tuple[int, ...] = (24, 24, 48)
) -> tuple[float, float]:
    """f_NL at the posterior's peak, and its Fisher error there. Each Newton step takes so many `probes`."""
    state, count = at_truth(model, start, 0.9), len(model.counts.start)
    for number, each in enumerate(probes):
        step, covariance = score(model, state, each, seed * len(probes) + number)
        state = replace(state, phi=state.phi + step[:count], theta=state.theta + step[count:])
    return F_NL_UNIT * state.theta[-1], F_NL_UNIT * np.sqrt(covariance[-1, -1])
