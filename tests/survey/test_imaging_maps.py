"""From files of maps to their coefficients, and the check that finds contamination which is not marginalised."""

import functools

import healpy
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from ares_hpc import load_config, measure, sample
from ares_hpc.analysis.systematics import map_coefficients
from ares_hpc.cli.main import main
from ares_hpc.config.systematics import SystematicsSettings
from ares_hpc.errors import InputError
from ares_hpc.inputs.templates import read_maps
from ares_hpc.survey.prepare import inspect_survey, project_survey

NSIDE, NUMBER = 32, 400_000
SKY = np.array(healpy.pix2vec(NSIDE, np.arange(12 * NSIDE**2), nest=True)).T
SMOOTH, ROUGH = np.sin(9 * SKY[:, 0]) * np.cos(7 * SKY[:, 1]), np.random.default_rng(1).normal(size=len(SKY))
# The share of galaxies lost per unit of the two maps, below and above z = 0.3.
DEPTH, DUST, ALPHA = 24 + 0.2 * SMOOTH, 0.03 + 0.01 * ROUGH, np.array([[-0.5, 0.0], [-1.0, 12.0]])


def write_pixweight(path, columns, **header):
    hdu = fits.BinTableHDU(Table({name: np.float32(values) for name, values in columns.items()}), name="PIXWEIGHT")
    hdu.header.update(header)
    hdu.writeto(path)
    return path


@functools.cache
def galaxies(strength=1.0):
    """Unclustered, above a declination of 30°."""
    random = np.random.default_rng(3)
    ra, dec = random.uniform(0, 360, NUMBER), np.degrees(np.arcsin(random.uniform(0.5, 1, NUMBER)))
    z, pixel = np.cbrt(random.uniform(0.15**3, 0.4**3, NUMBER)), healpy.ang2pix(NSIDE, ra, dec, True, True)
    loss = np.sum(ALPHA[(z > 0.3) * 1] * np.column_stack([DEPTH - 24, DUST - 0.03])[pixel], axis=1)
    kept = random.random(NUMBER) < (1 - strength * loss) / 1.6
    return {"ra": ra[kept], "dec": dec[kept], "z": z[kept]}


def config(systematics, strength=1.0):
    catalog = {"file": galaxies(strength), "mask": {"lat": [30, 90]}, "selection": {"kind": "empirical"}}
    return {
        "box": {"cells": [24, 24, 14], "length": [2160, 2160, 1260], "corner": [-1080, -1080, 100]},
        "spectrum": {"edges": [0.0, 0.01, 0.02, 0.07]},
        "catalog": [catalog | {"z_range": [0.15, 0.4], "systematics": systematics}],
        "sampler": {"chains": 1, "steps": 40},
    }


def arrays(**maps):
    return {"file": maps, "frame": "equatorial", "ordering": "nested"}


def level(results):
    return next(check.level for check in results.fit.checks if check.name == "angular power")


def test_maps_in_their_own_units_take_out_the_contamination_and_give_its_coefficients(tmp_path):
    """The dust varies within a voxel. The depth is 0 outside the survey, and some of its pixels are missing."""
    depth = np.where(SKY[:, 2] < 0.45, 0, np.where(np.arange(len(SKY)) % 97, DEPTH, -1))
    path = write_pixweight(tmp_path / "maps.fits", {"PSFDEPTH_G": depth, "EBV": DUST, "FLAT": 0 * DUST + 7})
    with sample(config({"file": path, "z_splits": [0.3]})) as results:
        found = map_coefficients(results.archive, 40)
        assert found.names[4] == "catalog; 0.3 < z < inf; maps.fits, column EBV"
        mean, error = found.mean.reshape(2, 3), found.std.reshape(2, 3)
        assert np.all(np.abs(mean[:, :2] - ALPHA) < 4 * error[:, :2]) and not mean[:, 2].any()
        assert np.all((error[:, :2] < np.abs(ALPHA) / 10)[ALPHA != 0]) and level(results) == "passed"
        results.save(tmp_path / "run.h5")
    assert not main(["export", str(tmp_path / "run.h5"), "systematics", "--draws", "3", "-o", str(tmp_path / "a.txt")])
    assert np.loadtxt(tmp_path / "a.txt").shape == (6, 6)


@pytest.mark.parametrize(
    ("systematics", "expected"),
    [({"angle": 60}, "caution"), (arrays(depth=DEPTH) | {"width": 1e-3}, "caution"), ({"angle": 8}, "passed")],
    ids=["too wide an angle", "too narrow a prior", "enough"],
)
def test_the_check_finds_the_angular_power_that_is_left(systematics, expected):
    with sample(config(systematics, 0.5)) as results:
        assert level(results) == expected


def test_measure_marginalises_them_too():
    right, wrong = (
        measure(config(arrays(**maps) | {"z_splits": [0.3]}), probes=8)
        for maps in ({"depth": DEPTH, "dust": DUST}, {"other": SKY[:, 0]})
    )
    error = np.sqrt(np.diag(right.covariance))[: len(right.k)]
    assert np.abs(right.poles[0, 0] / error).max() < 4 < (wrong.poles[0, 0] / error).max()


def test_collinear_maps_and_caps(tmp_path):
    healpy.write_map(tmp_path / "a.fits", DEPTH, nest=True, coord="C")
    healpy.write_map(tmp_path / "b.fits", healpy.reorder(5e19 * DEPTH, n2r=True), coord="C")
    survey = project_survey(load_config(config({"file": str(tmp_path / "*.fits"), "split_caps": True})))
    maps = survey.read(survey.planes).tracers[0].maps
    assert maps.names == ("a.fits", "b.fits") and maps.groups == ("north", "south")
    assert np.count_nonzero(maps.strength, axis=1).tolist() == [1, 1]


def test_columns_that_hold_signal_are_left_out_unless_named(tmp_path):
    names = ["HPXPIXEL", "FRACAREA", "EBV", "KAPPA_PLANCK", "PSFSIZE_Z", "FRACAREA_12290", "QSO", "ANY_TARGET"]
    columns = dict.fromkeys(names, DUST) | {"HPXPIXEL": np.arange(len(SKY))}
    path = write_pixweight(tmp_path / "pixweight.fits", columns, HPXNSIDE=NSIDE, HPXNEST=True)

    def chosen(*columns):
        return [each.source.split()[-1] for each in read_maps(SystematicsSettings(path, columns or None))]

    assert chosen() == ["EBV", "PSFSIZE_Z"] and chosen("kappa*", "EBV") == ["KAPPA_PLANCK", "EBV"]
    with pytest.raises(InputError, match="has no column 'STARS'"):
        chosen("STARS")


def test_bad_input_is_refused():
    with pytest.raises(InputError, match="does not state its ordering"):
        inspect_survey(load_config(config({"file": DUST})))
    with pytest.raises(InputError, match="varies over the survey"):
        project_survey(load_config(config(arrays(south=np.where(SKY[:, 2] < 0, DUST, np.nan)))))
    with pytest.raises(InputError, match="width has no effect without maps"):
        load_config(config({"angle": 10, "width": 0.1}))
    with pytest.raises(InputError, match="angular modes, and the limit is"):
        sample(config({"angle": 0.2}))


def test_init_takes_them(tmp_path, capsys):
    Table({name.upper(): values[:20_000] for name, values in galaxies().items()}).write(tmp_path / "galaxies.fits")
    path, target = write_pixweight(tmp_path / "maps.fits", {"A": DEPTH, "B": DUST}), tmp_path / "run.toml"
    options = ["--systematics", str(path), "--set", "systematics.angle=20", "-o", str(target)]
    assert not main(["init", str(tmp_path / "galaxies.fits"), *options])
    assert load_config(target).catalogs[0].systematics == SystematicsSettings(path, angle=20)
    assert "systematics: 2 maps" in capsys.readouterr().out
