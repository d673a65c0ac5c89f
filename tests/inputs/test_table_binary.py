"""Tables in FITS, ECSV, HDF5 and NumPy files."""

import gzip

import h5py
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from ares_hpc.errors import InputError
from ares_hpc.inputs.table import arrays, open_table

MATRIX = np.random.default_rng(1).integers(-999, 999, (50, 3)) / 8
RECORDS = np.rec.fromarrays(MATRIX.T, dtype=[("RA", ">f4"), ("Dec", "<f8"), ("z", ">f8")])
BY_NAME = {"a": "ra", "b": "DEC", "c": "Z"}
BY_NUMBER = {"a": 1, "b": 2, "c": 3}


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(arrays, "BLOCK_ROWS", 16)


def hdf5(path, datasets, **options):
    with h5py.File(path, "w") as file:
        for name, values in datasets.items():
            file.create_dataset(name, data=values, **options)


def numpy_writer(save, *args, **members):
    def write(path):
        with path.open("wb") as file:
            save(file, *args, **members)

    return write


COLUMNS = {name: RECORDS[name] for name in RECORDS.dtype.names}
WRITERS = {
    "fits": (lambda path: fits.BinTableHDU(RECORDS.copy()).writeto(path), BY_NAME),
    "fits by number": (lambda path: fits.BinTableHDU(RECORDS.copy()).writeto(path), BY_NUMBER),
    "ascii fits": (lambda path: fits.TableHDU.from_columns(np.array(RECORDS)).writeto(path), BY_NAME),
    "ecsv": (lambda path: Table(RECORDS).write(path, format="ascii.ecsv"), BY_NAME),
    "hdf5 records": (lambda path: hdf5(path, {"data/galaxies": RECORDS}, compression="gzip", chunks=(7,)), BY_NAME),
    "hdf5 by astropy": (lambda path: Table(RECORDS).write(path, "t", format="hdf5", serialize_meta=True), BY_NAME),
    "hdf5 columns": (lambda path: hdf5(path, COLUMNS), BY_NAME),
    "hdf5 group": (lambda path: hdf5(path, {f"g/{name}": values for name, values in COLUMNS.items()}), BY_NAME),
    "hdf5 matrix": (lambda path: hdf5(path, {"positions": MATRIX}), BY_NUMBER),
    "hdf5 vectors": (lambda path: hdf5(path, {"P": MATRIX[:, :2], "z": MATRIX[:, 2]}), {1: "p[1]", 2: "P[2]", 3: "z"}),
    "npy records": (numpy_writer(np.save, RECORDS), BY_NAME),
    "npy matrix": (numpy_writer(np.save, MATRIX), BY_NUMBER),
    "npy transposed": (numpy_writer(np.save, np.asfortranarray(MATRIX)), BY_NUMBER),
    "npz columns": (numpy_writer(np.savez_compressed, **COLUMNS), BY_NAME),
    "npz records": (numpy_writer(np.savez, RECORDS), BY_NAME),
}


def read(path, columns, table=None):
    return np.column_stack(list(open_table(path, table).read(columns).values()))


@pytest.mark.parametrize("gzipped", [False, True])
@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_native_numbers(tmp_path, name, gzipped):
    write, columns = WRITERS[name]
    write(path := tmp_path / "table")
    if gzipped:
        path.write_bytes(gzip.compress(path.read_bytes()))
    assert all(values.dtype == np.dtype("=f8") for values in open_table(path).read(columns).values())
    np.testing.assert_array_equal(read(path, columns), MATRIX)


@pytest.mark.parametrize("name", [name for name in WRITERS if name != "ecsv"])
def test_a_cut_file_is_refused(tmp_path, name):
    write, columns = WRITERS[name]
    write(path := tmp_path / "table")
    whole = path.read_bytes()
    for size in (20, 200, len(whole) // 2, len(whole.rstrip(b"\0 ")) - 30):
        path.write_bytes(whole[:size])
        with pytest.raises(InputError, match="table"):
            read(path, columns)


def test_fits_scaling_nulls_and_neighbours_of_every_kind(tmp_path):
    hdu = fits.BinTableHDU.from_columns(
        [
            fits.Column("name", "7A", array=["a", "b"]),
            fits.Column("bits", "11X", array=np.ones((2, 11), bool)),
            fits.Column("flag", "L", array=[True, False]),
            fits.Column("ragged", "PJ()", array=[[1], [2, 3]]),
            fits.Column("unsigned", "I", bzero=32768, array=np.array([1, 65000], np.uint16)),
            fits.Column("scaled", "J", array=[3, 5]),
            fits.Column("holey", "J", null=-1, array=[4, -1]),
            fits.Column("pos", "3E", unit="Mpc", array=[[1, 2, 3], [4, 5, 6]]),
        ]
    )
    hdu.writeto(path := tmp_path / "t.fits")
    fits.setval(path, "TSCAL6", value=0.5, ext=1)
    np.testing.assert_array_equal(read(path, {1: "unsigned", 2: "scaled", 3: "pos[3]"}), [[1, 1.5, 3], [65000, 2.5, 6]])
    for column, message in {"holey": "row 2", "pos": "3 values a row", "name": "not a number"}.items():
        with pytest.raises(InputError, match=message):
            read(path, {"x": column})


def test_one_of_several_tables_must_be_chosen(tmp_path):
    tables = [fits.BinTableHDU(RECORDS[:3].copy(), name="META"), fits.BinTableHDU(RECORDS.copy(), name="DATA")]
    fits.HDUList([fits.PrimaryHDU(), *tables]).writeto(tmp_path / "t.fits")
    hdf5(tmp_path / "t.h5", {"meta": RECORDS[:3], "data": RECORDS})
    for name, choices in {"t.fits": ["data", 2], "t.h5": ["data", "/data"]}.items():
        with pytest.raises(InputError, match="(?i)meta.*table ="):
            open_table(tmp_path / name)
        for choice in choices:
            np.testing.assert_array_equal(read(tmp_path / name, BY_NAME, choice), MATRIX)


def test_a_virtual_dataset_finds_its_parts(tmp_path):
    hdf5(tmp_path / "part.h5", {"rows": MATRIX})
    layout = h5py.VirtualLayout(MATRIX.shape, float)
    layout[:] = h5py.VirtualSource("part.h5", "rows", MATRIX.shape)
    with h5py.File(tmp_path / "whole.h5", "w") as file:
        file.create_virtual_dataset("rows", layout)
    np.testing.assert_array_equal(read(tmp_path / "whole.h5", BY_NUMBER), MATRIX)


def test_ecsv_units_are_read(tmp_path):
    Table(RECORDS, units={"RA": "rad"}).write(tmp_path / "t.ecsv")
    assert open_table(tmp_path / "t.ecsv").units == ("rad", "", "")


def huge(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("galaxies", (10**10, 3), float, chunks=(100, 3))


@pytest.mark.parametrize(
    ("write", "columns", "message"),
    [
        (lambda path: fits.PrimaryHDU(MATRIX).writeto(path), BY_NAME, "holds images"),
        (lambda path: fits.BinTableHDU(RECORDS[:0].copy()).writeto(path), BY_NAME, "no rows"),
        (lambda path: hdf5(path, COLUMNS), BY_NUMBER, "no order"),
        (lambda path: hdf5(path, COLUMNS | {"z": [1.0]}), BY_NAME, "differ in length"),
        (lambda path: hdf5(path, {"counts": np.ones((4, 4, 4))}), BY_NAME, "no table was found"),
        (huge, BY_NUMBER, "more than 1,000,000,000 rows"),
        (numpy_writer(np.save, np.ones((3, 500))), BY_NUMBER, "Transpose"),
        (numpy_writer(np.save, MATRIX), {"a": 4}, "run from 1 to 3"),
        (numpy_writer(np.save, MATRIX * 1j), BY_NUMBER, "not real numbers"),
        (numpy_writer(np.save, MATRIX.astype(object)), BY_NUMBER, "pickled"),
    ],
)
def test_what_is_no_usable_table_is_named(tmp_path, write, columns, message):
    write(tmp_path / "table")
    with pytest.raises(InputError, match=message):
        read(tmp_path / "table", columns)
