"""Distances and growth, against astropy and closed forms."""

import numpy as np
import pytest
from astropy.cosmology import w0waCDM
from scipy.integrate import quad, solve_ivp

from ares_hpc.config.box import CosmologySettings
from ares_hpc.errors import InputError
from ares_hpc.theory.cosmology import Cosmology, volume_distance

Z = np.geomspace(1e-4, 20, 15)
MODELS = [{}, {"omega_k": 0.2}, {"omega_k": -0.1, "omega_m": 0.4}, {"w": -0.8, "wprime": -0.5}]


def pair(keys):
    s = CosmologySettings(**keys)
    return Cosmology(s), w0waCDM(H0=100, Om0=s.omega_m, Ode0=s.omega_q, w0=s.w, wa=s.wprime)


@pytest.mark.parametrize("keys", MODELS)
def test_the_background_is_that_of_astropy(keys):
    ours, theirs = pair(keys)
    r = ours.distance(Z)
    np.testing.assert_allclose(r, theirs.comoving_distance(Z).value, rtol=2e-8)
    np.testing.assert_allclose(ours.transverse_distance(r), theirs.comoving_transverse_distance(Z).value, rtol=3e-8)
    np.testing.assert_allclose(ours.hubble(Z), theirs.H(Z).value, rtol=1e-12)
    np.testing.assert_allclose(ours.redshift(r), Z, rtol=2e-7)
    volume = np.cbrt(theirs.comoving_transverse_distance(2.0).value ** 2 * 299_792.458 * 2 / theirs.H(2.0).value)
    assert 2 * volume_distance(ours.settings, 2.0) == pytest.approx(volume, rel=1e-8)
    assert (ours.distance(0), ours.redshift(0)) == (0, 0)


def test_radiation_shortens_distances():
    exact = quad(lambda z: 2997.92458 / np.sqrt(0.24 * (1 + z) ** 3 + 0.005 * (1 + z) ** 4 + 0.755), 0, 5)[0]
    assert Cosmology(CosmologySettings(omega_m=0.24, omega_r=0.005)).distance(5) == pytest.approx(exact, rel=2e-8)


@pytest.mark.parametrize("keys", MODELS)
def test_the_growth_solves_the_equation_for_the_density(keys):
    ours, theirs = pair(keys)

    def change(a, state):
        """The density contrast D and the momentum a³ E dD/da."""
        e = theirs.efunc(1 / a - 1)
        return state[1] / (a**3 * e), 1.5 * theirs.Om0 * state[0] / (a**2 * e)

    a = np.array([0.3, 0.6, 1.0])
    start = (1e-4, 1e-12 * theirs.efunc(1e4 - 1))
    density, momentum = solve_ivp(change, (1e-4, 1), start, "DOP853", a, rtol=1e-9, atol=1e-20).y
    np.testing.assert_allclose(ours.growth_rate(1 / a - 1), momentum / (a**2 * theirs.efunc(1 / a - 1) * density), 1e-5)
    np.testing.assert_allclose(ours.growth(1 / a - 1), density / density[-1], 1e-5)


def test_a_universe_without_a_beginning_is_refused():
    with pytest.raises(InputError, match="no big bang"):
        Cosmology(CosmologySettings(omega_m=0.05, omega_k=-0.9))
