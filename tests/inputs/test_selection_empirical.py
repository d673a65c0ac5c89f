"""The empirical selection follows the survey's reach, and not its structure."""

import numpy as np
import pytest
from astropy.io import fits
from support.data import data_file
from support.sky import at, config_of, mask_of, selection_of

from ares_hpc.errors import InputError
from ares_hpc.theory.cosmology import Cosmology

COSMOLOGY = Cosmology(config_of().cosmology)
EMPIRICAL = {"kind": "empirical"}
SHAPES = {
    "volume-limited": lambda r: 1.0 * (r < 800),
    "flux-limited": lambda r: np.exp(-((r / 250) ** 1.5)) / (r + 30) ** 0.3,
    "luminosity class": lambda r: np.clip(np.log(800 / (r + 1)) / np.log(1.26), 0, 1),
    "peaked": lambda r: np.exp(-(((r - 700) / 120) ** 2) / 2),
}


def draw(shape, count=300_000, seed=0):
    r = np.linspace(0, 1200, 12001)
    below = np.cumsum(shape(r) * r**2)
    return np.interp(np.random.default_rng(seed).random(count), below / below[-1], r)


def contrast(distances, selection, near, far):
    """The galaxies in a shell, over those that the selection expects."""
    r = np.linspace(selection.r_min, selection.r_max, 5000)
    expected = selection(r) * r**2
    return np.mean((distances > near) & (distances < far)) * expected.sum() / expected[(r > near) & (r < far)].sum()


@pytest.mark.parametrize("name", SHAPES)
def test_shape_is_recovered(name):
    distances = draw(SHAPES[name])
    selection = selection_of(EMPIRICAL, distances)
    edges = np.quantile(distances, np.linspace(0, 1, 11))
    for near, far in zip(edges, edges[1:], strict=False):
        assert contrast(distances, selection, near, far) == pytest.approx(1, abs=0.04)
    assert selection.values.max() == 1
    assert (selection(distances) > 0).all()


def test_volume_limited_sample_is_constant_up_to_its_edge():
    selection = selection_of(EMPIRICAL, draw(SHAPES["volume-limited"]), z_range=(0, 1))
    np.testing.assert_array_equal(selection([50, 400, 799, 801]), [1, 1, 1, 0])


def test_a_wall_is_not_absorbed():
    distances = draw(lambda r: (r < 300) * (1 + 0.4 * (abs(r - 200) < 10)))
    selection = selection_of(EMPIRICAL, distances, mask={"lon": (110, 260), "lat": (0, 65)})
    assert "constant" in selection.describe()
    assert contrast(distances, selection, 190, 210) > 1.3


def test_terms_can_be_fixed():
    distances = draw(SHAPES["flux-limited"], 5000)
    assert "constant" in selection_of({**EMPIRICAL, "terms": 0}, distances).describe()
    assert "4 smooth terms" in selection_of({**EMPIRICAL, "terms": 4}, distances).describe()


def test_weights_count_whatever_their_scale():
    distances = draw(SHAPES["volume-limited"])
    for scale in (1e-4, 1e4):
        selection = selection_of(EMPIRICAL, distances, scale * np.exp(-distances / 400))
        assert selection(700) / selection(300) == pytest.approx(np.exp(-1), rel=0.02)


def test_a_stray_redshift_does_no_harm():
    distances = draw(SHAPES["flux-limited"])
    r = np.array([150, 300, 450])
    clean, strayed = selection_of(EMPIRICAL, distances)(r), selection_of(EMPIRICAL, np.append(distances, 4000))(r)
    np.testing.assert_allclose(strayed / strayed[1], clean / clean[1], rtol=0.05)


@pytest.mark.parametrize("distances", [[], [10, 20, 30], [100] * 50])
def test_too_little_to_fit(distances):
    with pytest.raises(InputError, match="at least 20 galaxies, spread in distance"):
        selection_of(EMPIRICAL, distances)


def test_sloan_great_wall_survives():
    distances = COSMOLOGY.distance(fits.getdata(data_file("vollim_dr7_cbp_102709.fits"))["z"].astype(float))
    mask = {"file": data_file("DR12v5_CMASS_North_mask.fits"), "frame": "equatorial"}
    selection = selection_of(EMPIRICAL, distances, mask=mask)
    assert "constant" in selection.describe()
    assert contrast(distances, selection, 210, 250) > 1.15


@pytest.mark.parametrize(("modes", "terms"), [("keep", "1 smooth term"), ("marginalise", "3 smooth terms")])
def test_structure_of_2mpp_survives(modes, terms):
    _, ra, dec, _, magnitude, _, z = np.loadtxt(data_file("2MPP.txt"), unpack=True)
    mask = {"galactic_cut": 10}
    keep = (magnitude < 11.5) & (z > 0.002) & (z < 0.07) & (mask_of(**mask)(at(*np.degrees([ra, dec]))) > 0)
    distances = COSMOLOGY.distance(z[keep])
    selection = selection_of(EMPIRICAL, distances, mask=mask, radial_modes=modes)
    assert contrast(distances, selection, 44, 54) > 1.15  # Perseus-Pisces and the Great Attractor
    assert terms in selection.describe()


def test_with_marginalised_radial_modes_a_flux_limit_is_followed_closely():
    """The power goes as the inverse square of the fitted selection."""

    def flux_limit(r):
        return (r > 6) * (r < 175) * np.exp(-((r / 110) ** 2)) / (r + 10) ** 0.9

    distances, r = draw(flux_limit, 25_000), np.linspace(30, 165, 28)
    errors = {}
    for modes in ("marginalise", "keep"):
        ratio = selection_of(EMPIRICAL, distances, radial_modes=modes)(r) / flux_limit(r)
        errors[modes] = np.std(np.log(ratio))
    assert errors["marginalise"] < 0.03 < errors["keep"]
