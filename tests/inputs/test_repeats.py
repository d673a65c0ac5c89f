"""Repeated entries are dropped, and distinct galaxies that share a place are not."""

import numpy as np
import pytest
from support.catalogs import join, points, positions, read, take, write

from ares_hpc.inputs.repeats import find_repeats

GALAXIES = points(3000, seed=2)


def test_repeats_are_known_by_their_names(tmp_path):
    named = GALAXIES | {"objID": 2**60 + np.arange(3000)}
    again = take(named, [5, 5, 70, 2000])
    others = take(named, [8]) | {"objID": np.array([1])}
    write(tmp_path / "g.fits", join(named, again | {"Z": again["Z"] + 0.01}, others))
    galaxies = read(tmp_path, file="g.fits")
    np.testing.assert_allclose(galaxies.position, positions(join(named, others)), atol=1e-4)
    assert galaxies.dropped == {"repeated": 4} and "4 rows repeat a galaxy" in galaxies.warnings[0]


@pytest.mark.parametrize(("overlap", "copies"), [(600, 1), (3000, 1), (3000, 2)])
def test_files_that_overlap_give_each_galaxy_once(tmp_path, overlap, copies):
    again = take(GALAXIES, np.tile(np.arange(overlap), copies))
    write(tmp_path / "a.csv", GALAXIES)
    write(tmp_path / "b.csv", again | {"Z": again["Z"] + 1e-4})
    np.testing.assert_allclose(read(tmp_path, file="?.csv").position, positions(GALAXIES), atol=1e-4)
    assert not read(tmp_path, file="?.csv", repeats="keep").dropped


@pytest.mark.parametrize("rate", [0.05, 1, 20])
def test_galaxies_drawn_at_particles_are_kept_and_counted(tmp_path, rate):
    counts = np.random.default_rng(1).poisson(rate, 3000)
    write(tmp_path / "g.fits", take(GALAXIES, np.repeat(np.arange(3000), counts)))
    galaxies, places = read(tmp_path, file="g.fits"), np.count_nonzero(counts)
    assert not galaxies.dropped and f"{counts.sum() - places:,} rows are at the same" in galaxies.warnings[0]
    assert len(read(tmp_path, file="g.fits", repeats="drop").distance) == places


def test_galaxies_behind_one_another_are_kept(tmp_path):
    write(tmp_path / "g.fits", join(GALAXIES, GALAXIES | {"Z": GALAXIES["Z"] + 0.01}))
    galaxies = read(tmp_path, file="g.fits")
    assert len(galaxies.distance) == 6000 and not galaxies.warnings


def test_a_large_catalogue_is_screened_by_a_part():
    position = np.random.default_rng(0).normal(0, 500, (300_000, 3))
    position[-300:] = position[:300]
    distance = np.linalg.norm(position, axis=1)
    assert find_repeats(position, distance, drop_all=True)[0].tolist() == list(range(299_700, 300_000))
    assert not len(find_repeats(position[:-300], distance[:-300], pytest.fail)[0])
