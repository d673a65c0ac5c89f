"""The Fisher bound on f_NL, with the parameters marginalised that can stand in for it."""

import numpy as np

from ares_hpc.mesh.random import Streams
from ares_hpc.model.growth import GrowthRates
from ares_hpc.model.primordial import F_NL_UNIT, Amplitude
from ares_hpc.sampling.model import Model

PROBES, STEP, ACCURACY = 12, 0.05, 1e-4


def fisher_error(model: Model, theta: np.ndarray) -> float:
    """F = ½ tr(C⁻¹Q C⁻¹Q′) is the mean of ½ (Qz)ᵀC⁻¹(Q′z) over z ~ N(0, C⁻¹), with each Q a difference of C.

    The parameters are f_NL, the stochastic power, σ², each bias, and the common level and growth rate of the free
    bins. All but f_NL have a prior of unit width.
    """
    spectrum, phi, tilt, dot = model.spectrum, model.counts.start, np.zeros(2), model.space.dot
    amplitude, growth = (spectrum.block(kind)[1] for kind in (Amplitude, GrowthRates))
    units, tracers = np.eye(spectrum.size), len(model.counts.survey.tracers)
    shared = [spectrum.level, units[growth][1:].sum(axis=0)]
    steps = [(each, 0.0) for each in (*units[amplitude], units[growth][0], *shared)]
    steps += [(0.0, each) for each in np.eye(len(phi))[tracers : 2 * tracers]]
    wiener = model.wiener(theta, phi, tilt)
    mocks = (wiener.mock(Streams(0, 0, probe))[1] for probe in range(PROBES))
    probes, sources = [wiener.solve(mock, ACCURACY * model.space.total) for mock in mocks], []
    for by_theta, by_phi in steps:
        ends = (model.wiener(theta + step * by_theta, phi + step * by_phi, tilt) for step in (STEP, -STEP))
        above, below = ([end.forward.excess(z, end.variance, end.gains, z.copy()) for z in probes] for end in ends)
        sources.append([(first - second) / (2 * STEP) for first, second in zip(above, below, strict=True)])
    fisher = np.diag(1.0 * (np.arange(len(steps)) > 0))
    for own in zip(*sources, strict=True):
        solved = [wiener.solve(source, ACCURACY * dot(source, source)) for source in own]
        fisher += np.array([[dot(source, each) for each in solved] for source in own]) / (2 * PROBES)
    return F_NL_UNIT * np.linalg.inv(fisher)[0, 0] ** 0.5
