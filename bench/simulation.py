"""A small particle-mesh universe with haloes, and flux-limited surveys of it whose truth is known.

The package gives only the initial spectrum. Gravity, distances, bias, selection and velocities are all worked out here,
so that no mistake in the package can cancel. Lengths are in Mpc/h, velocities in km/s and magnitudes M − 5 log10 h.

Particles move by COLA (Tassev, Zaldarriaga & Eisenstein 2013). The mesh is too coarse to form haloes, so the particles
around each high peak are gathered into one, with the radius and the velocity dispersion that go with its mass.
Galaxies sit on particles, and brighter ones are likelier to be in a halo. That gives a bias that rises with luminosity,
fingers of God, and a variance that is not Gaussian.
"""

import itertools
from functools import cached_property

import numba
import numpy as np
from scipy import fft, integrate, ndimage
from scipy.spatial import KDTree

from ares_hpc.config.box import CosmologySettings
from ares_hpc.theory.spectra import eisenstein_hu

OMEGA_M, SIGMA8 = CosmologySettings().omega_m, CosmologySettings().sigma8
LIGHT = 299_792.458
M_STAR, FAINT_SLOPE, PHI_STAR = -23.3, -1.0, 0.011
"""A Schechter function like that of the K band."""
CRITICAL_DENSITY = 2.775e11
PEAK, CATCHMENT, FEWEST = 6.0, 1.1, 5
"""A halo needs a peak of this density over the mean. It gathers particles within so many cells, and needs so many."""
_START, _STEPS = 0.1, 8


def expansion(a):
    return np.sqrt(OMEGA_M / a**3 + 1 - OMEGA_M)


_GROWTH = integrate.solve_ivp(
    lambda a, y: [y[1] / (a**3 * expansion(a)), 1.5 * OMEGA_M * y[0] / (a**2 * expansion(a))],
    (1e-3, 1),
    [1e-3, 1e-9 * expansion(1e-3)],
    dense_output=True,
    rtol=1e-8,
    atol=1e-14,
).sol
GROWTH_RATE = float(_GROWTH(1)[1] / _GROWTH(1)[0])
_Z = np.linspace(0, 1, 4001)
_R = LIGHT / 100 * integrate.cumulative_trapezoid(1 / expansion(1 / (1 + _Z)), _Z, initial=0)


@numba.njit(fastmath=True)
def _corners(point, cells):
    """Along each axis, the two nodes of a cloud-in-cell and their shares."""
    i, j, k = int(np.floor(point[0])), int(np.floor(point[1])), int(np.floor(point[2]))
    u, v, w = point[0] - i, point[1] - j, point[2] - k
    return (
        ((i % cells, 1 - u), ((i + 1) % cells, u)),
        ((j % cells, 1 - v), ((j + 1) % cells, v)),
        ((k % cells, 1 - w), ((k + 1) % cells, w)),
    )


@numba.njit(fastmath=True)
def deposit(points, weights, cells):
    """The weights on a periodic mesh. Points are in units of its cells."""
    mesh = np.zeros((cells, cells, cells), np.float32)
    for row in range(len(points)):
        first, second, third = _corners(points[row], cells)
        for i, u in first:
            for j, v in second:
                for k, w in third:
                    mesh[i, j, k] += u * v * w * weights[row]
    return mesh


@numba.njit(fastmath=True)
def _interpolate(vectors, points):
    found = np.zeros_like(points)
    for row in range(len(points)):
        first, second, third = _corners(points[row], len(vectors))
        for i, u in first:
            for j, v in second:
                for k, w in third:
                    for axis in range(3):
                        found[row, axis] += u * v * w * vectors[i, j, k, axis]
    return found


def halo_share(magnitude):
    """The share of the galaxies of an absolute magnitude that are in haloes."""
    return np.minimum(0.14 + 0.08 * 10 ** (-0.4 * (magnitude - M_STAR)), 0.9)


class Simulation:
    """Today's particles in a periodic box. `linear` are the initial modes, grown to today.

    A particle has a `position`, a `flow` (its halo's velocity, or else its own) and the `dispersion` of the motions
    inside its halo, which is 0 outside one.
    """

    def __init__(self, seed, side=400.0, cells=128):
        self.seed, self.side, self.cells, self.cell = seed, side, cells, side / cells
        along = 2 * np.pi * fft.fftfreq(cells).astype("f4")
        self._waves = np.ix_(along, along, np.abs(along[: cells // 2 + 1]))
        self.k = np.sqrt(sum(wave**2 for wave in self._waves)) / self.cell
        self.k[0, 0, 0] = 1e-5
        random = np.random.default_rng([seed, 0])
        amplitude = np.sqrt(eisenstein_hu(CosmologySettings(), wiggles=True)(self.k) / self.cell**3).astype("f4")
        self.linear = fft.rfftn(random.standard_normal((cells,) * 3, "f4")) * amplitude
        points, velocity = self._evolve()
        self.position, self.flow, self.dispersion = self._gather(points % cells, velocity, random)

    def _evolve(self):
        """Follow the departure from Zel'dovich's paths by a leapfrog in a. The momentum is a² dx/dt, with H0 = 1."""
        inverse = (self.k * self.cell) ** -2
        inverse[0, 0, 0] = 0
        shift = np.stack([fft.irfftn(1j * wave * inverse * self.linear).ravel() for wave in self._waves], axis=1)
        # The sixth undoes, to second order in k, the softening of the force by two clouds.
        green, ones = inverse + np.float32(1 / 6), np.ones(len(shift), "f4")
        grown = lambda a: np.float32(_GROWTH(a)[0] / _GROWTH(1)[0])  # noqa: E731
        lapse = lambda power, *ends: np.float32(integrate.quad(lambda a: a**-power / expansion(a), *ends)[0])  # noqa: E731
        points = np.indices((self.cells,) * 3, "f4").reshape(3, -1).T.copy() + 0.5 + grown(_START) * shift
        momentum, times = np.zeros_like(points), np.linspace(_START, 1, _STEPS + 1)
        for before, now in itertools.pairwise(times):
            points += lapse(3, before, now) * momentum + (grown(now) - grown(before)) * shift
            potential = fft.irfftn(green * fft.rfftn(deposit(points, ones, self.cells)))
            stencil = np.array([1, -8, 0, 8, -1]) / 12
            pull = np.stack([ndimage.correlate1d(potential, stencil, axis, mode="wrap") for axis in range(3)], axis=-1)
            half = (now - before) / 2
            kick = 1.5 * OMEGA_M * lapse(2, now - half, min(now + half, 1))
            momentum += kick * (_interpolate(pull, points) - grown(now) * shift)
        return points, 100 * self.cell * (momentum + GROWTH_RATE * shift)

    def _gather(self, points, velocity, random):
        """A halo has 200 times the critical density, and the dispersion of Evrard et al. (2008)."""
        density = deposit(points, np.ones(len(points), "f4"), self.cells)
        peaks = np.argwhere((density > PEAK) & (density == ndimage.maximum_filter(density, 3, mode="wrap")))
        nodes = np.rint(points).astype(int) % self.cells
        dense = np.flatnonzero(density[tuple(nodes.T)] > PEAK / 3)
        gap, host = KDTree(peaks, boxsize=self.cells).query(points[dense], distance_upper_bound=CATCHMENT)
        sizes = np.bincount(host)
        kept = np.isfinite(gap) & (sizes[host] >= FEWEST)
        rows, host = dense[kept], host[kept]
        size = sizes[host]

        def mean(values):
            return np.column_stack([np.bincount(host, column)[host] / size for column in values.T])

        mass = size * OMEGA_M * CRITICAL_DENSITY * self.cell**3
        radius = np.cbrt(mass / (200 * CRITICAL_DENSITY * 4 * np.pi / 3))
        centre = peaks[host] + mean((points[rows] - peaks[host] + self.cells / 2) % self.cells - self.cells / 2)
        position, dispersion = points * self.cell, np.zeros(len(points), "f4")
        position[rows] = centre * self.cell + radius[:, None] / 2 * random.standard_normal((len(rows), 3))
        velocity[rows], dispersion[rows] = mean(velocity[rows]), 1083 * (mass / 1e15) ** 0.336
        return position % self.side, velocity, dispersion

    def modes(self, share):
        """Of the contrast of galaxies that have this share in haloes, free of shot noise and of the mesh's window."""
        inside = self.dispersion > 0
        weights = np.where(inside, share / inside.mean(), (1 - share) / (1 - inside.mean())).astype("f4")
        window = np.prod(np.broadcast_arrays(*(np.sinc(wave / (2 * np.pi)) ** 2 for wave in self._waves)), axis=0)
        return fft.rfftn(deposit(self.position / self.cell, weights, self.cells)) / window

    @cached_property
    def truth(self):
        """Of M* galaxies in the whole box: the real-space `power` at the wavenumbers `k`, and the large-scale bias."""
        galaxies, matter = self.modes(halo_share(M_STAR)), self.modes(np.mean(self.dispersion > 0))
        shell = np.rint(self.k * self.side / np.pi).astype(int).ravel()
        twice = np.broadcast_to(1 + (self._waves[2] > 0), self.k.shape).ravel()
        count, k, power = (np.bincount(shell, twice * x) for x in (1, self.k.ravel(), abs(galaxies.ravel()) ** 2))
        used = np.flatnonzero(count[1 : self.cells // 2 + 16]) + 1
        large = (self.k > 1e-4) & (self.k < 0.08)
        bias = float(np.vdot(matter[large], galaxies[large]).real / np.vdot(matter[large], matter[large]).real)
        power = power[used] / count[used] * self.side**3 / self.cells**6
        return {"k": k[used] / count[used], "power": power, "bias": bias}

    def survey(self, limit=11.5, depth=175.0, lat=(-90.0, 90.0), galactic_cut=10.0):
        """The galaxies brighter than the apparent magnitude `limit`, seen from the box's centre, as a dict of columns.

        `glon`, `glat` and `kmag` are observed. `distance`, `flow` and `velocity` (the flow plus the motion in a
        halo) are the truth. The true distances reach 20 Mpc/h beyond `depth`; `observed` adds redshifts and cuts them.
        """
        random, offset = np.random.default_rng([self.seed, 1]), self.position - self.side / 2
        r = np.linalg.norm(offset, axis=1).clip(1e-3)
        latitude = np.degrees(np.arcsin(offset[:, 2] / r))
        visible = (r < depth + 20) & (latitude > lat[0]) & (latitude < lat[1]) & (abs(latitude) > galactic_cut)
        magnitudes = np.linspace(-27, -18, 901)
        light = 10 ** (-0.4 * (magnitudes - M_STAR))
        schechter = 0.4 * np.log(10) * PHI_STAR * light ** (FAINT_SLOPE + 1) * np.exp(-light)
        rows, apparent, inside = [], [], self.dispersion > 0
        for hosts, share in ((inside, halo_share(magnitudes)), (~inside, 1 - halo_share(magnitudes))):
            brighter = integrate.cumulative_trapezoid(share * schechter, magnitudes, initial=0)
            own = np.flatnonzero(hosts & visible)
            modulus = 25 + 5 * np.log10(r[own] * (1 + np.interp(r[own], _R, _Z)))
            seen = np.interp(limit - modulus, magnitudes, brighter)
            drawn = np.repeat(np.arange(len(own)), random.poisson(seen * self.side**3 / hosts.sum()))
            rows.append(own[drawn])
            apparent.append(modulus[drawn] + np.interp(seen[drawn] * random.random(len(drawn)), brighter, magnitudes))
        rows = np.concatenate(rows)
        # Galaxies that share a particle are set a little apart on the sky.
        x, y, z = (offset[rows] + 0.1 * random.standard_normal((len(rows), 3))).T
        flow = np.sum(offset[rows] * self.flow[rows], axis=1, dtype=float) / r[rows]
        return {
            "glon": np.degrees(np.arctan2(y, x)) % 360,
            "glat": np.degrees(np.arctan2(z, np.hypot(x, y))),
            "kmag": np.concatenate(apparent),
            "distance": r[rows].astype(float),
            "flow": flow,
            "velocity": flow + self.dispersion[rows] * random.standard_normal(len(rows)),
        }


def observed(galaxies, depth=175.0, motion="velocity"):
    """A survey's columns with the redshift `z`, cut at `depth`. `motion` names the column of velocities, or is None."""
    z = (1 + np.interp(galaxies["distance"], _R, _Z)) * (1 + (galaxies[motion] if motion else 0) / LIGHT) - 1
    kept = (z > 0) & (z < np.interp(depth, _R, _Z))
    return {name: column[kept] for name, column in (galaxies | {"z": z}).items()}
