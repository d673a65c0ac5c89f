"""Randoms get the galaxies' cuts, and weights that are stated and never guessed."""

import tracemalloc

import numpy as np
import pytest
from support.catalogs import configure, distance, join, points, positions, sky, take, write

from ares_hpc.errors import InputError
from ares_hpc.inputs import randoms as randoms_module
from ares_hpc.inputs.catalog import CatalogReader
from ares_hpc.inputs.masks import load_mask
from ares_hpc.inputs.randoms import Randoms
from ares_hpc.inputs.selection import load_selection

RANDOMS = points(3000, seed=1)
ONES = np.ones(3000)
SKY_COLUMNS = {"lon": "RA", "lat": "DEC", "z": "Z"}


def stream(folder, **keys):
    config = configure(folder, **{"file": "g.csv", "randoms": "r*"} | keys)
    return Randoms(config.catalogs[0], CatalogReader(config))


def selection(folder, **keys):
    config = configure(folder, **keys)
    reader = CatalogReader(config)
    return load_selection(config.catalogs[0], reader.cosmology, np.empty(0), None, reader)


def test_pieces_add_up_to_the_randoms_under_every_cut(tmp_path, monkeypatch):
    monkeypatch.setattr(randoms_module, "PIECE_ROWS", 700)
    columns = RANDOMS | {
        "W": 1 + RANDOMS["Z"],
        "CAP": np.where(RANDOMS["RA"] < 200, "N", "S"),
        "MAG": RANDOMS["RA"] % 3,
    }
    write(tmp_path / "r1.fits", take(columns, slice(2000)))
    write(tmp_path / "r2.csv", take(columns, slice(2000, None)))
    randoms = stream(
        tmp_path,
        columns=SKY_COLUMNS | {"weight": "2 * W", "magnitude": "MAG"},
        where="CAP == 'N'",
        z_range=[0.04, 0.2],
        magnitude_range=[0, 2],
        mask={"galactic_cut": 20},
        selection={"r_range": [0, 220]},
    )
    kept = (RANDOMS["RA"] < 200) & (RANDOMS["Z"] >= 0.04) & (distance(RANDOMS["Z"]) < 220) & (columns["MAG"] < 2)
    kept &= np.abs(sky(RANDOMS).galactic.b.deg) > 20
    assert len(randoms.pieces) == 4
    blocks = [list(randoms.blocks(piece)) for piece in reversed(randoms.pieces)]
    blocks = [block for piece in reversed(blocks) for block in piece]
    np.testing.assert_allclose(
        np.concatenate([block.position for block in blocks]), positions(RANDOMS)[kept], atol=1e-4
    )
    np.testing.assert_allclose(np.concatenate([block.weight for block in blocks]), 2 * columns["W"][kept])
    assert sum(block.rows for block in blocks) == 3000
    assert sum(sum(block.dropped.values()) for block in blocks) == np.sum(~kept)
    assert (randoms.describe(), randoms.warnings) == ("r1.fits and r2.csv, weighted by 2 * W", [])


def test_an_error_in_a_later_piece_names_its_row_in_the_file(tmp_path, monkeypatch):
    monkeypatch.setattr(randoms_module, "PIECE_ROWS", 700)
    write(tmp_path / "r.fits", RANDOMS | {"DEC": np.where(np.arange(3000) == 1500, 99, RANDOMS["DEC"])})
    randoms = stream(tmp_path)
    with pytest.raises(InputError, match="row 1501"):
        list(randoms.blocks(randoms.pieces[2]))


def test_memory_does_not_grow_with_the_file(tmp_path):
    peaks = []
    for copies in (100, 400):
        np.save(tmp_path / "r.npy", np.tile(np.transpose(list(RANDOMS.values())), (copies, 1)))
        randoms = stream(tmp_path, columns={"lon": 1, "lat": 2, "z": 3})
        tracemalloc.start()
        assert sum(len(block.distance) for block in randoms.blocks()) == 3000 * copies
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]


@pytest.mark.parametrize(
    ("own", "keys", "described", "warning"),
    [
        ({"WEIGHT_FKP": ONES}, {}, "unweighted", None),
        ({"SYS": ONES, "CP": ONES}, {}, "weighted by SYS * CP", None),
        ({"WEIGHT": ONES}, {}, "unweighted", "though they have WEIGHT"),
        ({"SYS": ONES}, {"randoms_columns": SKY_COLUMNS | {"weight": "SYS"}}, "weighted by SYS", None),
        ({}, {"where": "ZWARN == 0 and Z > 0.05"}, "unweighted", "no column ZWARN"),
        ({}, {"where": "ZWARN == 0", "randoms_where": "Z > 0.05"}, "unweighted", None),
        ({}, {"magnitude_range": [0, 9]}, "unweighted", "no magnitudes"),
    ],
)
def test_what_randoms_lack_is_said(tmp_path, own, keys, described, warning):
    write(tmp_path / "r.fits", RANDOMS | own)
    randoms = stream(tmp_path, columns=SKY_COLUMNS | {"weight": "SYS * CP", "magnitude": "MAG"}, **keys)
    assert randoms.describe() == f"r.fits, {described}"
    assert [warning in text for text in randoms.warnings] == [True] * bool(warning)
    assert len(next(randoms.blocks()).distance) == (np.sum(RANDOMS["Z"] > 0.05) if "where" in keys else 3000)


@pytest.mark.parametrize(
    ("second", "keys", "message"),
    [
        ({"SYS": ONES}, {}, "needs the column 'CP'"),
        ({}, {"where": "ZWARN == 0 or Z > 0.05"}, "where needs the column 'ZWARN'"),
        ({"SYS": ONES, "CP": ONES}, {}, "do not have the same columns"),
    ],
)
def test_a_part_of_a_weight_or_a_condition_is_refused(tmp_path, second, keys, message):
    write(tmp_path / "r1.fits", RANDOMS)
    write(tmp_path / "r2.fits", RANDOMS | second)
    with pytest.raises(InputError, match=message):
        stream(tmp_path, columns=SKY_COLUMNS | {"weight": "SYS * CP"}, **keys)


def test_numbered_weights_of_another_layout_are_not_guessed(tmp_path, caplog):
    veto = 1.0 * (RANDOMS["DEC"] < 30)
    write(tmp_path / "g.dat", RANDOMS | {"mass": 11 * ONES, "veto": veto, "fibre": ONES})
    write(tmp_path / "r.dat", RANDOMS | {"veto": veto, "fibre": ONES})
    numbers = {"lon": 1, "lat": 2, "z": 3}

    def mask(weight, **keys):
        config = configure(
            tmp_path, file="g.dat", columns=numbers | {"weight": weight}, mask={"randoms": "r.dat"}, **keys
        )
        return load_mask(config.catalogs[0], CatalogReader(config)).describe()

    with pytest.raises(InputError, match="needs the column 6.*randoms_columns"):
        mask([5, 6])
    right = mask([5, 6], randoms_columns=numbers | {"weight": [4, 5]})
    assert f"{int(veto.sum()):,} randoms of r.dat (weighted by column 4 × column 5)" in right
    assert not caplog.text
    mask(5)
    assert "differ in layout" in caplog.text


def test_numbered_columns_follow_their_names_into_the_randoms(tmp_path):
    write(tmp_path / "g.csv", RANDOMS | {"W": ONES})
    write(tmp_path / "r.csv", {"W": 3 * ONES} | RANDOMS)
    block = next(stream(tmp_path, columns={"lon": 1, "lat": 2, "z": 3, "weight": 4}).blocks())
    np.testing.assert_allclose(block.position, positions(RANDOMS), atol=1e-4)
    assert set(block.weight) == {3}


def test_a_selection_counts_only_the_randoms_in_its_mask(tmp_path, caplog):
    write(tmp_path / "r1.csv", points(900, dec=(0, 90), z=(0.02, 0.07)))
    on_the_edge = {"RA": [10.0, 20.0], "DEC": [-0.0, -0.0], "Z": [0.082, 0.088]}
    write(tmp_path / "r2.csv", join(points(1100, dec=(-90, 0), z=(0.02, 0.09), seed=2), on_the_edge))
    keys = {"file": "g.csv", "selection": {"kind": "randoms", "file": "r*.csv"}}
    north = selection(tmp_path, mask={"lat": [0, 90]}, **keys)
    assert north.describe().startswith("900 randoms") and north.r_max == pytest.approx(distance(0.07), abs=1)
    assert not caplog.text and north.unevenness == 0
    both = selection(tmp_path, file="g.csv", mask={"randoms": ["r1.csv", "r2.csv"]}, selection={"kind": "randoms"})
    assert both.unevenness > 0.1


@pytest.mark.parametrize("name", ["g.csv", "other.fits"])
def test_a_selection_from_each_object_s_density(tmp_path, name):
    def density(z):
        return 1e-3 * np.exp(-((z - 0.05) ** 2) / 0.002)

    south = points(500, dec=(-90, -80))
    north = take(RANDOMS, RANDOMS["DEC"] > 0)
    write(tmp_path / name, join(north | {"NZ": density(north["Z"])}, south | {"NZ": ONES[:500]}))
    keys = {"kind": "table", "file": name, "columns": {"z": "Z", "value": "NZ"}}
    z = np.linspace(0.035, 0.079, 50)
    for cut in ({"where": "DEC > 0"}, {"mask": {"lat": [0, 90]}}):
        np.testing.assert_allclose(
            selection(tmp_path, file="g.csv", selection=keys, **cut)(distance(z)), density(z), 0.005
        )
