"""`velocities`, `flow`, `export cubes` and the report's figure, as a user meets them."""

import csv
import json
import sys

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from support.flows import BOX, COSMOLOGY, TABLE, archive_of, degrees, observed_redshift

from ares_hpc.analysis.report.figures import render
from ares_hpc.analysis.report.subject import Subject
from ares_hpc.analysis.velocities import Objects, VelocityField, cubes, read_objects, velocities
from ares_hpc.analysis.velocities.cube_files import PRESETS
from ares_hpc.cli.main import main
from ares_hpc.config import Config
from ares_hpc.memory import Limit

RA, DEC, Z = [10.5, 200.25, 310.0], [-30.0, 45.5, 5.0], [0.01, 0.025, 0.3]


@pytest.fixture
def run(archive, tmp_path, monkeypatch, capsys):
    """Runs a command on the archive in an empty folder, and gives its status and all that it printed."""
    monkeypatch.chdir(tmp_path)

    def command(line, source=archive):
        name, *words = line.split()
        return main([name, str(source), *words]), "".join(capsys.readouterr())

    return command


@pytest.fixture(scope="module")
def expected(results):
    return velocities(results, Objects.at(RA, DEC, Z), covariance=True)


def columns(path):
    with path.open(newline="", encoding="utf-8") as file:
        return {name: values for name, *values in zip(*csv.reader(file), strict=True)}


@pytest.mark.parametrize("name", ["in.fits", "in.ecsv", "in.vot", "in.tbl", "in.npy", "in.csv"])
def test_every_format_keeps_its_rows_and_columns(run, tmp_path, expected, name):
    table = Table({"id": [2**62 + 1, 2, 3], "RA": RA, "DEC": DEC, "zCMB": Z, "host": ["NGC 1, b", "007", "c"]})
    if name == "in.fits":
        table["flux"] = np.arange(6).reshape(3, 2)
    if name == "in.npy":
        np.save(name, table.as_array())
    else:
        table.write(name, format={"in.vot": "votable", "in.tbl": "ipac"}.get(name))
    status, said = run(f"velocities {name} -o out.csv --covariance c.npy --corrected-redshift --density")
    found = columns(tmp_path / "out.csv")
    assert status == 0 and "1 of 3 objects lie outside the box" in said
    assert (found["id"], found["host"]) == ([str(2**62 + 1), "2", "3"], ["NGC 1, b", "007", "c"])
    assert name != "in.fits" or found["flux[2]"] == ["1", "3", "5"]
    assert found["velocity_flag"] == ["0", "0", "2"] and "density_error" in found
    for column in ("velocity", "velocity_error", "z_corrected"):
        np.testing.assert_allclose(np.array(found[column], float), getattr(expected, column), rtol=1e-5)
    np.testing.assert_allclose(np.load("c.npy"), expected.covariance)


def test_text_stays_text_and_a_row_without_a_position_stays(run, tmp_path):
    names = ["=1+2", "@A1", "-2+3", 'a "b"', "-12:30:05", "-1e-3", "Müller"]
    with (tmp_path / "in.csv").open("w", newline="", encoding="utf-8") as file:
        rows = ([name, 100, 20, "" if name == "@A1" else 0.02, 5] for name in names)
        csv.writer(file).writerows([["name", "ra", "dec", "z", "velocity"], *rows])
    assert run("velocities in.csv -o out.csv")[0] == 0
    found = columns(tmp_path / "out.csv")
    assert found["name"] == ["'=1+2", "'@A1", "'-2+3", *names[3:]]
    assert (found["velocity"][1], found["velocity_flag"][1], found["velocity_input"][1]) == ("nan", "3", "5")


def test_other_conventions_give_the_same_objects(tmp_path):
    sky, path = SkyCoord(RA, DEC, unit="deg"), tmp_path / "in.txt"
    lon, lat = sky.to_string("hmsdms", sep=":", precision=4), sky.galactic
    for text, keys in [
        ("ra dec z\n" + "\n".join(f"{a} {z}" for a, z in zip(lon, Z, strict=True)), {"angles": "sexagesimal"}),
        (
            "glat;glon;cz\n"
            + "\n".join(
                f"{b};{a};{z * 299792.458}".replace(".", ",") for a, b, z in zip(lat.l.deg, lat.b.deg, Z, strict=True)
            ),
            {},
        ),
    ]:
        path.write_text(text)
        found = read_objects(path, **keys)[0]
        np.testing.assert_allclose(found.direction, sky.cartesian.xyz.value.T, atol=1e-6)
        np.testing.assert_allclose(found.z, Z)


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        ("x,y\n1,2\n", "", "needs the columns ra, dec, and z"),
        ("ra,dec,z\n10,20,0.01\n10,120,0.01\n", "", "line 3"),
        ("ra,dec,z\n100,20,3000\n", "", "call the column cz"),
        ("ra,dec,zhel\n100,20,0.01\n", "--set redshift_frame=cmb", "heliocentric"),
        ("ra,dec,z\n100,20,0.01\n", "--set bias=2", "no key for a table of objects"),
        ("ra,dec,z\n100,20,0.01\n", "--set frame=moon", "galactic"),
        ("ra,dec,z\n100,20,0.01\n", "--covariance in.csv --overwrite", "given twice"),
        ("ra,dec,z\n100,20,0.01\n", "--beta nan", "above 0"),
    ],
)
def test_bad_input_is_refused_and_nothing_is_written(run, tmp_path, text, options, cause):
    (tmp_path / "in.csv").write_text(text)
    status, said = run(f"velocities in.csv -o out.csv {options}")
    assert status == 2 and cause in said
    assert [path.read_text() for path in tmp_path.iterdir()] == [text]


def test_a_run_without_field_samples_gets_the_cure(run, tmp_path):
    (tmp_path / "in.csv").write_text("ra,dec,distance\n100,20,30\n")
    config = Config.from_dict(TABLE | {"output": {"field_every": 0}})
    status, said = run("velocities in.csv -o out.csv", archive_of(tmp_path / "bare.h5", [], config))
    assert status == 2 and "output.field_every" in said


def test_a_fit_goes_from_flow_to_velocities(run, tmp_path, universe):
    universe = universe(4)
    towards, distance, velocity = universe.galaxies(300, 110.0)
    z = observed_redshift(distance, velocity)
    modulus = 5 * np.log10((1 + z) * distance / 0.68) + 25 + universe.rng.normal(0, 0.1, len(z))
    np.savetxt("in.txt", np.column_stack([*degrees(towards), z, modulus, 0.1 + 0 * z]), header="ra dec z mu mu_err")
    status, said = run("flow in.txt -o fit.json --radii 50")
    beta = json.loads((tmp_path / "fit.json").read_text())["estimates"]["beta"]
    assert status == 0 and "{:.3f} ± {:.3f}".format(*beta) in said and "Local Group" in said and "50 Mpc/h" in said
    status, said = run("velocities in.txt -o out.csv --flow fit.json")
    assert status == 0 and f"beta = {beta[0]:.3f}" in said


def test_every_measure_of_distance_gives_one_fit(run, tmp_path, universe):
    universe = universe(5)
    towards, distance, velocity = universe.galaxies(100, 110.0)
    z = observed_redshift(distance, velocity)
    measured = distance * 10 ** universe.rng.normal(0, 0.02, len(z))
    luminosity, one = (1 + z) * measured / 0.68, np.ones(len(z))
    tables = [
        {"Distance Modulus": 5 * np.log10(luminosity) + 25, "Mu Error": 0.1 * one},
        {"eta": np.log10(COSMOLOGY.distance(z) / measured), "e_eta": 0.02 * one},
        {"Dist_Mpc": luminosity, "e_Dist": 0.02 * np.log(10) * luminosity},
    ]
    fits_found = []
    for measures, copies in [*((each, 1) for each in tables), (tables[0], 4)]:
        table = Table(dict(zip(["RA_host", "Dec_host"], degrees(towards), strict=True)) | {"zCMB": z} | measures)
        table[np.tile(np.arange(len(z)), copies)].write("in.csv", overwrite=True)
        status, said = run("flow in.csv -o fit.json --overwrite")
        assert status == 0 and all(name in said for name in table.colnames)
        fits_found.append(list(json.loads((tmp_path / "fit.json").read_text())["estimates"].values()))
    np.testing.assert_allclose(fits_found[1:], [fits_found[0]] * 3, rtol=1e-3, atol=1e-4)
    assert "named as a modulus, not a log ratio" in run("flow in.csv --log-ratio 4")[1]


def test_a_run_that_took_redshifts_for_distances_is_refused(run, tmp_path):
    config = Config.from_dict({"box": TABLE["box"], "catalog": {"file": "galaxies.csv"}})
    path = archive_of(tmp_path / "plain.h5", [np.zeros(BOX.cells)] * 2, config)
    (tmp_path / "in.csv").write_text("ra,dec,distance\n100,20,30\n")
    for line in ("velocities in.csv -o out.csv", "flow", "export cubes -o cubes.fits"):
        status, said = run(line, path)
        assert status == 2 and "add [redshift_space]" in said


def test_cubes_beyond_the_memory_are_refused_in_one_line(run, monkeypatch):
    monkeypatch.setattr(sys.modules[cubes.__module__], "memory_limit", lambda: Limit(1e9, "allowed"))
    status, said = run("export cubes --points 513 -o cubes")
    assert status == 1 and said.endswith("need 4.5 GB: take fewer\n")


def test_cubes_are_written_as_numpy_and_fits(run, results, monkeypatch):
    assert PRESETS["carrick"] == {"axes": "galactic", "points": 257, "half_width": 200}
    monkeypatch.setitem(PRESETS["carrick"], "points", 5)
    assert run("export cubes --preset carrick -o twompp")[0] == 0
    assert run("export cubes --points 5 --half-width 200 -o cubes.fits")[0] == 0
    expected = cubes(results, "galactic", 5, 200.0)
    published = cubes(VelocityField(results, beta=0.43), "galactic", 5, 200.0)
    external = np.reshape([89, -131, 17], (3, 1, 1, 1))
    np.testing.assert_allclose(np.load("twompp_velocity.npy") - external, published.velocity, atol=1e-3)
    np.testing.assert_array_equal(np.load("twompp_density.npy"), published.density)
    assert run("export cubes --preset carrick --beta 0.5 -o other")[0] == 2
    image, header = fits.getdata("cubes.fits", "VY_ERROR", header=True)
    np.testing.assert_array_equal(image.T, expected.velocity_error[1])
    assert (header["CRVAL1"], header["CDELT3"]) == (-200, 100)
    assert run("export cubes --preset carrick -o twompp")[0] == 2


def test_the_report_maps_the_flow(results):
    image, caption = render(Subject(results), "flow")
    assert image.startswith(b"\x89PNG") and "supergalactic plane" in caption
