"""A small masked non-cubic survey, and chains on it, without files."""

import functools
import importlib
import itertools
import math
from contextlib import contextmanager

import numpy as np
import pytest
from support import dense

from ares_hpc.config.sampling import SamplerSettings
from ares_hpc.config.spectrum import SpectrumSettings
from ares_hpc.mesh.box import Box
from ares_hpc.mesh.mesh import Mesh
from ares_hpc.mesh.team import Team
from ares_hpc.sampling.model import Model
from ares_hpc.sampling.sampler import Sampler
from ares_hpc.survey.data import Survey, Tracer

BOX = Box((8, 7, 6), (160.0, 150.0, 110.0), (-80.0, -75.0, -55.0))
EDGES = (0.03, 0.09, 0.17)
MEAN_COUNT = 14.0
PRIORS = {
    "inverse_gamma": ({}, dense.inverse_gamma(), (-3.0, 4.0)),
    "jeffreys": ({"prior": "jeffreys", "prior_range": 2.0}, dense.power_law(1), (-np.log(2), np.log(2))),
    "flat": ({"prior": "flat", "prior_range": 20.0}, dense.power_law(0), (-np.log(20), np.log(20))),
}


def reference(k):
    return 4000 * (k / 0.1) ** -1.2


@functools.cache
def dense_field():
    return dense.DenseField(BOX.cells, BOX.length, reference, EDGES)


def draw_field(generator, theta):
    values, vectors = np.linalg.eigh(dense_field().covariance(theta))
    root = (vectors * np.sqrt(values.clip(0))) @ vectors.T
    return (root @ generator.standard_normal(BOX.size)).reshape(BOX.cells)


@functools.cache
def cubes():
    """Counts and response. The first two and the last planes are unobserved."""
    generator = np.random.default_rng(11)
    response = generator.uniform(0.05, 1, BOX.cells) * (generator.random(BOX.cells) < 0.7)
    response[:2] = response[-1] = response[:, 0] = 0
    expected = MEAN_COUNT * response
    counts = expected * (1 + draw_field(generator, [0.4, -0.3])) + np.sqrt(expected) * generator.normal(size=BOX.cells)
    return counts, response


@functools.cache
def exact(prior="inverse_gamma"):
    counts, response = cubes()
    return dense.DensePosterior(dense_field(), counts, MEAN_COUNT * response, *PRIORS[prior][1:])


def tracer(counts, response, mean_count, planes, name="galaxies", templates=None, **keys):
    """The part of some cubes that lies on `planes`."""
    voxels = np.flatnonzero(response)
    voxels = voxels[np.isin(voxels // response[0].size, planes)]
    keys.setdefault("variance", mean_count * response)
    parts = {key: template.ravel()[voxels] for key, template in (templates or {}).items()}
    arrays = (cube.ravel()[voxels] for cube in (counts, response, keys.pop("variance")))
    return Tracer(name, voxels, *arrays, mean_count, templates=parts, **keys)


def model(prior="inverse_gamma", team=None, precision="single", threads=1, planes=range(2, 7), **keys):
    return model_on(Mesh(BOX, team, precision, threads), prior, planes, **keys)


def model_on(mesh, prior="inverse_gamma", planes=range(2, 7), **keys):
    survey = Survey((tracer(*cubes(), MEAN_COUNT, mesh.share(planes)),), planes)
    return Model(mesh, survey, SpectrumSettings(**{"edges": EDGES, **PRIORS[prior][0], **keys}), reference)


def kept_steps(model, count, earlier=None, **keys):
    """The draws and states of some chains at every step after their warm-up."""
    sampler = Sampler(model, SamplerSettings(**keys), earlier)
    states = [sampler.start(number) for number in range(count)]
    for step in itertools.count():
        if step in sampler.pooling_steps:
            agreed = sampler.pool(step, [sampler.save(state)[0] for state in states])
            states = [sampler.adopt(state, agreed) for state in states]
        states, draws = zip(*map(sampler.step, states), strict=True)
        if step >= sampler.settings.warmup:
            yield draws, states


def chain(model, steps, **keys):
    """The kept draws of one chain."""
    return [draw for (draw,), _ in itertools.islice(kept_steps(model, 1, **keys), steps)]


def chains(model, count, steps, earlier=None, **keys):
    """The kept draws of chains that share a warm-up, as (chain, draw), and their last states."""
    kept = kept_steps(model, count, earlier, **{"tuning": "shared", "warmup": 21} | keys)
    draws, states = zip(*itertools.islice(kept, steps), strict=True)
    return list(zip(*draws, strict=True)), states[-1]


def world():
    """All ranks of an MPI test, as one team."""
    from mpi4py import MPI

    return Team(MPI.COMM_WORLD)


@contextmanager
def rounding_differently(team, error=2.0**-52):
    """The second rank's exponentials, logarithms and linear algebra are off, as they are on another processor."""

    def perturbed(function):
        return lambda *arguments, **keys: function(*arguments, **keys) * (1 + error)

    # The kernels must first see the real functions, and so must whatever is imported late.
    chain(model(), 1, warmup=0)
    importlib.import_module("mpi4py_fft.pencil")
    names = {np: ("exp", "log", "expm1", "tanh"), math: ("exp", "log"), np.linalg: ("solve", "inv", "cholesky")}
    with pytest.MonkeyPatch.context() as patch:
        for module in names if team and team.rank == 1 else ():
            for name in names[module]:
                patch.setattr(module, name, perturbed(getattr(module, name)))
        yield


@contextmanager
def pair():
    """The first two ranks as a team, and None on the others, which sleep so as not to slow a long chain."""
    everyone = world()
    comm = everyone.comm.Split(everyone.rank < 2)
    yield Team(comm) if everyone.rank < 2 else None
    everyone.meet()
