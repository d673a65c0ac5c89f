"""The checks after sampling, on surveys made here and posteriors that are simply stated."""

import json

import h5py
import numpy as np
import pytest
from scipy import fft
from support import extension
from support.archives import write_archive
from support.posteriors import autoregressive, problem, reference

from ares_hpc import open_archive
from ares_hpc.analysis.fit.replicas import Replicas
from ares_hpc.analysis.summary import summarise
from ares_hpc.config import Config
from ares_hpc.mesh.box import Box
from ares_hpc.mesh.team import Team
from ares_hpc.model import extensions
from ares_hpc.model.parameters import BIN_AXIS, Parameter
from ares_hpc.survey.fit import points
from ares_hpc.survey.prepare import prepare_survey

BOX = Box((24, 24, 24), (720.0,) * 3, (-360.0, -360.0, 3000.0))
"""So far away that the line of sight is nearly z."""
MEAN_COUNT = 40.0


def contrast(seed, growth_rate=0.0, leak=0.0):
    k_x, k_y, k_z = np.ix_(*map(BOX.wavenumbers, range(3)))
    k = np.sqrt(k_x**2 + k_y**2 + k_z**2)
    gain = np.sqrt(reference(k) / BOX.voxel_volume) * (k > 0) * (1 + growth_rate * (k_z / np.maximum(k, 1e-9)) ** 2)
    gain *= 1 + 2 * leak * np.cos(extension.REACH * k_z)
    return fft.irfftn(gain * fft.rfftn(np.random.default_rng(seed).standard_normal(BOX.cells)))


def archive(
    folder,
    field,
    power=1.0,
    error=1.0,
    lengths=(300, 300),
    released=False,
    growth_rate=None,
    catalog=None,
    extended=None,
):
    """The response is `error` times what it should be, and the posterior lies at `power` times the truth.

    `extended` has the values of the made-up extension's leak and drifts.
    """
    response = np.zeros(BOX.cells)
    response[2:-2, 2:-2, 2:-2] = np.linspace(1, 0.4, 20)
    mean = MEAN_COUNT * response
    with h5py.File(folder / "grid.h5", "w") as file:
        file["counts"] = mean * (1 + field) + np.sqrt(mean) * np.random.default_rng(9).standard_normal(BOX.cells)
        file["response"] = response * error
    k = np.geomspace(1e-4, 100, 200)
    np.savetxt(folder / "pk.txt", np.column_stack([k, reference(k)]))
    config, bins, _, group = problem(24, 720.0, edges=[0.005, 0.02, 0.04, 0.07, 0.2], reference=str(folder / "pk.txt"))
    table = config.as_dict() | {
        "catalog": [{"grid": str(folder / "grid.h5"), "check_response": False, **(catalog or {})}]
    }
    table["box"]["corner"] = list(BOX.corner)
    shape = (len(lengths), max(lengths), len(bins))
    posterior, described = {"power": power * bins.reference * np.exp(0.05 * autoregressive(shape, 0, 1))}, []
    if growth_rate is not None:
        table["redshift_space"], posterior["growth_rate"] = {}, np.full(shape, growth_rate)
        described = [Parameter("growth_rate", BIN_AXIS, tuple("0123"), ("",) * 4, "Growth rate")]
    if extended is not None:
        table["model"], described = {"extensions": ["instrument"]}, [*described, extension.LEAK, extension.DRIFT]
        posterior["leak"], posterior["drift"] = np.split(
            extended + 1e-3 * autoregressive((*shape[:2], 4), 0, 2), [1], 2
        )
    config = Config.from_dict(table)
    prepare_survey(config, Team(), folder / "projected.h5")
    if released:
        with h5py.File(folder / "projected.h5", "r+") as file:
            summary = json.loads(file.attrs["summary"])
            del summary["tracers"][0]["fit"]
            file.attrs["summary"] = json.dumps(summary)
    return write_archive(
        folder / "a.h5", config, group, posterior, parameters=described, survey=folder / "projected.h5"
    )


def levels(results):
    return {check.name: check.level for check in results.fit.checks}


PASSED = dict.fromkeys(("response", "residuals", "angular power", "power", "anisotropy"), "passed")
TILT = np.linspace(0.4, 1.6, 24)


@pytest.mark.parametrize("seed", range(3))
def test_a_right_model_fits(tmp_path, seed):
    with open_archive(archive(tmp_path, contrast(seed), lengths=(600, 600), released=seed == 0)) as results:
        assert levels(results) == PASSED and results.verdict.trusted and results.verdict.converged
        assert np.mean(results.fit.residuals["grid"].scores(8, 8) ** 2) == pytest.approx(1, abs=0.6)


@pytest.mark.parametrize("released", [False, True])
def test_a_wrong_selection_is_not_trusted_though_the_chains_converge(tmp_path, released):
    with open_archive(archive(tmp_path, contrast(1), error=TILT, lengths=(600, 600), released=released)) as results:
        assert levels(results) == PASSED | {"response": "failed", "residuals": "failed"}
        assert results.verdict.converged and not results.verdict.fits and results.verdict.level == "not trusted"


def test_the_summary_blames_the_fit_and_not_the_prior_or_the_steps(tmp_path):
    with open_archive(archive(tmp_path, contrast(1), [400, 1, 1, 1], TILT, (30,))) as results:
        text = " ".join(summarise(results).split())
        assert results.fit.implausible.tolist() == [True, False, False, False] and not results.verdict.converged
    assert (
        "does not fit" in text and "the selection is not that of these galaxies" in text and "no galaxies reach" in text
    )
    assert "more steps" not in text and "prior says" not in text


def test_a_wrong_mean_density_shows_in_the_residuals(tmp_path):
    catalog = {"mean_density": 0.8 * MEAN_COUNT / BOX.voxel_volume}
    with open_archive(archive(tmp_path, contrast(1), catalog=catalog)) as results:
        assert levels(results) == PASSED | {"residuals": "failed"}


@pytest.mark.parametrize(
    ("true", "modelled", "words"), [(0.5, None, "add a [redshift_space]"), (0.5, 0.5, ""), (0.0, 0.5, "k_max")]
)
def test_anisotropy_that_the_model_lacks_draws_a_caution(tmp_path, true, modelled, words):
    with open_archive(archive(tmp_path, contrast(2, true), growth_rate=modelled)) as results:
        assert levels(results) == PASSED | {"anisotropy": "caution" if words else "passed"}
        assert results.verdict.fits and words in str(results.verdict)


@pytest.mark.parametrize(
    ("extended", "found"),
    [
        ([0.4, 0.6, 0, 0], {}),
        ([0.0, 0.6, 0, 0], {"anisotropy": "caution"}),
        ([0.4, 0.0, 0, 0], {"residuals": "failed"}),
    ],
)
def test_the_checks_see_an_extensions_channel_and_its_nuisance_parameters(tmp_path, monkeypatch, extended, found):
    monkeypatch.setitem(extensions._registered, "instrument", extension.INSTRUMENT)
    error = np.exp(-0.6 * extension.height(BOX, np.arange(24)))
    path = archive(tmp_path, contrast(2, leak=0.4), error=error, growth_rate=0.0, extended=extended)
    with open_archive(path) as results:
        wanted = {"residuals": "passed", "anisotropy": "passed"} | found
        assert {name: levels(results)[name] for name in wanted} == wanted


def test_replicas_on_a_coarser_grid_vary_as_the_surveys_do(tmp_path, monkeypatch):
    monkeypatch.setattr(points.VoxelSums.__init__, "__defaults__", (2, 12**3))
    with open_archive(archive(tmp_path, contrast(0))) as results:
        values, bins = {"power": results.bins["reference"]}, problem(24, 720.0, edges=[0.005, 0.02, 0.04, 0.07, 0.2])[1]
        replicas = Replicas(results.config, results.archive.survey, type(bins)(BOX, *list(vars(bins).values())[1:]), [])
    (tracer,) = replicas.tracers
    assert replicas.box.cells == (12, 12, 12) and tracer.mean.sum() == pytest.approx(tracer.model.counts.sum())
    found = np.mean([(replicas.counts(values, seed)[0] / tracer.mean - 1) ** 2 for seed in range(30)])
    clustering = np.mean([contrast(seed).reshape((12, 2) * 3).mean(axis=(1, 3, 5)).var() for seed in range(30)])
    assert found == pytest.approx(clustering + np.mean(tracer.model.variance / tracer.mean**2), rel=0.15)
