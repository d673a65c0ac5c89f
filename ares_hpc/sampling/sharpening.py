"""Fitting the surrogate's blur to the misfit D around the centre.

The blur sets D's third derivatives, but is taken from its second, which a survey's clusters spread over more shells.
So each of its rows is moved towards the unit matrix, as far as best fits D's gradient at a few typical profiles.
"""

from dataclasses import replace

import numpy as np

from ares_hpc.mesh.random import Streams
from ares_hpc.model import terms
from ares_hpc.sampling.curvature import Deal
from ares_hpc.sampling.moves import Moves
from ares_hpc.sampling.state import State
from ares_hpc.sampling.surrogate import Surrogate

# The pairs of opposite profiles, and the most by which any entry of one differs from the centre.
PAIRS, REACH = 4, 1.0
# The largest share of the way that a row moves, and the width of its prior about the share that suits all rows.
MOST, SCATTER = 0.6, 0.12


def sharpened(surrogate: Surrogate, moves: Moves, centre: State, root: np.ndarray, deal: Deal) -> Surrogate:
    """At a solved `centre`. `root` (entry of the profile, any) is a square root of the posterior's covariance."""
    model, shape = moves.model, moves.model.spectrum.shape
    widths = np.minimum(np.linalg.norm(root, axis=1), REACH).reshape(shape)

    def measure(draw: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        profile = model.mesh.team.broadcast((surrogate.centre + np.clip(root @ draw, -REACH, REACH)).reshape(shape))
        wiener = model.wiener_at(profile, centre.phi, centre.tilt)
        solution = wiener.solve(wiener.forward.d, moves.energy_target, centre.solution)
        power = wiener.power(wiener.forward.to_channels(solution))
        return profile, terms.pull_back(profile, profile[0], -power.terms / 2)

    def moved(shares: np.ndarray | float) -> Surrogate:
        return replace(
            surrogate, blur=surrogate.blur + np.reshape(shares, (-1, 1)) * (np.eye(shape[1]) - surrogate.blur)
        )

    def errors(trial: Surrogate) -> np.ndarray:
        return np.vstack([(trial.gradient(profile) - gradient) * widths for profile, gradient in measured])

    draws = Streams(0, 0, 0).generator("blur").standard_normal((PAIRS, root.shape[1]))
    measured = deal(measure, [*draws, *-draws])
    plain = errors(surrogate)
    slopes = (errors(moved(MOST / 2)) - plain) / (MOST / 2)
    information = np.square(slopes).sum(axis=0) + 1e-6
    common = -np.vdot(plain, slopes) / information.sum()
    left = plain + common * slopes
    own = -(left * slopes).sum(axis=0) / (information + np.square(left).mean() / SCATTER**2)
    fitted = moved(np.clip(common + own, 0, MOST))
    return fitted if np.linalg.norm(errors(fitted)) < np.linalg.norm(plain) else surrogate
