"""The traces that depend on the geometry alone, from solves for fields of unit amplitude and random phases.

The trace is the mean of ½ xᵀQx over mock data that are made from such a field w. The Fisher matrix sums the squares of
AᵀC⁻¹A, so each band's row follows from the response to the modes of w in that band.

The noise of both comes from pairs of different modes, which the window couples mostly if they are close. All probes
are therefore one field, shifted to the points of a lattice that cancels the close pairs. With a shift to every voxel no
noise is left.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from ares_hpc.analysis.quadratic.fiducial import Covariance
from ares_hpc.analysis.quadratic.terms import Terms
from ares_hpc.mesh.random import Streams
from ares_hpc.sampling.curvature import Deal

# The Fisher matrix scales only the small step from the fiducial, so its solves may be this much less accurate.
LOOSER = 10
# A band of the Fisher matrix has probes enough to sample this many independent modes, times the root of the trace's.
MODES = 85


class Traces(NamedTuple):
    """Of each term t, as (spectrum, ℓ, band). `parts` add up to ½ tr C⁻¹Q_t, the mean of ½ xᵀQx at the fiducial.

    They have one more axis, for the fiducial spectrum and each tracer's shot noise. `fisher` has three more, for the
    terms of the shells. `signal` is the first part again, but with the noise of `fisher`, whose bands had `probes`.
    """

    parts: np.ndarray
    fisher: np.ndarray
    signal: np.ndarray
    probes: np.ndarray


def probe(
    covariance: Covariance, terms: Terms, first: np.ndarray, count: int, fill: float, accuracy: float, deal: Deal
) -> Traces:
    """The bands begin at the shells `first`. The survey fills the share `fill` of the box. Collective."""
    mesh, wiener, kernels = terms.mesh, covariance.wiener, terms.kernels
    phases, channels = Streams(0, 0, 0).white_modes(mesh), kernels.shape[-1]
    phases /= abs(phases) + 1e-30

    def shifted(shift: np.ndarray) -> np.ndarray:
        x, y, z = (np.exp(1j * mesh.box.wavenumbers(n) * shift[n] * mesh.box.spacing[n]) for n in range(3))
        across = mesh.xp.asarray(np.outer(x, z), mesh.complex)
        return phases * across * mesh.xp.asarray(y[mesh.rows.start : mesh.rows.stop, None, None], mesh.complex)

    def trace(shift: np.ndarray) -> np.ndarray:
        solutions = (covariance.solve(data, accuracy) for data in covariance.mocks(shifted(shift)))
        return np.stack([terms.power(covariance.channels(x)) for x in solutions], axis=-1)

    def respond(modes: np.ndarray) -> tuple[list[np.ndarray], list[np.ndarray]]:
        solutions = covariance.responses(modes, LOOSER * accuracy)
        return [y for x in solutions for y in covariance.channels(x)], [wiener.modes(x) for x in solutions]

    def pair(left: Sequence[list[np.ndarray]], right: Sequence[list[np.ndarray]]) -> list[np.ndarray]:
        """What a band's probe gives for `fisher` and `signal`, for every two channels that it went into."""
        products = terms.products(left[0], right[0]).reshape(3, -1, *[channels] * 4)
        signal = [[wiener.signal.shells.products(u, v, wiener.variance).sum() for v in right[1]] for u in left[1]]
        return [np.einsum("plef,lscedf->cdpls", kernels, products), np.array(signal)]

    def fisher(task: tuple[int, np.ndarray]) -> list[np.ndarray]:
        variances, modes = terms.variances(ends[task[0]], ends[task[0] + 1]), shifted(task[1])
        root = mesh.xp.sqrt(variances[0])
        left = respond(modes * root)
        parts = [pair(left, left), *(pair(left, respond(modes * (each / (root + 1e-30)))) for each in variances[1:])]
        by_ell = (np.array(part * (3 // len(parts))) for part in zip(*parts, strict=True))
        return [np.einsum("plcd,lcd...->pl...", kernels, part) / 2 for part in by_ell]

    ends, count = [*first, len(terms.shells) + 1], count if fill < 0.9999 else 1
    modes = np.add.reduceat(np.append(terms.shells.n_modes, mesh.box.size / 2), first) * fill
    shifts = [lattice(int(np.ceil(min(count, MODES * count**0.5 / each))), mesh.box.cells) for each in modes]
    probes = np.array([len(each) for each in shifts])
    found = deal(fisher, [(band, shift) for band, own in enumerate(shifts) for shift in own])
    bands = [found[stop - size : stop] for size, stop in zip(probes, np.cumsum(probes), strict=True)]
    means = [np.stack([np.mean([each[part] for each in band], axis=0) for band in bands], axis=2) for part in range(2)]
    parts = np.mean(deal(trace, list(lattice(count, mesh.box.cells))), axis=0)
    return Traces(np.add.reduceat(parts, first, axis=2), means[0], means[1], probes)


@cache
def lattice(count: int, cells: tuple[int, int, int]) -> np.ndarray:
    """Shifts (count, 3) in whole voxels: the rank-1 lattice that best averages a function with sharp edges."""
    if count >= np.prod(cells):
        return np.indices(cells).reshape(3, -1).T
    points = np.outer(np.arange(min(count, 256)), np.arange(count)) % count / count
    # The kernel whose Fourier coefficients fall as 1 / n², as the squared window does along each axis.
    kernel = 1 + 6 * (points**2 - points + 1 / 6)
    errors = (kernel * kernel[min(count - 1, 1)]) @ kernel.T
    a, b = np.unravel_index(np.argmin(errors.round(6)), errors.shape)
    return np.rint(np.column_stack([np.arange(count) / count, points[a], points[b]]) * cells)
