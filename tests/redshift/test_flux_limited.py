"""A flux-limited survey whose galaxies really move, evolve, and cluster more if they are bright."""

import functools

import numpy as np
import pytest
from astropy.cosmology import FlatLambdaCDM

from ares_hpc import load_config, sample
from ares_hpc.mesh.team import Team
from ares_hpc.run.building import calibrate
from ares_hpc.sampling import magnitudes
from ares_hpc.survey.prepare import project_survey

SIDE, CELLS, NEAR, FAR = 320.0, 48, 10.0, 130.0
M_STAR, ALPHA, LIMIT, EVOLUTION, GRADIENT, RATE, DISPERSION = -23.3, -0.9, 11.5, 2.5, 0.15, 0.5, 3.0
_Z = np.linspace(1e-5, 0.1, 200)
_R = FlatLambdaCDM(H0=100, Om0=0.3111).comoving_distance(_Z).value
MAGNITUDES = np.linspace(-26.5, -18, 2000)
LIGHT = 10 ** (-0.4 * (MAGNITUDES - M_STAR))
BRIGHTER = np.cumsum(LIGHT ** (ALPHA + 1) * np.exp(-LIGHT))


def modulus(r, evolution=EVOLUTION):
    z = np.interp(r, _R, _Z)
    return 25 + 5 * np.log10(r * (1 + z)) - evolution * z


def selection(r, evolution=EVOLUTION):
    return np.interp(LIMIT - modulus(r, evolution), MAGNITUDES, BRIGHTER / BRIGHTER[-1])


@functools.cache
def galaxies(seed, amplitude=1.0, density=0.4, rate=RATE):
    """Directions, true and observed distances, and apparent magnitudes."""
    rng, cell = np.random.default_rng(seed), SIDE / CELLS
    k = 2 * np.pi * np.array(np.meshgrid(*[np.fft.fftfreq(CELLS, cell)] * 3, indexing="ij"))
    squares = np.maximum(np.sum(k**2, axis=0), 1e-9)
    power = 4e5 * np.sqrt(squares) / (1 + (squares / 0.025**2) ** 1.2) * np.exp(-squares * 30)
    modes = amplitude * np.fft.fftn(rng.normal(size=squares.shape)) * np.sqrt(power / cell**3) * (squares > 1e-9)
    contrast, flow = np.fft.ifftn(modes).real.ravel(), np.fft.ifftn(1j * k / squares * modes, axes=(1, 2, 3)).real
    centres = (np.indices(squares.shape).reshape(3, -1).T + 0.5) * cell - SIDE / 2
    r = np.linalg.norm(centres, axis=1)
    most, room = selection(np.maximum(r - cell, 1)), 1 + 3 * np.abs(contrast)
    home = np.repeat(np.arange(len(r)), rng.poisson(density * cell**3 * most * room * (r < FAR + 25)))
    absolute = np.interp(most[home] * rng.random(len(home)), BRIGHTER / BRIGHTER[-1], MAGNITUDES)
    bias = 1 + GRADIENT * (10 ** (-0.4 * (absolute - M_STAR)) - 1)
    position = centres[home] + cell * (rng.random((len(home), 3)) - 0.5)
    r = np.linalg.norm(position, axis=1)
    direction, apparent = position / r[:, None], absolute + modulus(r)
    observed = r + rate * np.sum(flow.reshape(3, -1).T[home] * direction, axis=1) + rng.normal(0, DISPERSION, len(r))
    kept = (room[home] * rng.random(len(r)) < 1 + bias * contrast[home]) & (apparent < LIMIT) & (observed > NEAR)
    return direction[kept], r[kept], observed[kept], apparent[kept]


def config_of(direction, distance, apparent, keys=(), **sections):
    lon, lat = np.arctan2(direction[:, 1], direction[:, 0]) % (2 * np.pi), np.arcsin(direction[:, 2])
    table = {"ra": np.degrees(lon), "dec": np.degrees(lat), "z": np.interp(distance, _R, _Z), "m": apparent}
    catalog = {"file": table, "columns": {"lon": "ra", "lat": "dec", "z": "z", "magnitude": "m"}, "fingers": "keep"}
    catalog["z_range"] = np.interp([NEAR, FAR], _R, _Z).tolist()
    catalog.update(keys)
    box = {"cells": 28, "length": SIDE}
    return load_config({"box": box, "catalog": [catalog], "spectrum": {"bin_width": 0.04}} | sections)


@functools.cache
def projected(seed):
    direction, _, observed, apparent = galaxies(seed)
    config = config_of(direction, observed, apparent, redshift_space={})
    return config, project_survey(config)


def growth_rate(config, survey):
    return calibrate(config, survey, Team())["growth_of_magnitudes"]


def test_the_selection_and_the_bias_follow_the_luminosity_function():
    direction, true, _, apparent = galaxies(1, amplitude=0.6)  # so that hardly any density is negative
    survey = project_survey(config_of(direction, true, apparent))
    shells, tracer = survey.overview(0), survey.read(range(0)).tracers[0]
    assert tracer.selection_from_magnitudes
    inside = (shells.r > 2 * NEAR) & (shells.r < FAR)
    r = shells.r[inside]
    assert np.std(np.log(shells.selection[inside] / selection(r))) < 0.03
    assert np.std(np.log(shells.selection[inside] / selection(r, evolution=0))) > 0.03
    light = np.cumsum(LIGHT * np.gradient(BRIGHTER)) / BRIGHTER
    truth = 1 + GRADIENT * (np.interp(LIMIT - modulus(r), MAGNITUDES, light) - 1)
    assert tracer.bias_profile(r) == pytest.approx(truth, rel=0.06) and truth[-1] > 1.25 * truth[0]
    knee = float(survey.summary["tracers"][0]["population"].split()[4])
    assert knee == pytest.approx(M_STAR - EVOLUTION * np.interp(np.median(true), _R, _Z), abs=0.1)


@pytest.mark.parametrize(("m_star", "level"), [(M_STAR, "fits"), (M_STAR + 0.25, "mild")])
def test_a_given_selection_is_held_against_the_magnitudes(m_star, level):
    direction, true, _, apparent = galaxies(1, amplitude=0.6)
    keys = {"selection": {"kind": "schechter", "m_star": m_star, "alpha": ALPHA}, "k_correction": [0, -EVOLUTION]}
    survey = project_survey(config_of(direction, true, apparent, keys | {"magnitude_range": [0, LIMIT]}))
    finding = survey.summary["tracers"][0]["fit"]
    assert finding["level"] == level and ("magnitudes imply" in finding["message"]) == (level == "mild")


def test_the_magnitudes_measure_the_growth_rate_only_with_the_damping(monkeypatch):
    def mean_and_error():
        rates, errors = np.transpose([growth_rate(*projected(seed)) for seed in (1, 2, 3)])
        return rates.mean(), np.linalg.norm(errors) / len(errors)

    rate, error = mean_and_error()
    assert abs(rate - RATE) < 3 * error < 0.3 * RATE
    monkeypatch.setattr(magnitudes, "_saturation", lambda squares: 0 * squares)
    rate, error = mean_and_error()
    assert rate < RATE - 4 * error


def test_magnitudes_that_ignore_the_flow_contradict_the_counts():
    direction, true, observed, apparent = galaxies(1, rate=2 * RATE)  # the counts alone measure it to about 0.15
    # Each galaxy takes the magnitude of one that really lies at its observed distance.
    order = np.argsort(true)
    apparent = apparent[order][np.searchsorted(true[order], observed).clip(max=len(true) - 1)]
    sampler = {"chains": 2, "steps": 100}
    results = sample(config_of(direction, observed, apparent, redshift_space={}, sampler=sampler), progress=False)
    rate, error = results.archive.survey.growth_of_magnitudes
    assert rate < RATE - 4 * error
    assert results.growth["beta"].std[0] < 1.2 * error
    assert "two measures of the growth rate disagree" in str(results.verdict)


def test_a_sample_that_is_not_limited_by_its_magnitudes_alone_does_not_use_them():
    direction, true, observed, apparent = galaxies(1)
    kept = np.random.default_rng(0).random(len(true)) < np.where((true > 70) & (true < 100), 0.3, 1)
    survey = project_survey(config_of(direction[kept], observed[kept], apparent[kept]), refuse=False)
    assert survey.summary["tracers"][0]["selection"].startswith("empirical")
    assert survey.scores(0, survey.planes) is None and survey.read(range(0)).tracers[0].bias_profile is None
