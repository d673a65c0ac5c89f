"""Every snippet of docs/analysis.md, in order, on a real archive."""

import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
from support.problems import tiny_power

from ares_hpc import open_archive
from ares_hpc.analysis.report.figures import FIGURES
from ares_hpc.cli.export import PRODUCTS
from ares_hpc.cli.main import main

PAGE = (Path(__file__).parents[2] / "docs" / "analysis.md").read_text()
BLOCKS = re.findall(r"^```(\w*)\n(.*?)^```", PAGE, re.MULTILINE | re.DOTALL)


def listed(heading, column):
    """The names in a column of the table under a heading."""
    rows = re.findall(r"^\|.*", PAGE.partition(f"## {heading}\n")[2].partition("\n## ")[0], re.MULTILINE)
    return {name for row in rows for name in re.findall(r"`(.*?)`", row.split("|")[column])}


def test_every_product_and_figure_is_listed():
    assert listed("Export", 1) == set(PRODUCTS)
    assert listed("The report", 2) == set(FIGURES)


def test_the_products_without_an_example_are_written(real_archive, tmp_path):
    """Those of redshift space and of systematics need other runs, and `lsstypes` a measurement."""
    elsewhere = {"multipoles", "growth", "systematics", "lsstypes"}
    for product in set(PRODUCTS) - {*elsewhere, *re.findall(r"export run.h5 ([\w-]+)", PAGE)}:
        options = ["--axes", "supergalactic", "--points", "9"] * (product == "cubes")
        output = tmp_path / f"{product}.{'fits' if 'FITS' in PRODUCTS[product][0] else 'txt'}"
        assert main(["export", str(real_archive), product, *options, "-o", str(output)]) == 0, product
        assert output.stat().st_size


def test_every_snippet_runs(real_archive, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(real_archive, "run.h5")
    k = np.geomspace(0.001, 10, 20)
    for number, factor in ((1, 1.0), (2, 1.1)):
        np.savetxt(f"theory{number}.txt", np.column_stack([k, factor * tiny_power(k)]))
    Path("voids.py").write_text("def in_void(delta):\n    return delta < -0.5\n")

    names = {}
    for language, code in BLOCKS:
        assert language in ("python", "sh")
        if language == "python":
            exec(code, names)
        else:
            for program, *words in (shlex.split(line, comments=True) for line in code.splitlines()):
                assert program == "ares-hpc" and main(words) == 0, words

    assert np.loadtxt("likelihood.txt")[1, 1] == pytest.approx(names["found"].value)
    np.testing.assert_allclose(np.loadtxt("moments.txt")[:, 1], names["mixture"].mean)
    np.testing.assert_allclose(np.loadtxt("jeffreys.txt")[:, 4], names["changed"].sample().mean)
    np.testing.assert_allclose(np.loadtxt("wiggles.txt")[:, 4], names["wiggles"].mean)


def test_xarray_and_arviz_read_the_same_run(real_archive):
    import arviz
    import xarray

    with open_archive(real_archive) as results, xarray.open_datatree(real_archive, engine="h5netcdf") as tree:
        assert tree["posterior/power"].dims == ("chain", "draw", "bin")
        assert tree["posterior/mean_density"].dims == ("chain", "draw", "tracer")
        np.testing.assert_allclose(tree["posterior/power"].mean(("chain", "draw")), results.spectrum.mean)
        np.testing.assert_allclose(tree["fields/mean"].x, results.box.centres(0))
        tree.load()
        data, found = arviz.from_netcdf(real_archive, engine="h5netcdf"), results.diagnostics["power"]
        np.testing.assert_allclose(arviz.rhat(data)["power"], found.rhat)
        np.testing.assert_allclose(arviz.ess(data)["power"], found.ess_bulk)
