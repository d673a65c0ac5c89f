"""Tables as archives and journals publish them: CDS, AAS, IPAC, VizieR, VOTable and Parquet."""

import gzip
import sys

import numpy as np
import pytest
from astropy.io import ascii
from astropy.table import MaskedColumn
from astropy.table import Table as AstropyTable

from ares_hpc.errors import InputError
from ares_hpc.inputs.table import open_table

pytestmark = pytest.mark.filterwarnings("ignore")

RULE = "-" * 80
DESCRIPTION = f"""Byte-by-byte Description of file: table1.dat
  table2*.dat
{RULE}
   Bytes Format Units   Label     Explanations
{RULE}
   1-  7  A7    ---     Name      Name, which may
                                    2 words have
   9- 16  F8.4  deg     RAdeg     Right ascension
      18  A1    ---     DE-       Sign
  19- 25  F7.4  deg     DEdeg     Declination
  26- 30  I5    km/s    cz        [0/99999]? Velocity
  32- 36  F5.2  [kpc]   logR      ?=-9.9 Radius (1)
{RULE}
"""
NOTES = f"Note (1): as measured\n   12 = 1234.5678 of    12.3456 1234 in all\n{RULE}\n"
ROWS = (
    "NGC 1   309.4941 -30.078412523  1.20\nM 31     66.6677 + 0.9927      -9.90\nIC 10    55.4540 -00.0453  791  0.55\n"
)
CDS = {"RAdeg": [309.4941, 66.6677, 55.454], "cz": [12523, np.nan, 791], "logR": [1.2, np.nan, 0.55]}
SAVED = {
    "plain": str.encode,
    "gzip": lambda text: gzip.compress(text.encode()),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "title": lambda text: f"Céline's sample of 2024\n\n{text}".encode("cp1252"),
    "blank rows": lambda text: ("\n" + text.replace("\n", "\n\n") + "  \n").encode("utf-8-sig"),
}
WRITERS = {
    "ipac": {"format": "ascii.ipac"},
    "mrt": {"format": "ascii.mrt"},
    "ecsv": {"format": "ascii.ecsv"},
    "votable": {"format": "votable"},
    "votable binary": {"format": "votable", "tabledata_format": "binary"},
    "votable binary2": {"format": "votable", "tabledata_format": "binary2"},
    "fits": {"format": "fits"},
    "hdf5": {"format": "hdf5", "serialize_meta": True, "path": "galaxies"},
    "parquet": {"format": "parquet"},
}
TEXT = [name for name in WRITERS if name not in ("fits", "hdf5", "parquet")]


def column(table, name, **how):
    source = table.find(name)._replace(**how)
    return np.concatenate([block[source] for block in table.blocks({source})])


def random_table(seed, rows=30):
    rng = np.random.default_rng(seed)
    table = AstropyTable({"name": [f"NGC {number}" for number in rng.integers(1, 9999, rows)]})
    table["ra"] = MaskedColumn(rng.uniform(0, 360, rows).round(4), unit="deg")
    table["size"] = MaskedColumn(rng.normal(size=rows).round(2), unit="arcsec", mask=rng.random(rows) < 0.3)
    table["dist"] = MaskedColumn(rng.uniform(1, 9e4, rows).round(1), unit="kpc", meta={"from": "TF"})
    table["id"] = rng.integers(2**60, 2**62, rows)
    return table


def write(table, path, kind):
    if kind == "parquet":
        pytest.importorskip("pyarrow")
    table.write(path, **WRITERS[kind])
    return path


@pytest.mark.parametrize(
    "kind, saved", [(kind, saved) for kind in WRITERS for saved in (SAVED if kind in TEXT else ("plain", "gzip"))]
)
def test_values_nulls_and_units_survive(tmp_path, kind, saved):
    truth = random_table(len(kind + saved))
    path = write(truth, tmp_path / "table", kind)
    if saved != "plain":
        path.write_bytes(SAVED[saved](path.read_text()) if kind in TEXT else gzip.compress(path.read_bytes()))
    table = open_table(path)
    for name in ("ra", "size", "dist"):
        np.testing.assert_array_equal(column(table, name), truth[name].filled(np.nan))
        assert table.unit(table.find(name)) == truth[name].unit
    assert column(table, "name", as_text=True).tolist() == truth["name"].tolist()
    assert column(table, "id", as_integer=True).tolist() == truth["id"].tolist()


@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize("own", [False, True])
def test_cds_fields_may_touch_or_be_blank(tmp_path, saved, own):
    if not own:
        (tmp_path / "ReadMe").write_bytes(SAVED[saved](DESCRIPTION + NOTES))
    path = tmp_path / ("table2a.dat.gz" if saved == "gzip" else "table1.dat")
    path.write_bytes(SAVED[saved](DESCRIPTION + NOTES + ROWS if own else ROWS))
    table = open_table(path)
    for name, values in CDS.items():
        np.testing.assert_array_equal(column(table, name), values)
    assert column(table, "DE-", as_text=True).tolist() == ["-", "+", "-"]
    assert table.units == ("", "deg", "", "deg", "km/s", "log kpc")
    np.testing.assert_array_equal(column(table, 5), CDS["cz"])


def test_cds_agrees_with_astropy(tmp_path):
    (tmp_path / "ReadMe").write_text(
        DESCRIPTION.replace("\n  table2*.dat", "").replace("2 words", "words").replace("-9.9 ", "-9.90 ")
    )
    (path := tmp_path / "table1.dat").write_text(ROWS)
    truth = ascii.read(path, format="cds", readme=str(tmp_path / "ReadMe"))
    for name in ("RAdeg", "DEdeg", "cz", "logR"):
        np.testing.assert_array_equal(column(open_table(path), name), np.ma.filled(truth[name].astype(float), np.nan))


def test_a_shifted_row_is_refused_and_another_layout_is_not_forced(tmp_path, caplog):
    (tmp_path / "ReadMe").write_text(DESCRIPTION)
    (path := tmp_path / "table1.dat").write_text(ROWS + " " + ROWS)
    with pytest.raises(InputError, match="line 4: column 'RAdeg' runs out of the characters 9 to 16 that ReadMe"):
        column(open_table(path), "RAdeg")
    path.write_text("ra,dec,cz\n309.494112,-30.078412,12523\n166.667712,-48.992712,13183\n")
    assert column(open_table(path), "cz").tolist() == [12523, 13183]
    assert "not at the bytes" in caplog.text
    with pytest.raises(InputError, match="If it is a ReadMe"):
        open_table(tmp_path / "ReadMe")


def test_a_number_that_could_mean_two_columns_is_refused(tmp_path):
    (path := tmp_path / "table1.dat").write_text("N1      309.4941 -30.0784  523  1.20\n" * 3)
    (tmp_path / "ReadMe").write_text(DESCRIPTION)
    assert column(open_table(path), 2).tolist() == [309.4941] * 3
    for number in (3, 4):
        with pytest.raises(InputError, match=f"column {number} of ReadMe.*is not field {number}.*by its label"):
            column(open_table(path), number)


@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize(
    "separator, units",
    [
        ("\t", ["deg", "deg", "km/s", "arcsec"]),
        ("\t", ["", "", "", "10+3solMass"]),
        (";", ["deg", "deg", "", "mW/m2"]),
        (",", ["degrees", "degrees", "km s-1", "furlongs"]),
        ("|", ["mas", "mas", "m/s", "K"]),
        (" ", ["deg", "deg", "-", "erg/s"]),
    ],
)
def test_any_line_of_units(tmp_path, saved, separator, units):
    rows = [
        ["RAJ2000", "DEJ2000", "cz", "Rad"],
        units,
        ["---", "---", "---", "note"],
        *[["309.49", "-30.07", "12523", "9.5"]] * 3,
    ]
    (tmp_path / "t").write_bytes(SAVED[saved]("#\n# from VizieR\n" + "".join(separator.join(r) + "\n" for r in rows)))
    table = open_table(tmp_path / "t")
    assert (table.names, table.units) == (tuple(rows[0]), tuple(unit.strip("-") for unit in units))
    assert column(table, "cz").tolist() == [12523] * 3


@pytest.mark.parametrize("names", ["l b mag", "z mag rad", "g h d"])
def test_names_that_are_also_units_stay_names(tmp_path, names):
    (tmp_path / "t").write_text(f"My own galaxies\n{names}\n1.5 2.5 3.5\n1.5 2.5 3.5\n")
    assert open_table(tmp_path / "t").names == tuple(names.split())


def votable(*tables, cells="<TD>1.5</TD><TD>2</TD>", data=None):
    fields = '<FIELD name="ra" datatype="double"/><FIELD name="n" datatype="int"><VALUES null="2"/></FIELD>'
    data = data or f"<TABLEDATA>\n<TR>{cells}</TR></TABLEDATA>"
    body = "".join(f'<TABLE name="{name}">{fields}<DATA>{data}</DATA></TABLE>' for name in tables)
    return f'<VOTABLE version="1.3"><RESOURCE>{body}</RESOURCE></VOTABLE>'


def test_one_of_several_votables_is_chosen(tmp_path):
    (path := tmp_path / "t.xml").write_text(votable("north", "south").replace("1.5", "7.5", 1))
    with pytest.raises(InputError, match=r"1 \(north\), 2 \(south\)"):
        open_table(path)
    assert [column(open_table(path, table), "ra")[0] for table in (1, "South")] == [7.5, 1.5]
    assert np.isnan(column(open_table(path, 2), "n")).all()


@pytest.mark.parametrize(
    "text, message",
    [
        (votable("t", cells="<TD>1,5x</TD><TD>3</TD>"), "line 2.*1,5x"),
        (votable("t", cells="<TD>1.5</TD>"), "line 2.*fewer columns"),
        (votable("t")[:-30], "cut short"),
        (votable("t", data='<BINARY><STREAM href="rows.bin"/></BINARY>'), "never fetched"),
        ('<!DOCTYPE VOTABLE [<!ENTITY a "1.5">]>' + votable("t", cells="<TD>&a;</TD><TD/>"), "undefined entity"),
        (votable(), "no table"),
        ('<?xml version="1.0"?><svg/>', "no VOTable"),
    ],
)
def test_bad_votables(tmp_path, text, message):
    (tmp_path / "t.xml").write_text(text)
    with pytest.raises(InputError, match=message):
        column(open_table(tmp_path / "t.xml"), "ra")


def test_parquet_types_and_row_groups(tmp_path):
    arrow, parquet = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
    table = arrow.table(
        {
            "bits": [2**62 + 1, None, 3],
            "region": arrow.array(["N", None, "S"]).dictionary_encode(),
            "good": [True, None, False],
            "pos": [[1.0, 2.0], None, [3.0, None]],
        }
    )
    table = table.cast(table.schema.set(3, table.field("pos").with_metadata({"unit": "Mpc"})))
    parquet.write_table(table, path := tmp_path / "t", row_group_size=2)
    table = open_table(path)
    bits = table.find("bits")._replace(as_integer=True)
    assert [block[bits].tolist() for block in table.blocks({bits})] == [[2**62 + 1, None], [3]]
    assert column(table, "region", as_text=True).tolist() == ["N", "", "S"]
    np.testing.assert_array_equal(column(table, "good"), [1, np.nan, 0])
    np.testing.assert_array_equal(column(table, "pos[2]"), [2, np.nan, np.nan])
    assert table.units == ("", "", "", "Mpc")
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(InputError, match="Parquet file is damaged"):
        open_table(path)


def test_a_missing_extra_gives_the_command(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    (tmp_path / "t").write_bytes(b"PAR1\x15\x04")
    with pytest.raises(InputError, match=r"ares-hpc\[parquet\].*pip install pyarrow"):
        open_table(tmp_path / "t")


@pytest.mark.parametrize("kind", ["fits", "hdf5", "parquet", "npy"])
def test_any_part_of_the_rows_can_be_read(tmp_path, monkeypatch, kind):
    monkeypatch.setattr("ares_hpc.inputs.table.arrays.BLOCK_ROWS", 7)
    monkeypatch.setattr("ares_hpc.inputs.table.parquet.BLOCK_ROWS", 7)
    truth, path = AstropyTable({"x": np.arange(50.0), "y": np.ones(50)}), tmp_path / "t.npy"
    if kind == "parquet":
        rows = pytest.importorskip("pyarrow").table({"x": np.arange(50.0)})
        pytest.importorskip("pyarrow.parquet").write_table(rows, path, row_group_size=20)
    else:
        np.save(path, truth.as_array()) if kind == "npy" else write(truth, path, kind)
    table = open_table(path)
    x = table.find("x")
    assert table.rows == 50
    for start, stop in [(0, 0), (9, 9), (20, 40), *np.sort(np.random.default_rng(0).integers(0, 51, (15, 2))).tolist()]:
        assert [value for block in table.blocks({x}, start, stop) for value in block[x]] == list(range(start, stop))
    path.write_bytes(gzip.compress(path.read_bytes()))
    assert open_table(path).rows is None
