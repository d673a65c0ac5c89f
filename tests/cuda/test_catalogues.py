"""What `init` writes for a flux-limited catalogue gives the same results on the back end "cuda" as on the CPU."""

import numpy as np
import pytest
from support import catalogs, device
from support.runs import after_each_step, largest_differences, results, run_here

import ares_hpc
from ares_hpc.cli.main import main

BACKENDS = "sampler.backend=cuda", "sampler.backend=cpu"


@pytest.fixture(scope="module")
def config(tmp_path_factory):
    generator, galaxies = np.random.default_rng(0), catalogs.points(60000, z=(0.004, 0.04))
    position, waves = catalogs.positions(galaxies), generator.normal(0, 0.05, (60, 3))
    density = 1 + 0.08 * np.cos(position @ waves.T + generator.uniform(0, 2 * np.pi, len(waves))).sum(axis=1)
    absolute = -23.3 - 2.5 * np.log10(generator.gamma(0.4, size=len(density)))
    galaxies["MAG"] = absolute + 25 + 5 * np.log10(catalogs.distance(galaxies["Z"]) * (1 + galaxies["Z"]))
    kept, folder = (
        (2 * generator.random(len(density)) < density) & (galaxies["MAG"] < 11.5),
        tmp_path_factory.mktemp("init"),
    )
    table = catalogs.write(folder / "galaxies.fits", catalogs.take(galaxies, kept))
    assert main(["init", str(table), "--cells", "9", "-o", str(folder / "c.toml")]) == 0
    return folder / "c.toml"


def test_a_run_with_all_that_is_measured_before_it(cuda, config):
    keys = ["sampler.precision=double", "sampler.chains=1", "sampler.warmup=1", "sampler.steps=2"]
    keys, read = [*keys, "output.field_every=0"], []
    with after_each_step(lambda _: read.append(len(device.gpu.downloads))):
        archives = [
            run_here(config, *keys, each, f"output.archive={config.parent / each}.h5").archive for each in BACKENDS
        ]
    assert max(device.gpu.downloads[read[1] : read[2]], default=0) < 50, "a step brought a large array to the host"
    differences = largest_differences(*map(results, archives))
    assert max(differences.values()) < 1e-5, differences
    with ares_hpc.open_archive(archives[0]) as found:
        survey = found.archive.survey
        assert survey.departures and survey.growth_of_magnitudes and survey.read(range(0)).tracers[0].bias_profile


def test_measured_multipoles(cuda, config):
    keys = ["sampler.precision=double"]
    ours, theirs = (ares_hpc.measure(ares_hpc.load_config(config, [*keys, each]), probes=2) for each in BACKENDS)
    errors = np.sqrt(np.diag(theirs.covariance))
    assert np.abs((ours.poles - theirs.poles).ravel() / errors).max() < 1e-5
    np.testing.assert_allclose(ours.covariance, theirs.covariance, atol=1e-5 * errors.min() ** 2)
