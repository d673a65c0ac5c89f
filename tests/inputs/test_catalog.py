"""From a catalogue's rows to positions."""

import tracemalloc

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.cosmology import FlatLambdaCDM
from astropy.table import Table
from support.data import data_file

from ares_hpc.config import Config
from ares_hpc.config.box import PAPER_COSMOLOGY
from ares_hpc.errors import InputError
from ares_hpc.inputs.catalog import CatalogReader
from ares_hpc.inputs.table.delimited import TextTable

# With H0 = 100, astropy's Mpc are Mpc/h.
UNIVERSE = FlatLambdaCDM(H0=100, Om0=0.24)
_RANDOM = np.random.default_rng(1)
RA, DEC, Z, MAGNITUDE = _RANDOM.uniform([0, -89, 0.01, 9], [360, 89, 0.1, 14], (200, 4)).T
DEC[0] = -0.25
SKY = SkyCoord(RA, DEC, unit="deg")
DISTANCE = UNIVERSE.comoving_distance(Z).value
POSITION = SKY.cartesian.xyz.value.T * DISTANCE[:, None]
ABSOLUTE = MAGNITUDE - UNIVERSE.distmod(Z).value
SKY_COLUMNS = {"lon": 1, "lat": 2, "z": 3}
WITH_MAGNITUDE = SKY_COLUMNS | {"magnitude": 4}


def configure(file, periodic=False, **keys):
    box = {"cells": 8, "length": 100, "periodic": periodic}
    return Config.from_dict({"box": box, "cosmology": PAPER_COSMOLOGY, "catalog": {"file": file, **keys}})


def read(file, **keys):
    config = configure(file, **keys)
    return CatalogReader(config).read(config.catalogs[0])


def save(folder, *columns, separator=" ", name="g.txt"):
    (folder / name).write_text("".join(separator.join(map(str, row)) + "\n" for row in zip(*columns, strict=True)))
    return folder / name


def sexagesimal(separators, lon_unit=units.hourangle):
    return SKY.ra.to_string(lon_unit, sep=separators[0], precision=6), SKY.dec.to_string(sep=separators[1], precision=5)


ECLIPTIC = SKY.barycentricmeanecliptic
CONVENTIONS = {
    "degrees": ((RA, DEC, Z), {}),
    "negative longitudes": (((RA + 180) % 360 - 180, DEC, Z), {}),
    "radians": ((SKY.ra.rad, SKY.dec.rad, Z), {"angles": "radians"}),
    "hours": ((RA / 15, DEC, Z), {"angles": "hours"}),
    "colons": ((*sexagesimal(("::", "::")), Z), {"angles": "sexagesimal"}),
    "letters": ((*sexagesimal(("hms", "dms")), Z), {"angles": "sexagesimal"}),
    "symbols": ((*sexagesimal(("°'\"", "°'\""), units.deg), Z), {"angles": "sexagesimal"}),
    "spaces": ((*sexagesimal(("  ", "  ")), Z), {"angles": "sexagesimal"}),
    "galactic": ((SKY.galactic.l.deg, SKY.galactic.b.deg, Z), {"frame": "galactic"}),
    "ecliptic": ((ECLIPTIC.lon.deg, ECLIPTIC.lat.deg, Z), {"frame": "ecliptic"}),
    "cz": ((RA, DEC, Z * 299792.458), {"columns": {"lon": 1, "lat": 2, "cz": 3}}),
    "distance": ((RA, DEC, DISTANCE), {"columns": {"lon": 1, "lat": 2, "distance": 3}}),
    "cartesian": (POSITION.T, {"columns": {"x": 1, "y": 2, "z": 3}}),
}


@pytest.mark.parametrize("separator", [",", "\t"])
@pytest.mark.parametrize("name", CONVENTIONS)
def test_every_convention_gives_the_positions_of_astropy(tmp_path, name, separator):
    columns, keys = CONVENTIONS[name]
    galaxies = read(save(tmp_path, *columns, separator=separator), z_range=[0, 0.08], **{"columns": SKY_COLUMNS} | keys)
    np.testing.assert_allclose(galaxies.position, POSITION[Z < 0.08], atol=1e-5)
    np.testing.assert_allclose(galaxies.distance, DISTANCE[Z < 0.08], rtol=1e-7)
    assert (galaxies.rows, galaxies.weight, galaxies.dropped) == (200, None, {"outside z_range": sum(Z >= 0.08)})


def test_sexagesimal_angles_in_three_columns_each(tmp_path):
    path = save(tmp_path, *sexagesimal(("  ", "  ")), Z)
    galaxies = read(path, angles="sexagesimal", columns={"lon": [1, 2, 3], "lat": [4, 5, 6], "z": 7})
    np.testing.assert_allclose(galaxies.position, POSITION, atol=1e-5)


@pytest.mark.parametrize(
    ("columns", "keys", "message"),
    [
        ((SKY.ra.rad, SKY.dec.rad, Z), {}, "looks like radians"),
        ((RA / 15, DEC, Z), {}, "looks like right ascension in hours"),
        ((RA, DEC, Z), {"angles": "radians"}, 'line 1: .* set angles = "degrees"'),
        ((RA, DEC, Z), {"angles": "sexagesimal"}, "line 1: lon is .* not like 12:30:49.4"),
        ((DEC, RA, Z), {}, "swapped"),
        ((RA, DEC + 90, Z), {}, "Latitude runs from -90 to 90"),
        ((RA.astype("<f8").view(">f8"), DEC, Z), {}, "off the sky"),
        ((RA, DEC, Z * 3e5), {}, "call the column cz"),
        ((RA, DEC, Z), {"columns": {"lon": 1, "lat": 2, "cz": 3}}, "call the column z"),
        ((RA, DEC, Z), {"z_range": [1, 2]}, r"none of its 200 rows is left for g \(outside z_range: 200\)"),
        ((RA, DEC, Z, DEC), {"columns": SKY_COLUMNS | {"weight": 4}}, "line 1: the weight is negative"),
    ],
)
def test_what_looks_like_a_wrong_unit_or_column_is_refused(tmp_path, columns, keys, message):
    with pytest.raises(InputError, match=f"g.txt.*{message}"):
        read(save(tmp_path, *columns), **{"columns": SKY_COLUMNS} | keys)


def test_a_small_field_in_degrees_is_believed_when_the_file_or_the_config_says_so(tmp_path):
    field = {"RA": RA / 100, "DEC": DEC / 100, "Z": Z}
    Table(field, units={"RA": "deg"}).write(tmp_path / "g.fits")
    assert read(tmp_path / "g.fits").rows == 200
    assert read(save(tmp_path, *field.values()), columns=SKY_COLUMNS, check_angles=False).rows == 200
    with pytest.raises(InputError, match="the file gives the longitude in degrees"):
        read(tmp_path / "g.fits", angles="radians")


def test_each_dropped_row_is_counted_under_one_reason(tmp_path):
    rows = ["10,20,0.05,11,2,3", "10,20,0.05,11,1,1", "10,,0.05,11,1,1", "10,20,NaN,11,1,1", "10,20,-0.001,11,1,1"]
    rows += ["10,20,99,11,1,1", "10,20,0.1,13,1,1", "10,20,0.05,12,1,1", "10,20,0.05,11,0,1"]
    columns = WITH_MAGNITUDE | {"weight": [5, 6]}
    galaxies = read(save(tmp_path, rows), columns=columns, z_range=[0.05, 0.1], magnitude_range=[11, 12])
    assert galaxies.weight.tolist() == [6, 1]
    assert galaxies.dropped == {
        "missing value": 2,
        "zero weight": 1,
        "redshift not positive": 1,
        "redshift above 20": 1,
        "outside z_range": 1,
        "outside magnitude_range": 1,
    }


def test_a_missing_magnitude_costs_no_galaxy_unless_it_is_cut_on(tmp_path):
    assert read(save(tmp_path, RA, DEC, Z, Z * np.nan), columns=WITH_MAGNITUDE).dropped == {}


@pytest.mark.parametrize("source", ["none", "polynomial", "table", "column"])
def test_absolute_magnitudes(tmp_path, source):
    keys = {
        "none": {},
        "polynomial": {"k_correction": [0.1, -6]},
        "table": {"k_correction": save(tmp_path, [0, 0.2], [0.1, -1.1], name="k.txt")},
        "column": {"columns": SKY_COLUMNS | {"absolute_magnitude": 5}},
    }[source]
    absolute = ABSOLUTE if source == "none" else ABSOLUTE - (0.1 - 6 * Z)
    path = save(tmp_path, RA, DEC, Z, MAGNITUDE, absolute)
    galaxies = read(path, absolute_magnitude_range=[-25, -23], **{"columns": WITH_MAGNITUDE} | keys)
    np.testing.assert_allclose(galaxies.distance, DISTANCE[(absolute >= -25) & (absolute < -23)], rtol=1e-7)


def test_classes_share_no_galaxy_and_read_their_file_once(tmp_path, monkeypatch):
    passes = []
    original = TextTable._raw_blocks
    monkeypatch.setattr(TextTable, "_raw_blocks", lambda *args: passes.append(1) or original(*args))
    rounded = np.round(ABSOLUTE)
    columns = SKY_COLUMNS | {"absolute_magnitude": 4}
    path = save(tmp_path, RA, DEC, Z, rounded)
    config = configure(path, columns=columns, absolute_magnitude_edges=[-30, -25, -23, -10])
    reader = CatalogReader(config)
    counts = [len(reader.read(catalog).distance) for catalog in config.catalogs]
    assert counts == np.histogram(rounded, [-30, -25, -23, -10])[0].tolist()
    assert len(passes) == 1


def test_a_periodic_box_keeps_its_positions_as_they_are(tmp_path):
    positions = np.array([[0, 0, 0], [99.5, -1, 101], [5, 6, 7.0]])
    np.save(tmp_path / "box.npy", positions)
    galaxies = read(tmp_path / "box.npy", periodic=True, columns={"x": 1, "y": 2, "z": 3})
    np.testing.assert_array_equal(galaxies.position, positions)


def test_randoms_need_only_the_columns_that_their_use_needs(tmp_path):
    radial, angular = save(tmp_path, RA, DEC, Z, name="r.txt"), save(tmp_path, DEC, RA, name="a.txt")
    keys = {"columns": WITH_MAGNITUDE, "magnitude_range": [0, 1], "z_range": [0, 0.05], "mask": {"randoms": angular}}
    config = configure("g.txt", **keys)
    assert len(CatalogReader(config).read_randoms(radial, config.catalogs[0]).distance) == sum(Z < 0.05)
    config = configure("g.txt", randoms_columns={"lon": 2, "lat": 1}, **keys)
    randoms = CatalogReader(config).read_randoms(angular, config.catalogs[0], radial=False)
    np.testing.assert_allclose(randoms.direction, POSITION / DISTANCE[:, None], atol=1e-12)
    with pytest.raises(InputError, match="needs distances"):
        CatalogReader(config).read_randoms(angular, config.catalogs[0])


def test_a_file_is_streamed_and_not_held(tmp_path):
    rows = 2_000_000
    np.save(tmp_path / "g.npy", np.tile(np.column_stack([RA, DEC, Z]), (rows // len(Z), 1)))
    tracemalloc.start()
    galaxies = read(tmp_path / "g.npy", columns=SKY_COLUMNS, z_range=[0, 0.012])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.5 * (tmp_path / "g.npy").stat().st_size
    np.testing.assert_allclose(galaxies.position, np.tile(POSITION[Z < 0.012], (rows // len(Z), 1)), atol=1e-5)


def test_2mpp():
    path = data_file("2MPP.txt")
    keys = {"columns": {"lon": 2, "lat": 3, "z": 7, "magnitude": 5}}
    galaxies = read(path, angles="radians", z_range=[0.002, 0.07], magnitude_range=[0, 11.5], **keys)
    assert (galaxies.rows, len(galaxies.distance)) == (67_224, 26_374)
    assert galaxies.dropped == {"redshift not positive": 1, "outside z_range": 3868, "outside magnitude_range": 36_981}
    coma = SkyCoord(194.95, 27.98, unit="deg").cartesian.xyz.value
    assert np.median(galaxies.distance[galaxies.direction @ coma > np.cos(np.radians(1))]) == pytest.approx(71, abs=3)
    with pytest.raises(InputError, match="looks like radians"):
        read(path, **keys)


def test_sdss_dr7():
    path = data_file("vollim_dr7_cbp_102709.fits")
    galaxies = read(path, columns={"lon": "RA", "lat": "Dec", "z": "Z", "weight": "weight"})
    table = Table.read(path)
    assert (galaxies.rows, galaxies.dropped) == (120_606, {})
    assert galaxies.distance.max() == pytest.approx(UNIVERSE.comoving_distance(0.107).value, rel=2e-3)
    np.testing.assert_allclose(np.degrees(np.arcsin(galaxies.direction[:, 2])), table["dec"], atol=1e-5)
    np.testing.assert_array_equal(galaxies.weight, table["weight"])
