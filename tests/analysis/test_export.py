import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from support.posteriors import noiseless_archive, problem

from ares_hpc import open_archive
from ares_hpc.cli.export import PRODUCTS
from ares_hpc.cli.main import main
from ares_hpc.inputs.spectrum_tables import prior_shells
from ares_hpc.model.prior import make_prior


def export(archive, product, output, *options):
    return main(["export", str(archive), product, "-o", str(output), *map(str, options)])


def test_the_spectrum_comes_with_its_covariance(tmp_path):
    archive = noiseless_archive(tmp_path / "a.h5", (300, 200))
    assert export(archive, "spectrum", tmp_path / "pk.txt") == 0
    header = [line for line in (tmp_path / "pk.txt").read_text().splitlines() if line.startswith("#")]
    table = dict(zip(header[-1].split()[1:], np.loadtxt(tmp_path / "pk.txt").T, strict=True))
    with open_archive(archive) as results:
        draws = results.spectrum.values
        np.testing.assert_allclose([table["k"], table["mean"]], [results.k, draws.mean(axis=0)])
        np.testing.assert_allclose(table["high95"], np.quantile(draws, 0.97725, axis=0))
        np.testing.assert_allclose(np.loadtxt(tmp_path / "pk_covariance.txt"), np.cov(draws.T))
        assert results.verdict.headline in header[1]


def test_getdist_loads_ragged_chains_with_their_bounds(tmp_path):
    from getdist import loadMCSamples

    def biases(posterior, group):
        posterior["bias"] = np.random.default_rng(1).lognormal(size=(3, 300, 2))

    names = ["faint", "bright $1 #α"]
    catalogs = [{"name": names[0], "grid": "/a.h5"}, {"name": names[1], "grid": "/b.h5", "bias": "sample"}]
    settings = {"prior": "jeffreys", "prior_range": 3.0, "catalogs": catalogs}
    archive = noiseless_archive(
        tmp_path / "a.h5", (300, 0, 200), edit=biases, settings=settings, labels={"tracer": names}
    )
    assert export(archive, "getdist", tmp_path / "run.1") == 0
    chains = loadMCSamples(str(tmp_path / "run.1"), no_cache=True)
    with open_archive(archive) as results:
        assert chains.getParamNames().list() == [*(f"P{index}" for index in range(7)), "bias2"]
        assert chains.getParamNames().parWithName("bias2").label == "b_{2}"
        assert chains.chain_offsets.tolist() == [0, 300, 500]
        np.testing.assert_allclose(chains.getMeans(), [*results.spectrum.mean, *results.nuisance["bias"].mean])
        assert chains.getUpper("P6") == pytest.approx(3 * results.bins["reference"][6])
    (tmp_path / "run.1_3.txt").write_text("left by a run with more chains")
    assert export(archive, "getdist", tmp_path / "run.1", "--overwrite") == 2


@pytest.mark.filterwarnings("error")
def test_maps_carry_the_coordinates_of_their_voxels(tmp_path):
    mean, settings = np.zeros((8, 7, 6)), {"cells": [8, 7, 6], "length": [400.0, 280.0, 180.0]}
    mean[1, 2, 5] = 3
    archive = noiseless_archive(tmp_path / "a.h5", settings=settings, fields=(mean, mean + 1))
    assert export(archive, "maps", tmp_path / "maps.fits") == 0
    with fits.open(tmp_path / "maps.fits") as images:
        images.verify("exception")
        assert [(image.name, image.data.max()) for image in images] == [
            ("MEAN", 3),
            ("VARIANCE", 4),
            ("SIGNAL_TO_NOISE", 1.5),
        ]
        for image in images:
            peak = np.unravel_index(image.data.argmax(), image.shape)
            np.testing.assert_allclose(WCS(image.header).array_index_to_world_values(*peak), [-125, -40, 75])
            in_mpc = WCS(image.header, key="A").array_index_to_world(*peak)
            np.testing.assert_allclose([0.73 * value.to_value("Mpc") for value in in_mpc], [-125, -40, 75])


def test_exported_shells_are_another_runs_prior(tmp_path):
    archive = noiseless_archive(tmp_path / "a.h5")
    assert export(archive, "shells", tmp_path / "shells.txt") == 0
    config, bins, _, _ = problem(prior_file=str(tmp_path / "shells.txt"))
    prior = make_prior(config.spectrum, bins, prior_shells(config.spectrum.prior_file))
    with open_archive(archive) as results:
        _, sigma, modes = results.shells()
        np.testing.assert_allclose([prior.sigma, prior.exponent], [sigma, 1 + modes / 2])
        twice = results.with_prior("inverse_gamma", prior_file=tmp_path / "shells.txt")
        np.testing.assert_allclose(twice.mean, (sigma + bins.n_modes * bins.reference) / (modes + bins.n_modes - 2))


def test_nothing_is_overwritten_unasked(tmp_path, capsys):
    archive, theirs = noiseless_archive(tmp_path / "a.h5"), tmp_path / "pk_covariance.txt"
    theirs.write_text("mine")
    assert export(archive, "spectrum", tmp_path / "pk.txt") == 2
    assert "--overwrite" in capsys.readouterr().err
    assert theirs.read_text() == "mine" and set(tmp_path.iterdir()) == {archive, theirs}
    for output in (archive, tmp_path, tmp_path / "pk.txt.gz", tmp_path / "absent" / "pk.txt"):
        assert export(archive, "spectrum", output, "--overwrite") == 2
    assert export(archive, "spectrum", tmp_path / "pk.txt", "--overwrite") == 0
    assert np.loadtxt(theirs).shape == (7, 7)


def test_a_function_that_gives_no_cube_is_written_as_text(tmp_path):
    samples = {(0, draw): np.full((8, 8, 8), draw) for draw in (1, 2, 3)}
    archive = noiseless_archive(tmp_path / "a.h5", samples=samples)
    (tmp_path / "mine.py").write_text("def ends(cube):\n    return cube.min(), 2 * cube.max()\n")
    assert export(archive, "apply", tmp_path / "ends.txt", tmp_path / "mine.py", "ends") == 0
    np.testing.assert_allclose(np.loadtxt(tmp_path / "ends.txt"), [[2, 1], [4, 2]])
    assert export(archive, "apply", tmp_path / "other.txt", tmp_path / "mine.py", "other") == 2


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("lengths", [(0, 0), (1, 0), (3,)])
def test_a_run_that_has_barely_begun_gives_files_or_reasons(tmp_path, capsys, lengths):
    archive = noiseless_archive(tmp_path / "a.h5", lengths, status="running")
    (tmp_path / "theory.txt").write_text("0.001 1e4\n0.01 1e4\n0.1 1e4\n1 1e4\n10 1e4\n")
    (tmp_path / "mine.py").write_text("f = abs")
    options = {"marginal": [1, 2], "likelihood": [tmp_path / "theory.txt"], "apply": [tmp_path / "mine.py", "f"]}
    for product in PRODUCTS:
        status = export(archive, product, tmp_path / product, *options.get(product, ()))
        assert ("error: " in capsys.readouterr().err) == (status != 0)
        assert any(tmp_path.glob(f"*{product}*")) == (status == 0)
