"""Text, flags and exact integers beside real numbers, with their nulls, in every format."""

import h5py
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import MaskedColumn
from astropy.table import Table as AstropyTable

from ares_hpc.errors import InputError
from ares_hpc.inputs.table import open_table

BITS = [2**62 + 1, 3, -(2**63) + 5, 0]
COLUMNS = {
    "RA": [1.5, 2.5, 3.5, 4.5],
    "DEC": [0.5, -0.5, 1.5, 2.5],
    "PHOTSYS": ["N", "S", "N", "DES"],
    "GOOD": [True, False, False, True],
    "BITS": BITS,
}
FORMATS = ["fits", "hdf5", "ascii.csv", "ascii.ecsv", "ascii.basic"]


def column(path, name, **how):
    table = open_table(path)
    source = table.find(name)._replace(**how)
    return np.ma.concatenate([block[source] for block in table.blocks({source, table.find("RA")})]).tolist()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("format_", FORMATS)
def test_text_flags_and_integers_are_exact(tmp_path, format_):
    path = tmp_path / "table"
    AstropyTable(COLUMNS).write(path, format=format_)
    assert column(path, "PHOTSYS", as_text=True) == COLUMNS["PHOTSYS"]
    assert column(path, "GOOD") == column(path, "GOOD", as_integer=True) == [1, 0, 0, 1]
    assert column(path, "BITS", as_integer=True) == BITS
    with pytest.raises(InputError, match="'1.5' in column 'RA' is not an exact whole number"):
        column(path, "RA", as_integer=True)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("format_", [name for name in FORMATS if name != "ascii.basic"])
def test_a_null_integer_is_masked_or_nan(tmp_path, format_):
    path = tmp_path / "table"
    extra = {"serialize_meta": True} if format_ == "hdf5" else {}
    AstropyTable(COLUMNS | {"BITS": MaskedColumn(BITS, mask=[0, 1, 0, 0])}).write(path, format=format_, **extra)
    assert column(path, "BITS", as_integer=True) == [BITS[0], None, *BITS[2:]]
    assert np.isnan(column(path, "BITS")).tolist() == [False, True, False, False]


def test_unsigned_integers_keep_all_their_bits(tmp_path):
    table = AstropyTable({"RA": [1.5, 2.5], "BITS": np.array([2**63 + 1, 7], np.uint64)})
    for name in ("t.fits", "t.csv"):
        table.write(tmp_path / name)
        assert column(tmp_path / name, "BITS", as_integer=True) == [-(2**63) + 1, 7]
        assert column(tmp_path / name, "BITS") == [2.0**63, 7]


def test_an_integer_that_went_through_a_float_is_refused(tmp_path):
    (tmp_path / "t.csv").write_text("RA,BITS\n1.5,4.0\n2.5,4.61169E+18\n")
    with pytest.raises(InputError, match="line 3.*exact whole number"):
        column(tmp_path / "t.csv", "BITS", as_integer=True)


@pytest.mark.parametrize("kind, forms", [(fits.BinTableHDU, ("D", "J")), (fits.TableHDU, ("F6.2", "I6"))])
def test_a_fits_null_is_a_stored_value(tmp_path, kind, forms):
    columns = [fits.Column("RA", forms[0], array=[1, 2, 3]), fits.Column("Z", forms[1], array=[-99, 4, -200])]
    kind.from_columns(columns).writeto(path := tmp_path / "t.fits")
    with fits.open(path, "update") as hdus:
        hdus[1].header.update(TNULL2=-99 if kind is fits.BinTableHDU else "-99", TSCAL2=0.5, TZERO2=1)
    np.testing.assert_array_equal(column(path, "Z"), [np.nan, 3, -99])


def test_hdf5_columns_have_text_and_units(tmp_path):
    with h5py.File(path := tmp_path / "t.h5", "w") as file:
        file["RA"], file["PHOTSYS"] = COLUMNS["RA"], COLUMNS["PHOTSYS"]
        file["RA"].attrs["units"] = "rad"
    assert column(path, "PHOTSYS", as_text=True) == COLUMNS["PHOTSYS"]
    assert open_table(path).units == ("", "rad")
