"""What files state beside their values, rows that look like comments, and formats that are not read."""

import io
import json
import lzma
import pickle
import sqlite3
import tarfile

import h5py
import healpy
import numpy as np
import pytest
from astropy.io import fits

from ares_hpc.errors import InputError
from ares_hpc.inputs.fits_file import sky_format
from ares_hpc.inputs.skymap_file import read_sky_map
from ares_hpc.inputs.skymap_sparse import read_sparse_map
from ares_hpc.inputs.table import open_table
from ares_hpc.inputs.table.curves import read_curve
from ares_hpc.text import MAX_LINE, stream_lines

RULE = "-" * 80


def column(table, name, start=0, stop=None, **how):
    source = table.find(name)._replace(**how)
    return [value for block in table.blocks({source}, start, stop) for value in block[source].tolist()]


def text_table(folder, text):
    (folder / "t.dat").write_text(text, encoding="utf-8")
    return open_table(folder / "t.dat")


def describe(folder, *columns):
    lines = ["Byte-by-byte Description of file: t.dat", RULE, " Bytes Format Units Label Explanations", RULE]
    (folder / "ReadMe").write_text("\n".join([*lines, *columns, RULE]))


@pytest.mark.parametrize(
    "cards, equinox",
    [
        ({}, ""),
        ({"EQUINOX": 1950}, "B1950"),
        ({"RADECSYS": "FK4"}, "B1950"),
        ({"EPOCH": 1950.0}, "B1950"),
        ({"EPOCH": 2016.0}, ""),
        ({"EQUINOX": 1975.0, "RADESYS": "FK5"}, "J1975"),
        ({"EQUINOX": 1950, "RADESYS": "ICRS"}, "J2000"),
        ({"EQUINOX": 1950, "EQUI1": 2000.0}, "J2000"),
        ({"EQUINOX": 2000, "TCOMM1": "Right ascension (B1900)"}, "B1900"),
        ({"TCOMM1": "Right ascension (ICRS) at epoch J2016"}, "J2000"),
        ({"TCOMM1": "Right ascension (FK5, Equinox=J2000.0), computed from B1950"}, "J2000"),
    ],
)
def test_the_equinox_of_a_fits_table(tmp_path, cards, equinox):
    fits.writeto(tmp_path / "t.fits", np.zeros(2, [("RA", "f8")]), fits.Header(cards))
    table = open_table(tmp_path / "t.fits")
    assert table.equinox(table.find("RA")) == equinox


def test_each_column_of_a_votable_or_readme_has_its_own_equinox(tmp_path):
    fields = [f'<FIELD name="{name}" ref="{name}" datatype="double"/>' for name in ("old", "new")]
    table = text_table(
        tmp_path,
        '<VOTABLE><RESOURCE><COOSYS ID="old" system="eq_FK4" equinox="B1950"/><COOSYS ID="new" system="ICRS"/><TABLE>'
        f'{"".join(fields)}<FIELD name="v" datatype="int"><DESCRIPTION>Heliocentric</DESCRIPTION></FIELD>'
        "<DATA><TABLEDATA/></DATA></TABLE></RESOURCE></VOTABLE>",
    )
    assert [table.equinox(table.find(n)) for n in (1, 2, 3)] == ["B1950", "J2000", ""]
    assert table.description(table.find("v")) == "Heliocentric"
    describe(tmp_path, " 1- 4 F4.1 deg RA1 Right ascension,", "      equinox 1950.0", " 6- 9 F4.1 deg RA2 RA (J2000)")
    table = text_table(tmp_path, "10.5 11.2\n")
    assert [table.equinox(table.find(name)) for name in ("RA1", "RA2")] == ["B1950", "J2000"]


@pytest.mark.parametrize(
    "own, header, unit",
    [
        ({"to_cgs": 3.085678e21, "h_scaling": -1, "a_scaling": 1}, {}, "kpc/h"),
        ({"CGSConversionFactor": 3.085678e24, "h-scale-exponent": 0}, {}, "mpc"),
        ({"CGSConversionFactor": 3.085678e24, "h-scale-exponent": 0, "a-scale exponent": 0}, {}, "physical mpc"),
        ({}, {"UnitLength_in_cm": 3.085678e21}, "kpc/h"),
        ({"Units": "Mpc"}, {"UnitLength_in_cm": 3.085678e21}, "mpc"),
        ({}, {}, ""),
    ],
)
def test_the_lengths_and_box_of_a_simulation(tmp_path, own, header, unit):
    with h5py.File(tmp_path / "t.h5", "w") as file:
        file.create_group("Header").attrs.update(header | {"BoxSize": 75000.0})
        file["Subhalo/SubhaloPos"], file["Subhalo/SubhaloMass"] = np.ones((5, 3)), np.ones(5)
        file["Subhalo/SubhaloPos"].attrs.update(own)
    table = open_table(tmp_path / "t.h5")
    assert [table.unit(table.find(name)) for name in ("SubhaloPos[2]", "SubhaloMass")] == [unit, ""]
    assert table.box_size == (75000,) * 3


def test_a_fits_ascii_table_may_imply_its_decimal_point(tmp_path):
    hdu = fits.TableHDU.from_columns([fits.Column("Z", "F8.3", array=[1.111, 2.222, 3.333])])
    hdu.writeto(path := tmp_path / "t.fits")
    path.write_bytes(path.read_bytes().replace(b"   1.111", b"  -12345").replace(b"   3.333", b"   125E1"))
    assert column(open_table(path), "Z") == [-12.345, 2.222, 1.25]


@pytest.mark.parametrize("separator", [",", ";", "\t", " "])
@pytest.mark.parametrize("names", [["#7", "M87", "%b", "!c", "M31"], ["#1", "#2", "#3"]])
def test_names_may_start_like_comments(tmp_path, caplog, separator, names):
    rows = [["id", "ra", "z"], *([name, f"{n}.5", "0.01"] for n, name in enumerate(names)), ["# gone", "9.5", "0.1"]]
    table = text_table(tmp_path, "#made today\n" + "".join(separator.join(row) + "\n" for row in rows))
    assert column(table, "id", as_text=True) == names
    assert column(table, "ra") == [n + 0.5 for n in range(len(names))]
    assert "line 3: lines such as" in caplog.text


def test_marks_and_nulls_in_a_described_table(tmp_path):
    describe(tmp_path, " 1- 3 A3 --- Name Name", " 5- 8 F4.1 deg RA RA", "10-13 F4.1 km/s cz *[0/9]?=-1 Velocity")
    table = text_table(tmp_path, "#12 10.5 -1.0\n# a note\nM87 11.5  2.0\n#M31 11.5  2.0\n!b  12.5  3.0\n")
    assert column(table, "Name", as_text=True) == ["#12", "M87", "!b"]
    np.testing.assert_array_equal(column(table, "cz"), [np.nan, 2, 3])


def test_a_numbered_name_is_no_closing_comment(tmp_path):
    assert column(text_table(tmp_path, "ra,z,host\n1.5,0.1,Group #2\n"), "host", as_text=True) == ["Group #2"]


@pytest.mark.parametrize(
    "top",
    [
        "# RA DEC Z\n# preliminary SDSS sample",
        "# RA DEC Z\n# ra in degrees",
        "# my bright sample\n# RA DEC Z",
        "RA DEC Z\n# lon lat redshift",
        "Galaxies of Coma\n# RA DEC Z",
        "# RA DEC Z\n#1 2 3",
    ],
)
def test_a_comment_with_as_many_words_is_not_the_header(tmp_path, top):
    assert text_table(tmp_path, f"{top}\n1.5 2.5 0.1\n3.5 4.5 0.2\n").names == ("RA", "DEC", "Z")


def test_a_function_in_rows_is_called_so(tmp_path):
    table = text_table(tmp_path, "z,0,0.1,0.2,0.3,0.4\nK,0,0.2,0.4,0.6,0.8\n")
    with pytest.raises(InputError, match="only 2 rows.*transpose"):
        read_curve(table, {"z": ["z"], "K": ["k"]}, "Name them.")


def test_a_folder_of_parquet_parts_is_one_table(tmp_path):
    arrow, parquet = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
    with pytest.raises(InputError, match="no Parquet parts"):
        open_table(tmp_path)
    (tmp_path / "pixel=0").mkdir()
    for number, rows in enumerate(np.array_split(np.arange(50.0), 12)):
        parquet.write_table(arrow.table({"x": rows}), tmp_path / f"pixel=0/part.{number}", row_group_size=3)
    (tmp_path / "_metadata").write_bytes(b"PAR1")
    (tmp_path / "notes.txt").write_text("Fifty rows")
    table = open_table(tmp_path)
    for start, stop in [(0, 50), *np.sort(np.random.default_rng(0).integers(0, 51, (15, 2))).tolist()]:
        assert column(table, "x", start, stop) == list(range(start, stop))
    parquet.write_table(arrow.table({"y": [1.0]}), tmp_path / "zebra.parquet")
    with pytest.raises(InputError, match="zebra.parquet: its columns or units differ"):
        open_table(tmp_path)


def tarred():
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode="w:gz") as archive:
        archive.addfile(tarfile.TarInfo("table.dat"))
    return buffer.getvalue()


def database():
    connection = sqlite3.connect(":memory:")
    connection.execute("create table galaxies (ra real)")
    content = connection.serialize()
    connection.close()
    return content


FOREIGN = {
    "ASDF": lambda: b"#ASDF 1.0.0\n%YAML 1.1\n" + b"shape: [900, 3]\n" * 500,
    "xz": lambda: lzma.compress(b"1 2 3\n"),
    "tar": tarred,
    "SQLite": database,
    "pickle": lambda: pickle.dumps([1.5]),
    "JSON": lambda: json.dumps([{"ra": 1.5, "dec": 2.5}], indent=1).encode(),
    "Gadget": lambda: b"\0\1\0\0" + bytes(256) + b"\0\1\0\0",
}


@pytest.mark.parametrize("read", [open_table, sky_format])
@pytest.mark.parametrize("name", FOREIGN)
def test_a_format_that_is_not_read_is_named(tmp_path, read, name):
    (tmp_path / "t").write_bytes(FOREIGN[name]())
    with pytest.raises(InputError, match=f"this is .*{name}"):
        read(tmp_path / "t")


def test_separated_values_inside_xml_are_named_at_any_size(tmp_path):
    top = '<VOTABLE><TABLE><FIELD name="a"/><DATA><CSV colsep="|"><![CDATA[\n'
    with pytest.raises(InputError, match=r"XML \+ CSV.*Download it as a VOTable"):
        text_table(tmp_path, top + "1.5|2.5\n" * 200_000)


def test_a_map_that_lists_every_pixel_needs_no_nside(tmp_path):
    pixels = np.random.default_rng(0).permutation(healpy.nside2npix(4))
    for name, listed in (("all.fits", pixels), ("some.fits", pixels[:48])):
        fits.writeto(tmp_path / name, np.rec.fromarrays([listed, listed / 200], names="HPX,EBV"))
    sky_map = read_sky_map(tmp_path / "all.fits", "galactic", "nested")
    assert sky_map.nside == 4
    np.testing.assert_allclose(sky_map.values, np.arange(192) / 200, rtol=1e-6)
    with pytest.raises(InputError, match="no NSIDE"):
        read_sky_map(tmp_path / "some.fits", "galactic", "nested")


@pytest.mark.parametrize("dtype", [np.int8, np.uint16, np.uint32])
def test_healsparse_maps_of_any_integer(tmp_path, dtype):
    stored = pytest.importorskip("healsparse").HealSparseMap.make_empty(4, 32, dtype)
    values = np.array([1, 2, np.iinfo(dtype).max], dtype)
    stored.update_values_pix(pixels := np.array([5, 70, 900]), values)
    stored.write(str(tmp_path / "m.hsp"))
    listed = read_sparse_map(tmp_path / "m.hsp", None, None).listed()
    assert (listed.pixels.tolist(), listed.values.tolist()) == (pixels.tolist(), values.astype("f4").tolist())


def test_random_text_comes_back_in_every_encoding(tmp_path):
    random = np.random.default_rng(3)
    words = ["Boötes", "É", "12°30'", "µ", "“x”", "–", "Ångström", "½", "|", "-57.25", "1e3", "NGC 1", ""]
    for _ in range(150):
        lines = [",".join(random.choice(words, 3)) for _ in range(random.integers(1, 6))]
        encoding = random.choice(["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])
        (tmp_path / "t").write_bytes(str(random.choice(["\n", "\r\n", "\r"])).join(lines).encode(encoding))
        assert list(stream_lines(tmp_path / "t")) == lines, encoding


@pytest.mark.parametrize("shift", range(3))
def test_a_long_file_keeps_its_encoding_wherever_its_characters_fall(tmp_path, shift):
    lines = ["x" * shift, *["北京" * 50] * (MAX_LINE // 300)]
    (tmp_path / "t").write_text("\n".join(lines), encoding="utf-8")
    assert list(stream_lines(tmp_path / "t")) == lines
