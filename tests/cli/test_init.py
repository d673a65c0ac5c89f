"""`ares-hpc init`: its configs are read back, and held against what the files were made from."""

import tomllib

import h5py
import numpy as np
import pytest
from support.catalogs import command, distance, join, points, positions, sky, take, write
from support.data import data_file

from ares_hpc.config import load_config
from ares_hpc.config.write import to_toml
from ares_hpc.inputs.catalog import CatalogReader
from ares_hpc.inputs.masks import load_mask
from ares_hpc.inputs.randoms import Randoms
from ares_hpc.mesh.box import Box
from ares_hpc.model.aliases import may_share
from ares_hpc.model.bins import make_bins
from ares_hpc.theory.spectra import eisenstein_hu
from ares_hpc.tools.draft import Resolution

NORTH = {"ra": (140, 230), "dec": (5, 55), "z": (0.4, 0.7)}
SOUTH = {"ra": (-30, 30), "dec": (-15, 20), "z": (0.45, 0.6)}
ALL_SKY = points(4000)
GALAXIES = take(ALL_SKY, np.abs(sky(ALL_SKY).galactic.b.deg) > 12)
SKY, C = sky(GALAXIES), 299792.458


@pytest.fixture
def init(tmp_path, capsys):
    """Returns the config in the catalogues' own cosmology, and the warnings."""

    def call(*words):
        options = "--cosmology", "omega_m=0.24, h=0.73", "-o", tmp_path / "c.toml"
        status, _, warnings = command(capsys, "init", *words, *options)
        assert status == 0, warnings
        return load_config(tmp_path / "c.toml"), warnings

    return call


@pytest.fixture
def refusal(tmp_path, capsys):
    def call(*words):
        status, _, error = command(capsys, "init", *words, "-o", tmp_path / "c.toml")
        assert status == 2
        return error

    return call


def kept(config):
    """For each catalogue, the positions of its galaxies and of its randoms."""
    reader, found = CatalogReader(config), []
    for catalog in config.catalogs:
        galaxies = reader.read(catalog)
        blocks = Randoms(catalog, reader).blocks() if catalog.randoms else ()
        randoms = np.concatenate([np.empty((0, 3)), *(block.position for block in blocks)])
        found.append((galaxies.position[load_mask(catalog, reader)(galaxies.direction) > 0], randoms))
    return found


def cds():
    sign, *dec = SKY.dec.signed_dms
    parts = [*SKY.ra.hms, np.where(sign < 0, "-", "+"), *dec]
    parts = [part if n in (2, 3, 6) else part.astype(int) for n, part in enumerate(parts)]
    return dict(zip(["RAh", "RAm", "RAs", "DE-", "DEd", "DEm", "DEs"], parts, strict=True)) | {"cz": C * GALAXIES["Z"]}


COUNT = np.arange(len(SKY))
TRUE = GALAXIES["Z"] + 0.001 * np.sin(COUNT)
LAYOUTS = {
    "plain.fits": lambda: GALAXIES,
    "skyserver.csv": lambda: {"ra": SKY.ra.deg, "dec": SKY.dec.deg, "z": 15 + GALAXIES["Z"], "redshift": GALAXIES["Z"]},
    "galactic.csv": lambda: {"GLAT": SKY.galactic.b.deg, "GLON": SKY.galactic.l.deg, "Vcmb": C * GALAXIES["Z"]},
    "cds.csv": cds,
    "colons.csv": lambda: {
        "RAJ2000": SKY.ra.to_string("h", sep=":"),
        "DEJ2000": SKY.dec.to_string(sep=":"),
        "z": GALAXIES["Z"],
    },
    "observed.csv": lambda: {"ra": SKY.ra.deg, "dec": SKY.dec.deg, "z_true": TRUE, "z_obs": GALAXIES["Z"]},
    "shifted.fits": lambda: {"RA": SKY.ra.deg, "DEC": SKY.dec.deg, "z_real": TRUE, "dz_pec": GALAXIES["Z"] - TRUE},
    "band.csv": lambda: {"ra": SKY.ra.deg, "dec": SKY.dec.deg, "V": 15 + TRUE, "cz": C * GALAXIES["Z"]},
    "distance.csv": lambda: {"ra": SKY.ra.hour, "dec": SKY.dec.deg, "dist [kpc/h]": 1e3 * distance(GALAXIES["Z"])},
    "cartesian.fits": lambda: {"Position": positions(GALAXIES)},
    "radians.dat": lambda: {
        "id": COUNT,
        "ra": SKY.ra.rad,
        "dec": SKY.dec.rad,
        "z": GALAXIES["Z"],
    },
    "redshift_first.dat": lambda: {"z": GALAXIES["Z"], "ra": SKY.ra.deg, "dec": SKY.dec.deg},
    "latitude_first.dat": lambda: {"b": SKY.galactic.b.deg, "l": SKY.galactic.l.deg, "cz": C * GALAXIES["Z"]},
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_every_layout_gives_the_same_galaxies_and_mask(tmp_path, init, name):
    config, warnings = init(write(tmp_path / name, LAYOUTS[name]()))
    np.testing.assert_allclose(kept(config)[0][0], positions(GALAXIES), atol=1e-3)
    catalog = config.catalogs[0]
    assert (catalog.mask.galactic_cut, catalog.selection.kind) == (12, "empirical")
    assert catalog.marginalises_radial_modes
    assert config.spectrum.prior == "smooth"
    assert (config.redshift_space is None) == name.startswith(("distance", "cartesian"))
    assert not (config.redshift_space and config.redshift_space.light_cone)
    assert ("By their values" in warnings) == name.endswith(".dat")


@pytest.mark.parametrize("cells", [None, 37])
def test_the_box_is_tight_padded_and_fast_and_check_accepts_it(tmp_path, init, capsys, cells):
    columns = points(3000, **NORTH)
    config, _ = init(write(tmp_path / "g.fits", columns), *(["--cells", cells] if cells else []))
    box, inside = config.box, positions(columns)
    voxel = np.divide(box.length, box.cells)
    assert np.ptp(voxel) < 1e-9 and max(box.cells) in ([cells] if cells else range(32, 129))
    assert all(count == cells or 30**10 % count == 0 for count in box.cells)
    assert np.all(inside.min(axis=0) > box.corner) and np.all(inside.max(axis=0) < np.add(box.corner, box.length))
    assert np.all((box.length > 1.12 * np.ptp(inside, axis=0)) & (box.length < 1.6 * np.ptp(inside, axis=0)))
    volume = np.radians(90) * np.ptp(np.sin(np.radians(NORTH["dec"]))) * np.ptp(distance(NORTH["z"]) ** 3) / 3
    assert config.spectrum.bin_width == pytest.approx(2 * np.pi / np.cbrt(volume), rel=0.05)
    assert config.redshift_space.light_cone
    assert config.catalogs[0].mask.lon == pytest.approx(NORTH["ra"], abs=0.2)
    assert command(capsys, "check", tmp_path / "c.toml")[::2] == (0, "")


def resolved_up_to(config):
    reference = eisenstein_hu(config.cosmology, wiggles=False)
    bins = make_bins(Box.of(config.box), config.spectrum, reference)
    return bins.k_high[may_share(config, reference, bins)][-1]


@pytest.mark.parametrize(("depth", "k_max"), [(0.7, 0.06), (0.1, 0.3), (0.06, None)])
def test_the_grid_resolves_k_max_and_little_more(tmp_path, init, depth, k_max):
    path = write(tmp_path / "g.fits", points(5000, **NORTH | {"z": (0.02, depth)}))
    config, _ = init(path, *(["--k-max", k_max] if k_max else []))
    assert 1 <= resolved_up_to(config) / (k_max or 0.25) < 1.4


def test_only_the_default_grid_is_limited_to_a_workstation():
    sides = np.array([2000.0, 4000.0, 2000.0])
    assert Resolution().cells_along(sides, 5e-4) == 216 and Resolution(k_max=0.25).cells_along(sides, 5e-4) == 400


def test_separate_caps_get_a_box_each_and_touching_regions_share_one(tmp_path, init, refusal):
    regions = [SOUTH, NORTH, NORTH | {"dec": (-10, 5)}]
    tables = [points(3000, **region, seed=n) for n, region in enumerate(regions)]
    files = [write(tmp_path / f"{n}.fits", table) for n, table in enumerate(tables)]
    (tmp_path / "c_SGC.toml").write_text("mine")
    assert "c_SGC.toml exists" in refusal(*files) and not (tmp_path / "c.toml").exists()
    whole, _ = init(*files, "--k-max", 0.2, "--overwrite")
    south, north = (load_config(tmp_path / f"c_{name}.toml") for name in ("SGC", "NGC"))
    assert (south.catalogs, north.catalogs) == (whole.catalogs[:1], whole.catalogs[1:])
    assert np.prod(south.box.cells) + np.prod(north.box.cells) < 0.7 * np.prod(whole.box.cells)
    for box, table in ((south.box, tables[0]), (north.box, join(*tables[1:]))):
        assert np.all((positions(table) > box.corner) & (positions(table) < np.add(box.corner, box.length)))


def test_an_odd_footprint_is_estimated_and_said_to_be(tmp_path, init, refusal):
    columns = points(30_000, **NORTH)
    columns = take(columns, (columns["RA"] < 200) | (columns["DEC"] < 30))
    path = write(tmp_path / "g.fits", columns)
    (tmp_path / "c_g_footprint.fits").write_text("mine")
    assert "c_g_footprint.fits exists" in refusal(path) and not (tmp_path / "c.toml").exists()
    config, warnings = init(path, "--overwrite")
    area = np.degrees(90 * np.ptp(np.sin(np.radians([5, 55]))) - 30 * np.ptp(np.sin(np.radians([30, 55]))))
    assert load_mask(config.catalogs[0], CatalogReader(config)).area == pytest.approx(area, rel=0.015)
    assert len(kept(config)[0][0]) > 0.99 * len(columns["Z"]) and "estimated from the galaxies" in warnings


def labelled(columns, label):
    return columns | {"FIELD": np.arange(len(columns["Z"])) % 20, "PHOTSYS": np.full(len(columns["Z"]), label)}


@pytest.mark.parametrize(
    ("galaxies", "randoms", "touching"),
    [
        ("two files", "own files", False),
        ("two files", "shared files", True),
        ("two files", "a column", True),
        ("one file", "own files", True),
        ("one file", "shared files", False),
        ("one file", "a column", False),
        ("a column", "shared files", False),
        ("a column", "a column", True),
    ],
)
def test_each_region_gets_its_own_catalogue_and_randoms(tmp_path, init, galaxies, randoms, touching):
    regions = [NORTH, NORTH | {"dec": (-20, 5), "z": (0.45, 0.6)} if touching else SOUTH]
    own = [points(count, **region, seed=count) for count, region in zip((1500, 1000), regions, strict=True)]
    others = [
        [points(3000 + 1000 * n, **region, seed=10 * n + k) for k in range(3)] for n, region in enumerate(regions)
    ]
    if galaxies == "a column":
        own = list(map(labelled, own, "NS"))
    if randoms == "a column":
        others = [[labelled(part, label) for part in parts] for parts, label in zip(others, "NS", strict=True)]
    tables = own if galaxies == "two files" else [join(*own)]
    files = [write(tmp_path / f"{name}.fits", table) for name, table in zip(("NGC", "SGC"), tables, strict=False)]
    tables = others[0] + others[1] if randoms == "own files" else list(map(join, *others))
    # The names mislead on purpose.
    names = [write(tmp_path / f"{'SGC' if n < 3 else 'NGC'}_{n}.ran.fits", table) for n, table in enumerate(tables)]
    config, warnings = init(*files, "--randoms", *names)
    assert not warnings
    found = sorted(kept(config), key=lambda pair: -len(pair[0]))
    assert len(found) == 2 and all(catalog.marginalises_radial_modes for catalog in config.catalogs)
    for (inside, its_randoms), truth, parts in zip(found, own, others, strict=True):
        assert len(inside) == pytest.approx(len(truth["Z"]), rel=0.01)
        assert len(its_randoms) == pytest.approx(3 * len(parts[0]["Z"]), rel=0.01)
        np.testing.assert_allclose(its_randoms.mean(axis=0), positions(join(*parts)).mean(axis=0), atol=5)


def test_regions_that_nothing_parts_are_pooled_with_a_warning(tmp_path, init):
    randoms = points(9000, **NORTH, seed=1)
    east = randoms["RA"] > 155 + randoms["DEC"]
    names = [write(tmp_path / f"r{n}.fits", take(randoms, rows)) for n, rows in enumerate((east, ~east))]
    config, warnings = init(write(tmp_path / "g.fits", points(1500, **NORTH)), "--randoms", *names)
    assert config.catalogs[0].randoms == tuple(names) and "pools files" in warnings


def test_tracers_on_one_sky_get_their_own_randoms_and_bias(tmp_path, init):
    depths = {"a": (0.4, 0.7), "b": (0.55, 0.9)}
    files = [write(tmp_path / f"{name}.fits", points(1500, **NORTH | {"z": z})) for name, z in depths.items()]
    names = [write(tmp_path / f"r{name}.fits", points(5000, **NORTH | {"z": z}, seed=1)) for name, z in depths.items()]
    config, _ = init(*files, "--randoms", *reversed(names))
    assert [(catalog.randoms, catalog.bias) for catalog in config.catalogs] == [(names[0], 1), (names[1], "sample")]


def test_randoms_of_another_region(tmp_path, init, refusal):
    north = write(tmp_path / "g.fits", points(1000, **NORTH))
    south = write(tmp_path / "south.fits", points(3000, **SOUTH))
    assert "none of the randoms cover" in refusal(north, "--randoms", south)
    both = write(tmp_path / "both.fits", join(points(3000, **NORTH, seed=1), points(2000, **SOUTH, seed=1)))
    config, warnings = init(north, "--randoms", south, both)
    assert len(kept(config)[0][1]) == pytest.approx(3000, rel=0.01) and "south.fits" in warnings


def test_randoms_without_redshifts_are_a_mask(tmp_path, init):
    randoms = points(8000, **NORTH, seed=1)
    path = write(tmp_path / "r.csv", {"dec": randoms["DEC"], "ra": randoms["RA"]})
    config, _ = init(write(tmp_path / "g.fits", points(1000, **NORTH)), "--randoms", path)
    assert config.catalogs[0].mask.randoms == path and len(kept(config)[0][0]) > 990


@pytest.mark.parametrize(
    ("weights", "expected"),
    [
        ({"WEIGHT": 1.1, "WEIGHT_SYS": 1.1, "WEIGHT_FKP": 0.2}, "WEIGHT"),
        ({"WEIGHT_SYSTOT": 1.1, "WEIGHT_NOZ": 2, "WEIGHT_CP": 1}, "WEIGHT_SYSTOT * (WEIGHT_NOZ + WEIGHT_CP - 1)"),
        ({"WEIGHT_SYSTOT": 1.1, "WEIGHT_NOZ": 1.2, "WEIGHT_CP": 1}, "WEIGHT_SYSTOT * WEIGHT_NOZ * WEIGHT_CP"),
        ({"WEIGHT_SYSTOT": 1.1, "WEIGHT_NOZ": 1, "WEIGHT_CP": 1, "WEIGHT_ALL_NOFKP": 1.3}, "WEIGHT_ALL_NOFKP"),
        ({"WEIGHT_FKP": 0.2}, None),
        ({"w_sys": 1.1, "w_comp": 1.2}, "suggested"),
        ({"WEIGHT": GALAXIES["Z"]}, "suggested"),
    ],
)
def test_weights_are_set_only_by_a_clear_convention(tmp_path, init, weights, expected):
    columns = (
        GALAXIES | {name: value * np.ones(len(SKY)) for name, value in weights.items()} | {"ZWARN": COUNT % 9 // 8}
    )
    config, warnings = init(write(tmp_path / "g.fits", columns))
    assert config.catalogs[0].columns.weight == (None if expected == "suggested" else expected)
    assert ("no weight is set" in warnings) == (expected == "suggested")
    assert config.catalogs[0].where == "ZWARN == 0"


def test_a_draft_makes_no_choice_that_a_default_makes(tmp_path, capsys, init, refusal):
    path = write(tmp_path / "g.fits", points(1000, **NORTH))
    assert command(capsys, "init", path, "-o", tmp_path / "planck.toml")[0] == 0
    plain = tomllib.loads((tmp_path / "planck.toml").read_text())
    assert plain.keys() == {"box", "catalog", "spectrum", "redshift_space"} and "prior" not in plain["spectrum"]
    assert "Did you mean 'omega_m'" in refusal(path, "--cosmology", "omegam=0.3")
    config, _ = init(path)
    assert (config.cosmology.omega_m, config.cosmology.h) == (0.24, 0.73)
    assert max(config.box.length) > 1.015 * max(plain["box"]["length"])  # With less matter, z = 0.7 is 3% farther.


def test_redshifts_without_velocities_get_no_redshift_space(tmp_path, init):
    config, warnings = init(write(tmp_path / "g.csv", {"ra": SKY.ra.deg, "dec": SKY.dec.deg, "z_true": TRUE}))
    assert config.redshift_space is None and "z_true lacks" in warnings


@pytest.mark.parametrize(
    ("flags", "good"),
    [
        ({"ZQUALITY": COUNT % 5}, COUNT % 5 >= 3),
        ({"specPrimary": COUNT % 3 > 0, "zWarning": 4 * (COUNT % 7 == 0)}, (COUNT % 3 > 0) & (COUNT % 7 > 0)),
        ({"SV_PRIMARY": COUNT % 4 == 1, "ZCAT_PRIMARY": COUNT % 4 > 0}, COUNT % 4 > 0),
        ({"zflag": COUNT % 4}, None),
        ({"zq": COUNT % 10 / 10}, None),
    ],
)
def test_flags_are_obeyed_or_named(tmp_path, init, flags, good):
    config, warnings = init(write(tmp_path / "g.fits", GALAXIES | flags))
    expected = positions(GALAXIES if good is None else take(GALAXIES, good))
    np.testing.assert_allclose(CatalogReader(config).read(config.catalogs[0]).position, expected, atol=1e-3)
    assert (f"{next(iter(flags))} may mark bad" in warnings) == (good is None)


def test_rows_at_one_position_are_counted(tmp_path, init):
    assert (
        "about 300 rows of g.csv are at the same"
        in init(write(tmp_path / "g.csv", join(GALAXIES, take(GALAXIES, slice(300)))))[1]
    )


@pytest.mark.parametrize("order", ["as drawn", "by declination"])
def test_the_box_holds_the_galaxies_whatever_the_randoms_order(tmp_path, init, order):
    galaxies, randoms = points(2000, **NORTH, seed=1), points(200_000, **NORTH, seed=0)
    randoms = randoms if order == "as drawn" else take(randoms, np.argsort(randoms["DEC"]))
    box = init(write(tmp_path / "g.fits", galaxies), "--randoms", write(tmp_path / "r.fits", randoms))[0].box
    assert np.all((positions(galaxies) > box.corner) & (positions(galaxies) < np.add(box.corner, box.length)))


def haloes(sides, count=3000, seed=0):
    """In groups of three, wrapped into a box that starts at the origin."""
    generator = np.random.default_rng(seed)
    centres = np.repeat(generator.random((count // 3, 3)) * sides, 3, axis=0)
    return (centres + generator.normal(0, 2, centres.shape)) % sides


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("sides", "start", "motions"), [(250, 0, 0), (384, 0, 6), (1024, -0.5, 0), ((300, 300, 450), 0, 0), (75, 0, 3)]
)
def test_a_periodic_box_gets_its_true_sides(tmp_path, init, capsys, sides, start, motions, seed):
    position = haloes(sides, 6000, seed) + np.multiply(start, sides)
    position[:, 1] += np.random.default_rng(seed).laplace(0, motions, len(position))
    np.save(tmp_path / "haloes.npy", position.astype("f4"))
    box = init(tmp_path / "haloes.npy", "--cells", 12, "--set", "columns={x=1,y=2,z=3}")[0].box
    assert box.periodic and np.all(np.equal(box.length, sides)) and np.ptp(np.divide(box.length, box.cells)) == 0
    assert np.all(np.equal(box.corner, np.multiply(start, sides)))


def test_a_simulation_s_stated_box_and_unit_are_used(tmp_path, init, refusal):
    with h5py.File(tmp_path / "groups.h5", "w") as file:
        file.create_group("Header").attrs["BoxSize"] = 67_770.0
        file["Subhalo/SubhaloPos"], file["Subhalo/SubhaloMass"] = haloes(67_770.0, 1500), np.ones(1500)
    assert "length_unit=kpc/h" in refusal(tmp_path / "groups.h5")
    with h5py.File(tmp_path / "groups.h5", "a") as file:
        file["Subhalo/SubhaloPos"].attrs["units"] = "kpc"
    assert init(tmp_path / "groups.h5")[0].box.length == pytest.approx([67.77 * 0.73] * 3, rel=1e-9)
    with h5py.File(tmp_path / "groups.h5", "a") as file:
        file["Subhalo/SubhaloPos"][:, 0] /= 2
    assert "Give all the files" in refusal(tmp_path / "groups.h5", "--overwrite")


def test_a_box_is_found_without_a_header_only_if_it_is_the_only_one(tmp_path, init, refusal):
    position, generator = haloes(300.0), np.random.default_rng(1)
    table = np.column_stack([generator.lognormal(30, 1, 3000), position, generator.normal(0, 60, (3000, 3))])
    np.savetxt(tmp_path / "two.txt", np.column_stack([table, position[::-1]]))
    assert "cannot tell the positions. The columns are 1 (" in refusal(tmp_path / "two.txt")
    np.savetxt(tmp_path / "blurred.txt", position + generator.normal(0, 10, (3000, 3)), header="x y z")
    assert "cannot tell a periodic box or a survey" in refusal(tmp_path / "blurred.txt")
    np.savetxt(tmp_path / "one.txt", table)
    config, _ = init(tmp_path / "one.txt")
    assert (config.box.length, config.catalogs[0].columns.x) == ((300,) * 3, 2)


UNCLEAR = {
    "other_names.csv": {"a": SKY.ra.deg, "c": SKY.dec.deg, "e": GALAXIES["Z"]},
    "velocity_called_z.csv": GALAXIES | {"Z": C * GALAXIES["Z"]},
    "photometric.csv": {"ra": SKY.ra.deg, "dec": SKY.dec.deg, "z_phot": GALAXIES["Z"]},
    "peculiar_velocity.csv": {"ra": SKY.ra.deg, "dec": SKY.dec.deg, "vr": 300 * np.sin(COUNT)},
    "two_redshifts.dat": GALAXIES | {"w": 1 + COUNT % 50 / 500},
    "either_order.dat": points(500, ra=(10, 60), dec=(5, 50)),
    "distance_after_latitude.dat": {"a": SKY.ra.deg / 20, "b": SKY.dec.deg, "r": distance(TRUE), "z": TRUE},
    "which_frame.csv": {"lon": ALL_SKY["RA"], "lat": ALL_SKY["DEC"], "z_helio": ALL_SKY["Z"]},
    "hours_or_degrees.csv": points(500, ra=(9, 15), dec=(0, 40)),
}


@pytest.mark.parametrize("name", UNCLEAR)
def test_what_the_file_does_not_settle_is_refused_with_its_columns(tmp_path, refusal, name):
    error = refusal(write(tmp_path / name, UNCLEAR[name]))
    assert "cannot tell" in error and "--set" in error
    assert ("The columns are 1 (" if name.endswith(".dat") else ", ".join(UNCLEAR[name])) in error


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("other_names.csv", ["columns.lon=a", "columns.lat=c", "columns.z=e"]),
        ("velocity_called_z.csv", ["columns.cz=Z"]),
        ("two_redshifts.dat", ["columns.z=3"]),
    ],
)
def test_the_user_can_settle_it(tmp_path, init, name, settings):
    config, _ = init(write(tmp_path / name, UNCLEAR[name]), *(f"--set={setting}" for setting in settings))
    np.testing.assert_allclose(kept(config)[0][0], positions(GALAXIES), atol=1e-3)


def test_what_is_ambiguous_or_would_be_lost_is_refused(tmp_path, refusal):
    path = write(tmp_path / "g.dat", GALAXIES | {"Z": distance(GALAXIES["Z"])})
    assert "cannot tell the positions" in refusal(path)
    assert "'r' runs from 17" in refusal(
        write(tmp_path / "g.csv", {"ra": SKY.ra.deg, "dec": SKY.dec.deg, "r": 17 + GALAXIES["Z"]})
    )
    assert "at least 20 galaxies" in refusal(write(tmp_path / "few.csv", take(GALAXIES, slice(15))))
    assert "given twice" in refusal(path, "--randoms", path)
    for setting in ("columns.z=1.5", "columns=3", "length_unit=miles", "bias=2"):
        assert f"--set {setting.partition('=')[0]}" in refusal(path, "--set", setting)
    assert "--cells" in refusal(path, "--cells", 0)
    assert all("--k-max" in refusal(write(tmp_path / "k.fits", GALAXIES), "--k-max", k) for k in (0, "nan", "inf", 900))
    (tmp_path / "c.toml").write_text("mine")
    assert "--overwrite" in refusal(write(tmp_path / "g.fits", GALAXIES))
    assert "files to be read" in refusal(tmp_path / "c.toml", "--overwrite")
    assert (tmp_path / "c.toml").read_text() == "mine"


def test_odd_names_stay_text(tmp_path, init):
    path = write(tmp_path / '~a "b" $HOME [1]*\\.csv', GALAXIES | {'w_"] x = 1 #': 1 + GALAXIES["Z"]})
    assert init(path)[0].catalogs[0].file == path
    settings = {"a": {"b c": {"d.e": 'f"\n[g]'}}, "h": [{"i": ["j" * 70] * 2}]}
    assert tomllib.loads(to_toml(settings, {"": ["k\n[l]\x00"], "a.m": ["n\r\no = 1"]})) == settings


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("2MPP.txt", {"angles": "radians", "frame": "equatorial", "magnitude_range": (0, 11.5)}),
        (
            "2MRS_group_member_catalog.dat",
            {"frame": "galactic", "redshift_frame": "heliocentric", "magnitude_range": None},
        ),
        ("vollim_dr7_cbp_102709.fits", {"frame": "equatorial", "z_range": pytest.approx((0.002, 0.107), abs=2e-4)}),
    ],
)
def test_real_catalogues(tmp_path, init, capsys, name, expected):
    config, _ = init(data_file(name), "--cells", 16)
    (catalog,) = config.catalogs
    assert {key: getattr(catalog, key) for key in expected} == expected
    area = load_mask(catalog, CatalogReader(config)).area
    assert area == pytest.approx(7119, rel=0.02) if "dr7" in name else catalog.mask.galactic_cut == 10
    assert command(capsys, "check", tmp_path / "c.toml")[::2] == (0, "")


def test_a_column_that_is_only_looked_at_need_not_hold_numbers(tmp_path, init):
    config, _ = init(write(tmp_path / "g.fits", GALAXIES | {"MODELMAG": np.ones((len(SKY), 5))}))
    assert config.catalogs[0].columns.z == "Z"


def test_a_cartesian_z_beside_angles_is_no_velocity(tmp_path, init):
    north = points(500, ra=(140, 230), dec=(30, 55))
    columns = {"ra": north["RA"], "dec": north["DEC"], "dist": 10 * distance(north["Z"])}
    config, _ = init(write(tmp_path / "g.fits", columns | dict(zip("xyz", 10 * positions(north).T, strict=True))))
    assert config.catalogs[0].columns.distance == "dist"


@pytest.mark.parametrize("unit", ["rad", "deg"])
def test_a_colatitude_is_not_taken_for_a_latitude(tmp_path, refusal, unit):
    rows = np.flatnonzero((SKY.dec.deg > 0) | (unit == "rad"))
    angles = {"phi": SKY.ra.to_value(unit), "theta": np.abs(SKY.dec - 90 * SKY.dec.unit).to_value(unit)}
    assert "colatitude" in refusal(write(tmp_path / "g.csv", take(angles | {"z": GALAXIES["Z"]}, rows)))
