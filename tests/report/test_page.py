import shutil

import numpy as np
import pytest
from support.pages import AWKWARD_NAME, Page
from support.posteriors import noiseless_archive

from ares_hpc.analysis.report import write_report
from ares_hpc.analysis.report.figures import FIGURES
from ares_hpc.analysis.results import open_archive


@pytest.fixture(scope="module")
def page(survey_archive, tmp_path_factory):
    folder = tmp_path_factory.mktemp("page")
    return Page(write_report(shutil.copy(survey_archive, folder / "a<i>&amp;.h5"), folder / "report.html"))


def test_a_survey_has_every_figure_that_applies(page):
    of_other_runs = {"running-median", "wiggles", "luminosity", "over-bins", "theory", "multipoles", "flow"}
    assert set(page.figures) == set(FIGURES) - of_other_runs
    assert all(page.picture(name)[..., :3].std() > 0.03 for name in page.figures)
    assert "not drawn" not in page.text and "nan" not in page.text.lower().split()


def test_the_page_gives_the_verdict_and_the_estimates(page, survey_archive):
    with open_archive(survey_archive) as results:
        assert all(sentence in page.text for sentence in (results.verdict.headline, *results.verdict.details))
        assert all(f"{value:.4g}" in page.text for value in results.nuisance["bias"].median)
        assert f"{results.spectrum.median[1]:,.0f}" in page.text
    assert "8 × 12 × 7 voxels" in page.text


def test_the_page_needs_no_other_file(page):
    anchors = {f"#{attributes['id']}" for _, attributes in page.elements if "id" in attributes}
    for tag, attributes in page.elements:
        assert tag not in ("script", "link", "iframe", "object")
        assert attributes.get("src", "data:").startswith("data:")
        assert "href" not in attributes or attributes["href"] in anchors
    assert "url(" not in page.text and "@import" not in page.text


def test_names_stay_text(page):
    assert AWKWARD_NAME in page.text and "a<i>&amp;.h5" in page.text
    assert not any(tag == "i" or attributes.get("id") == "x" for tag, attributes in page.elements)


def test_three_draws_are_called_too_few(tmp_path):
    page = Page(write_report(noiseless_archive(tmp_path / "run.h5", lengths=(3,)), tmp_path / "run.html"))
    assert "Too few draws to judge: there are 3" in page.text
    assert set(page.figures) == {"spectrum", "traces", "burn-in", "cost"}
    assert "It needs 20 draws, and the run has 3." in page.text


def test_a_run_that_has_just_begun(tmp_path):
    archive = noiseless_archive(tmp_path / "run.h5", lengths=(0, 0), status="running")
    page = Page(write_report(archive, tmp_path / "run.html"))
    assert set(page.figures) == {"spectrum"}
    assert "still going" in page.text and "It has 0 of 2,000 draws" in page.text and "no maps yet" in page.text


def test_one_bin_on_a_live_run_with_unequal_chains(tmp_path):
    archive = noiseless_archive(
        tmp_path / "run.h5",
        lengths=(60, 0, 5),
        settings={"edges": [0.01, 0.05]},
        fields=(np.zeros((8, 8, 8)), np.zeros((8, 8, 8))),
        status="stopped",
    )
    page = Page(write_report(archive, tmp_path / "run.html"))
    assert {"spectrum", "marginals", "density", "uncertainty", "autocorrelation"} <= set(page.figures)
    assert not {"correlation", "pairs", "wiggles"} & set(page.figures)
    assert "1 bin ·" in page.text and "stopped early" in page.text
