"""Measurements of an ideal survey, whose multipoles follow from a spectrum in the map's own coordinates."""

import numpy as np
from scipy import special

from ares_hpc.analysis.measurement import Measurement

EDGES = np.linspace(0.02, 0.26, 25)
K = np.linspace(0.02125, 0.25875, 96)
MU = (np.arange(400) + 0.5) / 400
LEGENDRE = np.array([(2 * ell + 1) * special.eval_legendre(ell, MU) for ell in (0, 2, 4)])
NOISE = 2000.0


def as_mapped(power, parallel=1.0, perp=1.0):
    """P (k, μ) of the map, for a true `power(k, mu)` and true lengths that are these multiples of the map's."""
    along, across = K[:, None] * MU / parallel, K[:, None] * np.sqrt(1 - MU**2) / perp
    return power(np.hypot(along, across), along / np.hypot(along, across)) / (parallel * perp**2)


def ideal(mapped, volume=1e10, seeds=(), redshift=0.8, cosmology=None):
    """A data set without scatter, and then one for each seed. A little of P2 leaks into P0."""
    shells = np.kron(np.eye(len(EDGES) - 1), np.ones(4)) * K**2
    mean = shells / shells.sum(axis=1, keepdims=True)
    mixing = np.array([[1, 0.02, 0], [0, 1, 0], [0, 0, 1]])
    poles = mixing @ LEGENDRE @ (mean @ mapped).T / len(MU)
    modes = volume * np.diff(EDGES**3) / (6 * np.pi**2)
    blocks = 2 * np.einsum("am,bm,km->abk", LEGENDRE, LEGENDRE, (mean @ mapped + NOISE) ** 2) / len(MU) / modes
    covariance = np.block([[np.diag(each) for each in row] for row in blocks])
    root = np.linalg.cholesky(covariance)
    noise = [0 * poles, *((root @ np.random.default_rng(seed).normal(size=len(root))).reshape(3, -1) for seed in seeds)]
    return Measurement(
        k=mean @ K,
        k_edges=np.column_stack([EDGES[:-1], EDGES[1:]]),
        k_theory=K,
        all_poles=(poles + noise)[:, None],
        all_covariance=covariance,
        all_weights=np.einsum("ab,ij->aibj", mixing, mean)[None],
        all_shot_noise=np.full((len(noise), 1), NOISE),
        all_effective_redshift=np.array([redshift]),
        data=tuple(map(str, range(len(noise)))),
        cosmology=cosmology or {},
    )
