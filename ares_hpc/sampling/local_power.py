"""Where in a survey each band's power lies.

The data's part of the score of a band, ½ xᵀQx with x = C⁻¹d, is the sum over space of ½ (S_band^½ Aᵀx)². Here it is
summed over coarse cells instead, for the data and for Gaussian mocks of the same survey.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ares_hpc.config.sampling import SamplerSettings
from ares_hpc.mesh.box import Box
from ares_hpc.mesh.random import Streams
from ares_hpc.mesh.team import to_host
from ares_hpc.sampling.model import Model
from ares_hpc.sampling.moves import Moves
from ares_hpc.sampling.state import State
from ares_hpc.sampling.warmup import Warmup
from ares_hpc.survey.departures import hats

MOCKS, MOST_CELLS = 8, 32
# The first band peaks where the survey has measured this many modes. The others follow at about this ratio in k.
FIRST_MODES, BAND_RATIO, MOST_BANDS = 80.0, 1.7, 6


@dataclass(frozen=True)
class LocalPower:
    """`scores` are (set, band, x, y, z) on the cells of `box`. Set 0 is the data, and the others are mocks.

    The bands are the hats of the `knots`. A band's score rises by its `information` if ln P rises by 1 everywhere.
    `found` and `expected` are the cells' counts of the galaxies that set the mean density. They are None if it was
    given. That mean is taken `by_distance` if the selection was fitted to the counts.
    """

    box: Box
    knots: np.ndarray
    information: np.ndarray
    scores: np.ndarray
    found: np.ndarray | None = None
    expected: np.ndarray | None = None
    by_distance: bool = False


def rough_fit(model: Model, start: State | None = None) -> tuple[Moves, State]:
    """Moves with loose solves, and a solved state near the posterior's mode. No setting of the sampler enters."""
    settings = SamplerSettings()
    warmup = Warmup(Moves(model, settings), settings)
    state = start or warmup.start(model.spectrum.start(1.0, np.random.default_rng(0)), 0)
    rounds = range(warmup.schedule.rounds)
    state, _ = warmup.search(state, Streams(0, 0, 0, "fit/"), warmup.schedule.averaged if start else rounds)
    return warmup.rough, warmup.rough.solved(state)


def local_power(moves: Moves, state: State, knots: np.ndarray | None = None) -> LocalPower:
    """At a solved state. Collective."""
    model, wiener = moves.model, moves.wiener(state)
    mesh, shells, box = model.mesh, model.spectrum.shells, model.mesh.box
    information = shells.n_modes * model.filter_moments(wiener.monopole)[1] / 2
    knots = mesh.team.broadcast(_knots(shells.k, information, box.k_nyquist)) if knots is None else knots
    bands = hats(shells.k, knots).T
    sides = [-(-cells // MOST_CELLS) for cells in box.cells]
    x, y, z = (np.arange(cells) // side for cells, side in zip(box.cells, sides, strict=True))
    cells = int(x[-1]) + 1, int(y[-1]) + 1, int(z[-1]) + 1
    by_x, by_y, by_z = (mesh.placed(np.eye(each[-1] + 1, dtype=mesh.real)[each]) for each in (x, y, z))

    def scores(solution: np.ndarray) -> np.ndarray:
        modes, sums = wiener.modes(solution), []
        for band in bands:
            field = mesh.to_field(modes * model.signal.shells.expand(np.append(band, 0), wiener.variance) ** 0.5)
            field *= field
            planes = (by_y.T @ (field @ by_z)).reshape(len(field), cells[1] * cells[2])
            sums.append(mesh.team.sum(by_x[mesh.planes.start : mesh.planes.stop].T @ planes).reshape(cells) / 2)
        return np.array(sums)

    assert state.solution is not None
    mocks = (wiener.mock(Streams(0, 0, number, "local power/"))[1] for number in range(MOCKS))
    sets = [scores(state.solution), *(scores(wiener.solve(mock, moves.field_target)) for mock in mocks)]
    coarse = replace(box, cells=cells, length=tuple(box.spacing * sides * cells))
    power = LocalPower(coarse, knots, bands @ information, np.array(sets))
    tracers = model.counts.survey.tracers
    if not all(tracer.sample_density for tracer in tracers):
        return power
    counts = np.zeros((2, coarse.size))
    for tracer, each in zip(tracers, model.counts.predictions(state.phi), strict=True):
        if not tracer.sample_bias:
            i, j, k = np.unravel_index(tracer.voxels, box.cells)
            cell = np.ravel_multi_index((x[i], y[j], z[k]), cells)
            counts += [np.bincount(cell, values, coarse.size) for values in (tracer.counts, to_host(each.mean))]
    found, expected = mesh.team.sum(counts).reshape(2, *cells)
    # A luminosity function hardly follows the counts in a shell, although its radial modes are marginalised too.
    anchors = (tracer for tracer in tracers if not tracer.sample_bias)
    by_distance = any(tracer.radial_step and not tracer.selection_from_magnitudes for tracer in anchors)
    return replace(power, found=found, expected=expected, by_distance=by_distance)


def _knots(k: np.ndarray, information: np.ndarray, nyquist: float) -> np.ndarray:
    """Some of the shells' wavenumbers, up to Nyquist."""
    last = min(nyquist, k[-1])
    first = min(float(np.interp(FIRST_MODES, 2 * np.cumsum(information), k)), last)
    count = min(1 + round(math.log(last / first) / math.log(BAND_RATIO)), MOST_BANDS)
    return np.unique(k[np.abs(k - np.geomspace(first, last, count)[:, None]).argmin(axis=1)])
