"""Input past a stated limit is refused at once and in little memory, by every reader of text."""

import gzip
import tracemalloc

import pytest

from ares_hpc.config import load_config
from ares_hpc.config.limits import MAX_LINE, MAX_NESTING
from ares_hpc.errors import InputError
from ares_hpc.inputs.masks.mangle_file import read_polygons
from ares_hpc.inputs.selection.files import ares3_selection
from ares_hpc.inputs.table import open_table
from ares_hpc.text import stream_lines
from ares_hpc.tools.ini import Ini

CONFIG = '[box]\ncells = 8\nlength = 100\n[[catalog]]\nfile = "g.txt"\n'


@pytest.mark.parametrize(
    "read, top",
    [
        *((read, "") for read in (open_table, load_config, Ini, read_polygons, ares3_selection)),
        (lambda path: open_table(path).read({"x": 1}), "1.5 2.5\n" * 9),
        (open_table, "<VOTABLE><TD>"),
        (open_table, '<VOTABLE name="'),
        (open_table, "<VOTABLE><STREAM><!--"),
    ],
)
def test_a_line_of_gigabytes(tmp_path, read, top):
    (path := tmp_path / "long.gz").write_bytes(gzip.compress(top.encode()) + gzip.compress(b"1 " * 500_000) * 1500)
    tracemalloc.start()
    with pytest.raises(InputError, match="long.gz.*characters, the limit"):
        read(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 40e6


@pytest.mark.parametrize("before", [0, 3, MAX_LINE - 1])
def test_the_limit_of_a_line_is_exact(tmp_path, before):
    (path := tmp_path / "t").write_text("a" * before + "\n" + "b" * MAX_LINE + "\nc")
    assert list(map(len, stream_lines(path))) == [before, MAX_LINE, 1]
    path.write_text("a" * before + "\n" + "b" * (MAX_LINE + 1) + "\nc")
    with pytest.raises(InputError, match="line 2"):
        list(stream_lines(path))


@pytest.mark.parametrize(
    "setting",
    ["x = " + "[" * 5000 + "]" * 5000, "x = " + "{a=" * 5000, "a." * 5000 + "a = 1", "x = [" + '"]", [' * 5000],
    ids=["lists", "tables", "keys", "quoted"],
)
def test_deep_nesting_in_a_config_or_override(tmp_path, setting):
    (path := tmp_path / "c.toml").write_text(CONFIG + setting)
    with pytest.raises(InputError, match=f"line 6: .*nested over {MAX_NESTING} deep"):
        load_config(path)
    path.write_text(CONFIG)
    with pytest.raises(InputError, match="--set .*nested over"):
        load_config(path, ["box." + setting])


def test_brackets_in_text_are_no_nesting(tmp_path):
    noise = "[{a." * 50
    (path := tmp_path / "c.toml").write_text(f"# {noise}\n" + CONFIG.replace('"g.txt"', f'"""\n{"{a." * 50}"""'))
    assert load_config(path).catalogs[0].file.name == "{a." * 50


def test_an_endless_number(tmp_path):
    (path := tmp_path / "c.toml").write_text(CONFIG + "bias = " + "1" * 9000)
    with pytest.raises(InputError, match="thousands of digits"):
        load_config(path)


def test_deep_xml(tmp_path):
    (tmp_path / "t").write_text("<VOTABLE>" + "<RESOURCE>" * 5000)
    with pytest.raises(InputError, match=f"nested more than {MAX_NESTING} deep"):
        open_table(tmp_path / "t")
