"""What a run's spectrum is called, its growth rate, and the results that no universe gives."""

import h5py
import numpy as np
import pytest
from support.archives import write_archive
from support.posteriors import autoregressive, problem

from ares_hpc import InputError, open_archive
from ares_hpc.analysis import export
from ares_hpc.analysis.report.page import build_page
from ares_hpc.analysis.report.subject import Subject
from ares_hpc.analysis.summary import summarise
from ares_hpc.config import Config
from ares_hpc.model.assembly import with_growth
from ares_hpc.model.choice import binned_spectrum
from ares_hpc.theory.spectra import eisenstein_hu

SKY = {"file": "/a.txt", "columns": {"lon": 1, "lat": 2, "z": 3, "absolute_magnitude": 4}}


def archive(folder, catalogs, redshift_space=None, rate=(0.5, 0.05), length=1000):
    """The power is the cosmology's linear one, a sampled bias is 3, and f has this mean and width."""
    config, bins, _, group = problem(catalogs=catalogs, edges=[0.01, 0.03, 0.05])
    linear = eisenstein_hu(config.cosmology, wiggles=True)
    noise = autoregressive((2, length, 4), 0, seed=1)
    posterior, parameters = {"power": bins.average(linear) * (1 + 0.001 * noise[..., :2])}, []
    posterior["sigma"] = bins.n_modes * posterior["power"]
    if redshift_space is not None:
        config = Config.from_dict(config.as_dict() | {"redshift_space": {"damping": 0.0, **redshift_space}})
        spectrum = with_growth(binned_spectrum(bins.box, config.spectrum, linear), config.redshift_space, 0.0, 0.5)
        f, parameters = rate[0] + rate[1] * noise[..., 2:3], spectrum.parameters
        posterior |= {"large_scale_growth_rate": f, "growth_rate": f * [1, 1], "effective_redshift": 0 * f}
    biases = [catalog.bias for catalog in config.catalogs]
    if "sample" in biases:
        posterior["bias"] = np.dstack([3 + 0.01 * noise[..., 3] if b == "sample" else b + 0 * f for b in biases])
    labels = {"tracer": [catalog.name for catalog in config.catalogs]}
    return write_archive(folder / "a.h5", config, group, posterior, parameters=parameters, labels=labels)


def test_beta_is_that_of_the_first_fixed_bias(tmp_path):
    with open_archive(archive(tmp_path, [SKY | {"bias": "sample"}, SKY | {"bias": 2.0}], {})) as results:
        rate = results.parameters["large_scale_growth_rate"].values
        _, poles = results.multipoles.values()
        power = results.trimmed.spectrum.values
        assert poles[0].values == pytest.approx(power * (4 + 4 * rate / 3 + rate**2 / 5))
        assert poles[4].values == pytest.approx(power * 8 * rate**2 / 35)
        assert results.growth["beta"].values == pytest.approx(rate / 2)
        assert results.growth["f_sigma8"].values == pytest.approx(rate * results.config.cosmology.sigma8, rel=0.003)


def test_a_run_without_redshift_space_has_no_growth_rate(tmp_path):
    with open_archive(archive(tmp_path, [SKY])) as results, pytest.raises(InputError, match="redshift_space"):
        results.growth  # noqa: B018


@pytest.mark.parametrize(
    ("rate", "words"),
    [
        ((0.5, 0.05), ""),
        ((-0.15, 0.16), ""),
        ((-0.10, 0.04), "fingers of God"),
        ((2.0, 0.5), ""),
        ((2.0, 0.1), "wrong radial selection"),
    ],
)
def test_a_growth_rate_is_impossible_only_beyond_its_own_error(tmp_path, rate, words):
    with open_archive(archive(tmp_path, [SKY], {}, rate)) as results:
        found = results.verdict
    assert found.converged and found.trusted == found.fits == (not words)
    assert words in str(found) and ("growth rate is impossible" in found.headline) == bool(words)


def test_chains_that_disagree_are_not_blamed_on_the_growth_rate(tmp_path):
    with open_archive(archive(tmp_path, [SKY], {}, (np.array([-1.0, -1.1])[:, None, None], 0.01))) as results:
        assert results.verdict.fits and not results.verdict.converged


@pytest.mark.parametrize(
    ("revision", "cut", "keys", "wrong"),
    [
        (2, [-23.0, -21.0], {}, True),
        (2, [-99.0, -20.0], {}, True),
        (3, [-23.0, -21.0], {}, False),
        (2, [-99.0, 0.0], {}, False),
        (2, None, {}, False),
        (2, [-23.0, -21.0], {"selection_term": False}, False),
        (2, [-23.0, -21.0], None, False),
    ],
)
def test_a_stored_run_with_the_wrong_selection_term_is_not_trusted(tmp_path, revision, cut, keys, wrong):
    path = archive(tmp_path, [SKY | ({"absolute_magnitude_range": cut} if cut else {})], keys)
    with h5py.File(path, "r+") as file:
        file.attrs["revision"] = revision
    with open_archive(path) as results:
        assert results.verdict.trusted != wrong and ("wrong selection term" in summarise(results)) == wrong


@pytest.mark.parametrize(
    ("columns", "keys", "monopole"),
    [
        ({"lon": 1, "lat": 2, "z": 3}, None, True),
        ({"lon": 1, "lat": 2, "cz": "vcmb"}, None, True),
        ({"lon": 1, "lat": 2, "z": 3}, {}, False),
        ({"lon": 1, "lat": 2, "z": "Z_COSMO"}, None, False),
        ({"lon": 1, "lat": 2, "z": "zHD"}, None, False),
        ({"lon": 1, "lat": 2, "distance": 3}, None, False),
        ({"x": 1, "y": 2, "z": 3}, None, False),
    ],
)
def test_redshifts_taken_for_distances_give_the_redshift_space_monopole(tmp_path, columns, keys, monopole):
    with open_archive(archive(tmp_path, [SKY | {"columns": columns}], keys, length=3)) as results:
        table = export.write_spectrum(results, tmp_path / "pk.txt")[0].read_text()
        texts = [summarise(results), table, *([build_page(Subject(results))] if "cz" in columns else [])]
    assert all(("redshift-space monopole" in text.lower()) == monopole for text in texts)
