"""The first guess at x = C⁻¹d anywhere in the posterior, from its derivatives at the surrogate's centre.

A change δ of the terms' coefficients changes x by −C⁻¹ Σ δ Q x, to first order. With δ damped as in the surrogate, that
is exact for a uniform survey. The guess leaves a hundredth to a thousandth of the squared residual that the chain's
last x would. It depends only on the tuning, so a resumed run works it out again and no checkpoint holds it.
"""

import numpy as np

from ares_hpc.model import terms
from ares_hpc.sampling.curvature import term_source
from ares_hpc.sampling.model import Model
from ares_hpc.sampling.state import State
from ares_hpc.sampling.wiener import Wiener

# The squared residual of each derivative, relative to the square of its source.
ACCURACY = 1e-3
# A larger survey goes without, to save memory.
MOST_BYTES = 100e6


class Guesses:
    """For the spectrum's tuning in a `state`, at the price of a loose solve for each entry of the profile."""

    def __init__(self, model: Model, state: State, target: float) -> None:
        assert state.spectrum_tuning
        self._surrogate, self._phi = state.spectrum_tuning.surrogate, state.spectrum_tuning.phi
        centre = self._surrogate.centre.reshape(model.spectrum.shape)
        wiener = model.wiener_at(model.mesh.team.broadcast(centre), self._phi, state.tilt)
        self._centre = wiener.solve(wiener.forward.d, target)
        channels, slopes = wiener.forward.to_channels(self._centre), terms.jacobian(centre, centre[0])
        # For each shell, the step in its profile that comes closest to a δ in all directions.
        directions = self._surrogate.directions
        self._steps = np.linalg.pinv(directions @ slopes.transpose(2, 0, 1)) @ directions

        def response(source: np.ndarray) -> np.ndarray:
            return wiener.solve(source, ACCURACY * model.space.dot(source, source))

        self._slopes = model.mesh.xp.empty((centre.size + len(self._phi), model.space.size), model.mesh.real)
        for number, (shell, row) in enumerate(np.ndindex(centre.T.shape)):
            change = slopes[:, row] * (np.arange(centre.shape[1]) == shell)
            self._slopes[number] = response(term_source(wiener, channels, change))
        if model.density:
            self._slopes[-1] = response(model.density.source(self._phi))

    @staticmethod
    def pay(model: Model, state: State) -> bool:
        """Only in redshift space does an iteration cost far more than a sum of the derivatives."""
        size = np.prod(model.spectrum.shape) * model.space.total * model.mesh.real.itemsize
        steered = state.spectrum_tuning and state.spectrum_tuning.steered
        return bool(model.spectrum.gains and steered and state.one_move and size < MOST_BYTES)

    def suit(self, state: State) -> bool:
        tuning = state.spectrum_tuning
        return bool(tuning and np.array_equal(tuning.surrogate.centre, self._surrogate.centre))

    def __call__(self, wiener: Wiener) -> np.ndarray:
        with np.errstate(all="ignore"):  # Far from its centre the surrogate may have no value.
            steps = np.einsum("mrp,pm->mr", self._steps, self._surrogate.felt(wiener.profile))
        steps[~np.isfinite(steps)] = 0
        steps = np.append(steps, np.expm1(wiener.forward.phi - self._phi)).astype(wiener.mesh.real)
        return self._centre - wiener.mesh.placed(steps) @ self._slopes
