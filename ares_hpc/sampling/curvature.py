"""The curvature of the data's misfit D in the coefficients of C's terms, measured with solves."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ares_hpc.model import terms
from ares_hpc.sampling.model import Model
from ares_hpc.sampling.wiener import Wiener

# A probe's squared residual, relative to the curvature that it measures.
ACCURACY = 1e-4
# It need not be less than this share of the source's square, which single precision might not reach.
FLOOR = 1e-9

# Calls a collective function on each item, possibly in other groups of ranks, and gives all the results in order.
Deal = Callable[[Callable[[Any], Any], Sequence[Any]], list[Any]]


def in_turn(work: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    return [work(item) for item in items]


def probe_curvature(
    model: Model, wiener: Wiener, channels: list[np.ndarray], pull: np.ndarray, spacing: float, deal: Deal = in_turn
) -> np.ndarray:
    """H = (Q x)ᵀ C⁻¹ (Q' x) for all terms Q and Q', in the order (pair, shell). `channels` are those of x.

    H is nearly banded, so one solve gives the columns of all shells that lie `spacing` widths of the window apart.
    The gains feel what that leaves out, so in redshift space no shells share a solve unless it saves over half of them.
    `pull` is half of each shell's power of x.
    """
    forward, k, pairs = wiener.forward, model.spectrum.shells.k, len(terms.pairs(len(channels))[0])
    apart = spacing * _window_width(model, wiener.monopole)
    # One rank forms the groups, since others may round differently.
    (groups,) = deal(lambda own: model.mesh.team.broadcast(_distant_groups(k, own)), [apart])
    if pairs > 1 and 2 * len(groups) >= len(k):
        groups = list(np.arange(len(k))[:, None])
    probes = [(pair, group) for pair in range(pairs) for group in groups]
    # Each source is scaled to unit pull, so that a weak shell's column is not lost under a strong one's tail.
    weights = 1 / np.sqrt(np.maximum(pull, 1e-3))

    def respond(probe: tuple[int, np.ndarray]) -> np.ndarray:
        (pair, group), comb = probe, np.zeros((pairs, len(k)))
        comb[pair, group] = weights[group]
        right = term_source(wiener, channels, comb)
        target = max(ACCURACY * len(group), FLOOR * forward.space.dot(right, right))
        return wiener.power(channels, forward.to_channels(wiener.solve(right, target))).terms

    curvature = np.zeros((pairs, len(k), pairs, len(k)))
    for (pair, group), response in zip(probes, deal(respond, probes), strict=True):
        nearest = group[np.abs(k[:, None] - k[group]).argmin(axis=1)]
        for own, row in enumerate(response):
            curvature[own, np.arange(len(k)), pair, nearest] = row / weights[nearest]
    matrix = curvature.reshape(pairs * len(k), -1)
    return (matrix + matrix.T) / 2


def gain_information(wiener: Wiener, solution: np.ndarray) -> np.ndarray:
    """Half the curvature of D, as (gain, shell), where one gain rises in all shells and their monopoles stay.

    Several tracers, or wide angles, tell far more about a gain than a distant plane wave does. Each takes a solve.
    """
    forward, profile = wiener.forward, wiener.profile
    information = np.zeros_like(profile[1:])
    if not wiener.gains:
        return information
    channels, slopes = forward.to_channels(solution), terms.jacobian(profile, profile[0])
    by_monopole = np.tensordot(terms.directions(forward.responses).mean(axis=0), slopes, 1)
    for row in range(1, len(profile)):
        change = slopes[:, row] - slopes[:, 0] * by_monopole[row] / by_monopole[0]
        response = wiener.solve(term_source(wiener, channels, change), ACCURACY * forward.space.total)
        information[row - 1] = np.sum(change * wiener.power(channels, forward.to_channels(response)).terms, axis=0) / 2
    return np.abs(information)


def term_source(wiener: Wiener, channels: list[np.ndarray], change: np.ndarray) -> np.ndarray:
    """Σ change e^θ Q x over the terms (pair, shell), where x has these `channels`."""
    signal = wiener.signal
    sources: dict[int, np.ndarray] = {}
    for i, j, amplitudes in zip(*terms.pairs(len(channels)), change * np.exp(wiener.profile[0]), strict=True):
        for target, partner in {i: j, j: i}.items() if amplitudes.any() else ():
            variance = signal.shells.expand(np.append(amplitudes, 0), signal.shape)
            part = wiener.mesh.backend.product(channels[partner], variance)
            sources[target] = sources[target] + part if target in sources else part
    return wiener.forward.from_channels([sources[c] if c in sources else 0 * each for c, each in enumerate(channels)])


def _window_width(model: Model, monopole: np.ndarray) -> float:
    """2π over the side of a cube with the survey's effective volume."""
    passed, passed_squared, _ = model.filter_moments(monopole)
    weights = model.spectrum.shells.n_modes * passed + 1e-300
    share = np.average(passed**2 / np.maximum(passed_squared, 1e-300), weights=weights)
    return 2 * math.pi / max(share * math.prod(model.mesh.box.length), 1e-30) ** (1 / 3)


def _distant_groups(k: np.ndarray, spacing: float) -> list[np.ndarray]:
    """The fewest groups of shells in which all members lie `spacing` apart or more."""
    groups: list[list[int]] = []
    for number, wavenumber in enumerate(k):
        group = next((group for group in groups if wavenumber - k[group[-1]] >= spacing), None)
        if group is None:
            groups.append([number])
        else:
            group.append(number)
    return [np.array(group) for group in groups]
