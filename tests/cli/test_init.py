"""`ares-hpc init`: its configs are read back, and held against what the files were made from."""

import tomllib

import numpy as np
import pytest
from support.catalogs import command, distance, join, points, positions, sky, take, write
from support.data import data_file

from ares_hpc.config import load_config
from ares_hpc.config.write import to_toml
from ares_hpc.inputs.catalog import CatalogReader
from ares_hpc.inputs.masks import load_mask
from ares_hpc.inputs.randoms import Randoms

NORTH = {"ra": (140, 230), "dec": (5, 55), "z": (0.4, 0.7)}
SOUTH = {"ra": (-30, 30), "dec": (-15, 20), "z": (0.45, 0.6)}
ALL_SKY = points(4000)
GALAXIES = take(ALL_SKY, np.abs(sky(ALL_SKY).galactic.b.deg) > 12)
SKY, C = sky(GALAXIES), 299792.458


@pytest.fixture
def init(tmp_path, capsys):
    """Returns the config, and the warnings."""

    def call(*words):
        status, _, warnings = command(capsys, "init", *words, "-o", tmp_path / "c.toml")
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
    "distance.csv": lambda: {"ra": SKY.ra.hour, "dec": SKY.dec.deg, "dist [kpc/h]": 1e3 * distance(GALAXIES["Z"])},
    "cartesian.fits": lambda: {"Position": positions(GALAXIES)},
    "radians.dat": lambda: {
        "id": COUNT,
        "ra": SKY.ra.rad,
        "dec": SKY.dec.rad,
        "z": GALAXIES["Z"],
        "w": 1 + COUNT % 50 / 500,
    },
    "redshift_first.dat": lambda: {"z": GALAXIES["Z"], "ra": SKY.ra.deg, "dec": SKY.dec.deg},
    "latitude_first.dat": lambda: {"b": SKY.galactic.b.deg, "l": SKY.galactic.l.deg, "cz": C * GALAXIES["Z"]},
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_every_layout_gives_the_same_galaxies_and_mask(tmp_path, init, name):
    config, warnings = init(write(tmp_path / name, LAYOUTS[name]()))
    np.testing.assert_allclose(kept(config)[0][0], positions(GALAXIES), atol=1e-3)
    catalog = config.catalogs[0]
    assert (catalog.mask.galactic_cut, catalog.radial_modes, catalog.selection.kind) == (12, "marginalise", "empirical")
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
        ({"WEIGHT_FKP": 0.2}, None),
        ({"w_a": 1.1, "w_b": 1.2}, "suggested"),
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


def test_a_filled_cube_is_a_periodic_box(tmp_path, init):
    np.save(tmp_path / "haloes.npy", np.random.default_rng(0).uniform(0, 250, (6000, 3)))
    box = init(tmp_path / "haloes.npy")[0].box
    assert (box.periodic, box.length, box.corner) == (True, (250,) * 3, (0,) * 3)


def test_what_is_ambiguous_or_would_be_lost_is_refused(tmp_path, refusal):
    path = write(tmp_path / "g.dat", GALAXIES | {"Z": distance(GALAXIES["Z"])})
    assert "cannot tell the positions" in refusal(path)
    assert "no redshift" in refusal(
        write(tmp_path / "g.csv", {"ra": SKY.ra.deg, "dec": SKY.dec.deg, "r": 17 + GALAXIES["Z"]})
    )
    assert "at least 20 galaxies" in refusal(write(tmp_path / "few.csv", take(GALAXIES, slice(15))))
    assert "given twice" in refusal(path, "--randoms", path)
    assert "--cells" in refusal(path, "--cells", 0)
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
