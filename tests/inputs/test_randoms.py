"""Masks and selections counted from random points."""

import healpy as hp
import numpy as np
import pytest
from astropy.table import Table
from support.sky import config_of, isotropic, mask_of, selection_of

from ares_hpc.errors import InputError
from ares_hpc.theory.cosmology import Cosmology

COSMOLOGY = Cosmology(config_of().cosmology)
BOX = {"lon": (300, 60), "lat": (-10, 50)}


def write_randoms(path, directions, **columns):
    ra, dec = hp.vec2ang(directions, lonlat=True)
    Table({"RA": ra, "DEC": dec, **columns}).write(path)
    return path


@pytest.fixture(scope="module")
def directions():
    points = isotropic(1_000_000)
    return points[mask_of(**BOX)(points) > 0]


def test_footprint_and_area(tmp_path, directions):
    mask, truth = mask_of(randoms=write_randoms(tmp_path / "r.fits", directions)), mask_of(**BOX)
    points = isotropic(100_000, seed=1)
    assert "NSIDE 32" in mask.describe()
    assert mask.area == pytest.approx(truth.area, rel=0.005)
    assert mask(points)[mask_of(lon=(305, 55), lat=(-5, 45))(points) > 0].mean() == pytest.approx(1, abs=0.005)
    assert not mask(points)[mask_of(lon=(295, 65), lat=(-15, 55))(points) == 0].any()


def test_binary_footprint(tmp_path, directions):
    mask = mask_of(randoms=write_randoms(tmp_path / "r.fits", directions), threshold=0.5, binary=True)
    points = isotropic(100_000, seed=1)
    assert np.mean(mask(points) != mask_of(**BOX)(points)) < 0.005


def test_varying_completeness(tmp_path, directions):
    thinned = directions[(directions[:, 1] > 0) | (np.arange(len(directions)) % 2 == 0)]
    mask = mask_of(randoms=write_randoms(tmp_path / "r.fits", thinned))
    east, west = (directions[mask_of(lon=lon, lat=(0, 40))(directions) > 0] for lon in ((5, 55), (305, 355)))
    assert mask(west).mean() / mask(east).mean() == pytest.approx(0.5, abs=0.02)


def test_too_fine_pixels_warn(tmp_path, directions, caplog):
    mask_of(randoms=write_randoms(tmp_path / "r.fits", directions), nside=256)
    assert "false holes" in caplog.text


def test_too_few_randoms_are_refused(tmp_path, directions):
    path = write_randoms(tmp_path / "r.fits", directions[:50], Z=np.linspace(0.1, 0.2, 50))
    with pytest.raises(InputError, match="leaves 50 randoms"):
        mask_of(randoms=path)
    with pytest.raises(InputError, match="leaves 50 randoms"):
        selection_of({"kind": "randoms", "file": path})


def test_selection_keeps_a_sharp_feature(tmp_path, directions):
    r = np.cbrt(np.random.default_rng(3).uniform(200**3, 600**3, len(directions)))
    path = write_randoms(tmp_path / "r.fits", directions, Z=COSMOLOGY.redshift(r), W=np.where(r < 450, 1, 0.25))
    columns = {"lon": "ra", "lat": "dec", "z": "z", "weight": "w"}
    selection = selection_of({"kind": "randoms"}, mask={"randoms": path}, columns=columns)
    near, far = selection(np.linspace(400, 447, 100)), selection(np.linspace(453, 500, 100))
    assert far.mean() / near.mean() == pytest.approx(0.25, rel=0.04)
    assert (selection.r_min, selection.r_max) == pytest.approx((200, 600), abs=0.5)
    assert selection.values.max() == 1


def test_selection_needs_a_file():
    with pytest.raises(InputError, match="needs `file`"):
        selection_of({"kind": "randoms"})
