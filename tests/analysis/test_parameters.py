"""Parameters that the package has never heard of reach every output through their descriptions."""

import numpy as np
import pytest
from support.posteriors import autoregressive, noiseless_archive

from ares_hpc import open_archive
from ares_hpc.analysis import export
from ares_hpc.analysis.report import facts
from ares_hpc.analysis.report.figures import render
from ares_hpc.analysis.report.subject import Subject
from ares_hpc.analysis.summary import summarise
from ares_hpc.cli.main import main
from ares_hpc.model.parameters import BIN_AXIS, Parameter

MADE_UP = [
    Parameter("wobble", "spoke", ("left", "fixed", "a $b"), ("even", "", "odd"), "Wobble", "w", "km/s", low=(0, 0, -9)),
    Parameter("tint", BIN_AXIS, tuple("0123456"), ("", "", *["flat"] * 5), "Tint of a bin", r"\tau"),
    Parameter("theory", "parameter", ("P0", "n_s"), ("uniform",) * 2, "Theory", low=(-9, -9), high=(9, 9)),
]


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    def add(posterior, group):
        for seed, each in enumerate(MADE_UP):
            posterior[each.name] = 2 + 0.1 * autoregressive((2, 2000, len(each.entries)), 0, seed)
        posterior["wobble"][..., 1] = posterior["tint"][..., :2] = 2
        posterior["tint"][0, :, 4] += 0.2

    path = tmp_path_factory.mktemp("made-up") / "a.h5"
    with open_archive(noiseless_archive(path, (2000, 2000), edit=add, parameters=MADE_UP)) as results:
        yield results


def test_the_verdict_judges_their_sampled_entries(results):
    assert results.parameters["wobble"].names == ("left", "a $b") and len(results.samples("wobble").names) == 3
    assert results.verdict.untrusted_nuisance == ("tint in bin 4",) and not results.verdict.trusted


def test_the_summary_and_the_report_tabulate_them(results):
    summary, page = summarise(results), "".join(facts.tables(Subject(results), "Parameters"))
    for words in ("Wobble in km/s", "a $b", "odd", "Tint of a bin", "Prior: flat", "n_s"):
        assert words in summary and words in page
    assert f"{results.parameters['tint'].median[2]:.5g}" in summary and "fixed" not in summary


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["nuisance", "corner", "over-bins"])
def test_the_report_draws_them(results, name):
    assert render(Subject(results), name)[0].startswith(b"\x89PNG")


def test_the_exports_name_and_bound_them(results, tmp_path):
    from getdist import loadMCSamples

    export.write_getdist(results, tmp_path / "run")
    chains = loadMCSamples(str(tmp_path / "run"), no_cache=True)
    names = ["tint2", "tint3", "tint4", "tint5", "tint6", "wobble_left", "wobble3", "P0_", "n_s"]
    means = np.concatenate([samples.mean for samples in results.parameters.values()])
    assert chains.getParamNames().list()[7:] == names
    np.testing.assert_allclose(chains.getMeans()[7:], means)
    assert [chains.ranges.getLower(name) for name in ("wobble_left", "wobble3", "tint2")] == [0, -9, None]
    assert chains.ranges.getUpper("n_s") == 9
    assert main(["export", str(results.archive.path), "parameters", "-o", str(tmp_path / "all.txt")]) == 0
    np.testing.assert_allclose(np.loadtxt(tmp_path / "all.txt")[:, 1], means)
    assert "Parameter 6: wobble of left, in km/s" in (tmp_path / "all.txt").read_text()
