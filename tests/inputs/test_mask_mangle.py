"""mangle masks, against a test of every cap of every polygon."""

import gzip

import numpy as np
import pytest
from support.data import data_file
from support.sky import at, isotropic, mask_of

from ares_hpc.errors import InputError
from ares_hpc.inputs.masks.mangle_file import read_polygons

POINTS = isotropic(20_000)
OCTANT = "polygon 1 ( 3 caps, 0.5 weight, 0 pixel, 1.570796 str):\n 1 0 0 1\n 0 1 0 1\n 0 0 1 1\n"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "m.ply"


def contains(caps, points):
    drop = 1 - points @ caps[:, :3].T
    return np.where(caps[:, 3] < 0, drop > -caps[:, 3], drop < caps[:, 3]).all(axis=1)


@pytest.mark.parametrize("overlap", ["last", "first", "max"])
def test_random_polygons(path, overlap):
    rng = np.random.default_rng(2)
    polygons = []
    for seed in range(40):
        count = rng.integers(1, 5)
        sizes = [10 ** rng.uniform(-3, 0), *rng.uniform(-2, 2, count - 1)]
        polygons.append((np.column_stack([isotropic(count, seed + 1), sizes]), rng.choice([0, 0.25, 0.5, 1])))
    path.write_text(
        "".join(
            f"polygon 0 ( {len(caps)} caps, {weight} weight ):\n" + "".join(f"{x} {y} {z} {c}\n" for x, y, z, c in caps)
            for caps, weight in polygons
        )
    )
    painted = {"last": polygons, "first": polygons[::-1], "max": sorted(polygons, key=lambda polygon: polygon[1])}
    expected = np.zeros(len(POINTS))
    for caps, weight in painted[overlap]:
        expected[contains(caps, POINTS)] = weight
    np.testing.assert_array_equal(mask_of(file=path, overlap=overlap)(POINTS), expected)


@pytest.mark.parametrize(
    "data",
    [
        OCTANT.encode(),
        f"1 polygons\npixelization 6s\nreal 10\nsnapped\nbalkanized\nunit d\n{OCTANT}".encode(),
        f"My survey\n# made in 2010\n\n1 polygon\n\n{OCTANT}\n\n".replace("\n", "\r\n").encode("utf-8-sig"),
        OCTANT.upper().replace(" ", "\t").encode("utf-16"),
        gzip.compress(OCTANT.encode()),
        b"polygon 7 (3caps,0.5weight):\n1 0 0 1\n0 1 0 1\n0 0 1 1",
        b"polygon ( 5.0D-01 weight ):\n1.0D+00 0 0 1\n0 -1 0 -1\n0 0 1 1\n0 0 1 2",
    ],
    ids=["plain", "keywords", "title and BOM", "UTF-16", "gzip", "no spaces", "Fortran"],
)
def test_optional_lines_and_fields(path, data):
    path.write_bytes(data)
    np.testing.assert_array_equal(mask_of(file=path)(POINTS), 0.5 * (POINTS > 0).all(axis=1))


def test_polygon_without_caps_is_the_whole_sky(path):
    path.write_text("polygon 0 ( 0 caps ):\n" + OCTANT)
    assert mask_of(file=path).area == pytest.approx(41252.96 * 15 / 16, rel=1e-4)


def test_veto_cuts_arcminute_holes(path):
    drop = 1 - np.cos(np.radians(1 / 60))
    stars = at([10, 200], [20, -45])
    path.write_text("".join(f"polygon 0 ( 1 caps ):\n{x} {y} {z} {drop}\n" for x, y, z in stars))
    assert mask_of(file=path).area == pytest.approx(2 * np.pi / 3600, rel=1e-3)
    near = at([10, 10, 200, 0], [20 + 0.99 / 60, 20 + 1.01 / 60, -45, 0])
    np.testing.assert_array_equal(mask_of(veto=[path])(near), [0, 1, 0, 1])


def test_frame_applies(path):
    path.write_text("polygon 0 ( 1 caps ):\n0 0 1 0.01\n")
    np.testing.assert_array_equal(mask_of(file=path, frame="galactic")(at([192.86, 0], [27.13, 90])), [1, 0])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (OCTANT.replace(" 0 1 0 1", " 0 1 0"), "line 3: expected the four numbers"),
        (OCTANT.replace(" 0 1 0 1", " 0 1 O 1"), "line 3: expected the four numbers"),
        (OCTANT.replace(" 0 1 0 1", " 0 3 0 1"), "line 3: a cap needs a unit vector"),
        (OCTANT.replace(" 0 1 0 1", " 0 1 0 nan"), "line 3: .*finite"),
        (OCTANT + OCTANT.replace("3 caps", "4 caps"), "line 5: .* announces 4 caps, but 3 follow"),
        (OCTANT.replace("0.5", "half"), "line 1: expected `polygon ID"),
        (OCTANT.replace("0.5", "0,5"), "line 1: .*decimal comma"),
        (OCTANT.replace("polygon", "poligon") + OCTANT, "line 1: expected `polygon ID"),
        ("2 polygons\n" + OCTANT, "line 1: 2 polygons are announced, but 1 follow"),
        ("circle 1 ( 1 caps ):\n0 0 5\n", "line 1: .*circle format.*poly2poly"),
        (OCTANT.replace("0.5", "0"), "footprint is empty"),
        (OCTANT.replace("0 1 0 1", "-1 0 0 0.5"), "footprint is empty"),
        (OCTANT.replace("0.5", "7"), "between 0 and 1"),
    ],
)
def test_real_errors_name_their_line(path, text, message):
    path.write_text(text)
    with pytest.raises(InputError, match=message):
        mask_of(file=path)


@pytest.mark.parametrize(
    ("name", "count", "area"), [("boss_survey.ply", 32, 10778.3), ("window.dr6safe0.slice.ply", 5140, 178.0)]
)
def test_public_masks(name, count, area):
    mask = mask_of(file=data_file(name))
    assert f"{count:,} mangle polygons" in mask.describe()
    assert mask.area == pytest.approx(area, rel=5e-4)
    polygons = read_polygons(data_file(name))
    points = mask.quadrature().points[::200]
    expected = np.zeros(len(points))
    for caps, weight in zip(np.split(polygons.caps, polygons.starts[1:-1]), polygons.weights, strict=True):
        expected[contains(caps, points)] = weight
    np.testing.assert_array_equal(mask(points), expected)


def test_unweighted_area_of_the_sdss_slice(path):
    lines = data_file("window.dr6safe0.slice.ply").read_text().splitlines()
    path.write_text("\n".join("polygon ( ):" if line.startswith("polygon") else line for line in lines))
    assert mask_of(file=path).area == pytest.approx(210.5, rel=5e-4)
