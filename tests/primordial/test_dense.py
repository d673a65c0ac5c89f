"""f_NL on a light cone with two tracers and maps of systematics, against dense algebra that shares no operator."""

import functools
from dataclasses import replace

import healpy
import numpy as np
import pytest
from scipy import integrate, linalg
from support import dense, redshift, small
from support.exactness import Problem, Truth, Twin, assert_exact

from ares_hpc.config import load_config
from ares_hpc.config.box import CosmologySettings
from ares_hpc.config.sampling import SamplerSettings
from ares_hpc.mesh.box import Box
from ares_hpc.mesh.random import Streams
from ares_hpc.mesh.team import Team
from ares_hpc.model.nuisance import Nuisance
from ares_hpc.sampling.fisher import f_nl_error
from ares_hpc.sampling.model import Model
from ares_hpc.sampling.sampler import Sampler
from ares_hpc.survey.prepare import project_survey
from ares_hpc.theory.cosmology import Cosmology
from ares_hpc.theory.spectra import eisenstein_hu
from ares_hpc.theory.transfer_functions import with_wiggles

BOX = Box((8, 7, 6), (4800.0, 4500.0, 3300.0), (-2400.0, -1290.0, -1110.0))
SETTINGS, REDSHIFT, DENSITY, BIASES, RESPONSES = CosmologySettings(), 0.8, 4e-4, (1.4, 3.0), (1.0, 1.6)
LAWS = lambda z: 1 + 0 * z, lambda z: (1 + z) / (1 + REDSHIFT)
EXPECTED = DENSITY * BOX.voxel_volume * redshift.responses()
TRUE = np.array([0.3, 0.8, 0.0, 0.0, 0.1, -0.1, 0.0])
"""f_NL / 100, f, the logarithms of both biases over their starts and of both noises, and the second p in its widths."""
WIDTH = 0.3


@functools.cache
def parts():
    """For each tracer, as matrices from white noise to its voxels: the density, the flow, and the potential's term."""
    cosmology, k = Cosmology(SETTINGS), dense.wavenumbers(BOX.cells, BOX.length)
    k[0, 0, 0] = np.inf

    def growth(z):  # 1 / (1 + z) in the matter era, from Heath's integral
        rate = lambda a: np.sqrt(SETTINGS.omega_m / a**3 + 1 - SETTINGS.omega_m)  # noqa: E731
        return (
            2.5
            * SETTINGS.omega_m
            * rate(1 / (1 + z))
            * integrate.quad(lambda a: (a * rate(a)) ** -3, 0, 1 / (1 + z))[0]
        )

    def flow(r):
        z = cosmology.redshift(r)
        return (
            cosmology.growth(z)
            * cosmology.growth_rate(z)
            / cosmology.growth(REDSHIFT)
            / cosmology.growth_rate(REDSHIFT)
        )

    finite = np.minimum(k, 1.0)
    power = eisenstein_hu(SETTINGS, wiggles=True)(finite) * (growth(REDSHIFT) / growth(0)) ** 2 * (k < 1)
    root = dense.covariance(np.sqrt(power / BOX.voxel_volume))
    term = (
        2 * 1.686 * 1.5 * SETTINGS.omega_m / (2997.92458**2 * k**2 * with_wiggles(finite, SETTINGS) * growth(REDSHIFT))
    )
    r = np.linalg.norm(redshift.positions(BOX), axis=0)
    z, moved = (
        cosmology.redshift(r),
        redshift.distortion(BOX, lambda r: np.log(flow(1.001 * r) / flow(r / 1.001)) / 0.002),
    )
    grown = np.array([growth(each) for each in z]) / growth(REDSHIFT)
    matrices = grown[:, None] * root, flow(r)[:, None] * moved @ root, dense.covariance(term) @ root
    return [
        (law(z)[seen, None], *(matrix[seen] for matrix in matrices))
        for law, seen in zip(LAWS, map(np.flatnonzero, EXPECTED), strict=True)
    ]


def signal(point):
    """From white noise to both tracers' counts over their Poisson error."""
    rows = []
    for number, (law, density, flow, potential) in enumerate(parts()):
        bias, response = BIASES[number] * np.exp(point[2 + number]) * law, RESPONSES[number] + number * WIDTH * point[6]
        rows.append(bias * density + point[1] * flow + 100 * point[0] * (bias - response) * potential)
    return np.sqrt(EXPECTED[EXPECTED > 0])[:, None] * np.vstack(rows)


def noise(point):
    return np.repeat(np.exp(point[4:6]), [np.count_nonzero(each) for each in EXPECTED])


@functools.cache
def data():
    generator = np.random.default_rng(2)
    return signal(TRUE) @ generator.standard_normal(BOX.size) + generator.normal(0, np.sqrt(noise(TRUE)))


def config(backend="cpu", **keys):
    counts, (x, y, z) = EXPECTED.copy(), healpy.pix2vec(8, np.arange(768))
    counts[EXPECTED > 0] += np.sqrt(EXPECTED[EXPECTED > 0]) * data()
    shared = {
        "mean_density": DENSITY,
        "check_response": False,
        "systematics": {"file": {"dust": x, "stars": y * z}, "ordering": "ring", "frame": "equatorial"},
    } | keys
    catalogs = [
        {"name": name, "grid": {"counts": own, "response": response}, "bias_start": bias, "png_response": p} | shared
        for name, own, response, bias, p in zip("ab", counts, redshift.responses(), BIASES, RESPONSES, strict=True)
    ]
    catalogs[1] |= {
        "bias_table": {"z": np.array([0.0, 5.0]), "bias": np.array([1.0, 6.0])},
        "png_response_width": WIDTH,
    }
    return load_config(
        {
            "box": {"cells": BOX.cells, "length": BOX.length, "corner": BOX.corner},
            "spectrum": {"reference": "eisenstein_hu", "edges": [0, 0.003, 0.02]},
            "redshift_space": {"light_cone": True, "selection_term": False, "damping": 0.0},
            "primordial": {"redshift": REDSHIFT},
            "sampler": {"backend": backend},
            "catalog": catalogs,
        }
    )


@functools.cache
def survey():
    found = project_survey(config())
    found.group.attrs["sample_noise"] = [0, 1]
    return found


@functools.cache
def unspoilt():
    """A basis of the data that no map reaches."""
    tracers = survey().read(survey().planes).tracers
    columns = [
        np.sqrt(own[own > 0])[:, None] * t.maps.values[t.maps.cells] for own, t in zip(EXPECTED, tracers, strict=True)
    ]
    return linalg.block_diag(*(linalg.null_space(each.T) for each in columns))


def covariance(point, basis):
    seen = basis.T @ signal(point)
    return seen @ seen.T + basis.T * noise(point) @ basis


def log_prior(point):
    return -np.sum(((point[1:] - [0.5, 0, 0, 0, 0, 0]) / [1, 1, 1, 0.5, 0.5, 1]) ** 2) / 2


@functools.cache
def truth():
    def log_posterior(point):
        return dense.log_normal_density(unspoilt().T @ data(), covariance(point, unspoilt())) + log_prior(point)

    return Truth(*dense.importance_samples(log_posterior, TRUE, sizes=(600, 2500)))


def model(mesh):
    return Model.of_survey(config(mesh.backend.name), survey(), mesh.team)


def point(values):
    rest = *np.log(values["bias"] / BIASES), *np.log(values["noise_amplitude"])
    response = (values["png_response"][1] - RESPONSES[1]) / WIDTH
    return [values["f_nl"][0] / 100, values["large_scale_growth_rate"][0], *rest, response]


def scaled_truth():
    """That of a term which is half as strong, as it is without D(z)."""
    return Truth(truth().points * [1.9, 1, 1, 1, 1, 1, 1], truth().weights)


PROBLEM, TWINS = Problem(model, point, truth, BOX), [Twin(truth=scaled_truth)]


def dense_covariance_is_the_models(backend, team):
    built = Model.of_survey(config(backend), survey(), team)
    wiener = built.wiener(np.array([TRUE[1] - 0.5, TRUE[0], 0.7]), np.array([0.1, -0.2, *TRUE[4:6]]), np.zeros(2))
    own = np.array([*TRUE[:2], 0.1, -0.2, *TRUE[4:6], 0.7])
    projected = unspoilt().T @ data()
    expected = projected @ np.linalg.solve(covariance(own, unspoilt()), projected)
    found = built.space.dot(wiener.forward.d, wiener.solve(wiener.forward.d, 1e-4))
    assert found == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("backend", ["cpu", "reference"])
def test_the_misfit_is_that_of_dense_algebra(backend):
    dense_covariance_is_the_models(backend, Team())


def test_a_gpu_has_that_misfit_and_the_same_joint_move(cuda):
    dense_covariance_is_the_models("cuda", Team())
    samplers = (Sampler(Model.of_survey(config(name), survey(), Team()), SamplerSettings()) for name in ("cuda", "cpu"))
    moves = [each.moves.nuisance_move(each.start(0), Streams(1, 0, 0)) for each in samplers]
    assert moves[0].start.gradient == pytest.approx(moves[1].start.gradient, rel=0.02, abs=0.2)


def test_the_cosmologys_growth_rate_is_held_and_the_damping_moves_with_the_biases():
    settings = replace(config().redshift_space, growth_rate="cosmology", damping=None)
    built = Model.of_survey(replace(config(), redshift_space=settings), survey(), Team())
    values = built.spectrum.values(np.ones(built.spectrum.size))
    matter = 1 / (1 + (1 / SETTINGS.omega_m - 1) / (1 + REDSHIFT) ** 3)
    assert values["large_scale_growth_rate"] == pytest.approx(matter**0.55, rel=2e-3) and values["damping"] > 0
    assert built.spectrum.joint.tolist() == [True] * 3


def test_each_piece_of_a_survey_has_the_bias_of_its_own_redshifts():
    """The checks of fit read a large survey in pieces."""
    nuisance, cosmology = Nuisance(BOX, survey().read(range(0))), Cosmology(SETTINGS)
    for planes in range(4), range(4, 8):
        tracer = survey().read(planes).tracers[1]
        z = cosmology.redshift(np.linalg.norm(redshift.positions(BOX), axis=0)[tracer.voxels])
        found = nuisance.factors(1, tracer, nuisance.values(nuisance.start)).bias
        assert len(z) and found == pytest.approx(BIASES[1] * LAWS[1](z), rel=1e-3)


def test_the_fisher_error_is_that_of_dense_algebra():
    start, step = np.array([0, 0.5, 0, 0, 0, 0, 0]), np.eye(7)[0] / 100
    change = (covariance(start + step, unspoilt()) - covariance(start - step, unspoilt())) / 2
    change = np.linalg.solve(covariance(start, unspoilt()), change)
    found = f_nl_error(Model.of_survey(config(), survey(), Team()), probes=60)
    assert found == pytest.approx((np.sum(change * change.T) / 2) ** -0.5, rel=0.1)


def test_the_joint_move_has_the_gradient_of_its_potential_with_sampled_densities():
    own = config(mean_density=None)
    found = project_survey(own)
    found.group.attrs["sample_noise"] = [1]
    sampler = Sampler(Model.of_survey(own, found, Team()), SamplerSettings())
    move = sampler.moves.nuisance_move(sampler.start(0), Streams(1, 0, 0))
    centre = move.start.position + np.array([0, 0, 0.1, -0.1, 0.2, 0.1, 0.3, 0.5])
    gradient = move.evaluate(centre, None, 1e-5).gradient
    for step, slope in zip(np.diag([1e-4, 1e-4, *[0.02] * 6]), gradient, strict=True):
        above, below = (move.evaluate(centre + sign * step, None, 1e-5).potential for sign in (1, -1))
        assert (above - below) / (2 * step.sum()) == pytest.approx(slope, rel=0.01, abs=0.1)


@pytest.mark.slow
def test_f_nl_the_biases_and_the_noise_are_sampled_correctly():
    assert_exact(PROBLEM, TWINS, detect=0.45, warmup=45)


@pytest.mark.mpi(min_size=2)
def test_the_misfit_is_right_on_uneven_slabs():
    with small.pair() as team:
        if team:
            dense_covariance_is_the_models("cpu", team)


@pytest.mark.slow
@pytest.mark.mpi(min_size=2)
def test_they_are_sampled_correctly_on_uneven_slabs():
    with small.pair() as team:
        if team:
            assert_exact(PROBLEM, TWINS, detect=0.6, team=team, warmup=45)
