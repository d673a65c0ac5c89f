"""Fitting what steers the spectrum's paths at a centre: the surrogate, each block's chart, and the mass."""

import math
from dataclasses import replace

import numpy as np

from ares_hpc.model import terms
from ares_hpc.sampling.curvature import Deal, in_turn, probe_curvature
from ares_hpc.sampling.density import HEAVINESS
from ares_hpc.sampling.hamiltonian import Mass, positive_definite
from ares_hpc.sampling.model import Model
from ares_hpc.sampling.moves import Moves
from ares_hpc.sampling.state import SpectrumTuning, State
from ares_hpc.sampling.surrogate import DampedSurrogate, Surrogate
from ares_hpc.sampling.wiener import Wiener

# Shells this many widths of the survey's window apart are probed by the same solve. The first fit may be rough.
FIRST_SPACING, LATER_SPACING = 8.0, 16.0
# With more free bins than this, dense matrices would cost more than solves, so their couplings are left to the kicks.
MAX_COUPLED_BINS = 2048
# Couplings below this share of a shell's largest stay out of the blur, which keeps it banded.
FAINT_COUPLING = 0.01
# A damped surrogate's blur is narrower, and takes over the saturation of what it leaves out. The share of the blur that
# lies in other shells raises the saturation a little more. Both fit D better, on mocks and on surveys.
FAINT_DAMPED_COUPLING, BLURRED_SATURATION = 0.05, 0.12
MAX_SATURATION = 0.9999
# The most curvature that is believed across the changes that a profile can make, over that of a distant plane wave.
MAX_STIFFNESS = 100.0


def fit_spectrum(moves: Moves, centre: State, deal: Deal) -> SpectrumTuning:
    """What an earlier tuning has learnt of the paths' steps is kept."""
    spectrum, wiener = moves.model.spectrum, moves.wiener(centre)
    solution = wiener.solve(wiener.forward.d, moves.energy_target, centre.solution)
    spacing = FIRST_SPACING if centre.spectrum_tuning is None else LATER_SPACING
    damped = not spectrum.bounded  # It errs less, but makes jumps among many bins dear.
    surrogate, curvature = fit_surrogate(moves.model, wiener, solution, spacing, deal, damped)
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
    return replace(centre.spectrum_tuning, surrogate=surrogate, chart=charts, mass=mass, phi=phi, steered=True)


def fit_surrogate(
    model: Model, wiener: Wiener, solution: np.ndarray, spacing: float, deal: Deal = in_turn, damped: bool = False
) -> tuple[Surrogate, np.ndarray]:
    """The surrogate at the operator's profile, given x = C⁻¹d there, and the curvature that a path meets in it.

    That curvature is twice the Fisher matrix, or its diagonal where there are too many bins. `spacing` is the probes'.
    `damped` asks for a `DampedSurrogate`, which a model with gains always gets.
    """
    profile, n_modes, channels = wiener.profile, model.spectrum.shells.n_modes, wiener.forward.to_channels(solution)
    origin, pulls = terms.coefficients(profile, profile[0]), wiener.power(channels).terms / 2
    pull = (origin * pulls).sum(axis=0) + 1e-30
    passed, squared, cubed = model.filter_moments(wiener.monopole)
    # The pull weights each part of the survey by its f.
    mean, mean_square = (moment / np.maximum(passed, 1e-300) for moment in (squared, cubed))
    spread = np.sqrt(np.clip((mean_square - mean**2) / np.maximum(mean * (1 - mean), 1e-9), 0, 0.9))
    if len(pull) > MAX_COUPLED_BINS and model.spectrum.free:
        alone = np.ones_like(pull), np.zeros_like(pull)
        return Surrogate(profile[0], pull, np.minimum(mean, MAX_SATURATION), spread, *alone), n_modes * squared

    curvature = probe_curvature(model, wiener, channels, pull, spacing, deal)
    by_terms = curvature.reshape(*origin.shape, *origin.shape)
    isotropic = np.einsum("am,ambn,bn->mn", origin, by_terms, origin)
    damped = damped or bool(wiener.gains)
    faint = FAINT_DAMPED_COUPLING if damped else FAINT_COUPLING
    blur = np.where(isotropic > faint * np.abs(isotropic).max(axis=1, keepdims=True), isotropic, 0.0)
    np.fill_diagonal(blur, np.maximum(np.diag(isotropic), 1e-60))
    whole = blur.sum(axis=1)
    blur /= whole[:, None]
    if damped:
        whole = np.maximum(whole, isotropic.sum(axis=1)) * (1 + BLURRED_SATURATION * (1 - np.diag(blur)))
    saturation = np.minimum(whole / (2 * pull), MAX_SATURATION)
    fields = profile.ravel(), pulls.ravel(), saturation, spread, blur
    if damped:
        directions = terms.directions(model.responses)
        coupling = _tamed(by_terms, terms.jacobian(profile, profile[0]), directions) if wiener.gains else curvature
        surrogate: Surrogate = DampedSurrogate(*fields, coupling, directions)
    else:
        explained = (pulls.ravel() * saturation)[:, None] * blur
        surrogate = Surrogate(*fields, curvature - explained - explained.T)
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
