"""What a column's name and its file say of it is heeded once, or refused."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.coordinates import FK4, SkyCoord
from astropy.table import Table
from support.catalogs import configure, distance, points, positions, read, sky, take, write

from ares_hpc.config.redshift_space import RedshiftSpaceSettings
from ares_hpc.errors import InputError
from ares_hpc.inputs.catalog import CatalogReader
from ares_hpc.inputs.meanings import meaning_of_name
from ares_hpc.inputs.objects import read_objects

GALAXIES = points(200, seed=4)
POSITION, C, Z = positions(GALAXIES), 299792.458, GALAXIES["Z"]
ANGLES, ON_SKY = {key: GALAXIES[key] for key in ("RA", "DEC")}, {"lon": "RA", "lat": "DEC"}
DIRECTION = sky(GALAXIES).cartesian.xyz.value.T


def motion(speed, lon, lat):
    return speed * np.cos(sky(GALAXIES).separation(SkyCoord(lon, lat, unit="deg", frame="galactic"))).value


HELIOCENTRIC = C * Z - motion(369.82, 264.021, 48.253)
LOCAL_GROUP = HELIOCENTRIC + motion(299, 98.4, -5.9)  # By the Sun's motion in the group, which the code does not use.


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("HOST_DEC", ("lat", "equatorial", "")),
        ("V_helio [km/s]", ("velocity", "observed", "heliocentric")),
        ("cz (CMB)", ("velocity", "observed", "cmb")),
        ("z_LG", ("redshift", "observed", "local_group")),
        ("zHD", ("redshift", "corrected", "")),
        ("z_shell", ("", "", "")),
        ("e_z", ("", "", "")),
        ("Distance Modulus Error", ("modulus error", "", "")),
        ("w_tot_noFKP", ("weight", "total", "")),
        ("WEIGHT_FKP_EBOSS", ("weight", "fkp", "")),
    ],
)
def test_names(name, expected):
    own = meaning_of_name(name)
    assert (own.role, own.kind, own.rest_frame) == expected


@pytest.mark.parametrize(
    ("name", "values", "frame"),
    [("Vsun", HELIOCENTRIC, "heliocentric"), ("cz_LG", LOCAL_GROUP, "local_group"), ("V3K", C * Z, "cmb")],
)
def test_a_rest_frame_in_a_name_is_converted_once(tmp_path, name, values, frame):
    path, columns = write(tmp_path / "g.csv", ANGLES | {name: values, "plain": values}), ON_SKY | {"cz": name}
    stated = {"redshift_frame": frame}
    for keys in ({"columns": columns}, {"columns": columns} | stated, {"columns": ON_SKY | {"cz": "plain"}} | stated):
        np.testing.assert_allclose(read(tmp_path, file="g.csv", **keys).position, POSITION, atol=0.02)
        np.testing.assert_allclose(C * read_objects(path, **keys)[0].z, C * Z, atol=2)
    np.testing.assert_allclose(C * read_objects(path)[0].z, C * Z, atol=2)
    assert f"{name} (cz in km/s" in read(tmp_path, file="g.csv", columns=columns).notes[0]
    with pytest.raises(InputError, match=f'in the frame "{frame}", but redshift_frame'):
        read(tmp_path, file="g.csv", columns=columns, redshift_frame="heliocentric" if frame == "cmb" else "cmb")


def test_the_column_of_the_given_frame_is_chosen(tmp_path):
    path = write(tmp_path / "g.csv", ANGLES | {"z_corr": Z + 0.001, "Vcmb": C * Z + 5, "Vhel": HELIOCENTRIC})
    np.testing.assert_allclose(C * read_objects(path)[0].z, C * Z + 5)
    np.testing.assert_allclose(read_objects(path, redshift_frame="heliocentric")[0].z, Z, atol=1e-8)


def test_a_description_states_a_frame(tmp_path):
    table = Table(ANGLES | {"cz": HELIOCENTRIC})
    table["cz"].description = "Heliocentric radial velocity"
    table.write(tmp_path / "g.vot", format="votable")
    np.testing.assert_allclose(read_objects(tmp_path / "g.vot")[0].z, Z, atol=1e-8)


def test_randoms_follow_the_galaxies_and_a_stored_run_keeps_its_meaning(tmp_path):
    write(tmp_path / "g.csv", take(ANGLES | {"Vh": HELIOCENTRIC}, np.tile(np.arange(200), 2)))
    write(tmp_path / "r.csv", ANGLES | {"cz": HELIOCENTRIC})
    keys = {"columns": ON_SKY | {"cz": "Vh"}, "randoms": "r.csv", "randoms_columns": ON_SKY | {"cz": "cz"}}
    config = configure(tmp_path, file="g.csv", **keys)
    settings = config.catalogs[0]
    np.testing.assert_allclose(
        CatalogReader(config).read_randoms(settings.randoms, settings).position, POSITION, atol=1e-3
    )
    stored = CatalogReader(replace(config, revision=2)).read(settings)
    np.testing.assert_allclose(stored.distance, np.tile(distance(HELIOCENTRIC / C), 2), atol=1e-3)


def test_redshifts_without_their_velocities_are_refused_where_those_are_sought(tmp_path):
    path = write(tmp_path / "g.csv", ANGLES | {"z_corrected": Z, "Vgsr": C * Z})
    with pytest.raises(InputError, match="'z_corrected' is named as a corrected redshift"):
        read_objects(path, columns={"z": "z_corrected"})
    with pytest.raises(InputError, match="Galaxy's rest frame"):
        read_objects(path, columns={"cz": "Vgsr"})
    config = configure(tmp_path, file="g.csv", columns=ON_SKY | {"z": "z_corrected"})
    np.testing.assert_allclose(CatalogReader(config).read(config.catalogs[0]).position, POSITION, atol=1e-4)
    with pytest.raises(InputError, match="already corrected"):
        CatalogReader(replace(config, redshift_space=RedshiftSpaceSettings())).read(config.catalogs[0])


@pytest.mark.parametrize(("names", "header"), [(("RA1950", "DE1950"), {}), (("RA", "DEC"), {"EQUINOX": 1950.0})])
def test_b1950_is_converted(tmp_path, names, header):
    old = sky(GALAXIES).transform_to(FK4(equinox="B1950"))
    path = write(tmp_path / "g.fits", {names[0]: old.ra.deg, names[1]: old.dec.deg, "Z": Z}, meta=header)
    galaxies = read(tmp_path, file="g.fits", columns={"lon": 1, "lat": 2, "z": 3})
    for found in (galaxies.direction, read_objects(path)[0].direction):
        np.testing.assert_allclose(found, DIRECTION, atol=np.radians(0.5 / 3600))
    assert "B1950" in galaxies.notes[0]


def test_another_equinox_is_refused(tmp_path):
    with pytest.raises(InputError, match="equinox B1900"):
        read_objects(write(tmp_path / "g.csv", {"RA1900": ANGLES["RA"], "DE1900": ANGLES["DEC"], "z": Z}))


@pytest.mark.parametrize(("name", "factor"), [("r_kpc", 1e3 / 0.73), ("dcom_Mpc_h", 1), ("dist_hinv_Gpc", 1e-3)])
def test_a_unit_in_a_name_is_converted(tmp_path, name, factor):
    path = write(tmp_path / "g.csv", ANGLES | {name: distance(Z) * factor})
    np.testing.assert_allclose(read(tmp_path, file="g.csv", columns=ON_SKY | {"distance": name}).position, POSITION)
    np.testing.assert_allclose(read_objects(path, 0.73)[0].distance, distance(Z))


def test_a_luminosity_distance_is_no_position(tmp_path):
    with pytest.raises(InputError, match="no comoving distance"):
        read_objects(write(tmp_path / "g.csv", ANGLES | {"D_L": distance(Z)}))


def test_a_redshift_may_be_a_formula(tmp_path):
    shift = np.random.default_rng(0).normal(0, 0.001, len(Z))
    write(tmp_path / "g.csv", ANGLES | {"z_true": Z - shift, "dz": shift, "z_hel": Z})
    found = read(tmp_path, file="g.csv", columns=ON_SKY | {"z": "z_true + dz"})
    np.testing.assert_allclose(found.position, POSITION, atol=1e-4)
    for formula, message in {
        "z_hel + dz": "Set redshift_frame",
        "3": "constant",
        "z_true + (": "nor a formula",
    }.items():
        with pytest.raises(InputError, match=message):
            read(tmp_path, file="g.csv", columns=ON_SKY | {"z": formula})


def test_the_one_pair_of_angles_is_found(tmp_path):
    columns = {"Host RA": ANGLES["RA"], "Host Dec": ANGLES["DEC"], "host_redshift": Z}
    np.testing.assert_allclose(read_objects(write(tmp_path / "g.csv", columns))[0].direction, DIRECTION, atol=1e-12)
    with pytest.raises(InputError, match="needs the columns"):
        read_objects(write(tmp_path / "g.csv", columns | {"SN_RA": ANGLES["RA"], "SN_DEC": ANGLES["DEC"]}))


def test_placeholders_are_missing_and_real_values_are_not(tmp_path):
    ra, dec, cz = ANGLES["RA"].copy(), ANGLES["DEC"].copy(), np.round(C * Z)
    cz[:3], cz[3:6], ra[6:9], dec[6:9], ra[9], dec[9] = -99, 99999, 0, 0, -9999, -9999
    cz[10:13] = -300, -300, 9999
    path = write(tmp_path / "g.csv", {"ra": ra, "dec": dec, "cz": cz})
    assert np.flatnonzero(~read_objects(path)[0].usable).tolist() == list(range(10))
    galaxies = read(tmp_path, file="g.csv", columns=ON_SKY | {"cz": "cz"})
    assert galaxies.dropped == {"missing value": 10, "redshift not positive": 2}
    line_of_sight = write(tmp_path / "g.csv", {"ra": [0, 0, 0], "dec": [0, 0, 0], "distance": [9, 50, 99]})
    assert read_objects(line_of_sight)[0].usable.all()
