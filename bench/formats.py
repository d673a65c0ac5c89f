"""CPU time and peak memory to stream 3 of a table's 6 columns, in each format and in a new process.

Run: python -m bench.formats [ROWS]
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import h5py
import numpy as np

from bench.common import write_result

NAMES = [f"c{number}" for number in range(6)]
PIECE = 50_000
REPEATS = 3
MEASURE = """
import re, sys, time
from ares_hpc.inputs.table import open_table
start = time.process_time()
table = open_table(sys.argv[1])
for block in table.blocks({table.find(name) for name in ("c0", "c1", "c4")}):
    pass
peak = int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) / 1e3
print([time.process_time() - start, peak])
"""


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
    """Python imports the package from the folder in which it starts."""
    return json.loads(subprocess.check_output([sys.executable, "-c", MEASURE, path], cwd=Path(__file__).parents[1]))


def main(rows=10_000_000):
    figures = {"rows": int(rows)}
    for suffix in ("fits", "h5", "parquet", "csv"):
        with tempfile.TemporaryDirectory() as folder:
            write(path := Path(folder) / f"table.{suffix}", int(rows) // PIECE)
            seconds, peak = np.min([measure(path) for _ in range(REPEATS)], axis=0).round(2).tolist()
        figures[suffix] = {"cpu_seconds": seconds, "peak_mb": peak}
        print(suffix, figures[suffix])
    write_result("formats", figures)


if __name__ == "__main__":
    main(*sys.argv[1:])
