"""The summary, every figure and every export of a run in redshift space with the default settings, at each stage."""

import shutil
from contextlib import suppress

import h5py
import numpy as np
import pytest
from support.runs import run_here

from ares_hpc import open_archive
from ares_hpc.analysis.report import facts, style
from ares_hpc.analysis.report.figures import FIGURES
from ares_hpc.analysis.report.subject import NothingToShow, Subject
from ares_hpc.analysis.summary import summarise
from ares_hpc.cli.export import PRODUCTS
from ares_hpc.cli.main import main
from ares_hpc.mock.lognormal import write_lognormal_mock


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    config = write_lognormal_mock(tmp_path_factory.mktemp("live"), 12, 500.0, [5e-4], growth_rate=0.45)
    return run_here(config, "sampler.chains=2", "sampler.steps=60", "output.field_every=10").archive


@pytest.mark.parametrize(
    ("warmup", "draws"), [((0, 0), (0, 0)), ((3, 0), (0, 0)), (None, (1, 0)), (None, (25, 0)), (None, (35, 12))]
)
def test_a_live_run_is_summarised_and_drawn(finished, tmp_path, warmup, draws):
    """The field samples are ahead of the draws, as when the run writes more after its archive was opened."""
    with h5py.File(shutil.copy(finished, tmp_path / "run.h5"), "r+") as file:
        file.attrs.modify("status", b"running")
        file["fields"].attrs["count"] = min(draws)
        file["chains/draws_done"][:] = draws
        if warmup:
            file["chains/warmup_done"][:] = warmup
    with open_archive(tmp_path / "run.h5") as results, style.house_style():
        subject, drawn = Subject(results), set()
        for name, entry in FIGURES.items():
            with suppress(NothingToShow):
                assert "nan" not in entry.draw(subject).caption.split()
                drawn.add(name)
        assert f"{sum(draws)} in all" in summarise(results) and "still going" in "".join(facts.verdict(subject))
    assert "spectrum" in drawn and ({"multipoles", "flow", "corner"} <= drawn) == (sum(draws) > 20)


def test_every_export_works_under_the_smooth_prior_or_says_why_not(finished, tmp_path, capsys):
    with open_archive(finished) as results:
        assert results.config.spectrum.prior == "smooth" and 2 < results.resolved.sum() < len(results.k)
        count = results.resolved.sum()
        k = np.geomspace(1e-3, 10, 50)
        np.savetxt(tmp_path / "pk.txt", np.column_stack([k, results.archive.survey.reference(k)]))
    (tmp_path / "mine.py").write_text("f = abs")
    options = {
        "marginal": ["1"],
        "likelihood": [str(tmp_path / "pk.txt")],
        "apply": [str(tmp_path / "mine.py"), "f"],
        "cubes": ["--points", "5"],
    }
    for product in PRODUCTS:
        status = main(["export", str(finished), product, "-o", str(tmp_path / product), *options.get(product, ())])
        error = capsys.readouterr().err
        if product in ("blackwell-rao", "shells"):
            assert status and 'spectrum.prior = "inverse_gamma"' in error
        elif product == "systematics":
            assert status and "no marginalised maps" in error
        elif product == "lsstypes":
            assert status and "ares-hpc measure" in error
        else:
            assert status == 0, error
    assert len(np.loadtxt(tmp_path / "spectrum")) == count and len(np.loadtxt(tmp_path / "multipoles")) == 3 * count
