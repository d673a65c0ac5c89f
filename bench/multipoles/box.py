"""A periodic N-body box with fingers of God, against a direct transform of the same particles.

    ARES_DATA=FOLDER python -m bench.multipoles.box

The particles are FastPM's, moved along z by their own velocities. The direct transform has no grid: it is a non-uniform
FFT, accurate to 10⁻⁶.
"""

import numpy as np
from ducc0 import nufft
from scipy.special import eval_legendre

from ares_hpc import measure
from bench.common import write_result
from bench.nbody import COSMOLOGY, SIDE, snapshot

CELLS, EDGES = 64, np.arange(0.03, 0.52, 0.03)


def direct(position, edges):
    """Each bin's multipoles, as the least-squares fit of Legendre polynomials to its modes' power."""
    n = 2 * int(edges.max() * SIDE / (2 * np.pi)) + 4
    points = {"points": np.ones(len(position), complex), "coord": 2 * np.pi * position / SIDE}
    modes = nufft.nu2u(**points, forward=True, epsilon=1e-6, out=np.empty((n,) * 3, complex))
    power = (np.abs(modes) ** 2 - len(position)) * SIDE**3 / len(position) ** 2
    vector = (np.indices(power.shape) - n // 2) * 2 * np.pi / SIDE
    k = np.linalg.norm(vector, axis=0)
    bins = [(k >= low) & (k < high) for low, high in edges]
    designs = [eval_legendre([0, 2, 4], (vector[2][each] / k[each])[:, None]) for each in bins]
    return np.transpose([np.linalg.lstsq(design, power[each])[0] for design, each in zip(designs, bins, strict=True)])


def main():
    position, velocity = snapshot()
    position = (position + velocity * [0, 0, 0.01]) % SIDE
    catalog = {"file": dict(zip("xyz", position.T, strict=True)), "columns": {name: name for name in "xyz"}}
    sections = {"box": {"cells": CELLS, "length": SIDE, "periodic": True}, "cosmology": COSMOLOGY, "catalog": [catalog]}
    found = measure(sections | {"spectrum": {"edges": EDGES, "variance": "gaussian"}})
    truth = direct(position, found.k_edges)
    difference = found.poles[0] - truth
    figures = {"particles": len(position), "cells": CELLS, "k": found.k, "direct": truth.round(1)}
    figures |= {
        "difference_over_P0": (difference / truth[0]).round(4),
        "difference_in_sigma": (difference / found.errors).round(2),
    }
    figures["largest_difference_over_P0"] = np.abs(difference / truth[0]).max(axis=1)
    figures["rms_difference_in_sigma"] = np.sqrt(np.mean((difference / found.errors) ** 2, axis=1))
    write_result("multipoles_box", figures)


if __name__ == "__main__":
    main()
