import numpy as np
import pytest
from support.launch import python
from support.posteriors import autoregressive, noiseless_archive

from ares_hpc import open_archive
from ares_hpc.cli.main import main
from ares_hpc.config import Config

LONG = (2000, 2000)
BAO = {"model": "bao", "parameters": {"alpha": [0.8, 1.2]}}


def verdict(path, *arguments, **keys):
    with open_archive(noiseless_archive(path / "a.h5", *arguments, **keys)) as results:
        return results.verdict


def test_a_good_run_is_trusted(tmp_path):
    found = verdict(tmp_path, LONG)
    assert found.trusted and found.more_steps == 0 and not found.untrusted.any()
    assert found.headline.startswith("This run can be trusted")


def test_the_bins_that_disagree_are_named(tmp_path):
    def shifted(posterior, group):
        posterior["power"][0, :, 2:4] *= 1.2

    found = verdict(tmp_path, LONG, edit=shifted)
    assert not found.trusted and np.flatnonzero(found.untrusted).tolist() == [2, 3]
    assert "Not converged: bins 2-3 (k = 0.0492 to 0.0631)" in str(found)


def test_the_advised_steps_are_about_enough(tmp_path):
    steps = 1000 + verdict(tmp_path, (1000,) * 4, rho=0.9).more_steps
    assert 400 * 19 / 4 < steps < 5 * 400 * 19 / 4
    assert verdict(tmp_path, (steps,) * 4, rho=0.9).trusted


def test_a_bin_that_never_moves_is_not_taken_for_converged(tmp_path):
    def stuck(posterior, group):
        posterior["power"][:, :, 1] = 5000.0

    found = verdict(tmp_path, LONG, edit=stuck)
    assert np.flatnonzero(found.untrusted).tolist() == [1] and "never move" in str(found)


def test_sampled_nuisance_parameters_are_judged_and_fixed_ones_are_not(tmp_path):
    def biases(posterior, group):
        posterior["bias"] = np.ones((2, 2000, 2))
        posterior["bias"][..., 1:] += 0.1 * autoregressive((2, 2000, 1), 0.995, seed=1)

    catalogs = [{"name": "faint", "grid": "/a.h5"}, {"name": "bright", "grid": "/b.h5", "bias": "sample"}]
    found = verdict(
        tmp_path, LONG, edit=biases, settings={"catalogs": catalogs}, labels={"tracer": ["faint", "bright"]}
    )
    assert not found.trusted and not found.untrusted.any()
    assert found.untrusted_nuisance == ("bias of bright",)


@pytest.mark.parametrize("name", ["diverging", "nuisance_diverging"])
@pytest.mark.parametrize(("every", "trusted"), [(1000, True), (10, False)])
def test_divergences_are_counted(tmp_path, name, every, trusted):
    found = verdict(tmp_path, LONG, stats={name: np.tile(np.arange(2000) % every == 0, (2, 1))})
    assert found.trusted == trusted and (f"{4000 // every} of 4,000 steps" in str(found)) != trusted


@pytest.mark.parametrize(("theory", "cause"), [(None, "warm-up found no step"), (BAO, "[theory] that fails")])
def test_chains_that_reject_every_path_are_given_the_cause(tmp_path, theory, cause):
    stats = {"acceptance_rate": np.zeros((2, 2000)), "diverging": np.ones((2, 2000))}
    with open_archive(noiseless_archive(tmp_path / "a.h5", LONG, stats=stats)) as results:
        results.config = Config.from_dict(results.config.as_dict() | ({"theory": theory} if theory else {}))
        found = results.verdict
    assert found.stuck and not found.converged and not found.trusted and found.more_steps is None
    assert cause in str(found) and ("longer warm-up" in str(found)) == (theory is None)


def test_prior_and_aliasing_are_flagged(tmp_path):
    def weak(posterior, group):
        group["aliasing"][5:] = 0.4
        posterior["power"][..., 1] *= np.random.default_rng(1).lognormal(0, 0.6, (2, 2000))

    with open_archive(noiseless_archive(tmp_path / "a.h5", LONG, edit=weak)) as results:
        assert np.flatnonzero(results.flags.prior_dominated).tolist() == [1, 6]
        assert np.flatnonzero(results.flags.aliased).tolist() == [5, 6]
        assert results.verdict.trusted and "more than the data in bin 1 (k = 0.035)." in str(results.verdict)


def test_draws_that_press_against_a_bound_are_flagged(tmp_path):
    def pressed(posterior, group):
        posterior["power"][..., 2] = group["prior_high"][2] * np.random.default_rng(1).power(30, (2, 2000))

    settings = {"prior": "jeffreys", "prior_range": 3.0}
    with open_archive(noiseless_archive(tmp_path / "a.h5", LONG, edit=pressed, settings=settings)) as results:
        assert np.flatnonzero(results.flags.at_bound).tolist() == [2]
        assert np.flatnonzero(results.flags.prior_dominated).tolist() == [6]


def test_weak_bins_under_an_improper_prior_are_not_trusted(tmp_path):
    found = verdict(tmp_path, LONG, settings={"prior": "jeffreys"})
    assert not found.trusted and found.more_steps == 0 and np.flatnonzero(found.untrusted).tolist() == [0, 6]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("lengths", "words"),
    [
        ((0, 0), "there are 0 after warm-up"),
        ((1, 0), "there is 1 after warm-up"),
        ((3,), "there are 3 after warm-up"),
        ((8,), "With one chain"),
        ((300, 100, 2, 0), "first 100 draws of 2 of the 4 chains"),
    ],
)
def test_short_and_ragged_runs_are_summarised(tmp_path, capsys, lengths, words):
    path = noiseless_archive(tmp_path / "a.h5", lengths, status="running")
    assert main(["summary", str(path)]) == 0
    assert words in " ".join(capsys.readouterr().out.split())
    with open_archive(path) as results:
        assert not results.verdict.trusted and len(results.spectrum) == sum(lengths)
        spectrum = results.spectrum
        for values in (spectrum.mean, spectrum.mode, results.wiggles().median, results.correlation_length):
            assert values.shape == results.k.shape
        assert spectrum.correlation.shape == (7, 7) and results.drift().shape[0] == len(lengths)


def test_a_summary_loads_neither_mpi_nor_the_compiler(tmp_path):
    code = (
        "import sys, ares_hpc.cli.main as cli; cli.main(sys.argv[1:]); print({'mpi4py', 'llvmlite'} & {*sys.modules})"
    )
    output = python("-c", code, "summary", noiseless_archive(tmp_path / "a.h5")).stdout
    assert "Power spectrum" in output and output.endswith("set()\n")


def test_a_file_that_is_no_archive_is_bad_input(tmp_path, capsys):
    (tmp_path / "run.toml").write_text("[box]")
    assert main(["summary", str(tmp_path / "run.toml")]) == 2
    assert "run.toml" in capsys.readouterr().err
