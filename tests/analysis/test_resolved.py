"""Bins that the grid does not resolve are stored, and reach no output."""

import numpy as np
import pytest
from support.posteriors import autoregressive, noiseless_archive

from ares_hpc import open_archive
from ares_hpc.analysis.growth import sigma8
from ares_hpc.analysis.report import style
from ares_hpc.analysis.report.figures import FIGURES
from ares_hpc.analysis.report.subject import Subject
from ares_hpc.analysis.summary import summarise
from ares_hpc.cli.main import main
from ares_hpc.model.parameters import BIN_AXIS, Parameter

TINT = Parameter("tint", BIN_AXIS, tuple("0123456"), ("", "", *["flat"] * 5), "Tint")
GLOW = Parameter("glow", BIN_AXIS, tuple("0123456"), (*[""] * 5, "flat", "flat"), "Glow")


def write(folder, coupling=0.0, resolved=5):
    """The last two bins are aliased, hold absurd power, and have not mixed."""

    def edit(posterior, group):
        group["aliasing"][resolved:] = 0.4
        slow = autoregressive((4, 1000, 2), 0.999, seed=9)
        posterior["power"][..., 5:] = 1e9 * np.exp(slow)
        posterior["tint"], posterior["glow"] = (autoregressive((4, 1000, 7), 0, seed) for seed in (2, 3))
        posterior["tint"][..., 5:] = posterior["glow"][..., 5:] = slow
        posterior["tint"][..., 2] += coupling * slow[..., 0] / slow[..., 0].std()

    return noiseless_archive(folder / "a.h5", (1000,) * 4, edit=edit, parameters=[TINT, GLOW])


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    with open_archive(write(tmp_path_factory.mktemp("aliased"))) as results:
        yield results


def test_python_keeps_every_bin(results):
    assert results.resolved.tolist() == [True] * 5 + [False] * 2
    assert results.spectrum.values.shape == (4000, 7) and len(results.diagnostics["tint"].rhat) == 5
    assert results.k_edges.shape == (7, 2) and np.all(np.diff([results.k_edges[:, 0], results.k], axis=0) >= 0)
    assert np.array_equal(results.trimmed.spectrum.values, results.spectrum.values[:, :5])


def test_they_do_not_hold_up_the_verdict(results):
    assert results.diagnostics["power"].rhat[5:].min() > 1.1
    assert results.verdict.trusted and not results.verdict.untrusted.any() and results.verdict.more_steps == 0


def test_they_do_if_a_result_depends_on_them(tmp_path):
    with open_archive(write(tmp_path, coupling=0.5)) as results:
        assert results.verdict.untrusted[:6].tolist() == [False] * 5 + [True]
        assert "correlated with results" in str(results.verdict) and "glow in bin 5" in str(results.verdict)


def test_the_summary_leaves_them_out(results):
    text = summarise(results)
    assert "resolves 5 of the 7 bins" in text and "Tint" in text and "Glow" not in text
    assert [f"{k:#.4g}" in text for k in results.k] == results.resolved.tolist()


@pytest.mark.parametrize(
    ("product", "file", "shape"),
    [
        ("spectrum", "out_covariance", (5, 5)),
        ("wiggles", "out", (5, 12)),
        ("bands", "out", (5, 12)),
        ("correlation", "out", (5, 5)),
        ("blackwell-rao", "out", (5, 3)),
        ("shells", "out", (5, 3)),
        ("parameters", "out", (3, 8)),
        ("getdist", "out_1.txt", (1000, 2 + 5 + 3)),
        ("diagnostics", "out", (5, 11)),
        ("autocorrelation", "out", (500, 1 + 5)),
        ("drift", "out", (400, 2 + 5)),
    ],
)
def test_the_exports_leave_them_out(results, tmp_path, product, file, shape):
    assert main(["export", str(results.archive.path), product, "-o", str(tmp_path / "out")]) == 0
    table = np.loadtxt(tmp_path / file)
    assert table.shape == shape and (product == "spectrum" or table.max() < 1e8)


def test_asking_for_one_is_refused_with_the_reason(results, tmp_path, capsys):
    assert main(["export", str(results.archive.path), "marginal", "5", "-o", str(tmp_path / "out")]) == 2
    assert "bins 0 to 4" in (error := capsys.readouterr().err) and "resolves no others" in error


@pytest.mark.parametrize("name", ["spectrum", "plausibility", "over-bins", "convergence"])
def test_the_figures_leave_them_out(results, name):
    with style.house_style():
        axes = FIGURES[name].draw(Subject(results)).figure.axes[0]
    assert results.k[4] < axes.get_xlim()[1] < results.k[5] * 1.01


def test_the_amplitude_ignores_them(results):
    power = results.spectrum.mean
    assert results.k[-1] < 0.15 and sigma8(results, power) == sigma8(results, power * results.resolved)


def test_a_grid_that_resolves_nothing_is_not_trusted(tmp_path):
    with open_archive(write(tmp_path, resolved=0)) as results:
        assert not results.verdict.fits and "resolves none of its bins" in results.verdict.headline
        assert "Use more cells" in " ".join(summarise(results).split())
