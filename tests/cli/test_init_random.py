"""On tables of random columns, `init` writes a config that keeps the galaxies, or exits with 2."""

import numpy as np
from support.catalogs import command, write

from ares_hpc.config import load_config
from ares_hpc.inputs.catalog import CatalogReader
from ares_hpc.inputs.masks import load_mask

TABLES = 150
NAMES = [
    "id",
    "mass",
    "vx",
    "r90",
    "r",
    "v",
    "l",
    "b",
    "theta",
    "phi",
    "x",
    "y",
    "z",
    "cz",
    "dist",
    "z_cosmo",
    "dz_rsd",
    "weight",
    "w_sys",
    "nx",
    "kmag",
    "zflag",
    "region",
    "pos",
]


def any_column(generator, rows):
    """From measurements of any size to what is constant, sorted, missing or text."""
    scale = 10 ** generator.uniform(-3, 5)
    values = [
        lambda: generator.uniform(0, scale, rows),
        lambda: generator.uniform(-scale, scale, rows),
        lambda: generator.normal(scale * generator.integers(3), scale, rows),
        lambda: generator.lognormal(generator.uniform(-5, 30), generator.uniform(0.01, 3), rows),
        lambda: generator.integers(0, 2 + int(scale), rows),
        lambda: np.full(rows, generator.choice([0, 1, scale, np.nan])),
        lambda: np.arange(rows),
        lambda: generator.choice(["N", "S", "12:30:00"], rows),
    ][generator.integers(8)]()
    if values.dtype.kind == "f" and generator.random() < 0.2:
        values[generator.random(rows) < 0.02] = generator.choice([np.nan, np.inf, -999, 1e30])
    return values


def any_table(generator):
    """Positions on the sky or in a box, of which some may be spoilt, among other columns."""
    rows = int(generator.choice([1, 25, 400, 900], p=[0.04, 0.16, 0.4, 0.4]))
    width, height, depth = 10 ** generator.uniform([-1, -1, -2], [3, 2.5, 0.3])
    sky = {
        "ra": (generator.uniform(0, 360) + generator.uniform(0, min(width, 360), rows)) % 360,
        "dec": np.clip(generator.uniform(-60, 60) + generator.uniform(-height, height, rows), -90, 90),
        "z": depth * generator.uniform(generator.choice([0, 0.5, 0.999]), 1, rows) ** (1 / 3),
    }
    box = dict(zip("xyz", generator.uniform(0, 10 * width, (3, rows)), strict=True))
    columns = [sky, sky, box, {}][generator.integers(4)]
    columns = {name: any_column(generator, rows) if generator.random() < 0.1 else columns[name] for name in columns}
    names = generator.choice(NAMES, generator.integers(0 if columns else 3, 6), replace=False)
    return {str(name): any_column(generator, rows) for name in names} | columns


def test_it_keeps_the_galaxies_or_exits_with_2(tmp_path, capsys):
    drafted = []
    for seed in range(TABLES):
        generator = np.random.default_rng([25, seed])
        path = write(tmp_path / f"{seed}.{generator.choice(['csv', 'fits', 'dat'])}", columns := any_table(generator))
        status, _, said = command(capsys, "init", path, "--cells", 8, "-o", path.with_suffix(".toml"))
        assert status in (0, 2), (seed, said)
        if status == 2:
            assert path.name in said and not path.with_suffix(".toml").exists(), (seed, said)
            continue
        config = load_config(path.with_suffix(".toml"))
        reader, box, kept = CatalogReader(config), config.box, 0
        for catalog in config.catalogs:
            galaxies = reader.read(catalog)
            position = galaxies.position
            if not box.periodic:
                position = position[load_mask(catalog, reader)(galaxies.direction) > 0]
                assert np.all((position > box.corner) & (position < np.add(box.corner, box.length))), seed
            kept += len(position)
        kept += galaxies.dropped.get("zero weight", 0)
        assert kept >= 0.7 * len(next(iter(columns.values()))), (seed, said)
        drafted.append(box.periodic)
    assert min(drafted.count(True), drafted.count(False)) >= 10
