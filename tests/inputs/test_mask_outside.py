"""A mask that does not fit its galaxies is refused with the likely cause."""

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from support.data import data_file
from support.sky import at, isotropic, mask_of, write_map

from ares_hpc.errors import InputError
from ares_hpc.inputs.frames import from_equatorial, to_equatorial
from ares_hpc.inputs.masks import check_outside

FOOTPRINT = np.zeros(hp.nside2npix(16))
FOOTPRINT[hp.query_disc(16, at(200, 10)[0], 0.7)] = 1
SKY = isotropic(60_000)
INSIDE = SKY[FOOTPRINT[hp.vec2pix(16, *SKY.T)] > 0]
NESTED = hp.reorder(FOOTPRINT, r2n=True)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "m.fits"


def test_a_fitting_mask_passes(path):
    assert check_outside(mask_of(file=write_map(path, FOOTPRINT)), INSIDE, "g") == []


def test_deliberate_cuts_do_not_count(path):
    assert check_outside(mask_of(file=write_map(path, FOOTPRINT), lat=(30, 90)), INSIDE, "g") == []


@pytest.mark.parametrize(
    ("values", "galaxies", "cause"),
    [
        (NESTED, INSIDE, "Only 0.0% do if the map is NESTED"),
        (FOOTPRINT, to_equatorial(INSIDE, "galactic"), "Only 0.0% do if the mask is galactic"),
        (NESTED, to_equatorial(INSIDE, "ecliptic"), "the mask is ecliptic and the map is NESTED"),
        (FOOTPRINT, from_equatorial(INSIDE, "galactic"), "the catalogue is galactic"),
        (FOOTPRINT, at(*(np.array(hp.vec2ang(INSIDE, lonlat=True)) / [[15], [1]])), "in hours"),
        (FOOTPRINT, SKY, "No other frame or ordering fits"),
    ],
)
def test_likely_cause_is_named(path, values, galaxies, cause):
    with pytest.raises(InputError, match=f"% of the galaxies lie outside the mask m.fits.*{cause}"):
        check_outside(mask_of(file=write_map(path, values)), galaxies, "g")


def test_inverted_mask(path):
    write_map(path, 1 - FOOTPRINT)
    with pytest.raises(InputError, match="inverted.*veto"):
        check_outside(mask_of(file=path), INSIDE, "g")
    assert check_outside(mask_of(veto=[path]), INSIDE, "g") == []


def test_a_moderate_share_is_reported(path):
    [warning] = check_outside(mask_of(file=write_map(path, FOOTPRINT)), np.vstack([INSIDE[:900], -INSIDE[:100]]), "g")
    assert "10.0% of the galaxies lie outside" in warning


def test_max_outside_allows_a_deliberate_subset(path):
    write_map(path, FOOTPRINT)
    assert check_outside(mask_of(file=path, max_outside=0.9), SKY, "g") == []
    with pytest.raises(InputError, match="max_outside = 0.9"):
        check_outside(mask_of(file=path, max_outside=0.5), SKY, "g")


def test_a_forgotten_mask_is_noticed():
    [warning] = check_outside(mask_of(), INSIDE, "g")
    assert "holds no galaxies" in warning
    assert check_outside(mask_of(), SKY, "g") == []


@pytest.mark.parametrize("frame", ["galactic", "ecliptic"])
def test_boss_mask_in_the_wrong_frame(frame):
    galaxies = fits.getdata(data_file("vollim_dr7_cbp_102709.fits"))
    mask = mask_of(file=data_file("DR12v5_CMASS_North_mask.fits"), frame=frame)
    with pytest.raises(InputError, match="the mask is equatorial"):
        check_outside(mask, at(galaxies["ra"], galaxies["dec"]), "dr7")
