"""The figures that the summary and the report begin with."""

import html
import re

import numpy as np
import pytest
from support.catalogs import distance, points

import ares_hpc
from ares_hpc.analysis.report import page
from ares_hpc.analysis.report.subject import Subject
from ares_hpc.analysis.summary import summarise
from ares_hpc.config.box import PAPER_COSMOLOGY
from ares_hpc.survey.prepare import project_survey

COUNT, REDSHIFTS = 6000, (0.01, 0.05)
DENSITY = COUNT / (2 * np.pi / 3 * np.diff(distance(REDSHIFTS) ** 3)[0])


def config(**keys):
    """Unclustered galaxies in the northern sky."""
    own = {"name": "north", "file": points(COUNT, dec=(0, 90), z=REDSHIFTS), "z_range": REDSHIFTS, **keys}
    own |= {"mask": {"lat": [0, 90]}, "check_response": False}
    sections = {"box": {"cells": 12, "length": 360}, "cosmology": PAPER_COSMOLOGY, "redshift_space": {}}
    return ares_hpc.load_config(sections | {"catalog": own, "sampler": {"chains": 1, "warmup": 8, "steps": 20}})


def test_the_science_comes_first_and_says_what_it_is_for(monkeypatch):
    results = ares_hpc.sample(config(bias=2.0), progress=False)
    first, verdict = summarise(results).split("\n\n")[:2]
    rows = {row[0]: row[1:] for row in re.findall(r"^(.+?)  +(\S+) \+- (\S+)$", first.replace(",", ""), re.MULTILINE)}
    index = np.argmin(np.abs(results.trimmed.k - 0.05))
    wanted = {
        f"P at k = {results.k[index]:.3g}": results.spectrum.values[:, index],
        "beta": results.samples("large_scale_growth_rate").values[:, 0] / 2,
        "f sigma8": results.growth["f_sigma8"].values[:, 0],
    }
    for label, draws in wanted.items():
        low, median, high = np.quantile(draws, [0.1587, 0.5, 0.8413])
        assert np.array(rows[label], float) == pytest.approx([median, (high - low) / 2], abs=0.03 * (high - low))
    words = " ".join(first.split())
    assert first.isascii() and " ".join(verdict.split()).startswith(results.verdict.headline)
    assert "measured in north" in words and "fixed at 2" in words and "Do not quote" in words
    monkeypatch.setattr(page, "SECTIONS", ())  # They follow the verdict, and their figures are slow to draw.
    text = html.unescape(page.build_page(Subject(results)))
    assert text.index("fσ8") < text.index("measured in north") < text.index(results.verdict.headline)


def test_the_quoted_density_does_not_depend_on_the_selections_form():
    forms = {"kind": "uniform"}, {"kind": "schechter", "m_star": -23.0, "alpha": -1.0}
    keys = {"magnitude_range": [0, 13], "absolute_magnitude_range": [-30, -20]}
    keys |= {"columns": {"lon": "RA", "lat": "DEC", "z": "Z", "magnitude": "M"}}
    table = points(COUNT, dec=(0, 90), z=REDSHIFTS)
    table["M"] = 5 * np.log10(distance(table["Z"])) + np.random.default_rng(0).uniform(0, 1, COUNT)
    found = [project_survey(config(selection=form, file=table, **keys)).summary["tracers"][0] for form in forms]
    assert found[1]["mean_density"] > 1.5 * found[0]["mean_density"]
    assert [each["counted_density"] for each in found] == pytest.approx([DENSITY] * 2, rel=0.01)
