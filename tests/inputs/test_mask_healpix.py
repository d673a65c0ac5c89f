"""HEALPix masks and templates, against healpy."""

import gzip

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from support.data import data_file
from support.sky import at, isotropic, mask_of, write_map

from ares_hpc.config.catalog import ForegroundSettings
from ares_hpc.errors import InputError
from ares_hpc.inputs.frames import from_equatorial
from ares_hpc.inputs.templates import load_template

POINTS = isotropic(5000)
VALUES = np.random.default_rng(1).random(hp.nside2npix(8)).astype(np.float32)
PIXELS = hp.vec2pix(8, *POINTS.T)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "m.fits"


def write_table(path, columns, **header):
    hdu = fits.table_to_hdu(Table(columns))
    hdu.header.update({"ORDERING": "RING", "COORDSYS": "C", "NSIDE": 8, **header})
    hdu.writeto(path)
    return path


@pytest.mark.parametrize("partial", [False, True])
@pytest.mark.parametrize("nest", [False, True])
@pytest.mark.parametrize(("coord", "frame"), [("C", "equatorial"), ("G", "galactic"), ("E", "ecliptic")])
def test_header_is_honoured(path, partial, nest, coord, frame):
    values = np.where(VALUES > 0.3, VALUES, np.float32(hp.UNSEEN))
    mask = mask_of(file=write_map(path, values, nest=nest, coord=coord, partial=partial))
    expected = np.maximum(values, 0)
    np.testing.assert_array_equal(mask(POINTS), expected[hp.vec2pix(8, *from_equatorial(POINTS, frame).T, nest=nest)])
    assert mask.area == pytest.approx(expected.sum() * hp.nside2pixarea(8, degrees=True))


def test_silent_header_asks_for_the_frame(path):
    write_map(path, VALUES, coord=None)
    with pytest.raises(InputError, match=r'does not state its frame: add frame = "equatorial" or "galactic"'):
        mask_of(file=path)
    np.testing.assert_array_equal(mask_of(file=path, frame="equatorial")(POINTS), VALUES[PIXELS])


@pytest.mark.parametrize("keys", [{"frame": "galactic"}, {"ordering": "nested"}])
def test_config_may_not_contradict_the_header(path, keys):
    with pytest.raises(InputError, match="the header says"):
        mask_of(file=write_map(path, VALUES), **keys)


def test_numpy_map_needs_its_ordering(tmp_path):
    np.save(tmp_path / "m.npy", hp.reorder(VALUES, r2n=True))
    with pytest.raises(InputError, match="does not state its ordering"):
        mask_of(file=tmp_path / "m.npy", frame="equatorial")
    mask = mask_of(file=tmp_path / "m.npy", frame="equatorial", ordering="nested")
    np.testing.assert_array_equal(mask(POINTS), VALUES[PIXELS])


@pytest.mark.parametrize("blank", [hp.UNSEEN, np.nan, -np.inf])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_unseen_and_nan_are_unobserved(path, blank, dtype):
    mask = mask_of(file=write_map(path, np.where(VALUES > 0.5, 1, blank).astype(dtype)))
    np.testing.assert_array_equal(mask(POINTS), VALUES[PIXELS] > 0.5)


@pytest.mark.parametrize("dtype", [bool, np.uint8, np.int16, np.int64])
def test_integer_mask_averages_to_its_share(path, dtype):
    mask = mask_of(file=write_table(path, {"mask": (VALUES > 0.5).astype(dtype)}))
    assert mask(POINTS).dtype == float
    assert mask(POINTS).mean() == (VALUES[PIXELS] > 0.5).mean()


def test_stated_null_value_is_unobserved(path):
    mask = mask_of(file=write_table(path, {"mask": np.where(VALUES > 0.5, 1, -999)}, BAD_DATA=-999))
    np.testing.assert_array_equal(mask(POINTS), VALUES[PIXELS] > 0.5)


@pytest.mark.parametrize("values", [np.zeros(48, dtype=np.int32), np.full(48, hp.UNSEEN)])
def test_empty_footprint_is_refused(path, values):
    with pytest.raises(InputError, match="footprint is empty"):
        mask_of(file=write_map(path, values))


def test_values_above_one_need_binary(path):
    write_map(path, 255 * (VALUES > 0.5).astype(np.int16))
    with pytest.raises(InputError, match="from 0 to 255.*binary = true"):
        mask_of(file=path)
    np.testing.assert_array_equal(mask_of(file=path, binary=True)(POINTS), VALUES[PIXELS] > 0.5)


def test_threshold_drops_low_completeness(path):
    mask = mask_of(file=write_map(path, VALUES), threshold=0.4)
    np.testing.assert_array_equal(mask(POINTS), np.where(VALUES >= 0.4, VALUES, 0)[PIXELS])


@pytest.mark.parametrize("partial", [False, True])
def test_columns(path, partial):
    write_map(path, [VALUES, 1 - VALUES], column_names=["Bright", "Faint"], partial=partial)
    assert "column Bright" in mask_of(file=path).describe()
    for column in (2, "FAINT"):
        np.testing.assert_array_equal(mask_of(file=path, column=column)(POINTS), 1 - VALUES[PIXELS])
    with pytest.raises(InputError, match='1 "Bright", 2 "Faint"'):
        mask_of(file=path, column=3)


def test_ring_nside_need_not_be_a_power_of_two(path):
    values = VALUES[: hp.nside2npix(6)]
    mask = mask_of(file=write_table(path, {"T": values}, NSIDE=6))
    np.testing.assert_array_equal(mask(POINTS), values[hp.vec2pix(6, *POINTS.T)])


def test_run_of_pixels(path):
    mask = mask_of(file=write_table(path, {"T": VALUES[100:300]}, FIRSTPIX=100, LASTPIX=299))
    np.testing.assert_array_equal(mask(POINTS), VALUES[PIXELS] * (PIXELS >= 100) * (PIXELS < 300))


def test_small_field_at_a_huge_nside_stays_sparse(path):
    pixels = hp.query_disc(2**16, at(150, 2)[0], np.radians(0.02), nest=True)[::-1]
    write_table(path, {"PIXEL": pixels, "SIGNAL": np.ones(len(pixels))}, NSIDE=2**16, ORDERING="NESTED")
    mask = mask_of(file=path)
    np.testing.assert_array_equal(mask(at([150, 150, 0, 359], [2.01, 2.03, 80, -80])), [1, 0, 0, 0])
    assert mask.area == pytest.approx(np.pi * 0.02**2, rel=0.02)


def test_gzipped_file_under_any_name(path, tmp_path):
    (tmp_path / "mask.dat").write_bytes(gzip.compress(write_map(path, VALUES).read_bytes()))
    np.testing.assert_array_equal(mask_of(file=tmp_path / "mask.dat")(POINTS), VALUES[PIXELS])


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda path: fits.writeto(path, np.ones((24, 32))), "not a HEALPix map but a FITS image of 32 × 24.*mangle"),
        (lambda path: Table({"ra": VALUES[:7], "dec": VALUES[:7]}).write(path), "table of 7 rows.*ra, dec.*randoms"),
        (lambda path: write_table(path, {"UNIQ": [4, 5], "P": [1, 1]}, ORDERING="NUNIQ"), "not a MOC"),
        (lambda path: fits.PrimaryHDU().writeto(path), "without data"),
        (lambda path: write_table(path, {"T": VALUES[:700]}), "700 values, but NSIDE 8 needs 768"),
        (lambda path: write_table(path, {"PIXEL": [1, 768], "T": [1, 1]}), "lists pixel 768"),
        (lambda path: write_table(path, {"PIXEL": [3, 3], "T": [1, 0]}), "pixel 3 more than once"),
        (lambda path: path.write_bytes(write_map(path, VALUES).read_bytes()[:7000]), "cut short"),
        (lambda path: path.write_text("ra dec\n1 2\n"), "not a mask.*HEALPix.*mangle"),
        (lambda path: None, "no such file"),
    ],
)
def test_other_files_are_named_for_what_they_are(path, write, message):
    write(path)
    with pytest.raises(InputError, match=message) as error:
        mask_of(file=path)
    assert str(path) in str(error.value)


def test_template_keeps_its_values(path):
    values = np.where(VALUES > 0.1, 10 * VALUES - 5, np.float32(hp.UNSEEN))
    settings = ForegroundSettings("dust", write_map(path, values, coord="G", nest=True))
    template = load_template(settings)
    expected = values[hp.vec2pix(8, *from_equatorial(POINTS, "galactic").T, nest=True)]
    np.testing.assert_array_equal(template.defined(POINTS), expected > -10)
    np.testing.assert_array_equal(template(POINTS), np.where(expected > -10, expected, 0))
    assert load_template(ForegroundSettings("again", path)) is template


def test_blank_template_is_refused(path):
    with pytest.raises(InputError, match="zero or UNSEEN everywhere"):
        load_template(ForegroundSettings("dust", write_map(path, np.zeros(48))))


def test_wmap_mask():
    mask = mask_of(file=data_file("wmap_temperature_analysis_mask_r9_7yr_v4_udgraded32.fits"), frame="galactic")
    assert mask.area / 41252.96 == pytest.approx(0.619, abs=5e-4)
    assert mask(at(266.4, -28.9)) == 0  # the Galactic centre


def test_boss_north_mask_holds_the_dr7_sample():
    galaxies = fits.getdata(data_file("vollim_dr7_cbp_102709.fits"))
    mask = mask_of(file=data_file("DR12v5_CMASS_North_mask.fits"), frame="equatorial")
    assert "NSIDE 128, RING" in mask.describe()
    assert np.mean(mask(at(galaxies["ra"], galaxies["dec"])) > 0) == pytest.approx(0.990, abs=5e-4)


def test_a_veto_of_flags_is_refused_with_a_cure_that_works(path):
    write_map(path, 255 * (VALUES > 0.5).astype(np.float32))
    with pytest.raises(InputError, match="to 255.* save the veto with 1 "):
        mask_of(veto=[path])
