"""A fit of f_NL to an FKP monopole and quadrupole, up to k = 0.08 h/Mpc.

It has every advantage but optimal weights: the same contamination removed, and its exact window, integral constraints
and covariance, which come from Gaussian mocks of the model. It marginalises the bias, the damping and the noise.
"""

import itertools
from typing import NamedTuple

import numpy as np

from ares_hpc.mesh.random import Streams
from ares_hpc.mesh.shells import Shells
from ares_hpc.mesh.sightlines import inverse_laplacian
from ares_hpc.model.growth import GrowthRates
from ares_hpc.model.primordial import F_NL_UNIT, Amplitude
from ares_hpc.sampling.model import Model
from ares_hpc.survey.gridding.voxels import centres

P_FKP, MOCKS, DIFFERENCED, STEP = 3e4, 600, 40, 0.05
EDGES = np.append(np.arange(0.002, 0.021, 0.002), np.arange(0.03, 0.081, 0.01))


class Multipoles:
    """Yamamoto's monopole and quadrupole of a vector of whitened data, without their normalisation."""

    def __init__(self, model: Model) -> None:
        mesh, box, (tracer,) = model.mesh, model.mesh.box, model.counts.survey.tracers
        self._observed, self._shells = model.observed, Shells(mesh, len(EDGES), lambda k: np.searchsorted(EDGES, k))
        x = centres(box, tracer.voxels).T
        x /= (r := np.linalg.norm(x, axis=0))
        # A weight by each voxel's own response would follow the noise of the randoms, and add power at k = 0.
        shell = (r / box.spacing.min()).astype(int)
        response = np.bincount(shell, tracer.response**2)[shell] / np.bincount(shell, tracer.response)[shell]
        weight = np.sqrt(tracer.variance) / (1 + tracer.mean_count * response / box.voxel_volume * P_FKP)
        k_y, k_x, k_z = np.ix_(*map(box.wavenumbers, (1, 0, 2)))
        k, inverse, pairs = (
            (k_x, k_y, k_z),
            inverse_laplacian(mesh),
            itertools.combinations_with_replacement(range(3), 2),
        )
        terms = [(weight * x[i] * x[j], k[i] * k[j] * inverse * (1 + (i != j))) for i, j in pairs]
        self._weight = mesh.xp.asarray(weight, mesh.real)
        self._terms = [[mesh.xp.asarray(each, mesh.real) for each in term] for term in terms]

    def __call__(self, data: np.ndarray) -> np.ndarray:
        modes = self._observed.to_modes(data, self._weight)
        second = 1.5 * sum(along * self._observed.to_modes(data, sight) for sight, along in self._terms) - modes / 2
        return np.concatenate([self._shells.products(modes, each)[:-1] for each in (modes, second)])


class Fit(NamedTuple):
    """Least squares about the truth, where the multipoles have this `mean`."""

    truth: float
    error: float
    mean: np.ndarray
    weights: np.ndarray

    def __call__(self, multipoles: np.ndarray) -> np.ndarray:
        return self.truth + (multipoles - self.mean) @ self.weights


def fkp_fit(model: Model, theta: np.ndarray) -> Fit:
    """`theta` is the truth."""
    poles, units, space = Multipoles(model), np.eye(model.spectrum.size), model.space
    phi, (place, growth) = (
        model.counts.start,
        (model.spectrum.block(kind)[1].start for kind in (Amplitude, GrowthRates)),
    )

    def noise(number: int) -> np.ndarray:
        return model.counts.templates[0].remove(Streams(5, 0, number).normals("errors", model.mesh, 0, space.size))

    def slope(by_theta: np.ndarray | float, by_phi: np.ndarray | float) -> np.ndarray:
        ends = (model.wiener(theta + step * by_theta, phi + step * by_phi, None) for step in (STEP, -STEP))
        found = [[poles(end.mock(Streams(5, 0, n), 0.0)[1]) for n in range(DIFFERENCED)] for end in ends]
        return np.subtract(*np.mean(found, axis=1)) / (2 * STEP)

    slopes = [slope(units[place], 0.0), slope(units[growth], 0.0), slope(0.0, np.eye(len(phi))[1])]
    slopes = np.array([*slopes, np.mean([poles(noise(number)) for number in range(DIFFERENCED)], axis=0)])
    wiener = model.wiener(theta, phi, None)
    mocks = np.array([poles(wiener.mock(Streams(5, 0, number), noise(number))[1]) for number in range(MOCKS)])
    # The inverse of a sample covariance is too large by this factor (Hartlap et al. 2007).
    precision = np.linalg.inv(np.cov(mocks.T)) * (MOCKS - mocks.shape[1] - 2) / (MOCKS - 1)
    covariance = np.linalg.inv(slopes @ precision @ slopes.T + np.diag([0, 1, 1, 4]))
    weights = F_NL_UNIT * (covariance @ slopes @ precision)[0]
    return Fit(F_NL_UNIT * theta[place], F_NL_UNIT * covariance[0, 0] ** 0.5, mocks.mean(axis=0), weights)
