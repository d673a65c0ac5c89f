"""Fitting what steers the spectrum's paths at a centre: the surrogate, each block's chart, and the mass."""

import math
from dataclasses import replace

import numpy as np

from ares_hpc.model import terms
from ares_hpc.model.block import Block
from ares_hpc.model.spectrum import SpectrumModel
from ares_hpc.sampling.curvature import Deal, in_turn, probe_curvature
from ares_hpc.sampling.hamiltonian import Mass, positive_definite
from ares_hpc.sampling.model import Model
from ares_hpc.sampling.moves import Moves
from ares_hpc.sampling.pace import JITTER, WIDE_JITTER, heaviness, paced_mass
from ares_hpc.sampling.sharpening import sharpened
from ares_hpc.sampling.state import SpectrumTuning, State
from ares_hpc.sampling.surrogate import Surrogate
from ares_hpc.sampling.wiener import Wiener

# Shells this many widths of the survey's window apart are probed by the same solve. The first fit may be rough.
FIRST_SPACING, LATER_SPACING = 8.0, 16.0
# With more free bins than this, dense matrices would cost more than solves, so their couplings are left to the kicks.
MAX_COUPLED_BINS = 2048
# Couplings below this share of a shell's largest stay out of the blur, which keeps it banded, but count towards the
# saturation. The share of the blur that lies in other shells raises that a little more. Both fit D better, on mocks and
# on surveys.
FAINT_COUPLING, BLURRED_SATURATION = 0.05, 0.12
MAX_SATURATION = 0.9999
# The most curvature that is believed across the changes that a profile can make, over that of a distant plane wave.
MAX_STIFFNESS = 100.0

# A chart's arrays, dθ/dy at the centre, and the prior's part of the mass there.
_Fitted = tuple[dict[str, np.ndarray], np.ndarray, np.ndarray]


def fit_spectrum(moves: Moves, centre: State, deal: Deal) -> SpectrumTuning:
    """What an earlier tuning has learnt of the paths' steps is kept."""
    spectrum, wiener, old = moves.model.spectrum, moves.wiener(centre), centre.spectrum_tuning
    solution = wiener.solve(wiener.forward.d, moves.energy_target, centre.solution)
    surrogate, curvature = fit_surrogate(moves.model, wiener, solution, LATER_SPACING if old else FIRST_SPACING, deal)
    if spectrum.free:
        charts, tangent, prior = _fit_chart(spectrum.free, centre.theta, curvature, surrogate)
        dense = curvature.ndim == 2
        mass = Mass(
            np.outer(tangent, tangent) * curvature + np.diag(prior) if dense else tangent**2 * curvature + prior
        )
    else:
        jacobian = spectrum.jacobian(centre.theta).reshape(-1, spectrum.size)
        curvature = jacobian.T @ curvature @ jacobian
        charts, tangent, prior = _fit_charts(spectrum, centre.theta, curvature, surrogate)
        curvature = tangent.T @ curvature @ tangent
        if old:
            root = jacobian @ tangent @ np.linalg.inv(np.linalg.cholesky(curvature / 2 + prior)).T
            surrogate = sharpened(surrogate, moves, replace(centre, solution=solution), root, deal)
        marginals = spectrum.split(1 / np.diag(np.linalg.inv(curvature + prior)))
        mass = paced_mass(
            curvature, prior - spectrum.block_matrix([block.excess_mass(own) for block, own in marginals])
        )

    density = moves.model.density.surrogate(wiener, solution) if moves.model.density else None
    if density:
        mass = mass.joined(heaviness(0.0) * (density.curvature + density.precision))
    jitter = WIDE_JITTER if spectrum.free else JITTER
    new = SpectrumTuning(
        surrogate, charts, mass, centre.phi, segments=2.0, substep=0.12, kicks=True, density=density, jitter=jitter
    )
    return replace(new, segments=old.segments, substep=old.substep, kicks=old.kicks, walled=old.walled) if old else new


def _fit_chart(block: Block, theta: np.ndarray, curvature: np.ndarray, surrogate: Surrogate) -> _Fitted:
    arrays, prior = block.fit_chart(theta, curvature, surrogate.own_saturation)
    chart = block.chart(arrays, 0.0)
    return arrays, chart.place(chart.position(theta)).tangent, prior


def _fit_charts(spectrum: SpectrumModel, theta: np.ndarray, curvature: np.ndarray, surrogate: Surrogate) -> _Fitted:
    """Of all blocks, with the `shear` by which some follow the one that has a hyperparameter.

    That block's chart must know which of its components the data measure, and which the others can stand in for.
    So those follow their conditional mean, and it is given the curvature that is then left.
    """
    blocks, follows, shear = list(spectrum.split(theta)), spectrum.follows, np.zeros_like(curvature)
    leads = np.concatenate([np.full(block.size, np.any(block.held)) for block in spectrum.blocks])
    if leads.any() and follows.any():
        own = spectrum.block_matrix([block.curvature(part) for block, part in blocks])[np.ix_(follows, follows)]
        own += curvature[np.ix_(follows, follows)]
        shear[np.ix_(follows, leads)] = -np.linalg.solve(own, curvature[np.ix_(follows, leads)])
    left = curvature + curvature @ shear
    arrays, tangents, priors = zip(
        *(_fit_chart(*each, left[span, span], surrogate) for each, span in zip(blocks, spectrum.spans, strict=True)),
        strict=True,
    )
    charts = {name: array for each in arrays for name, array in each.items()} | (
        {"shear": shear} if shear.any() else {}
    )
    tangent = spectrum.block_matrix(tangents)
    carried = np.eye(spectrum.size) + shear @ tangent
    return charts, tangent + shear @ tangent, carried.T @ spectrum.block_matrix(priors) @ carried


def fit_surrogate(
    model: Model, wiener: Wiener, solution: np.ndarray, spacing: float, deal: Deal = in_turn
) -> tuple[Surrogate, np.ndarray]:
    """The surrogate at the operator's profile, given x = C⁻¹d there, and the curvature that a path meets in it.

    That curvature is twice the Fisher matrix, or its diagonal where there are too many bins. `spacing` is the probes'.
    """
    profile, n_modes, channels = wiener.profile, model.spectrum.shells.n_modes, wiener.forward.to_channels(solution)
    origin, pulls = terms.coefficients(profile, profile[0]), wiener.power(channels).terms / 2
    pull = (origin * pulls).sum(axis=0) + 1e-30
    passed, squared, cubed = model.filter_moments(wiener.monopole)
    # The pull weights each part of the survey by its f.
    mean, mean_square = (moment / np.maximum(passed, 1e-300) for moment in (squared, cubed))
    spread = np.sqrt(np.clip((mean_square - mean**2) / np.maximum(mean * (1 - mean), 1e-9), 0, 0.9))
    directions = terms.directions(model.responses)
    if len(pull) > MAX_COUPLED_BINS and model.spectrum.free:
        saturation = np.minimum(mean, MAX_SATURATION)
        alone = np.ones_like(pull), 2 * pull * saturation
        return Surrogate(profile[0], pull, saturation, spread, *alone, directions), n_modes * squared

    curvature = probe_curvature(model, wiener, channels, pull, spacing, deal)
    by_terms = curvature.reshape(*origin.shape, *origin.shape)
    isotropic = np.einsum("am,ambn,bn->mn", origin, by_terms, origin)
    blur = np.where(isotropic > FAINT_COUPLING * np.abs(isotropic).max(axis=1, keepdims=True), isotropic, 0.0)
    np.fill_diagonal(blur, np.maximum(np.diag(isotropic), 1e-60))
    whole = blur.sum(axis=1)
    blur /= whole[:, None]
    whole = np.maximum(whole, isotropic.sum(axis=1)) * (1 + BLURRED_SATURATION * (1 - np.diag(blur)))
    saturation = np.minimum(whole / (2 * pull), MAX_SATURATION)
    coupling = _tamed(by_terms, terms.jacobian(profile, profile[0]), directions) if wiener.gains else curvature
    surrogate = Surrogate(profile.ravel(), pulls.ravel(), saturation, spread, blur, coupling, directions)
    # These data may happen to hold little power in a small shell, but the auxiliary field holds the expected amount.
    slopes = terms.jacobian(profile, profile[0]) * np.sqrt(1 + n_modes * passed / (2 * pull)) / math.sqrt(2)
    met = np.einsum("arm,ambn->rmbn", slopes, by_terms)
    return surrogate, positive_definite(np.einsum("rmbn,bsn->rmsn", met, slopes).reshape(profile.size, -1), 0.0)


def _tamed(curvature: np.ndarray, jacobian: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """The curvature (pair, shell, pair, shell) as a matrix, limited across the changes that the profile can make.

    A shell has more terms than rows. In a very dense survey D is steep in the combinations that are left over, and the
    surrogate, which reaches them at second order in the gains, would raise walls that D does not have. Its gradient and
    curvature in the profile stay as they are.
    """
    metric = directions.T @ directions + 1e-6 * np.eye(len(curvature))
    slopes, own = jacobian.transpose(2, 0, 1), np.einsum("ambm->mab", curvature)
    transposed = slopes.swapaxes(1, 2)
    across = np.eye(len(metric)) - slopes @ np.linalg.solve(transposed @ metric @ slopes, transposed @ metric)

    def stiffness(changes: np.ndarray) -> np.ndarray:
        found, plane = ((changes * (matrix @ changes)).sum(axis=(1, 2)) for matrix in (own, metric))
        return np.abs(found) / plane + 1e-300

    kept = np.sqrt(np.minimum(MAX_STIFFNESS * stiffness(slopes[:, :, :1]) / stiffness(across), 1))
    limit = np.eye(len(metric)) - (1 - kept)[:, None, None] * across
    tamed = np.einsum("mac,ambn,nbd->cmdn", limit, curvature, limit, optimize=True)
    return np.ascontiguousarray(tamed).reshape(len(metric) * len(own), -1)
