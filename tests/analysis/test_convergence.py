import numpy as np
import pytest
from arviz_stats.base import array_stats
from support.posteriors import autoregressive, noiseless_archive

from ares_hpc import open_archive
from ares_hpc.analysis import convergence
from ares_hpc.analysis.converged import has_converged
from ares_hpc.analysis.traces import Traces


def diagnose(draws):
    return convergence.diagnose({"x": Traces.from_padded(draws)})["x"]


def from_arviz(draws):
    axes = {"chain_axis": 0, "draw_axis": 1}
    return (
        array_stats.rhat(draws, **axes),
        array_stats.ess(draws, **axes),
        array_stats.ess(draws, method="tail", prob=(0.05, 0.95), **axes),
        array_stats.mcse(draws, **axes),
    )


@pytest.mark.parametrize("length", [500, 101])
def test_diagnostics_are_those_of_arviz(length):
    draws = np.exp(autoregressive((3, length, 4), 0.7, seed=1))
    found = diagnose(draws)
    np.testing.assert_allclose(found.tau, 3 * length / from_arviz(draws)[1])
    np.testing.assert_allclose([found.rhat, found.ess_bulk, found.ess_tail, found.mcse], from_arviz(draws))


@pytest.mark.parametrize("rho", [0.0, 0.6, 0.99])
def test_the_shortcut_for_long_runs_agrees_with_arviz(rho):
    draws = autoregressive((6, 20_000, 1), rho, seed=2)
    found, (rhat, *others) = diagnose(np.exp(draws)), from_arviz(np.exp(draws))
    np.testing.assert_allclose(found.rhat, rhat, atol=0.002)
    np.testing.assert_allclose([found.ess_bulk, found.ess_tail, found.mcse], others, rtol=0.1)


def test_the_shortcut_for_long_runs_sees_a_stray_chain():
    draws = autoregressive((6, 20_000, 1), 0.6, seed=2)
    draws[0] += 0.5
    found, (rhat, bulk, tail, _) = diagnose(draws), from_arviz(draws)
    np.testing.assert_allclose(found.rhat, rhat, atol=0.002)
    assert found.ess_bulk <= bulk < 400 and found.ess_tail <= tail


@pytest.mark.parametrize(
    ("lengths", "common"),
    [((1000, 990), 990), ((1000, 400), 400), ((1000, 9), 1000), ((1000, 1000, 0, 20), 1000), ((3, 0), 0), ((0,), 0)],
)
def test_ragged_chains_are_cut_to_a_common_length(lengths, common):
    assert Traces(np.empty((1, sum(lengths))), np.array(lengths)).common_length() == common


def test_traces_drop_the_padding():
    draws = autoregressive((3, 700, 2), 0, seed=1)
    draws[0, 600:] = draws[1] = np.nan
    chains = list(Traces.from_padded(draws))
    for chain, expected in zip(chains, (draws[0, :600], draws[1, :0], draws[2]), strict=True):
        np.testing.assert_array_equal(chain, expected)


def test_one_drifting_chain_has_a_high_rhat():
    draws = autoregressive((1, 1001, 2), 0, seed=3)
    draws[0, :, 1] += np.linspace(0, 2, 1001)
    assert diagnose(draws).meets(None, 1.01).tolist() == [True, False]


def test_autocorrelation_of_ragged_chains_is_that_of_the_process():
    draws = 1e6 + autoregressive((3, 40_000, 1), 0.8, seed=4)
    draws[1, 10_000:] = draws[2, 3:] = np.nan
    correlation = convergence.autocorrelation(Traces.from_padded(draws))
    np.testing.assert_allclose(correlation[:30, 0], 0.8 ** np.arange(30), atol=4 * np.sqrt(4.6 / 50_000))
    assert abs(convergence.correlation_length(correlation)[0] - np.log(0.1) / np.log(0.8)) < 2


def test_chains_that_disagree_never_decorrelate():
    draws = autoregressive((2, 400, 1), 0, seed=5) + np.array([0, 5])[:, None, None]
    assert convergence.correlation_length(convergence.autocorrelation(Traces.from_padded(draws))) == np.inf


def may_stop(draws, ess=400, rhat=1.01, nuisance=()):
    reported = {name: np.full(each.shape[2], name not in nuisance) for name, each in draws.items()}
    return has_converged(draws, reported, None, ess, rhat)


def test_a_run_may_stop_only_when_every_parameter_meets_the_targets():
    power, stuck = autoregressive((3, 600, 2), 0, seed=6), np.ones((3, 600, 1))
    assert may_stop({"power": power}, 400, 1.02)
    assert may_stop({"power": power}, None, 1.02)
    assert not may_stop({"power": power}, 5000, None)
    assert not may_stop({"power": stuck}, None, 1.02)
    assert not may_stop({"power": power, "bias": stuck}, None, 1.02)
    assert not may_stop({"power": power[:, :5]}, 1, None)
    assert not may_stop({"power": power[:, :0]}, 1, None)
    assert not may_stop({"power": power, "bias": autoregressive((3, 600, 1), 0.99, 7)}, 400, None)


@pytest.mark.parametrize("shape", [(4, 1000), (32, 100)])
def test_a_slow_nuisance_parameter_that_no_result_depends_on_does_not_hold_up_a_run(shape):
    power, slow = autoregressive((*shape, 5), 0, seed=8), autoregressive((*shape, 1), 0.999, seed=9)
    assert not may_stop({"power": power, "gain": slow})
    assert may_stop({"power": power, "gain": slow}, nuisance=["gain"])
    assert not may_stop({"power": power, "gain": 0 * slow}, nuisance=["gain"])


def test_a_slow_nuisance_parameter_holds_up_a_result_whose_own_diagnostics_miss_it():
    power, slow = autoregressive((4, 1000, 5), 0, seed=8), autoregressive((4, 1000, 1), 0.999, seed=9)
    power[..., :1] += 0.15 * slow / slow.std()
    assert may_stop({"power": power})
    assert not may_stop({"power": power, "gain": slow}, nuisance=["gain"])


def test_drift_runs_from_the_warm_up_into_the_draws(tmp_path):
    def with_truth(posterior, group):
        group["truth"] = np.full(7, 100.0)

    warmup = dict.fromkeys(("power", "sigma"), np.full((2, 5, 7), 1000.0))
    with open_archive(noiseless_archive(tmp_path / "a.h5", (10, 2), edit=with_truth, warmup=warmup)) as results:
        drift = results.drift()
        assert drift.shape == (2, 15, 7)
        np.testing.assert_allclose(drift[:, :5], 9)
        np.testing.assert_allclose(drift[0, 5:], results.traces()[0] / 100 - 1)
        assert np.isnan(drift[1, 7:]).all()
