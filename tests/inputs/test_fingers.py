"""Collapsing fingers of God, on toy groups whose true distances are known."""

import numpy as np
import pytest
from support.catalogs import UNIVERSE, distance, points, positions

from ares_hpc import load_config
from ares_hpc.errors import InputError
from ares_hpc.inputs import catalog, fingers
from ares_hpc.inputs.catalog import CatalogReader
from ares_hpc.inputs.fingers import collapse_fingers

RANGE = [0.02, 0.045]


def toy(seed, dispersion=0.0, filaments=False):
    """True and observed positions of field galaxies, and of 300 round groups or thin rods of any direction."""
    random = np.random.default_rng(seed)
    field, centres = np.split(positions(points(6300, z=(0.01, 0.05), seed=seed)), [6000])
    host = np.repeat(np.arange(300), random.geometric(1 / 12, 300))
    members = centres[host] + 0.35 * random.normal(size=(len(host), 3))
    if filaments:
        members += 2 * random.normal(size=(300, 3))[host] * random.normal(size=(len(host), 1))
    true = np.vstack([field, members])
    shift = np.append(np.zeros(len(field)), dispersion * random.normal(size=len(host)))
    return true, true * (1 + shift / norm(true))[:, None]


def norm(position):
    return np.linalg.norm(position, axis=1)


def reader(observed, section=True, **keys):
    x, y, z = observed.T
    redshifts = np.linspace(0, 1.5, 3001)
    table = {
        "ra": np.degrees(np.arctan2(y, x)) % 360,
        "dec": np.degrees(np.arcsin(z / norm(observed))),
        "z": np.interp(norm(observed), distance(redshifts), redshifts),
        "m": np.random.default_rng(0).uniform(10, 13, len(x)),
    }
    own = {"file": table, "columns": {"lon": "ra", "lat": "dec", "z": "z", "magnitude": "m"}, **keys}
    settings = {"box": {"cells": 8, "length": 400}, "cosmology": {"omega_m": UNIVERSE.Om0}, "catalog": own}
    return CatalogReader(load_config(settings | ({"redshift_space": {}} if section else {}))), table


def read(observed, **keys):
    source = reader(observed, **keys)[0]
    return source.read(source.config.catalogs[0])


def test_members_return_towards_their_true_distances():
    true, observed = toy(1, dispersion=4.0)
    before, after = norm(observed) - norm(true), collapse_fingers(observed) - norm(true)
    assert np.mean(after**2) < 0.4 * np.mean(before**2)


@pytest.mark.parametrize("filaments", [False, True])
def test_galaxies_at_true_distances_stay_where_they_are(filaments):
    assert all(collapse_fingers(toy(seed, filaments=filaments)[0]) is None for seed in range(4))


def test_the_control_keeps_filaments_from_being_squashed(monkeypatch):
    """With the test of significance off. The wrong twin has a control that finds nothing."""
    monkeypatch.setattr(fingers, "SIGNIFICANCE", -np.inf)

    def squashing():
        every = [toy(seed, filaments=True)[0] for seed in range(4)]
        return np.mean([np.mean((collapse_fingers(true) - norm(true)) ** 2) for true in every])

    controlled = squashing()
    monkeypatch.setattr(fingers, "_east", np.zeros_like)
    assert controlled < 0.1 * squashing()


def test_absolute_magnitudes_and_cuts_follow_the_collapse():
    observed = toy(2, dispersion=4.0)[1]
    source, table = reader(observed, z_range=RANGE, absolute_magnitude_edges=[-30, -23, -10])
    classes = [source.read(settings) for settings in source.config.catalogs]
    redshifts = np.linspace(0, 0.1, 1001)
    collapsed = collapse_fingers(observed[(table["z"] >= RANGE[0] - 0.01) & (table["z"] < RANGE[1] + 0.01)])
    z = np.interp(collapsed, distance(redshifts), redshifts)
    absolute = table["m"][(table["z"] >= RANGE[0] - 0.01) & (table["z"] < RANGE[1] + 0.01)] - UNIVERSE.distmod(z).value
    for galaxies, own in zip(classes, (absolute < -23, absolute >= -23), strict=True):
        own &= (z >= RANGE[0]) & (z < RANGE[1])
        np.testing.assert_allclose(galaxies.distance, collapsed[own], atol=1e-3)
        np.testing.assert_allclose(norm(galaxies.position), galaxies.distance)
        np.testing.assert_allclose(galaxies.absolute_magnitude, absolute[own], atol=1e-3)
        assert len(galaxies.distance) + sum(galaxies.dropped.values()) == galaxies.rows == len(observed)
        assert "fingers of God: collapsed" in galaxies.notes[-1]


@pytest.mark.parametrize(
    ("keys", "moved"),
    [
        ({}, True),
        ({"fingers": "keep"}, False),
        ({"section": False}, False),
        ({"section": False, "fingers": "collapse"}, True),
    ],
)
def test_the_default_needs_redshift_space(keys, moved):
    observed = toy(3, dispersion=4.0)[1]
    assert (np.abs(read(observed, **keys).distance - norm(observed)).max() > 1) == moved


def test_a_deep_survey_is_not_searched(monkeypatch):
    monkeypatch.setattr(catalog, "collapse_fingers", None)
    observed = positions(points(2000, z=(0.4, 0.7)))
    np.testing.assert_allclose(read(observed).distance, norm(observed), rtol=1e-4)


def test_a_periodic_box_is_refused():
    own = {"file": "g.txt", "columns": {"x": 1, "y": 2, "z": 3}, "fingers": "collapse"}
    with pytest.raises(InputError, match="remove fingers"):
        load_config({"box": {"cells": 8, "length": 100, "periodic": True}, "catalog": own})
