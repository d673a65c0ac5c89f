"""The solve's error bound, and what a step promises: purity, frozen tuning, and failing safely."""

from dataclasses import replace

import numpy as np
import pytest
from support import dense, redshift, small

from ares_hpc.config.redshift_space import RedshiftSpaceSettings
from ares_hpc.config.sampling import SamplerSettings
from ares_hpc.config.spectrum import SpectrumSettings
from ares_hpc.mesh import multigrid
from ares_hpc.mesh.mesh import Mesh
from ares_hpc.mesh.random import Streams
from ares_hpc.mesh.team import Interrupted, Team
from ares_hpc.sampling import guesses, search, wiener
from ares_hpc.sampling.hamiltonian import Mass
from ares_hpc.sampling.model import Model
from ares_hpc.sampling.sampler import Sampler
from ares_hpc.sampling.wiener import Unconverged
from ares_hpc.survey.data import Survey

METHODS = ["gibbs", "collapsed"]


def advanced(sampler, steps):
    state = sampler.start(0)
    for _ in range(steps):
        state, _ = sampler.step(state)
    return state


def dense_operator(model, theta):
    voxels, a = model.counts.survey.tracers[0].voxels, model.forward(model.counts.start).a.astype(float)
    return np.eye(len(a)) + np.outer(a, a) * small.dense_field().covariance(theta)[np.ix_(voxels, voxels)]


@pytest.mark.parametrize("precision", ["single", "double"])
@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("local", [False, True], ids=["filter", "multigrid"])
def test_a_solve_keeps_its_error_bound(precision, seed, local, monkeypatch):
    """Up to signal-to-noise ratios of 10^8, where single precision has to go on in double."""
    monkeypatch.setattr(multigrid, "FEWEST_VOXELS", 1)
    generator, model = np.random.default_rng(seed), small.model(precision=precision)
    theta, target = generator.normal(size=2) + 2.3 * seed, 1e-6 * model.observed.total
    operator, matrix = (
        model.wiener(theta, model.counts.start, None if local else generator.normal(size=2)),
        dense_operator(model, theta),
    )
    solution = operator.solve(operator.forward.d, target)
    error = solution - np.linalg.solve(matrix, operator.forward.d)
    assert error @ matrix @ error < target
    misfit = operator.misfit(solution, operator.power(operator.forward.to_channels(solution)))
    assert misfit == pytest.approx(operator.forward.d @ (solution - error) / 2, abs=target / 2)


@pytest.mark.parametrize("theta", [(0.0, 0.0), (7.0, 0.0), (0.0, 7.0), (7.0, 7.0), (9.0, -5.0)], ids=str)
def test_rounding_moves_the_residual_less_than_the_solver_allows_for(theta):
    single, double = (
        small.model(precision=precision).wiener(np.array(theta), np.zeros(0), np.zeros(2))
        for precision in ("single", "double")
    )
    solution, residual = np.zeros_like(single.forward.d), single.forward.d.copy()
    history = single.iterate(solution, residual, 1e-4, 3000)
    true = double._residual(single.forward.d.astype(float), solution.astype(float))
    assert np.linalg.norm(true - residual) < single._drift(solution, history) / 2


def test_wiener_mean_matches_the_dense_one():
    theta = np.array([0.3, -0.5])
    found = small.model().wiener_mean({"power": small.dense_field().reference * np.exp(theta)})
    np.testing.assert_allclose(found, small.exact().wiener(theta)[0], atol=2e-3)


@pytest.mark.parametrize("shape", ["reference", "flat"])
def test_sigma_and_the_field_follow_the_shape_and_the_scale_dependent_bias(shape):
    def bias(k):
        return 1 + 5 * k

    box, (counts, response) = small.BOX, small.cubes()
    survey = Survey((small.tracer(counts, response, small.MEAN_COUNT, range(8)),), range(8))
    model = Model(Mesh(box), survey, SpectrumSettings(edges=small.EDGES, shape=shape), small.reference, bias)
    draw, k = small.chain(model, 1, warmup=0)[0], wavenumbers_without_zero()
    members = [(k >= low) & (k < high) for low, high in zip(small.EDGES, small.EDGES[1:], strict=False)]
    f = small.reference(k)
    for member in members if shape == "flat" else []:
        f[member] = f[member].mean()
    power = np.abs(np.fft.fftn(draw.field, norm="ortho")) ** 2 * box.voxel_volume
    np.testing.assert_allclose(
        draw.values["sigma"], [f[m].mean() * (power[m] / f[m]).sum() for m in members], rtol=1e-4
    )

    variance = f / box.voxel_volume
    variance[0, 0, 0] = 0
    seen, expected = np.flatnonzero(response), small.MEAN_COUNT * response[response > 0]
    data_covariance = dense.covariance(variance * bias(k) ** 2)[np.ix_(seen, seen)] + np.diag(1 / expected)
    mean = dense.covariance(variance * bias(k))[:, seen] @ np.linalg.solve(
        data_covariance, counts.flat[seen] / expected - 1
    )
    np.testing.assert_allclose(model.wiener_mean({"power": model.bins.reference}).ravel(), mean, atol=2e-3)


def wavenumbers_without_zero():
    return np.maximum(dense.wavenumbers(small.BOX.cells, small.BOX.length), 1e-3)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("prior", ["inverse_gamma", "jeffreys"])
def test_a_chain_restored_before_every_step_is_bit_identical(method, prior):
    settings = SamplerSettings(method, warmup=45, steps=5)
    sampler = Sampler(small.model(prior), settings)
    state = sampler.start(0)
    for _ in range(50):
        sampler, saved = Sampler(small.model(prior), settings), sampler.save(state)
        state, draw = sampler.step(sampler.restore(0, state.step, *saved))
    undisturbed = small.chain(small.model(prior), 5, method=method, warmup=45)[-1]
    np.testing.assert_array_equal(draw.values["power"], undisturbed.values["power"])
    np.testing.assert_array_equal(draw.field, undisturbed.field)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("keys", [{"threads": 2}, {"precision": "double"}], ids=str)
def test_threads_and_precision_change_a_chain_only_by_rounding(method, keys):
    usual, other = (small.chain(small.model(**own), 20, method=method, warmup=20)[-1] for own in ({}, keys))
    np.testing.assert_allclose(other.values["power"], usual.values["power"], rtol=1e-4)
    np.testing.assert_allclose(other.field, usual.field, atol=1e-3)


def test_the_preconditioner_changes_a_chain_only_within_the_tolerance(monkeypatch):
    usual = small.chain(small.model(precision="double"), 10, warmup=10, tolerance=1e-7)[-1]
    monkeypatch.setattr(multigrid, "FEWEST_VOXELS", 1)
    monkeypatch.setattr(search, "CYCLE_COST", -1.9)
    sampler = Sampler(small.model(precision="double"), SamplerSettings(warmup=10, tolerance=1e-7))
    state = sampler.restore(0, 19, *sampler.save(advanced(sampler, 19)))
    assert state.tilt is None
    np.testing.assert_allclose(sampler.step(state)[1].values["power"], usual.values["power"], rtol=1e-2)


def test_a_cycle_serves_nearby_spectra_and_does_not_depend_on_those_before(monkeypatch):
    monkeypatch.setattr(multigrid, "FEWEST_VOXELS", 1)

    def cycles(model, shifts):
        forward = model.forward(model.counts.start)
        return [model.preconditioners.make(forward, np.full(len(model.bins), shift), None) for shift in shifts]

    model = small.model()
    first, near, far, again = cycles(model, (0.0, 1e-6, 2.0, 1e-6))
    assert near is first and far is not first
    vector = model.forward(model.counts.start).d
    np.testing.assert_array_equal(again(vector, vector.copy()), first(vector, vector.copy()))
    other = model.forward(model.counts.start).at(model.counts.start)
    assert model.preconditioners.make(other, np.zeros(len(model.bins)), None) is not again


def test_redshift_space_tunes_the_stiffness_and_restores_its_own_surrogate(monkeypatch):
    monkeypatch.setattr(multigrid, "FEWEST_VOXELS", 1)
    monkeypatch.setattr(search, "CYCLE_COST", -10.0)
    counts = redshift.draw_counts(np.random.default_rng(0), [0, 0], [0.5, 0.5])
    sampler = Sampler(redshift.model(counts, RedshiftSpaceSettings(k_max=0)), SamplerSettings(warmup=0))
    state = advanced(sampler, 1)
    restored = sampler.restore(0, 1, *sampler.save(state))
    assert restored.tilt.shape == (1,)
    np.testing.assert_array_equal(sampler.step(restored)[0].solution, sampler.step(state)[0].solution)


def in_redshift_space(precision="single"):
    """A shared warm-up's sampler with a mean density to sample, and its state after that warm-up."""
    counts = redshift.draw_counts(np.random.default_rng(0), [0, 0], [0.5, 0.5])
    plain = redshift.model(counts, RedshiftSpaceSettings(k_max=0), precision=precision)
    lone = Survey(redshift.survey(counts, sample_density=True).tracers[:1], redshift.PLANES)
    sampler = Sampler(plain.with_survey(lone), SamplerSettings(warmup=0, tuning="shared"))
    return sampler, advanced(sampler, 1)


@pytest.mark.parametrize("tilt", [np.zeros(2), search.MIXED], ids=["filter", "both"])
def test_preconditioners_that_know_the_lines_of_sight_are_symmetric_and_positive(tilt, monkeypatch):
    monkeypatch.setattr(multigrid, "FEWEST_VOXELS", 1)
    sampler, state = in_redshift_space("double")
    operator = sampler.moves.wiener(replace(state, tilt=tilt))
    matrix = np.array([operator._precondition(unit, unit.copy()) for unit in np.eye(operator.space.size)])
    np.testing.assert_allclose(matrix, matrix.T, atol=1e-12)
    assert np.linalg.eigvalsh(matrix)[0] > 0


def test_the_first_guess_at_a_solve_is_right_to_first_order(monkeypatch):
    monkeypatch.setattr(guesses, "ACCURACY", 1e-14)
    sampler, state = in_redshift_space("double")
    model, tuning = sampler.model, state.spectrum_tuning
    guess, step = guesses.Guesses(model, state, 1e-14), np.random.default_rng(1).normal(size=model.spectrum.shape)

    def error(size):
        at = model.wiener_at(tuning.surrogate.centre.reshape(step.shape) + size * step, tuning.phi + size, state.tilt)
        return np.linalg.norm(guess(at) - at.solve(at.forward.d, 1e-14))

    assert error(2e-3) / error(1e-3) == pytest.approx(4, rel=0.05)


def test_what_a_sampler_keeps_between_steps_changes_no_bit_of_a_draw():
    (sampler, state), fresh = in_redshift_space(), in_redshift_space()[0]
    for _ in range(6):
        restored = fresh.restore(0, state.step, *sampler.save(state))
        (state, draw), (_, again) = sampler.step(state), Sampler(fresh.model, fresh.settings).step(restored)
        np.testing.assert_array_equal(draw.field, again.field)
        assert draw.stats | {"seconds": 0} == again.stats | {"seconds": 0}
    assert sampler._guesses and sampler.moves._latest


def test_a_saved_state_has_the_names_of_the_released_checkpoints():
    """Released checkpoints hold these. A new field of the state needs a default, or a migration."""
    sampler = Sampler(small.model("jeffreys"), SamplerSettings(warmup=0))
    shared, observed = sampler.save(advanced(sampler, 1))
    surrogate = [f"surrogate.{name}" for name in ("centre", "pull", "saturation", "spread", "blur", "coupling")]
    surrogate.append("surrogate.directions")
    path = "chart.knee", "chart.exponent", "mass.matrix", "phi", "segments", "substep", "kicks", "steered"
    tuning = [f"spectrum_tuning.{name}" for name in (*surrogate, *path, "jitter")]
    tally = [f"tally.{name}" for name in ("count", "amplitude", "phi", "unkicked_acceptance")]
    assert (set(shared), set(observed)) == ({"theta", "phi", "tilt", *tally, *tuning}, {"solution"})


def test_a_checkpoint_without_the_newer_names_goes_on_as_it_would_have():
    sampler = Sampler(small.model("jeffreys"), SamplerSettings(warmup=0))
    shared, observed = sampler.save(state := advanced(sampler, 1))
    del shared["spectrum_tuning.steered"]
    np.testing.assert_array_equal(
        sampler.step(sampler.restore(0, 1, shared, observed))[0].theta, sampler.step(state)[0].theta
    )


@pytest.mark.parametrize("warmup", [0, 1, 5, 40])
def test_tuning_is_frozen_after_warm_up(warmup):
    sampler = Sampler(small.model(), SamplerSettings(warmup=warmup))
    first, later = (sampler.save(advanced(sampler, steps))[0] for steps in (max(warmup, 1), warmup + 30))
    assert {key for key in first if not np.array_equal(first[key], later[key])} == {"theta"}


@pytest.mark.parametrize("method", METHODS)
def test_an_unconverged_solve_never_becomes_a_sample(method, monkeypatch):
    sampler = Sampler(small.model(), SamplerSettings(method, warmup=0))
    state = advanced(sampler, 1)
    monkeypatch.setattr(wiener, "MAX_ITERATIONS", 1)
    with pytest.raises(Unconverged, match="no sample was made"):
        sampler.step(state)


@pytest.mark.parametrize("prior", ["inverse_gamma", "flat"])
def test_a_diverging_path_is_counted_and_costs_no_solve(prior):
    sampler = Sampler(small.model(prior), SamplerSettings(warmup=0))
    state = advanced(sampler, 1)
    state = replace(state, spectrum_tuning=replace(state.spectrum_tuning, mass=Mass(1e-9 * np.eye(2))))
    after, draw = sampler.step(state)
    assert (draw.stats["diverging"], draw.stats["acceptance_rate"]) == (1, 0)
    assert draw.stats["solves"] == (2 if prior == "flat" else 1)
    assert np.isfinite(after.theta).all()


def test_a_stop_interrupts_a_solve():
    polls = iter([False, False, True])
    sampler = Sampler(small.model(team=Team(should_stop=lambda: next(polls))), SamplerSettings("gibbs"))
    with pytest.raises(Interrupted):
        sampler.step(sampler.start(0))
    assert sampler.model.mesh.transforms == 9


@pytest.mark.parametrize("start", [1e-3, 1e3])
@pytest.mark.parametrize("prior", small.PRIORS)
def test_warm_up_recovers_from_a_wild_start(prior, start):
    draws, exact = small.chain(small.model(prior), 30, warmup=30, start=start), small.exact(prior)
    theta = np.log([draw.values["power"] for draw in draws]) - np.log(exact.field.reference)
    assert np.all(np.abs(theta.mean(axis=0) - exact.mean(exact.theta)) < 1.5 * np.sqrt(exact.variance(exact.theta)))
    assert np.mean([draw.stats["acceptance_rate"] for draw in draws]) > 0.6


@pytest.mark.parametrize("coupled_bins", [2048, 10])
def test_one_bin_per_distinct_wavenumber_mixes(coupled_bins, monkeypatch):
    monkeypatch.setattr("ares_hpc.sampling.tuning.MAX_COUPLED_BINS", coupled_bins)
    draws = small.chain(small.model(edges=None, binning="distinct"), 60, warmup=60)
    assert np.mean([draw.stats["acceptance_rate"] for draw in draws]) > 0.6


def test_an_improper_prior_names_the_bins_at_risk():
    assert small.model().warnings() == small.model("jeffreys").warnings() == []
    (warning,) = small.model("jeffreys", prior_range=None).warnings()
    assert "improper" in warning and "At risk: bin" in warning


def test_poisson_fluctuations_have_unit_variance():
    model = small.model()
    forward = model.forward(model.counts.start)
    noise = np.array([forward.reduce(model.counts.poisson_noise(Streams(1, 0, step))) for step in range(400)])
    assert abs(dense.standard_scores(noise.mean(axis=1), 0.0)) < 4
    assert abs(dense.standard_scores((noise**2).mean(axis=1), 1.0)) < 4
    assert dense.standard_scores((noise**3).mean(axis=1), 0.0) > 4
