import subprocess
import sys

import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy import stats
from support.archives import write_archive
from support.posteriors import autoregressive, problem

from ares_hpc import open_archive
from ares_hpc.analysis import convergence, short_chains
from ares_hpc.analysis.converged import has_converged
from ares_hpc.analysis.effective_size import pooled_effective_size
from ares_hpc.analysis.traces import Traces
from ares_hpc.config import Config

SUPERCHAINS = np.arange(64) % 8


def diagnose(draws, superchains=SUPERCHAINS):
    return convergence.diagnose({"x": Traces.from_padded(draws)}, superchains)["x"]


def test_nested_rhat_is_that_of_arviz():
    draws = autoregressive((64, 20, 1), 0.5, seed=1)[..., 0] + 0.1 * SUPERCHAINS[:, None]
    expected = array_stats.rhat_nested(draws, SUPERCHAINS, method="identity")
    assert short_chains.nested_rhat(draws, SUPERCHAINS) == pytest.approx(expected, rel=1e-9)


def test_equal_draws_share_their_rank():
    draws = np.random.default_rng(0).integers(30, size=(16, 9)).astype(float)
    ranks = [stats.rankdata(each).reshape(16, 9) for each in (draws, np.abs(draws - np.median(draws)))]
    np.testing.assert_allclose(short_chains.normal_scores(draws), stats.norm.ppf((np.array(ranks) - 3 / 8) / 144.25))


def test_many_short_chains_are_judged_without_a_heavy_import():
    program = """
import sys, numpy as np
from ares_hpc.analysis.converged import has_converged
draws = {"power": np.random.default_rng(0).normal(size=(64, 12, 3))}
done = has_converged(draws, {"power": np.arange(3) < 2}, np.arange(64) % 8)
print(done, {"arviz_stats", "scipy.stats"} & {*sys.modules})
"""
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "True set()\n"


@pytest.mark.parametrize(("length", "rho"), [(12, 0.0), (12, 0.5), (25, 0.5), (25, 0.9)])
def test_the_effective_size_gives_the_true_error_of_the_mean(length, rho):
    lags = np.arange(1, length)
    exact = 64 * length / (1 + 2 * np.sum((1 - lags / length) * rho**lags))
    found = [pooled_effective_size(each) for each in autoregressive((64, length, 200), rho, 2).transpose(2, 0, 1)]
    assert 0.9 < np.mean(found) / exact < 1.08 and np.std(found) < 0.2 * exact


def test_hundreds_of_converged_bins_pass_where_the_usual_rhat_fails():
    draws = np.exp(autoregressive((64, 25, 300), 0.3, seed=3))
    assert has_converged({"power": draws}, {"power": np.ones(300, bool)}, SUPERCHAINS)
    assert np.median(array_stats.rhat(draws[..., :20], chain_axis=0, draw_axis=1)) > 1.01


def test_superchains_that_remember_their_starts_fail():
    draws = autoregressive((512, 12, 2), 0, seed=4)
    draws[..., 1] += 0.45 * np.tile([1, -1], 256)[:, None]
    found = diagnose(draws, np.arange(512) % 8)
    assert found.meets(400, None).all() and found.meets(400, 1.01).tolist() == [True, False]


def test_a_stray_chain_shows_in_the_tails():
    draws = autoregressive((64, 25, 2), 0, seed=5)
    draws[7, :, 1] -= 4
    assert (diagnose(draws).ess_tail > 400).tolist() == [True, False]


@pytest.mark.parametrize("kind", ["level", "spread", "slight in all bins"])
def test_a_drift_that_all_chains_share_fails_though_nested_rhat_passes(kind):
    draws, fading = autoregressive((128, 20, 40), 0, seed=6), np.exp(-np.arange(20) / 4)
    if kind == "spread":
        draws[..., 0] *= 1 - 0.9 * fading
    else:
        draws[..., : 1 if kind == "level" else None] -= fading[:, None] * (1 if kind == "level" else 0.2)
    found = diagnose(draws, np.arange(128) % 8)
    assert found.rhat.max() < found.rhat_limit(1.01) and found.ess.min() > 400
    assert not found.meets(400, 1.01)[0]
    assert not has_converged({"power": draws}, {"power": np.ones(40, bool)}, rhat=None)


def test_a_drift_in_bins_that_are_not_reported_is_not_held_against_the_others():
    draws, superchains = autoregressive((128, 20, 40), 0, seed=6), np.arange(128) % 8
    draws[..., 20:] -= 0.4 * np.exp(-np.arange(20) / 4)[:, None]
    assert not has_converged({"power": draws}, {"power": np.ones(40, bool)}, superchains)
    assert has_converged({"power": draws}, {"power": np.arange(40) < 20}, superchains)


def test_long_or_few_chains_are_judged_as_usual():
    assert not diagnose(autoregressive((16, 200, 1), 0, seed=7), None).superchains
    assert not diagnose(autoregressive((8, 25, 1), 0, seed=7), np.arange(8)).superchains
    assert diagnose(autoregressive((50, 25, 1), 0, seed=7), None).superchains == 50
    assert diagnose(autoregressive((50, 25, 1), 0, seed=7), SUPERCHAINS[:50]).meets(400, 1.01)


@pytest.mark.parametrize("start", [1, 1 / 30])
def test_the_verdict_on_chains_that_share_a_start(tmp_path, start):
    config, bins, _, group = problem()
    config = Config.from_dict(config.as_dict() | {"sampler": {"tuning": "shared", "chains": 64}})
    logs = 0.2 * autoregressive((64, 20, len(bins)), 0.2, seed=8) + np.log(start) * 0.3 ** np.arange(1, 21)[:, None]
    path = write_archive(tmp_path / "a.h5", config, group, {"power": bins.reference * np.exp(logs)})
    with open_archive(path) as results:
        assert results.diagnostics["power"].superchains == len({config.sampler.superchain(n) for n in range(64)})
        assert results.verdict.trusted == results.verdict.converged == (start == 1)
        assert "nested R-hat" in str(results.verdict) and ("drift together" in str(results.verdict)) == (start != 1)
