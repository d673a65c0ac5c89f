"""What a config that makes no choices gets, and what the same file meant to the first revision."""

from dataclasses import replace

import pytest
from astropy.cosmology import Planck18

from ares_hpc.config import Config
from ares_hpc.config.stored import FIRST_REVISION
from ares_hpc.errors import InputError
from ares_hpc.run.plan import planned
from ares_hpc.store.problem import differences

BOX = {"cells": 64, "length": 500}


def config(**sections):
    return Config.from_dict({"box": BOX, "catalog": [{"file": "/g.txt"}]} | sections)


def length(sampler):
    return sampler.steps, sampler.target_ess, sampler.target_rhat


def test_a_config_without_choices_gets_the_recommended_settings():
    plain = config()
    cosmology = plain.cosmology
    # Astropy counts the neutrinos apart from the matter.
    expected = Planck18.Om0 + Planck18.Onu0, Planck18.Ob0, Planck18.h, Planck18.meta["sigma8"], Planck18.meta["n"]
    found = cosmology.omega_m, cosmology.omega_b, cosmology.h, cosmology.sigma8, cosmology.n_s
    assert found == pytest.approx(expected, rel=1e-3)
    assert (plain.spectrum.prior, plain.sampler.tuning, plain.output.field_every) == ("smooth", "shared", "auto")
    assert length(plain.sampler) == (5000, 400, 1.01)


@pytest.mark.parametrize(
    "sections",
    [
        {"spectrum": {"prior_modes": 3}},
        {"spectrum": {"prior_file": "/shells.txt"}},
        {"spectrum": {"binning": "distinct"}},
        {"spectrum": {"bins": 1001}},
        {"spectrum": {"bin_width": 5e-4}},
        {"box": {"cells": 2048, "length": 500}},
        {"sampler": {"method": "gibbs"}},
    ],
)
def test_keys_that_the_smooth_prior_cannot_serve_get_free_bins(sections):
    assert config(**sections).spectrum.prior == "inverse_gamma"


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({"steps": 7}, (7, None, None)),
        ({"target_ess": 50}, (5000, 50, None)),
        ({"steps": 7, "target_rhat": 1.1}, (7, None, 1.1)),
    ],
)
def test_a_given_length_or_target_is_all_that_counts(keys, expected):
    assert length(config(sampler=keys).sampler) == expected


@pytest.mark.parametrize(
    ("keys", "groups", "expected"),
    [
        ({}, 1, (4, "shared", 21)),
        ({}, 3, (6, "shared", 21)),
        ({}, 64, (64, "shared", 21)),
        ({"chains": 2}, 1, (2, "shared", 42)),
        ({"steps": 10}, 1, (1, "shared", 84)),
        ({"steps": 10, "warmup": 21}, 1, (1, "shared", 21)),
        ({"tuning": "own"}, 2, (4, "own", 100)),
        ({"method": "gibbs"}, 2, (4, "own", 100)),
        ({"method": "gibbs", "tuning": "shared"}, 2, (4, "shared", 100)),
    ],
)
def test_the_chains_and_their_warm_up_follow_the_ranks(keys, groups, expected):
    sampler = planned(config(sampler=keys), groups).sampler
    assert (sampler.chains, sampler.tuning, sampler.warmup) == expected


def test_several_tracers_in_redshift_space_get_a_longer_warm_up():
    two = config(catalog=[{"file": "/a.txt"}, {"file": "/b.txt"}], redshift_space={}, sampler={"tuning": "shared"})
    assert (config(redshift_space={}).sampler.warmup, planned(two, 1).sampler.warmup) == (21, 45)
    assert two.at_revision(FIRST_REVISION).sampler.warmup == 21


def test_the_first_revision_has_its_own_defaults_but_heeds_every_choice():
    old = config().at_revision(FIRST_REVISION)
    assert (old.cosmology.omega_m, old.spectrum.prior, old.output.field_every) == (0.24, "inverse_gamma", 0)
    assert (old.sampler.tuning, old.sampler.warmup, *length(old.sampler)) == ("own", 100, 1000, None, None)
    assert not old.catalogs[0].marginalises_radial_modes

    chosen = config(cosmology={"omega_m": 0.3111}, spectrum={"prior": "smooth"}, sampler={"tuning": "shared"})
    old = replace(chosen, sampler=replace(chosen.sampler, steps=9)).at_revision(FIRST_REVISION)
    assert (old.cosmology.omega_m, old.cosmology.h, old.spectrum.prior) == (0.3111, 0.73, "smooth")
    assert (old.sampler.warmup, old.sampler.steps) == (21, 9)


@pytest.mark.parametrize(("fixed", "k_max"), [({}, 0.1), ({"damping": 7}, 0.3)])
def test_a_stored_bao_fit_keeps_its_template_and_all_scales(fixed, k_max):
    new = config(theory={"model": "bao", "parameters": {"alpha": [0.9, 1.1], **fixed}})
    assert (new.theory.template, new.theory.k_max) == ("camb", k_max)
    old = new.at_revision(FIRST_REVISION)
    assert (old.theory.template, old.theory.k_max, old.theory.redshift) == ("eisenstein_hu", None, 0)

    table = old.as_dict()
    del table["theory"]["template"], table["catalog"][0]["radial_modes"]
    assert Config.from_stored(table, FIRST_REVISION) == old
    problem = old.defining() | {"catalog.1.radial_modes": None}
    del problem["theory.template"], problem["revision"]
    assert not differences(problem, old.defining())


@pytest.mark.parametrize("key", ["revision", "unstated"])
def test_what_the_program_records_is_no_key(key):
    with pytest.raises(InputError, match=f"unknown section or key '{key}'"):
        config(**{key: 2})
