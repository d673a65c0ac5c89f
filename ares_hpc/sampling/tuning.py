"""Fitting what steers the spectrum's paths at a centre: the surrogate, each block's chart, and the mass."""

from dataclasses import replace

import numpy as np

from ares_hpc.sampling.curvature import Deal
from ares_hpc.sampling.density import HEAVINESS
from ares_hpc.sampling.hamiltonian import Mass
from ares_hpc.sampling.moves import Moves
from ares_hpc.sampling.state import SpectrumTuning, State
from ares_hpc.sampling.surrogate import fit_surrogate

# Shells this many widths of the survey's window apart are probed by the same solve. The first fit may be rough.
FIRST_SPACING, LATER_SPACING = 8.0, 16.0


def fit_spectrum(moves: Moves, centre: State, deal: Deal) -> SpectrumTuning:
    """What an earlier tuning has learnt of the paths' steps is kept."""
    spectrum, wiener = moves.model.spectrum, moves.wiener(centre)
    solution = wiener.solve(wiener.forward.d, moves.energy_target, centre.solution)
    spacing = FIRST_SPACING if centre.spectrum_tuning is None else LATER_SPACING
    surrogate, curvature = fit_surrogate(moves.model, wiener, solution, spacing, deal)
    if not spectrum.free:
        jacobian = spectrum.jacobian(centre.theta).reshape(-1, spectrum.size)
        curvature = jacobian.T @ curvature @ jacobian

    charts: dict[str, np.ndarray] = {}
    priors, tangents = [], []
    for (block, theta), span in zip(spectrum.split(centre.theta), spectrum.spans, strict=True):
        own = curvature[span, span] if curvature.ndim == 2 else curvature[span]
        arrays, prior = block.fit_chart(theta, own, surrogate.own_saturation)
        chart = block.chart(arrays, 0.0)
        charts |= arrays
        priors.append(prior)
        tangents.append(chart.place(chart.position(theta)).tangent)
    if curvature.ndim == 2:
        tangent = spectrum.block_matrix(tangents)
        mass = Mass(tangent.T @ curvature @ tangent + spectrum.block_matrix(priors))
    else:
        mass = Mass(np.concatenate(tangents) ** 2 * curvature + np.concatenate(priors))
    phi = centre.phi
    if moves.model.density and centre.nuisance_tuning:
        phi = phi - centre.nuisance_tuning.mass.velocity(moves.model.density.gradient(phi, solution))
        mass = mass.joined(HEAVINESS * centre.nuisance_tuning.mass.matrix)
    if centre.spectrum_tuning is None:
        return SpectrumTuning(surrogate, charts, mass, phi, segments=3.0, substep=0.12, kicks=True)
    return replace(centre.spectrum_tuning, surrogate=surrogate, chart=charts, mass=mass, phi=phi)
