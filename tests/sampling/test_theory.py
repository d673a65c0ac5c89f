"""A user's theory, against dense algebra in which every mode has the theory's own power."""

import functools
from dataclasses import replace

import numpy as np
import pytest
from scipy import special
from support import dense, small
from support.exactness import Problem, Truth, Twin, assert_exact
from support.marks import slow
from support.spectra import POWER_LAW, small_model

from ares_hpc.config.box import PAPER_COSMOLOGY, CosmologySettings
from ares_hpc.config.sampling import SamplerSettings
from ares_hpc.config.spectrum import SpectrumSettings
from ares_hpc.config.theory import TheorySettings, UserFunction
from ares_hpc.errors import InputError
from ares_hpc.mesh.box import Box
from ares_hpc.mesh.mesh import Mesh
from ares_hpc.model.choice import theory_spectrum
from ares_hpc.model.theory import Theory
from ares_hpc.sampling.sampler import Sampler
from ares_hpc.sampling.slices import sweep
from ares_hpc.sampling.wiener import Unconverged
from ares_hpc.theory.spectra import eisenstein_hu

RANGES, K_MAX = {"amplitude": (0.2, 5.0), "tilt": (-1.0, 1.0)}, 0.15
LOW, HIGH = np.transpose(list(RANGES.values()))
BROKEN = POWER_LAW.replace("    return", "    assert amplitude > 1.2, 'too faint'\n    return")
WALLED = BROKEN.replace("    return", "    return k * float('nan') if abs(tilt - 0.2) < 0.1 else")


@functools.cache
def exact():
    """Importance samples of the amplitude, the tilt and ln(P / reference) above `K_MAX`."""
    counts, response = small.cubes()
    seen, k = np.flatnonzero(response), dense.wavenumbers(small.BOX.cells, small.BOX.length)
    expected = small.MEAN_COUNT * response.flat[seen]
    k[0, 0, 0] = np.inf
    lags = np.array(np.unravel_index(seen, k.shape))
    lags = np.ravel_multi_index(lags[:, :, None] - lags[:, None], k.shape, mode="wrap")

    def parameters(points):
        return np.concatenate([LOW + (HIGH - LOW) * special.expit(points[..., :2]), points[..., 2:]], axis=-1)

    def log_posterior(point):
        amplitude, tilt, rest = parameters(point)
        power = small.reference(k) * np.where(k < K_MAX, amplitude * (k / 0.1) ** tilt, np.exp(rest))
        matrix = np.fft.ifftn(power / small.BOX.voxel_volume).real.ravel()[lags] + np.diag(1 / expected)
        prior = (special.log_expit(point[:2]) + special.log_expit(-point[:2])).sum() + dense.inverse_gamma()(point[2:])
        return dense.log_normal_density(counts.flat[seen] / expected - 1, matrix) + prior

    points, weights = dense.importance_samples(log_posterior, np.zeros(3), sizes=(500, 3000))
    return Truth(parameters(points), weights)


def spectrum_of(folder, text=POWER_LAW, **keys):
    (folder / "model.py").write_text(text)
    theory = TheorySettings(UserFunction(folder / "model.py", "power"), RANGES, K_MAX)
    return theory_spectrum(
        small.BOX, theory, CosmologySettings(), SpectrumSettings(edges=(0.03, 0.4), **keys), small.reference
    )


def problem(spectrum):
    def point(values):
        return [*values["theory"], np.log(values["power"][1] / spectrum.bins.reference[1])]

    return Problem(functools.partial(small_model, spectrum), point, exact)


def a_prior_that_is_flat_in_the_logit(monkeypatch):
    monkeypatch.setattr(Theory, "potential", lambda self, theta: 0.0)
    monkeypatch.setattr(Theory, "gradient", lambda self, theta: 0 * theta)


def test_it_matches_dense_algebra(tmp_path):
    assert_exact(problem(spectrum_of(tmp_path)), [Twin(patch=a_prior_that_is_flat_in_the_logit)], 0.25, warmup=40)


@pytest.mark.slow
@pytest.mark.mpi(min_size=2)
def test_it_matches_dense_algebra_on_uneven_slabs(tmp_path):
    with small.pair() as team:
        if team:
            twin = Twin(patch=a_prior_that_is_flat_in_the_logit)
            assert_exact(problem(spectrum_of(tmp_path)), [twin], 0.36, team, warmup=40)


def walled(folder, monkeypatch, mesh=None):
    """The small survey under a theory with a cliff and a hole, which the trials of its prior happen to miss."""
    monkeypatch.setattr("ares_hpc.model.theory.TRIALS", 0)
    return small_model(spectrum_of(folder, WALLED), mesh)


def within_walls():
    return exact().tilted(
        lambda points: np.where((points[:, 0] > 1.2) & (np.abs(points[:, 1] - 0.2) > 0.1), 0, -np.inf)
    )


def slices_at_the_wrong_temperature(monkeypatch):
    def hot(potential, *arguments):
        return sweep(lambda position: potential(position) / 3, *arguments)

    monkeypatch.setattr("ares_hpc.sampling.spectrum_move.sweep", hot)


@pytest.mark.parametrize(
    ("count", "tuning", "warmup"), [(2, "shared", 21), slow(1, "shared", 21), slow(1, "own", 40)], ids=str
)
def test_chains_move_along_a_cliff_and_over_a_hole(tmp_path, caplog, monkeypatch, count, tuning, warmup):
    monkeypatch.setattr("ares_hpc.model.theory.TRIALS", 0)
    walls = replace(problem(spectrum_of(tmp_path, WALLED)), truth=within_walls)
    twin, keys = Twin(patch=slices_at_the_wrong_temperature), {"start": 1.0, "tuning": tuning, "warmup": warmup}
    draws = assert_exact(walls, [twin], 0.316, chains=count, **keys).draws
    assert not any(draw.stats["diverging"] for draw in draws)
    assert len({draw.values["theory"][0] for draw in draws}) > 0.7 * len(draws)
    assert caplog.text.count("The posterior leaves out") == 1


def test_a_chain_beside_a_wall_is_bit_identical_when_restored(tmp_path, monkeypatch):
    _, (state,) = small.chains(walled(tmp_path, monkeypatch), 1, 1, start=1.0, warmup=12)
    assert state.spectrum_tuning.walled.tolist() == [True, True, False]
    first, second = (Sampler(walled(tmp_path, monkeypatch), SamplerSettings(warmup=12)) for _ in range(2))
    restored = second.restore(0, state.step, *first.save(state))
    np.testing.assert_array_equal(second.step(restored)[0].theta, first.step(state)[0].theta)


@pytest.mark.mpi(min_size=2)
def test_slabs_that_round_differently_slide_together(tmp_path, monkeypatch):
    with small.pair() as pair, small.rounding_differently(pair, 0.03):
        if pair:
            (draws,), (state,) = small.chains(
                walled(tmp_path, monkeypatch, Mesh(small.BOX, pair)), 1, 5, start=1.0, warmup=12
            )
            first, second = pair.gather([draw.stats["solves"] for draw in draws])
            assert first == second and state.spectrum_tuning.walled.any()


def test_a_theory_without_a_spectrum_is_not_blamed_on_the_solver(tmp_path, monkeypatch):
    model = walled(tmp_path, monkeypatch)
    wiener = model.wiener(np.zeros(3) - [4, 0, 0], model.counts.start, np.zeros(2))
    with pytest.raises(Unconverged, match="^the model of the spectrum has no finite power"):
        wiener.solve(wiener.forward.d, 1e-3)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("def power(k, amplitude, tilt): return -k", "not a positive finite P"),
        (BROKEN, "AssertionError in line 2: too faint"),
        ("def power(k, amplitude, tilt): return k[1:]", "not one real P for each k"),
        ("def power(k, amplitude, tilt): pass", "not one real P for each k"),
        ("def power(k, amplitude): return k", "unexpected keyword argument 'tilt'"),
        ("def spectrum(k): return k", "has no function 'power'. It defines: spectrum"),
        ("\nimport absent_module", "ModuleNotFoundError in line 2"),
        ("def power(:", "SyntaxError"),
        ("raise SystemExit(0)", "SystemExit in line 1"),
    ],
)
def test_a_function_that_fails_in_its_prior_is_refused_when_a_chain_starts(tmp_path, text, words):
    spectrum = spectrum_of(tmp_path, text)
    with pytest.raises(InputError, match="model.py") as refusal:
        spectrum.start(None, np.random.default_rng(0))
    assert words in str(refusal.value)


@pytest.mark.parametrize("keys", [{}, {"binning": "log", "bins": 5}, {"shape": "flat"}])
def test_thin_shells_hold_every_mode_close_to_the_theory(keys):
    box, fiducial = Box((48, 40, 32), (900.0, 800.0, 700.0), (0, 0, 0)), CosmologySettings(**PAPER_COSMOLOGY)
    theory, reference = TheorySettings("eisenstein_hu", {"omega_m": (0.2, 0.4)}, 0.13), eisenstein_hu(fiducial, False)
    spectrum = theory_spectrum(box, theory, fiducial, SpectrumSettings(**keys), reference)
    truth, tied = eisenstein_hu(replace(fiducial, omega_m=0.3), True), ~spectrum.prior.free
    assert np.array_equal(spectrum.binned(spectrum.shells.n_modes), spectrum.bins.n_modes)
    assert spectrum.bins.k_high[tied].max() == 0.13 == spectrum.bins.k_low[~tied].min()
    theta = np.zeros(spectrum.size)
    assert spectrum.power(theta)[tied] == pytest.approx(spectrum.bins.average(truth)[tied], rel=1e-3)
    k = dense.wavenumbers(box.cells, box.length)
    k = k[(k > 0) & (k < 0.13)]
    shell = spectrum.shells.index(k)
    power = (spectrum.shells.reference[shell] if spectrum.flat else reference(k)) * np.exp(
        spectrum.profile(theta)[0, shell]
    )
    assert np.std(power / truth(k)) < (0.02 if spectrum.flat else 0.006)
