"""import-ares3."""

import math

import h5py
import numpy as np
import pytest

from ares_hpc.cli.main import main
from ares_hpc.config import load_config
from ares_hpc.inputs.catalog import CatalogReader

INI = """\
[system]
N0 = 32
N1 = 32
N2 = 16
L0 = 640
L1 = 640
L2 = 160
corner0 = -310
corner1 = -310
corner2 = 5
NUM_MODES = 50
N_MC = 77
seed = 12
NFOREGROUNDS = 1
power_sampler_a_blocked = true

[block_loop]
bias_sampler_blocked = true

[mcmc]
number_to_generate = 200

[run]
NCAT = 3

[cosmology]
omega_m = 0.3
omega_k = 0.01
omega_q = 0.69
w = -0.9
h100 = 0.68

[foreground_0]
fgmap = dust.fits

[catalog_0]
datafile = galaxies.txt
maskdata = mask.fits
sky_threshold = 0.5
bias = 1.5
nmean = 40
radial_selection = schechter
schechter_mstar = -23.28
schechter_alpha = -0.94
schechter_dmax = 700
galaxy_bright_apparent_magnitude_cut = 9
galaxy_faint_apparent_magnitude_cut = 11.5
galaxy_bright_absolute_magnitude_cut = -25
galaxy_faint_absolute_magnitude_cut = -21
zmax = 100000
fg_map_negative_list = 0
fg_map_negative_values = 0.25

[catalog_1]
datafile = galaxies.h5
dataformat = HDF5
datakey = sample
refbias = true
bias = 1.2
radial_selection = file
radial_file = radial.txt
file_dmin = 10
file_dmax = 300
ke_correction = k.txt
fg_map_negative_list = 0

[catalog_2]
datafile = absent.txt
radial_selection = piecewise
piecewise_dmax = 200
piecewise_Nbins = 20
"""
ROWS = [(0, 1.0, 0.5, 0.9, 11.0, 0.0, 0.02, 2.0), (1, 4.0, -1.0, 0.9, 12.0, 0.0, 0.03, 3.0)]


@pytest.fixture
def folder(tmp_path):
    np.savetxt(tmp_path / "galaxies.txt", ROWS)
    np.savetxt(tmp_path / "k.txt", [[0, 0], [1, 1]], header="z K")
    with h5py.File(tmp_path / "galaxies.h5", "w") as file:
        file["sample"] = np.rec.fromrecords(ROWS, names="id,phi,theta,zo,m,M_abs,z,w")
    return tmp_path


def run(folder, text=INI, *options):
    (folder / "old.ini").write_bytes(text if isinstance(text, bytes) else text.encode())
    return main(["import-ares3", str(folder / "old.ini"), *options])


def imported(folder, text=INI):
    assert run(folder, text, "--overwrite") == 0
    return load_config(folder / "old.toml")


def test_the_config_is_equivalent(folder):
    config = imported(folder)
    assert (config.box.cells, config.box.length, config.box.corner) == ((32, 32, 16), (640, 640, 160), (-320, -320, 0))
    assert (config.cosmology.h, config.cosmology.w, config.cosmology.omega_q) == (0.68, -0.9, pytest.approx(0.69))
    assert config.spectrum.bin_width == pytest.approx(1.1 * math.pi * math.hypot(1 / 20, 1 / 20, 1 / 10) / 50)
    assert (config.spectrum.prior, config.sampler.seed, config.sampler.steps) == ("jeffreys", 12, 200)
    first, second, third = config.catalogs
    assert (first.bias, first.bias_start, first.mean_density, second.bias) == ("sample", 1.5, None, 1.2)
    assert (first.mask.file, first.mask.frame, first.mask.threshold) == (folder / "mask.fits", "equatorial", 0.5)
    assert (first.magnitude_range, first.absolute_magnitude_range, first.z_range) == ((9, 11.5), (-25, -21), (0, 20))
    assert [(catalog.selection.kind, catalog.selection.r_range) for catalog in config.catalogs] == [
        ("schechter", (0, 700)),
        ("ares3", (10, 300)),
        ("empirical", (0, 200)),
    ]
    assert second.k_correction == folder / "k.txt"
    coefficients = {foreground.name: foreground.coefficient for foreground in config.foregrounds}
    assert [[coefficients[name] for name in each.foregrounds] for each in config.catalogs] == [[0.25], ["sample"], []]


def test_both_catalogue_formats_of_ares3_are_read(folder):
    config = imported(folder)
    text, hdf5 = (CatalogReader(config).read(catalog) for catalog in config.catalogs[:2])
    assert (text.weight.tolist(), hdf5.weight.tolist()) == ([2], [2, 3])
    np.testing.assert_array_equal(text.position, hdf5.position[:1])
    assert (text.distance[0], text.direction[0, 2]) == pytest.approx((59.6, math.sin(0.5)), rel=2e-3)


def test_exactly_the_keys_left_behind_are_listed(folder, capsys):
    run(folder)
    output = capsys.readouterr().out
    listed = [line.split(" = ")[0].strip() for line in output.splitlines() if line.startswith("  [")]
    assert listed == [
        "[system] N_MC",
        "[system] power_sampler_a_blocked",
        "[block_loop] bias_sampler_blocked",
        "[catalog_0] nmean",
        "[catalog_2] piecewise_Nbins",
    ]
    assert "absent.txt could not be read" in output
    assert "has no omega_b, n_s, sigma8, so the default" in output
    assert "#   [system] N_MC = 77" in (folder / "old.toml").read_text()


def test_a_blocked_bias_sampler_fixes_biases_and_densities(folder):
    first = imported(folder, INI.replace("seed =", "bias_sampler_blocked = true\nseed =")).catalogs[0]
    assert (first.bias, first.mean_density) == (1.5, 40 / (20 * 20 * 10))


def test_one_bias_is_fixed_if_none_was(folder, capsys):
    config = imported(folder, INI.replace("refbias = true", "refbias = false"))
    assert [catalog.bias for catalog in config.catalogs] == [1.5, "sample", "sample"]
    assert "The bias of catalog_0 is now fixed at 1.5" in capsys.readouterr().out


def test_an_ini_survives_how_it_was_saved(folder):
    text = "My run\n" + INI.replace("[system]", "[System]").replace("N0 = 32", "\tn0\t=\t32 ; cells")
    text = text.replace("640", "6.4D+02").replace("mask.fits", '"mask.fits"').replace("\n", "\r\n")
    assert imported(folder, text.encode("utf-16")) == imported(folder)


def test_files_are_still_found_from_another_folder(folder):
    (folder / "new").mkdir()
    assert run(folder, INI, "-o", str(folder / "new" / "job.toml")) == 0
    assert load_config(folder / "new" / "job.toml").input_files() == imported(folder).input_files()


def test_nothing_is_overwritten_unasked(folder, capsys):
    (folder / "old.toml").write_text("mine")
    assert run(folder) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert (folder / "old.toml").read_text() == "mine"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("N1 = 32", "", "[system] has no N1"),
        ("N1 = 32", "N1 = 3.5", "line 3: N1 must be a whole number"),
        ("N1 = 32", "N1 32", "line 3: 'N1 32' is neither"),
        ("N1 = 32", "N1 = 32\nn1 = 64", "line 4: n1 has another value on line 3"),
        ("L0 = 640", "L0 = 640,5", "line 5: L0 must be a number"),
        ("L0 = 640", "L0 = 0", "L0 must be positive"),
        ("NCAT = 3", "NCAT = 4", "[catalog_3] has no datafile"),
        ("= piecewise", "= spline", "radial_selection must be schechter or file or piecewise"),
        ("NFOREGROUNDS = 1", "NFOREGROUNDS = 0", "below NFOREGROUNDS"),
        ("omega_m = 0.3", "omega_m = -0.3", "omega_m must be at least"),
    ],
)
def test_a_bad_ini_is_refused_and_writes_nothing(folder, capsys, old, new, message):
    assert run(folder, INI.replace(old, new)) == 2
    assert message in capsys.readouterr().err
    assert not (folder / "old.toml").exists()
