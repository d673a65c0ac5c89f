"""HealSparse maps, MOCs and FITS polygons against their libraries or formulas, and vetoes of any weight."""

import gzip
import sys
import tracemalloc

import healpy as hp
import numpy as np
import pytest
from astropy import units
from astropy.io import fits
from astropy.table import Table
from support.sky import at, isotropic, mask_of, write_map

from ares_hpc.config.catalog import ForegroundSettings
from ares_hpc.errors import InputError
from ares_hpc.inputs.templates import load_template

pytestmark = pytest.mark.filterwarnings("ignore")

POINTS = isotropic(5000)
PIXELS = hp.vec2pix(16, *POINTS.T, nest=True)
SKY = 41252.96


@pytest.fixture
def path(tmp_path):
    return tmp_path / "mask.fits"


def write_sparse(path, pixels, values, nside=16, coverage=2, **options):
    healsparse = pytest.importorskip("healsparse")
    sparse = healsparse.HealSparseMap.make_empty(coverage, nside, values.dtype, **options)
    sparse[pixels] = values
    sparse.write(str(path))
    return path


@pytest.mark.parametrize("dtype, options", [("f4", {}), ("i2", {}), (bool, {}), (bool, {"bit_packed": True})])
def test_healsparse_values(path, dtype, options):
    full = np.zeros(3072)
    full[300:1500] = np.random.default_rng(0).integers(0, 5, 1200) / 4
    full = full.astype(dtype)
    write_sparse(path, np.arange(300, 1500), full[300:1500], **options)
    path.write_bytes(gzip.compress(path.read_bytes()))
    mask = mask_of(file=path)
    np.testing.assert_array_equal(mask(POINTS), full[PIXELS])
    assert mask.area == pytest.approx(SKY * full.mean())
    assert mask_of(file=path, lat=[-90, 90]).area == pytest.approx(mask.area, rel=1e-3)
    np.testing.assert_array_equal(mask_of(file=path, threshold=0.5, binary=True)(POINTS), full[PIXELS] >= 0.5)


def test_healsparse_records_and_templates(path):
    values = np.rec.fromarrays([np.full(900, 0.5), np.full(900, 23.0)], names="fraction,depth")
    write_sparse(path, np.arange(900), np.asarray(values), primary="fraction")
    np.testing.assert_array_equal(mask_of(file=path)(POINTS), 0.5 * (PIXELS < 900))
    with pytest.raises(InputError, match="values from 23 to 23"):
        mask_of(file=path, column="depth")
    template = load_template(ForegroundSettings(name="depth", file=path, column="depth"))
    np.testing.assert_array_equal(template(POINTS), 23 * (PIXELS < 900))


def test_any_healsparse_flag_is_a_hole(path, tmp_path):
    write_sparse(path, np.arange(900), np.tile(np.int32([0, 4, 64]), 300), sentinel=0)
    np.testing.assert_array_equal(mask_of(veto=[path])(POINTS), (PIXELS >= 900) | (PIXELS % 3 == 0))
    healsparse = pytest.importorskip("healsparse")
    wide = healsparse.HealSparseMap.make_empty(2, 16, healsparse.WIDE_MASK, wide_mask_maxbits=20)
    wide.set_bits_pix(np.arange(900), [17])
    wide.write(str(tmp_path / "wide.hsp"))
    np.testing.assert_array_equal(mask_of(veto=[tmp_path / "wide.hsp"])(POINTS), PIXELS >= 900)


@pytest.mark.parametrize("old", [False, True])
def test_moc_agrees_with_its_library(path, old):
    moc = pytest.importorskip("mocpy").MOC.from_cone(40 * units.deg, 20 * units.deg, radius=50 * units.deg, max_depth=6)
    moc.save(path, pre_v2=old)
    path.write_bytes(gzip.compress(path.read_bytes()))
    inside = moc.contains_lonlat(*(angle * units.deg for angle in hp.vec2ang(POINTS, lonlat=True)))
    np.testing.assert_array_equal(mask_of(file=path)(POINTS), inside)
    np.testing.assert_array_equal(mask_of(veto=[path])(POINTS), ~inside)
    assert mask_of(file=path).area == pytest.approx(SKY * moc.sky_fraction)
    with pytest.raises(InputError, match="header says that the frame is equatorial"):
        mask_of(file=path, frame="galactic")


@pytest.mark.parametrize("kind", ["healsparse", "mocpy"])
def test_a_fine_mask_takes_little_memory(path, kind):
    library = pytest.importorskip(kind)
    if kind == "mocpy":
        library.MOC.from_cone(150 * units.deg, 2 * units.deg, radius=0.1 * units.deg, max_depth=19).save(path)
    else:
        pixels = hp.query_disc(2**16, at(150, 2)[0], np.radians(0.1), nest=True)
        write_sparse(path, pixels, np.ones(len(pixels), bool), 2**16, 64, bit_packed=True)
    tracemalloc.start()
    mask = mask_of(file=path, lat=[2, 90])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100e6
    np.testing.assert_array_equal(mask(at([150, 150, 0], [2.098, 2.102, 80])), [1, 0, 0])
    assert mask.area == pytest.approx(np.pi * 0.1**2 / 2, rel=0.01)


@pytest.mark.parametrize("module, card", [("healsparse", {"PIXTYPE": "HEALSPARSE"}), ("mocpy", {"ORDERING": "NUNIQ"})])
def test_a_missing_extra_gives_the_command(path, monkeypatch, module, card):
    monkeypatch.setitem(sys.modules, module, None)
    Table({"UNIQ": [4, 5]}, meta=card).write(path)
    with pytest.raises(InputError, match=f"pip install {module}"):
        mask_of(file=path)


def write_polygons(path, **changes):
    """An octant of weight 0.5, and the south of a polygon whose first cap is switched off."""
    columns = {
        "XCAPS": [np.eye(3), [[1, 0, 0], [0, 0, 1], [0, 0, 0]]],
        "CMCAPS": [[1.0, 1, 1], [0.1, -1, 0]],
        "NCAPS": [3, 2],
        "WEIGHT": [0.5, 1],
        "USE_CAPS": np.uint32([7, 2]),
    }
    Table(columns | changes).write(path, overwrite=True)
    return path


def test_fits_polygons(path):
    octant, south = (POINTS > 0).all(axis=1), POINTS[:, 2] < 0
    np.testing.assert_array_equal(mask_of(file=write_polygons(path))(POINTS), 0.5 * octant + south)
    np.testing.assert_array_equal(mask_of(veto=[path])(POINTS), ~(octant | south))
    for changes, message in [
        ({"NCAPS": [4, 2]}, "row 1: NCAPS"),
        ({"NCAPS": [3, 3], "USE_CAPS": [7, 7]}, "row 2: a cap needs a unit vector"),
        ({"USE_CAPS": [0, 0]}, "row 1: USE_CAPS"),
    ]:
        with pytest.raises(InputError, match=message):
            mask_of(file=write_polygons(path, **changes))


@pytest.mark.parametrize("weights", [(1, 0, 0.6), (0, 0, 0), (-1, 7, 1)])
def test_a_veto_has_holes_whatever_their_weights(path, weights):
    axes = ("0 0 1", "0 0 -1", "1 0 0")
    path.write_text(
        "".join(f"polygon 0 ( 1 caps, {w} weight ):\n{x} 0.1\n" for w, x in zip(weights, axes, strict=True))
    )
    mask = mask_of(veto=[path])
    np.testing.assert_array_equal(mask(POINTS), (np.abs(POINTS[:, 2]) < 0.9) & (POINTS[:, 0] < 0.9))
    assert mask.area == pytest.approx(0.85 * SKY, rel=1e-3)


def test_a_ring_map_at_a_longitude_of_360(path):
    values = np.random.default_rng(0).random(3072).astype("f4")
    mask = mask_of(file=write_map(path, values))
    np.testing.assert_array_equal(mask(at([360, 360], [60, -60])), mask(at([0, 0], [60, -60])))


@pytest.mark.parametrize("name", ["healsparse", "mocpy"])
def test_a_mask_that_is_cut_short(path, name):
    library = pytest.importorskip(name)
    if name == "mocpy":
        library.MOC.from_cone(0 * units.deg, 0 * units.deg, radius=50 * units.deg, max_depth=9).save(path)
    else:
        write_sparse(path, np.arange(3072), np.random.default_rng(0).random(3072))
    path.write_bytes(path.read_bytes()[:-4000])
    with pytest.raises(InputError, match="cut short"):
        mask_of(file=path)


def test_the_null_of_a_scaled_map_is_unobserved(path):
    stored = np.tile(np.int16([255, 100, 50]), 1024)
    hdu = fits.BinTableHDU.from_columns([fits.Column("T", "I", null=255, array=stored)])
    hdu.header.update(ORDERING="NESTED", COORDSYS="C", NSIDE=16)
    hdu.writeto(path)
    fits.setval(path, "TSCAL1", value=1 / 256, ext=1)
    np.testing.assert_array_equal(mask_of(file=path)(POINTS), np.where(stored == 255, 0, stored / 256)[PIXELS])
