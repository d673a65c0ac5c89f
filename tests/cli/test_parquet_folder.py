"""A folder of Parquet parts, through the commands that a user runs."""

import pytest
from support.surveys import uniform_points

from ares_hpc.cli.main import main
from ares_hpc.config import load_config
from ares_hpc.mesh.box import Box
from ares_hpc.store.problem import input_checksums

CONFIG = """
box = { cells = 4, length = 100.0, corner = -50.0, periodic = true }
catalog = [{ file = "parts", columns = { x = "x", y = "y", z = "z" } }]
"""


def test_it_is_checked_whole_and_every_part_defines_the_run(tmp_path, capsys):
    pyarrow, parquet = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
    (tmp_path / "parts").mkdir()
    (tmp_path / "run.toml").write_text(CONFIG)
    points = uniform_points(Box.cube(4, 100.0), 1e-3)[:900]

    def write(number, rows):
        parquet.write_table(pyarrow.table(dict(zip("xyz", rows.T, strict=True))), tmp_path / f"parts/{number}.parquet")

    write(0, points[:400]), write(1, points[400:])
    assert main(["check", str(tmp_path / "run.toml")]) == 0 and "900 galaxies" in capsys.readouterr().out
    before = input_checksums(load_config(tmp_path / "run.toml"))
    write(1, points[401:])
    assert input_checksums(load_config(tmp_path / "run.toml")) != before
