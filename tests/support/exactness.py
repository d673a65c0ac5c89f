"""The one harness for tests of exactness: chains on a small problem, against its posterior from dense algebra.

A test says how small a bias it must detect, and that sets the length of its chains. It must also name wrong twins,
each of which has to fail within that length.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
import pytest
from support import small

from ares_hpc.mesh.box import Box
from ares_hpc.mesh.mesh import Mesh
from ares_hpc.mesh.team import to_host

# Limits in standard errors: for each mean and variance of a parameter, for the worst voxel, and for the voxels' rms.
LIMIT, VOXEL_LIMIT, VOXEL_RMS = 4.0, 5.0, 1.35
BATCHES = 40
# The draws for each effective sample that a test starts with, and those beyond which its chains mix too slowly.
LEAST_TAU, MOST_TAU = 1.5, 100
# The shares of the test's length at which a twin is judged. It stops at the first failure.
TWIN_LENGTHS = (0.125, 0.25, 0.5, 1.0)


@dataclass(frozen=True)
class Truth:
    """Weighted points of a posterior: importance samples or, if not `sampled`, the nodes of a quadrature.

    `field` has the mean and variance of each voxel, where the field is to be judged too.
    """

    points: np.ndarray
    weights: np.ndarray
    sampled: bool = True
    field: tuple[np.ndarray, np.ndarray] | None = None

    def tilted(self, log_ratio):
        """The posterior times exp(log_ratio(points)), such as that under another prior. It leaves out the field."""
        weights = self.weights * np.exp((change := log_ratio(self.points)) - change.max())
        return replace(self, weights=weights / weights.sum(), field=None)


@dataclass(frozen=True)
class Problem:
    """`model(mesh)` makes the product's model, and `point(values)` a point of `truth()` from a draw's values."""

    model: Callable
    point: Callable
    truth: Callable[[], Truth]
    box: Box = small.BOX


@dataclass(frozen=True)
class Twin:
    """A wrong `model(mesh)`, a `patch(monkeypatch)` that breaks the sampler, or other `settings` of it.

    A wrong `truth()` judges the test's own chains, and so costs none. `fails` names the moment that must be off.
    """

    model: Callable | None = None
    patch: Callable | None = None
    settings: dict | None = None
    truth: Callable[[], Truth] | None = None
    fails: str | None = None


class Chains:
    """Chains of a problem that grow on demand."""

    def __init__(self, problem, mesh, count, settings):
        self.team, self._count, self._point = mesh.team, count, problem.point
        self._keeps_fields = problem.truth().field is not None
        self._steps = small.kept_steps(problem.model(mesh), count, **settings)
        self._points, self._fields, self.draws = [], [], []

    def grow(self, total):
        """Run on until all chains together have this many draws."""
        for draws, states in islice(self._steps, max(math.ceil(total / self._count) - len(self._points), 0)):
            self.states = states
            self._points.append([self._point(draw.values) for draw in draws])
            self._fields += [[to_host(draw.field) for draw in draws]] if self._keeps_fields else []
            self.draws += [replace(draw, field=None) for draw in draws]

    def resolution(self, truth):
        """The least bias of the worst mean, in posterior standard deviations, that would reach the limit."""
        variance = truth.weights @ (truth.points - truth.weights @ truth.points) ** 2
        return self.team.broadcast(LIMIT * np.sqrt(_mean_and_variance(self._points)[1] / variance).max())

    def failures(self, truth):
        """The worst score of each moment that is off, in the standard errors of both sides."""
        centre, points, found = truth.weights @ truth.points, np.array(self._points), {}
        for name, power in ("mean", 1), ("variance", 2):
            ours, variance = _mean_and_variance((points - centre) ** power)
            values = (truth.points - centre) ** power
            theirs = truth.weights @ values
            variance = variance + truth.sampled * truth.weights**2 @ (values - theirs) ** 2
            if not (worst := (np.abs(ours - theirs) / np.sqrt(variance)).max()) < LIMIT:
                found[name] = worst
        if truth.field:
            offsets = np.concatenate(self.team.gather(np.array(self._fields)), axis=2) - truth.field[0]
            for name, values in ("field mean", offsets), ("field variance", offsets**2 - truth.field[1]):
                mean, variance = _mean_and_variance(values)
                scores = np.abs(mean) / np.sqrt(variance)
                if not (scores.max() < VOXEL_LIMIT and np.sqrt(np.mean(scores**2)) < VOXEL_RMS):
                    found[name] = scores.max()
        return self.team.broadcast(found)


def assert_exact(problem, twins, detect, team=None, backend="cpu", chains=1, **settings):
    """All means and variances match, in chains so long that a bias of `detect` standard deviations reaches the limit.

    The length follows from the standard errors alone, never from the scores. `settings` are the sampler's, and choose
    the move. Returns the `Chains`.
    """
    assert twins, "without a wrong twin, a test of exactness does not show that it can fail"
    truth, needed = problem.truth(), (LIMIT / detect) ** 2

    def start(problem, settings):
        return Chains(problem, Mesh(problem.box, team, backend=backend), chains, settings)

    right = start(problem, settings)
    right.grow(LEAST_TAU * needed)
    while not right.resolution(truth) <= detect:
        assert len(right.draws) < MOST_TAU * needed, "the chains mix too slowly for this test"
        right.grow(1.1 * len(right.draws))
    print(f"{len(right.draws)} draws")
    assert not (found := right.failures(truth)), f"the chains differ from the dense posterior: {found}"

    for number, twin in enumerate(twins):
        if twin.truth:
            assert _is_caught(twin, right, twin.truth()), f"the wrong truth of twin {number} passes"
            continue
        with pytest.MonkeyPatch.context() as monkeypatch:
            if twin.patch:
                twin.patch(monkeypatch)
            wrong = start(replace(problem, model=twin.model or problem.model), settings | (twin.settings or {}))
            for share in TWIN_LENGTHS:
                wrong.grow(max(share * len(right.draws), 2 * BATCHES))
                if _is_caught(twin, wrong, truth):
                    break
            else:
                pytest.fail(f"twin {number} passes in {len(wrong.draws)} draws")
    return right


def _is_caught(twin, chains, truth):
    found = chains.failures(truth)
    print(f"twin at {len(chains.draws)} draws: {found}")
    return twin.fails in found if twin.fails else bool(found)


def _mean_and_variance(values):
    """The mean of values (draw, chain, ...), and its variance by batch means. Chains are independent."""
    values = np.asarray(values, float)
    batches = np.array_split(values, max(round(BATCHES / values.shape[1]), 1))
    means = np.concatenate([batch.mean(axis=0) for batch in batches])
    return values.mean(axis=(0, 1)), means.var(axis=0, ddof=1) / len(means)
