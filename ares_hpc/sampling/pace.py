"""How far a path of the spectrum should go in each direction, and the mass that takes it so far.

Let the auxiliary vector z supply the share s of the curvature along a direction. The mean given z then keeps that share
of the present deviation, and a path that turns by the angle α about it leaves the correlation s + (1 − s) cos α.
Where the data rule, s is ½, and half a period makes the next draw independent. Where the prior rules, s is 0, and half
a period would mirror the draw: its mean would then converge at once, but its variance and its tails hardly at all.
"""

import math

import numpy as np

from ares_hpc.sampling.hamiltonian import Mass

# The mean duration of a path. It turns by this angle where the mass equals the curvature.
DURATION = 0.85 * math.pi
# How much it varies either way. Free bins are far from Gaussian, so that no one duration suits them.
JITTER, WIDE_JITTER = 0.1 * math.pi, 0.25 * math.pi
# The correlation to aim at. It offsets that of the rejections, and its square, which the variance has, is negligible.
CORRELATION = -0.15
# Turning further would gain little.
LONGEST_TURN = 0.9 * math.pi


def heaviness(share: np.ndarray | float) -> np.ndarray:
    """The mass over the curvature, along directions in which z supplies this share of the curvature."""
    cosine = np.maximum((CORRELATION - share) / (1 - share), math.cos(LONGEST_TURN))
    return (DURATION / np.arccos(cosine)) ** 2


def paced_mass(data: np.ndarray, prior: np.ndarray) -> Mass:
    """Given the two parts of the curvature. z supplies half of the data's."""
    root = np.linalg.cholesky(data + prior)
    shares, axes = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, data).T) / 2)
    axes = root @ axes * np.sqrt(heaviness(np.clip(shares, 0, 0.5)))
    return Mass(axes @ axes.T)
