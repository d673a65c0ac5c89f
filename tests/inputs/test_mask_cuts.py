"""Frames, Galactic cuts, boxes, and products of parts."""

import healpy as hp
import numpy as np
import pytest
from astropy.coordinates import CartesianRepresentation, SkyCoord
from support.sky import at, config_of, isotropic, mask_of, write_map

from ares_hpc.errors import InputError
from ares_hpc.inputs.catalog import CatalogReader
from ares_hpc.inputs.frames import from_equatorial, lon_lat, to_equatorial, unit_vectors
from ares_hpc.inputs.masks import load_mask

SKY = 41252.96
ASTROPY = {"equatorial": "icrs", "galactic": "galactic", "ecliptic": "barycentricmeanecliptic"}
POINTS = isotropic(20_000)


def angles_in(frame):
    spherical = SkyCoord(CartesianRepresentation(POINTS.T), frame="icrs").transform_to(ASTROPY[frame]).spherical
    return spherical.lon.degree, spherical.lat.degree


@pytest.mark.parametrize("frame", ASTROPY)
def test_frames_agree_with_astropy(frame):
    lon, lat = np.radians(angles_in(frame))
    np.testing.assert_allclose(lon_lat(from_equatorial(POINTS, frame)), (lon, lat), atol=1e-9)
    np.testing.assert_allclose(to_equatorial(unit_vectors(lon, lat), frame), POINTS, atol=1e-9)


def test_no_mask_is_the_full_sky():
    mask = mask_of()
    assert mask.is_full_sky
    assert (mask(POINTS) == 1).all()
    assert mask.area == pytest.approx(SKY)


def test_galactic_cut():
    mask = mask_of(galactic_cut=10)
    np.testing.assert_array_equal(mask(POINTS), np.abs(angles_in("galactic")[1]) >= 10)
    assert mask.area == pytest.approx(SKY * (1 - np.sin(np.radians(10))))


@pytest.mark.parametrize("frame", ASTROPY)
@pytest.mark.parametrize(
    ("lon", "width"),
    [((110, 260), 150), ((300, 60), 120), ((-60, 60), 120), ((20, 200), 180), ((100, 20), 280), ((-180, 180), 360)],
)
def test_box(frame, lon, width):
    mask = mask_of(lon=lon, lat=(-30, 65), frame=frame)
    longitude, latitude = angles_in(frame)
    np.testing.assert_array_equal(mask(POINTS), ((longitude - lon[0]) % 360 <= width) & (abs(latitude - 17.5) <= 47.5))
    assert mask.area == pytest.approx(SKY * width / 720 * (0.5 + np.sin(np.radians(65))))


def test_box_is_in_the_catalogues_frame_by_default():
    np.testing.assert_array_equal(mask_of("galactic", lat=(30, 90))(POINTS), angles_in("galactic")[1] > 30)


def test_parts_multiply(tmp_path):
    values = np.random.default_rng(1).random(hp.nside2npix(8))
    path = write_map(tmp_path / "m.fits", values, coord=None)
    mask = mask_of(file=path, frame="galactic", galactic_cut=20, lat=(0, 90), box_frame="equatorial")
    lon, lat = angles_in("galactic")
    expected = values[hp.ang2pix(8, lon, lat, lonlat=True)] * (abs(lat) > 20) * (POINTS[:, 2] > 0)
    np.testing.assert_allclose(mask(POINTS), expected, rtol=1e-6)
    assert mask.area == pytest.approx(SKY * expected.mean(), abs=4 * SKY * expected.std() / len(POINTS) ** 0.5)


def test_area_of_a_small_product(tmp_path):
    values = np.zeros(hp.nside2npix(64))
    values[hp.query_disc(64, at(45, 0)[0], np.radians(3))] = 1
    path = write_map(tmp_path / "m.fits", values)
    assert mask_of(file=path, lat=(0, 90)).area == pytest.approx(mask_of(file=path).area / 2, rel=2e-3)


def test_parts_that_do_not_overlap_are_refused():
    with pytest.raises(InputError, match="mask is empty"):
        mask_of(galactic_cut=20, lat=(-5, 5), frame="galactic")


def test_values_do_not_depend_on_the_batch():
    mask = mask_of(galactic_cut=10, lon=(10, 300), frame="ecliptic")
    points = isotropic(70_000)
    np.testing.assert_array_equal(mask(points), np.concatenate([mask(piece) for piece in np.array_split(points, 7)]))
    assert mask(points[:0]).shape == (0,)


def test_a_file_used_twice_is_read_once(tmp_path):
    path = write_map(tmp_path / "m.fits", np.ones(48))
    first, other = config_of(mask={"file": path}), config_of(mask={"file": path, "galactic_cut": 30})
    reader = CatalogReader(first)
    mask = load_mask(first.catalogs[0], reader)
    path.unlink()
    assert load_mask(config_of(mask={"file": path}, name="b").catalogs[0], reader) is mask
    assert load_mask(other.catalogs[0], reader).area == pytest.approx(SKY / 2, rel=1e-3)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"galactic_cut": 90}, "below 90"),
        ({"lat": (60, 10)}, "low, high"),
        ({"lon": (10, 10)}, "going east"),
        ({"lon": (0, 400)}, "going east"),
        ({"threshold": 0.5}, "no effect without file"),
        ({"randoms": "/r.txt", "nside": 100}, "power of 2"),
    ],
)
def test_bad_keys(keys, message):
    with pytest.raises(InputError, match=message):
        config_of(mask=keys)
