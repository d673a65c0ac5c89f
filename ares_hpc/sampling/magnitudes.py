"""The growth rate that the magnitudes of flux-limited samples measure, given the galaxies' positions.

The mean of a galaxy's score is V u / r (`survey/flux_limited.py`), and the Wiener filter of the counts predicts u. As
the scores are independent of the counts otherwise, their likelihood is one more factor of the posterior.

At an observed redshift, the mean u falls short of linear theory's. A galaxy beside a peak may be falling in, but may
as well be one of the peak's own that moves away. For a dispersion σ that adds −σ² ∂δ/∂r, or −(kσ)² to f, which is twice
the damping of the counts' anisotropy. So σ² is fitted along with f.
"""

from collections.abc import Mapping

import numpy as np

from ares_hpc.mesh.sightlines import Sightlines, Weighted, squared_wavenumbers
from ares_hpc.mesh.team import to_host
from ares_hpc.model import terms
from ares_hpc.model.radial import distances
from ares_hpc.model.stacked import Stacked
from ares_hpc.sampling.model import Model
from ares_hpc.sampling.state import State
from ares_hpc.survey.data import Curve

K_MAX = 0.3
"""The modes up to this wavenumber in h/Mpc are used, if the grid resolves them."""
SATURATION = 2.5
"""The damping goes as k² / (1 + (k ℓ)²)² for this ℓ in Mpc/h, between a Gaussian's form and a Lorentzian's."""
UNRESOLVED = 1.5
"""Roughly the rms of the velocity, in Mpc/h, that a voxel's galaxies share and the filter misses. It sets weights."""
SHELL = 20.0
"""The mean score is free in radial shells of this width in Mpc/h, since the luminosity function has absorbed it."""
_FIDUCIALS, _PASSES = (0.0, 2.0), 3
"""The range in which the filter's f is kept, and the most regressions that are made."""
# The mean of μ² over the modes of a radial velocity, by their power.
_COSINE_SQUARED = 0.6


def growth_of_magnitudes(
    model: Model, state: State, scores: Mapping[int, tuple[np.ndarray, Curve]], fiducial: float
) -> tuple[float, float]:
    """f and its error, at a `state` near the posterior's mode. Collective.

    `scores` are those of `ProjectedSurvey`, by the tracer's number. The filter needs a `fiducial` f, whose error enters
    at second order. It is replaced by the result until the two agree.
    """
    for _ in range(_PASSES):
        rate, error = _regression(model, state, scores, fiducial)
        used, fiducial = fiducial, float(np.clip(rate, *_FIDUCIALS))
        if abs(fiducial - used) < error / 2:
            break
    return rate, error


def _regression(
    model: Model, state: State, scores: Mapping[int, tuple[np.ndarray, Curve]], fiducial: float
) -> tuple[float, float]:
    mesh, shells, tracers = model.mesh, model.spectrum.shells, model.counts.survey.tracers
    fitted = model.spectrum.profile(state.theta)
    profile = np.zeros_like(fitted)
    profile[1] = fiducial * _saturation(shells.k**2)
    profile[0] = terms.monopole(fitted, model.responses) - terms.monopole(profile, model.responses)
    wiener = model.wiener_at(mesh.team.broadcast(profile), state.phi, state.tilt)
    forward, target = wiener.forward, 1e-4 * model.space.total
    assert isinstance(forward, Stacked)

    radii = {n: np.maximum(distances(mesh.box, tracers[n].voxels), mesh.box.spacing.min() / 2) for n in scores}
    sets = [Weighted(tracers[n].voxels, np.array([r**-2, 0 * r], mesh.real)) for n, r in radii.items()]
    sightlines = Sightlines(model.observed, sets, 2)
    squares = mesh.placed(np.asarray(sum(squared_wavenumbers(mesh))))
    kept = (squares < min(K_MAX, 0.8 * mesh.box.k_nyquist) ** 2).astype(mesh.real)
    kept = kept if forward.flow_filter is None else kept * forward.flow_filter
    filters = kept, -kept * squares * _saturation(squares)
    field = wiener.modes(wiener.solve(forward.d, target)) * wiener.variance
    flows = [[to_host(flow) for _, flow in sightlines.from_modes([field, field * each])] for each in filters]

    fits = []
    for place, (number, r) in enumerate(radii.items()):
        tracer, (sums, variance) = tracers[number], scores[number]
        information = np.maximum(tracer.counts, 0) * variance(r)
        # The last term is that of the bias's run with luminosity.
        contrast = 1 - tracer.mean_count * tracer.response / np.where(tracer.counts > 0, tracer.counts, np.inf)
        design = np.array([flows[0][place], flows[1][place], contrast], float)
        fits.append(_Fit(model, r, information, design, sums))
    inverse = np.linalg.pinv(mesh.team.sum(sum(fit.weights * fit.information @ fit.design.T for fit in fits)))
    solution = inverse @ mesh.team.sum(sum(fit.weights @ fit.sums for fit in fits))

    # The error has two parts: the scatter of the scores, and the flow that the counts leave unknown.
    levers = [inverse[0] @ fit.weights for fit in fits]
    residuals = [fit.sums - fit.information * (solution @ fit.design) for fit in fits]
    scatter = mesh.team.sum(sum(np.sum((lever * each) ** 2) for lever, each in zip(levers, residuals, strict=True)))
    pulls = [mesh.placed((lever * fit.information).astype(mesh.real)) for lever, fit in zip(levers, fits, strict=True)]
    modes = sightlines.to_modes([(0 * pull, pull) for pull in pulls])[1] * kept
    seen = forward.observe(wiener.view(modes * wiener.variance))
    prior = model.signal.shells.products(modes, modes, wiener.variance).sum()
    unknown = prior - model.space.dot(seen, wiener.solve(seen, 1e-6 * prior))
    # A higher f leaves less of the observed contrast to the field, which the fiducial filter did not know.
    feedback = 1 + _COSINE_SQUARED * fiducial / float(forward.typical_bias)
    rate = fiducial + feedback * (solution[0] - fiducial)
    error = feedback * np.sqrt(scatter + fiducial**2 * max(unknown, 0))
    return mesh.team.broadcast((float(rate), float(error)))


def _saturation(squares: np.ndarray) -> np.ndarray:
    return (1 + squares * SATURATION**2) ** -2


class _Fit:
    """One tracer's part of the regression, whose `sums` have the mean `information * (coefficients @ design)`."""

    def __init__(
        self, model: Model, r: np.ndarray, information: np.ndarray, design: np.ndarray, sums: np.ndarray
    ) -> None:
        team, shell = model.mesh.team, (r / SHELL).astype(int)
        weight = 1 / (1 + information * (UNRESOLVED / r) ** 2)
        count = max(team.gather(int(shell.max(initial=0)))) + 1
        rows = [information, *(information * design), sums]
        total, *others = team.sum(np.array([np.bincount(shell, weight * row, count) for row in rows]))
        means = (others / np.maximum(total, 1e-300))[:, shell]
        self.information, self.design, self.sums = information, design - means[:-1], sums - information * means[-1]
        self.weights = weight * self.design
