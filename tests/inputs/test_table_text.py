"""Text tables, as people save them."""

import gzip
import re

import numpy as np
import pytest

from ares_hpc.errors import InputError
from ares_hpc.inputs.table import base, open_table

VALUES = np.array([[187.5, -12.25, 0.031], [3.125, 45.5, 0.0725], [359.75, -0.5, 0.125]])
CLEAN = "ra dec z\n187.5 -12.25 0.031\n3.125 45.5 0.0725\n359.75 -0.5 0.125\n"
CSV = CLEAN.replace(" ", ",")
NAMES = {"ra": "RA", "dec": "Dec", "z": "z"}


def save(folder, content):
    path = folder / "table.txt"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def read(folder, content, columns=NAMES):
    return np.column_stack(list(open_table(save(folder, content)).read(columns).values()))


def with_names(text, separator, name):
    header, *rows = text.splitlines()
    return "\n".join([f"name{separator}{header}", *(f"{name}{separator}{row}" for row in rows)])


SAVED = {
    "clean": CLEAN,
    "csv": CSV,
    "padded csv": CLEAN.replace(" ", " , "),
    "quoted csv": re.sub(r"[^,\n]+", r'"\g<0>"', CSV),
    "padded and quoted csv": re.sub(r"[^,\n]+", r' "\g<0>"', CSV),
    "line breaks in quoted cells": with_names(CSV, ",", '"a ""big""\n\ncluster"'),
    "seconds of arc, which open no quote": with_names(CSV, ",", '12" wide'),
    "closing commas": CSV.replace("\n", ",\n"),
    "closing commas on rows only": CSV.replace("\n", ",\n").replace("z,", "z"),
    "pandas index": ",ra,dec,z\n" + "".join(f"{n},{row}\n" for n, row in enumerate(CSV.split()[1:])),
    "tabs": CLEAN.replace(" ", "\t"),
    "aligning tabs": CLEAN.replace(" ", "\t\t", 3).replace(" ", "\t"),
    "tabs and spaces": re.sub(r" (\S+\n)", r"\t\1", CLEAN),
    "semicolons": CLEAN.replace(" ", ";"),
    "bars": CLEAN.replace(" ", " | "),
    "decimal commas": "sep=;\n" + CLEAN.replace(" ", ";").replace(".", ","),
    "decimal commas and spaces": CLEAN.replace(".", ","),
    "commented header": "# Made in 2019\n# " + CLEAN,
    "title and blank rows": "Galaxies, release 2\n\n" + CSV.replace("\n", "\n,,\n\n"),
    "row count": "3\n" + CLEAN,
    "units and rule": CLEAN.replace("z\n", "z\ndeg deg --\n--- --- ---\n"),
    "units in names": CLEAN.replace("ra dec", "RA (deg) DEC [deg]"),
    "ipac": "\\fixlen = T\n|ra    |dec   |z     |\n|double|double|double|\n" + CLEAN.partition("\n")[2],
    "comments": CLEAN.replace("0.031\n", "0.031  # Virgo\n% 1 2 3\n#4 5 6\n"),
    "joined files": CLEAN.replace("3.125", "ra dec z\n3.125"),
    "fortran": CLEAN.replace("0.031", "3.1D-02").replace("187.5", "1.875d2"),
    "typographic minus": CLEAN.replace("-", "\u2212"),
    "names with spaces": with_names(CSV, ",", "NGC 1 2 3 4"),
    "names with spaces and tabs": with_names(CLEAN.replace(" ", "\t"), "\t", "NGC 12"),
    "quoted names": with_names(CLEAN, " ", '"Coma, A; B"'),
    "bom": CSV.encode("utf-8-sig"),
    "utf-16": CLEAN.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-le"),
    "utf-32": CLEAN.encode("utf-32"),
    "code page": with_names(CSV, ",", "Boötes").encode("cp1252"),
    "carriage returns": CLEAN.replace("\n", "\r").rstrip(),
    "gzipped utf-16": gzip.compress(CSV.encode("utf-16")),
}


@pytest.mark.parametrize("name", SAVED)
def test_a_table_survives_how_it_was_saved(tmp_path, name):
    np.testing.assert_array_equal(read(tmp_path, SAVED[name]), VALUES)


def test_random_tables_come_back_exactly(tmp_path):
    random = np.random.default_rng(1)
    for _ in range(150):
        rows, width = random.integers(1, 30), random.integers(2, 7)
        values = random.normal(size=(rows, width)) * 10.0 ** random.integers(-5, 6, width)
        separator = random.choice([" ", "   ", "\t", ",", ", ", ";", "|"])
        lines = [separator.join(map(repr, row)) for row in values.tolist()]
        if "," not in separator and random.random() < 0.3:
            lines = [line.replace(".", ",") for line in lines]
        lines.insert(random.integers(rows + 1), random.choice(["", "# 1 2 3", "  "]))
        header = random.choice(["", "#"]) + separator.join(f"c{n}" for n in range(width))
        top = [line for line in ("A sample of 2019", "", header) if random.random() < 0.5]
        text = random.choice(["\n", "\r\n"]).join(top + lines).encode(random.choice(["utf-8", "utf-16"]))
        np.testing.assert_array_equal(read(tmp_path, text, {str(n): n + 1 for n in range(width)}), values, repr(text))


FAULTS = {
    CLEAN.replace("45.5 ", ""): "line 3: 2 fields, where the other rows have 3",
    CLEAN.replace("-12.25 ", ""): "line 2: 2 fields",
    CLEAN.replace("187.5", "NGC 4486 187.5"): "line 2: 5 fields",
    CLEAN.replace("187.5", "l87.5"): "line 2: 'l87.5' in column 'ra' is not a number",
    "ra,dec,z\n0,1O,1O\n1,2,3\n4,5,6\n7,8,9\n": "line 2: '1O' in column",
    CLEAN.replace("45.5", "4_5"): "line 3: '4_5'",
    "\n# note\n" + CSV.replace("45.5", ""): "line 5: column 'dec' (dec) is empty or not finite",
    CSV.replace("187.5", "#N/A"): "line 2: column 'ra' (ra) is empty",
    CLEAN.replace("359.75", "1,234"): "line 4: '1,234' in column 'ra' is not a number. Write all numbers with",
    "ra dec z\n1,234 5,678 9,123\n": "no thousands separator",
    CLEAN.replace("187.5", "12:30:00"): 'set angles = "sexagesimal"',
    CLEAN.replace("dec", "decl"): "no column 'Dec' for dec. Did you mean 'decl'?",
    CLEAN.replace("dec", "ra"): "columns 1 and 2 are all called 'RA'",
    CLEAN.partition("\n")[2]: "no header names its 3 columns",
    ("1.5 " * 6000 + "\n") * 3: "Transpose",
    "": "the file is empty",
    "ra dec z\n": "no rows of numbers",
    "<!DOCTYPE html>\n1 2 3": "a web page",
    gzip.compress(CLEAN.encode())[:-12]: "gzip stream is damaged",
    CLEAN.encode("utf-16")[:-1]: "cut or mixed",
    np.arange(99).tobytes(): "binary file",
}


@pytest.mark.parametrize("content", FAULTS, ids=FAULTS.values())
def test_a_fault_is_named_with_its_place(tmp_path, content):
    with pytest.raises(InputError, match=f"table.txt.*{re.escape(FAULTS[content])}"):
        read(tmp_path, content)


def test_an_empty_field_between_tabs_shifts_nothing(tmp_path):
    text = "1.5\t\t2.5\n3.5\t9\t4.5\n5.5\t\t6.5\n7.5\t\t8.5\n"
    np.testing.assert_array_equal(read(tmp_path, text, {"last": 3})[:, 0], [2.5, 4.5, 6.5, 8.5])


def test_lines_are_counted_across_blocks(tmp_path):
    lines = [f"{n} 0.123456789012345 0.123456789012345" for n in range(60_000)]
    lines[::1000] = ["# a note"] * 60
    assert len(read(tmp_path, "\n".join(lines), {"n": 1})) == 59_940
    lines[54_321] = "7 0.5"
    with pytest.raises(InputError, match="line 54322: 2 fields"):
        read(tmp_path, "\n".join(lines), {"n": 1})


def test_rows_past_the_limit_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(base, "MAX_ROWS", 2)
    with pytest.raises(InputError, match="more than 2 rows"):
        read(tmp_path, CLEAN)


def test_units_and_comments_are_kept(tmp_path):
    table = open_table(save(tmp_path, "# My sample\nra dec z\nrad rad --\n1.5 0.5 0.1\n"))
    assert (table.names, table.unit(table.find("RA")), table.comments[0]) == (("ra", "dec", "z"), "rad", "# My sample")
