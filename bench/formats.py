"""Time and memory to stream 3 of a table's 60 columns, in each format. Run: python -m bench.formats [ROWS]

Each is read at ROWS / 4 and at ROWS, in a new process, beside a bare read of the file's bytes.
"""

import multiprocessing
import re
import sys
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np

from ares_hpc.inputs.table import open_table
from bench.common import write_result

NAMES = [f"c{number}" for number in range(60)]
PIECE = 50_000


def write(path, pieces):
    """The same piece of rows again and again. Parquet gets a single row group, the hardest to stream."""
    piece = np.random.default_rng(0).random((PIECE, len(NAMES)), np.float32)
    records = piece.view([(name, "f4") for name in NAMES]).ravel()
    if path.suffix == ".fits":
        from astropy.io import fits

        fits.writeto(path, np.tile(records, pieces))
    elif path.suffix == ".h5":
        with h5py.File(path, "w") as file:
            file["rows"] = np.tile(records, pieces)
    elif path.suffix == ".parquet":
        import pyarrow.parquet

        table = pyarrow.concat_tables([pyarrow.table({name: records[name] for name in NAMES})] * pieces)
        pyarrow.parquet.write_table(table, path, row_group_size=len(table), use_dictionary=False)
    else:
        np.savetxt(path, piece, "%.4f", ",")
        path.write_text(",".join(NAMES) + "\n" + path.read_text() * pieces)


def measure(path):
    table = open_table(path)
    columns = {table.find(name) for name in ("c3", "c4", "c40")}
    next(table.blocks(columns))  # Libraries load on first use.
    start = time.process_time()
    rows = sum(len(next(iter(block.values()))) for block in table.blocks(columns))
    seconds = time.process_time() - start
    peak = int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1e3
    buffer = bytearray(1 << 24)
    start = time.process_time()
    with path.open("rb") as file:
        while file.readinto(buffer):
            pass
    over_bare_read = seconds / (time.process_time() - start)
    return {"rows": rows, "rows_per_second": rows / seconds, "over_bare_read": over_bare_read, "peak_mb": peak}


def main(rows=2_000_000):
    figures = {}
    for suffix in ("fits", "h5", "parquet", "csv"):
        for size in (rows // 4, rows):
            with tempfile.TemporaryDirectory() as folder, multiprocessing.get_context("spawn").Pool(1) as pool:
                write(path := Path(folder) / f"table.{suffix}", size // PIECE)
                figures.setdefault(suffix, []).append(pool.apply(measure, [path]))
        print(suffix, figures[suffix])
    write_result("formats", figures)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
