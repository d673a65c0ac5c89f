"""Catalogues as they are published: several files, filters, weight formulas, and what a file says of itself."""

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from support.catalogs import command, configure, distance, points, positions, read, sky, take, write

from ares_hpc.config import Config
from ares_hpc.errors import InputError
from ares_hpc.inputs.meanings import length_unit

GALAXIES = points(300)
POSITION, C = positions(GALAXIES), 299792.458
SKY_COLUMNS = {"lon": "RA", "lat": "DEC", "z": "Z"}


def test_a_list_and_a_pattern_read_as_one_file(tmp_path):
    folder = tmp_path / "a [copy]"
    folder.mkdir()
    write(folder / "g_2.csv", dict(reversed(take(GALAXIES, slice(100, None)).items())))
    write(folder / "g_1.fits", take(GALAXIES, slice(100)))
    for files in (["g_1.fits", "g_2.csv"], "g_*", "g_[12].*"):
        galaxies = read(folder, file=files)
        np.testing.assert_allclose(galaxies.position, POSITION, atol=1e-4)
        assert galaxies.rows == 300
    assert configure(folder, file="g_*").catalogs[0].name == "g"


def test_patterns_are_expanded_on_loading_alone(tmp_path):
    for name in ("b.txt", "a.txt", "x[1].txt", "x1.txt"):
        (tmp_path / name).touch()
    config = configure(tmp_path, file="?.txt")
    assert config.catalogs[0].file == (tmp_path / "a.txt", tmp_path / "b.txt")
    (tmp_path / "c.txt").touch()
    assert Config.from_stored(config.as_dict()) == config
    single = configure(tmp_path, file="x[1].txt")
    assert single.catalogs[0].file == tmp_path / "x[1].txt"
    assert single.as_dict()["catalog"][0]["file"] == str(tmp_path / "x[1].txt")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"file": "none_*.fits"}, "no file matches"),
        ({"file": []}, "give from 1"),
        ({"file": ["g.txt", "g.*"]}, "twice"),
        ({"randoms": "*.txt"}, "in both file and randoms"),
        ({"randoms": "r.txt", "mask": {"file": "m.fits"}}, "the mask can only cut"),
        ({"randoms": "r.txt", "selection": {"kind": "uniform"}}, "the selection can only cut"),
        ({"randoms": "r.txt", "mean_density": 0.1}, "no absolute scale"),
        ({"where": "Z >"}, "where: it ends too early"),
        ({"randoms_where": "true"}, "no effect without randoms"),
        ({"length_unit": "kpc"}, "no effect on redshifts"),
        ({"columns": {"x": 1, "y": 2, "z": 3}, "redshift_frame": "heliocentric"}, "no effect without a column of z"),
        ({"columns": SKY_COLUMNS | {"weight": "w*" * 1001}}, "the limit"),
    ],
)
def test_keys_that_cannot_hold_are_refused(tmp_path, keys, message):
    (tmp_path / "g.txt").touch()
    with pytest.raises(InputError, match=message):
        configure(tmp_path, **{"file": "g.txt"} | keys)


def test_radial_modes_are_marginalised_if_the_selection_came_from_the_galaxies(tmp_path):
    choices = [
        {},
        {"randoms": "r"},
        {"selection": {"kind": "randoms", "file": "r"}},
        {"selection": {"kind": "uniform"}},
    ]
    choices += [{"selection": {"kind": "table", "file": name}} for name in ("g", "nz")]
    for keys, default in zip(choices, [True, True, True, False, True, False], strict=True):
        for choice, expected in (
            ({}, default),
            ({"radial_modes": "marginalise"}, True),
            ({"radial_modes": "keep"}, False),
        ):
            assert configure(tmp_path, file="g", **keys, **choice).catalogs[0].marginalises_radial_modes == expected


@pytest.mark.parametrize("name", ["g.fits", "g.csv"])
def test_a_filter_comes_first_and_errors_keep_their_row(tmp_path, name):
    warned, north = np.arange(300) % 3 == 0, GALAXIES["DEC"] > 0
    columns = GALAXIES | {"DEC": np.where(warned, -999, GALAXIES["DEC"]), "ZWARN": warned * 4}
    write(tmp_path / name, columns | {"PHOTSYS": np.where(north, "N", "S")})
    galaxies = read(tmp_path, file=name, where="ZWARN == 0 and PHOTSYS == 'N'")
    np.testing.assert_allclose(galaxies.position, POSITION[north & ~warned], atol=1e-4)
    assert galaxies.dropped == {"rejected by where": np.sum(warned | ~north)}
    with pytest.raises(InputError, match="row 4: " if "fits" in name else "line 5: "):
        read(tmp_path, file=name, where=f"Z != {float(GALAXIES['Z'][0])!r}")
    with pytest.raises(InputError, match="none of its 300 rows .*rejected by where: 300"):
        read(tmp_path, file=name, where="PHOTSYS == 'n'")
    with pytest.raises(InputError, match="no column 'ZWARM' for where. Did you mean 'ZWARN'"):
        read(tmp_path, file=name, where="ZWARM == 0")


def test_weights_by_formula_and_by_names_that_look_like_one(tmp_path):
    sys, noz, cp = np.random.default_rng(1).integers(1, 4, (3, 300))
    write(
        tmp_path / "g.csv",
        GALAXIES
        | {"SYS": sys, "NOZ": noz, "CP": cp, "NOZ-CP": sys + 7, "WEIGHT_FKP": cp / 4, "NZ": cp, "W_NOFKP": noz},
    )

    def weighted(weight):
        return read(tmp_path, file="g.csv", columns=SKY_COLUMNS | {"weight": weight})

    for weight in ("SYS*(NOZ+CP-1)", ["SYS", "NOZ + CP - 1"], "$4 * ($5 + $6 - 1)"):
        assert weighted(weight).weight.tolist() == (sys * (noz + cp - 1)).tolist()
        assert not weighted(weight).warnings
    assert weighted("NOZ-CP").weight.tolist() == (sys + 7).tolist()
    for weight in ("SYS * weight_fkp", "1 / (1 + 1e4 * NZ)", "SYS * WEIGHT_FKP / CP"):
        with pytest.raises(InputError, match="makes an FKP weight"):
            weighted(weight)
    for weight, expected in {"SYS / WEIGHT_FKP": 4 * sys / cp, "NZ / SYS": cp / sys, "W_NOFKP": noz}.items():
        assert weighted(weight).weight == pytest.approx(expected) and not weighted(weight).warnings
    for weight, message in {"SYS * (NOZ": "Close the bracket", "SYS*NOS": "no column 'NOS'", "4": "constant"}.items():
        with pytest.raises(InputError, match=message):
            weighted(weight)


@pytest.mark.parametrize(("name", "lat"), [("g.csv", 4), ("g.csv", 3), ("g.fits", 3), ("g.dat", 3)])
def test_a_separate_sign_is_honoured(tmp_path, name, lat):
    columns = GALAXIES | {"DEC": np.append(-0.25, GALAXIES["DEC"][1:])}
    sign, *dec = sky(columns).dec.signed_dms
    parts = [*sky(columns).ra.hms, np.where(sign < 0, "-", "+"), *dec]
    parts = [part if n in (2, 3, 6) else part.astype(int) for n, part in enumerate(parts)]
    write(
        tmp_path / name,
        dict(zip(["RAh", "RAm", "RAs", "DE-", "DEd", "DEm", "DEs", "z"], [*parts, columns["Z"]], strict=True)),
    )
    lats = ["DE-", "DEd", "DEm", "DEs"] if lat == 4 else [5, 6, 7]
    galaxies = read(tmp_path, file=name, angles="sexagesimal", columns={"lon": [1, 2, 3], "lat": lats, "z": 8})
    np.testing.assert_allclose(galaxies.position, positions(columns), atol=1e-4)


def test_a_sign_that_stands_elsewhere_is_asked_for(tmp_path):
    (tmp_path / "g.csv").write_text("DE-,RA,DEd,DEm,DEs,z\n-,1:2:3,4,5,6,0.1\n+,3:2:1,4,5,6,0.2\n")
    with pytest.raises(InputError, match="'DE-' looks like the sign"):
        read(tmp_path, file="g.csv", angles="sexagesimal", columns={"lon": 2, "lat": [3, 4, 5], "z": 6})


@pytest.mark.parametrize(
    ("names", "frame", "message"),
    [
        (("GLON", "GLAT"), "equatorial", 'Set frame = "galactic"'),
        (("l", "b"), "ecliptic", 'Set frame = "galactic"'),
        (("_RAJ2000", "_DEJ2000"), "galactic", 'Set frame = "equatorial"'),
        (("ELON", "ELAT"), "equatorial", 'Set frame = "ecliptic"'),
        (("SGL", "SGB"), "equatorial", "supergalactic"),
        (("DEC", "RA"), "equatorial", "Swap them"),
    ],
)
def test_names_of_another_frame_are_refused(tmp_path, names, frame, message):
    write(tmp_path / "g.csv", dict(zip([*names, "z"], GALAXIES.values(), strict=True)))
    keys = {"file": "g.csv", "frame": frame, "columns": {"lon": 1, "lat": 2, "z": 3}}
    with pytest.raises(InputError, match=message):
        read(tmp_path, **keys)
    assert read(tmp_path, check_columns=False, **keys).rows == 300


def test_heliocentric_redshifts_are_converted_on_request(tmp_path):
    towards = 369.82 * np.cos(sky(GALAXIES).separation(SkyCoord(264.021, 48.253, unit="deg", frame="galactic"))).value
    galactic, beta = sky(GALAXIES).galactic, 369.82 / C
    # A moving observer sees 1 + z times γ (1 − β cos θ), to second order in β whichever frame θ is in.
    z = (1 + GALAXIES["Z"]) * (1 - towards / C) / np.sqrt(1 - beta**2) - 1
    write(tmp_path / "g.csv", {"l": galactic.l.deg, "b": galactic.b.deg, "cz": C * GALAXIES["Z"] - towards, "z": z})
    for key in ("cz", "z"):
        keys = {"file": "g.csv", "frame": "galactic", "columns": {"lon": "l", "lat": "b", key: key}}
        np.testing.assert_allclose(read(tmp_path, redshift_frame="heliocentric", **keys).position, POSITION, atol=1e-3)
        assert np.abs(read(tmp_path, **keys).position - POSITION).max() > 3


@pytest.mark.parametrize(("unit", "factor"), [("kpc/h", 1e3), ("Mpc", 1 / 0.73), ("Gpc/h", 1e-3), ("kpc", 1e3 / 0.73)])
def test_a_unit_of_length_is_honoured_or_its_conflict_refused(tmp_path, unit, factor):
    write(tmp_path / "stated.csv", {f"{axis} [{unit}]": POSITION[:, n] * factor for n, axis in enumerate("xyz")})
    write(tmp_path / "silent.csv", GALAXIES | {"r": distance(GALAXIES["Z"]) * factor})
    xyz, radial = {axis: axis for axis in "xyz"}, {"lon": "RA", "lat": "DEC", "distance": "r"}
    stated = read(tmp_path, file="stated.csv", columns=xyz)
    for galaxies in (stated, read(tmp_path, file="silent.csv", columns=radial, length_unit=unit)):
        np.testing.assert_allclose(galaxies.position, POSITION, atol=1e-8)
    assert bool(stated.warnings) == ("/h" not in unit)
    with pytest.raises(InputError, match=f'in {unit}, but length_unit is "Mpc/h"'):
        read(tmp_path, file="stated.csv", columns=xyz, length_unit="Mpc/h")
    np.testing.assert_allclose(
        read(tmp_path, file="stated.csv", columns=xyz, check_columns=False).position, POSITION * factor
    )


@pytest.mark.parametrize(
    ("key", "unit"), [("z", "10-5"), ("z", "1e-3"), ("z", "0.001"), ("cz", "10+3km/s"), ("cz", "m/s"), ("cz", "m s-1")]
)
def test_a_redshift_in_a_scaled_unit_is_refused(tmp_path, key, unit):
    galaxies, columns = GALAXIES | {"V": C * GALAXIES["Z"]}, {"lon": "RA", "lat": "DEC", key: "ZV"[key == "cz"]}
    write(tmp_path / "g.fits", galaxies, units={columns[key]: unit})
    with pytest.raises(InputError, match="g.fits.*Convert the column"):
        read(tmp_path, file="g.fits", columns=columns)
    write(tmp_path / "plain.fits", galaxies, units={"V": "km s-1", "Z": "1"})
    for name, check in (("g.fits", False), ("plain.fits", True)):
        found = read(tmp_path, file=name, columns=columns, check_columns=check)
        np.testing.assert_allclose(found.position, POSITION, atol=1e-4)


def test_spellings_of_lengths():
    for text in ("Mpc/h", "Mpc h-1", "h^-1 Mpc", "Mpc / littleh", "Mpc.h**-1", "h⁻¹ Mpc", "cMpc/h", "Mpc h^{-1}"):
        assert length_unit(text) == "Mpc/h", text
    assert [length_unit(text) for text in ("kpc", "log kpc", "h/Mpc", "Mpc/h70", "deg")] == ["kpc", *[None] * 4]


@pytest.mark.parametrize(
    ("unit", "message"), [("km/s", "Call it cz"), ("lyr", "not known"), ("mag", "no length"), ("arcmin", "no length")]
)
def test_a_distance_in_another_unit_is_refused(tmp_path, unit, message):
    write(tmp_path / "g.fits", GALAXIES, units={"Z": unit})
    with pytest.raises(InputError, match=message):
        read(tmp_path, file="g.fits", columns={"lon": "RA", "lat": "DEC", "distance": "Z"})


@pytest.mark.parametrize("magnitude", [15, 22])
def test_a_magnitude_read_as_a_redshift_is_named(tmp_path, magnitude):
    write(tmp_path / "g.csv", GALAXIES | {"Z": magnitude + GALAXIES["Z"], "redshift": GALAXIES["Z"]})
    with pytest.raises(InputError, match=f"from {magnitude}.* looks like a magnitude.*'redshift'"):
        read(tmp_path, file="g.csv", z_range=[0, 0.1])


def test_a_box_without_a_length_points_to_init(tmp_path, capsys):
    (tmp_path / "c.toml").write_text('[box]\ncells = 16\n[[catalog]]\nfile = "g.csv"\n')
    status, _, error = command(capsys, "check", tmp_path / "c.toml")
    assert status == 2 and "ares-hpc init" in error


def test_quotes_after_a_padded_comma_are_no_part_of_the_text(tmp_path):
    (tmp_path / "g.csv").write_text('ra, dec, z, class\n100, 20, 0.1, "STAR"\n200, 30, 0.2, "GALAXY"\n')
    assert read(tmp_path, file="g.csv", where="class != 'STAR'").dropped == {"rejected by where": 1}


def test_hours_are_known_by_the_unit_that_vizier_writes(tmp_path):
    (tmp_path / "g.csv").write_text("ra [h],dec [deg],z\n9,-1,0.1\n16,1,0.2\n")
    with pytest.raises(InputError, match='Set angles = "hours"'):
        read(tmp_path, file="g.csv")
