"""What collapsing the fingers of God does to the multipoles and the distances, in mocks and in 2MRS.

Each mock is seen three ways: at true distances, moved by the coherent flow alone, and with fingers too. The first two
must not change, so they are collapsed even where the fingers are not significant. The third should approach the
second. 2MRS is compared with its galaxies at their published groups. Multipoles come from plain FFTs, without chains.
"""

import argparse
import itertools
from unittest import mock

import numpy as np
from scipy import fft

from ares_hpc.inputs import fingers
from bench.common import data_file, write_result
from bench.desi_mock import directions
from bench.simulation import Simulation, deposit

CELLS, SIDE, NEAR, FAR, LATITUDE = 64, 400.0, 20.0, 165.0, 10.0
EDGES = [0.02, 0.06, 0.1, 0.15, 0.2, 0.3]


class Multipoles:
    """Yamamoto's P0 and P2 with FKP weights, in arbitrary units. The selection is fitted to some `distances`."""

    def __init__(self, distances):
        counts, edges = np.histogram(distances, np.linspace(NEAR, FAR, 30))
        volumes = 4 * np.pi / 3 * np.diff(edges**3) * (1 - np.sin(np.radians(LATITUDE)))
        self._log_density = np.polynomial.Polynomial.fit((edges[1:] + edges[:-1]) / 2, np.log(counts / volumes), 3)
        along = 2 * np.pi * fft.fftfreq(CELLS, SIDE / CELLS)
        self._k, self._x = np.ix_(along, along, along), np.ix_(*[np.linspace(-SIDE / 2, SIDE / 2, CELLS + 1)[:-1]] * 3)
        self._squares = [sum(part**2 for part in vector).clip(1e-12) for vector in (self._k, self._x)]
        self._bin = np.digitize(np.sqrt(self._squares[0]), EDGES).ravel()
        self._window = np.prod(np.broadcast_arrays(*(np.sinc(k * SIDE / CELLS / 2 / np.pi) for k in self._k)), axis=0)
        randoms = self._inside(np.random.default_rng(0).uniform(-FAR, FAR, (2_000_000, 3)))
        weights = self._density(randoms) / (1 + 3000 * self._density(randoms))
        self._expected = deposit((randoms / SIDE + 0.5) * CELLS, weights / weights.sum(), CELLS)

    def _inside(self, position):
        r = np.linalg.norm(position, axis=1)
        return position[(r > NEAR) & (r < FAR) & (abs(position[:, 2]) > r * np.sin(np.radians(LATITUDE)))]

    def _density(self, position):
        return np.exp(self._log_density(np.linalg.norm(position, axis=1)))

    def __call__(self, direction, distance):
        position = self._inside(direction * distance[:, None])
        weights = 1 / (1 + 3000 * self._density(position))
        field = deposit((position / SIDE + 0.5) * CELLS, weights, CELLS) - weights.sum() * self._expected
        plain, (k, x), squared = fft.fftn(field), (self._k, self._x), 0
        for i, j in itertools.combinations_with_replacement(range(3), 2):
            squared += (1 + (i != j)) * k[i] * k[j] * fft.fftn(field * x[i] * x[j] / self._squares[1])
        products = abs(plain) ** 2, 2.5 * (plain.conj() * (3 * squared / self._squares[0] - plain)).real
        means = [np.bincount(self._bin, (each / self._window**4).ravel()) / np.bincount(self._bin) for each in products]
        return np.array([means[0] - weights @ weights, means[1]])[:, 1:-1]


def collapsed(direction, distance):
    found = fingers.collapse_fingers(direction * distance[:, None])
    return distance if found is None else found


def compare(multipoles, direction, distance, truth):
    """The changes of P0 and P2 over the true P0, and the rms error of the distances."""
    own, true = multipoles(direction, distance), multipoles(direction, truth)
    monopole, quadrupole = (own - true) / true[0]
    return {"monopole": monopole, "quadrupole": quadrupole, "rms_distance": np.sqrt(np.mean((distance - truth) ** 2))}


def one_mock(galaxies):
    r = galaxies["distance"]
    direction, multipoles = directions(galaxies["glon"], galaxies["glat"]), Multipoles(r)
    coherent, seen = (np.maximum(r + galaxies[name] / 100, 1) for name in ("flow", "velocity"))
    found = {
        "fingers_kept": compare(multipoles, direction, seen, coherent),
        "fingers_collapsed": compare(multipoles, direction, collapsed(direction, seen), coherent),
    }
    for name, distance in (("true_distances", r), ("coherent_flow", coherent)):
        with mock.patch.object(fingers, "SIGNIFICANCE", -np.inf):
            found[f"{name}_forced"] = compare(multipoles, direction, collapsed(direction, distance), distance)
        found[f"{name}_forced"]["significant"] = collapsed(direction, distance) is not distance
    return found


def twomrs():
    lat, lon, own, group = np.loadtxt(data_file("2MRS_group_member_catalog.dat"), usecols=(1, 2, 3, 9)).T
    near = (np.minimum(own, group) > 300) & (own < 20_000)
    direction, own, group = directions(lon[near], lat[near]), own[near] / 100, group[near] / 100
    multipoles = Multipoles(own)
    cases = {"fingers_kept": own, "fingers_collapsed": collapsed(direction, own)}
    return {name: compare(multipoles, direction, distance, group) for name, distance in cases.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seeds", type=int, nargs=2, default=(11, 22), help="the first and last (default: 11 22)")
    first, last = parser.parse_args().seeds
    real = twomrs()
    rows = [one_mock(Simulation(seed).survey()) for seed in range(first, last + 1)]
    mocks = {case: {} for case in rows[0]}
    for case, figures in mocks.items():
        for name in rows[0][case]:
            values = np.array([row[case][name] for row in rows], float)
            figures[name] = values.mean(axis=0).round(4)
            figures[f"{name}_error"] = (values.std(axis=0, ddof=1) / np.sqrt(len(rows))).round(4)
    write_result("fingers", {"k_edges": EDGES, "seeds": [first, last], "mocks": mocks, "2mrs": real})


if __name__ == "__main__":
    main()
