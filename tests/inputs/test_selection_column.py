"""A column of densities that varies over the sky, as DESI's NX does with the number of overlapping tiles."""

import healpy
import numpy as np
import pytest
from support.catalogs import command, configure, points, take, write

from ares_hpc.errors import InputError
from ares_hpc.inputs.catalog import CatalogReader
from ares_hpc.inputs.selection.column import selection_from_column, sky_variation

NSIDE = 8
COMPLETENESS = 1 - 0.6 ** np.random.default_rng(0).integers(1, 5, 12 * NSIDE**2)


def tiled(count, seed):
    """Unclustered targets, with the completeness where they lie."""
    columns = points(count, seed=seed)
    completeness = COMPLETENESS[healpy.ang2pix(NSIDE, columns["RA"], columns["DEC"], lonlat=True)]
    return columns | {"C": completeness, "NX": 1e-4 * completeness}


def observed(count=9000):
    targets, generator = tiled(count, 1), np.random.default_rng(2)
    galaxies = take(targets, generator.random(count) < targets["C"])
    counted = generator.geometric(galaxies["C"])
    return galaxies | {"WEIGHT_COMP": counted, "WEIGHT": counted * galaxies["C"]}


@pytest.mark.parametrize("source", ["g.fits", "r.fits"])
def test_it_is_refused_unless_the_weights_or_the_mask_make_up_for_it(tmp_path, source):
    write(tmp_path / "g.fits", observed())
    write(tmp_path / "r.fits", tiled(9000, 3))
    healpy.write_map(tmp_path / "completeness.fits", COMPLETENESS, coord="C")

    def selection(weight, **keys):
        columns = {"lon": "RA", "lat": "DEC", "z": "Z", "weight": weight}
        table = {"kind": "table", "file": source, "columns": {"z": "Z", "value": "NX"}}
        config = configure(tmp_path, file="g.fits", columns=columns, selection=table, **keys)
        return selection_from_column(config.catalogs[0], CatalogReader(config))

    with pytest.raises(InputError, match=r"varies over the sky by [23]\d% rms.*Give randoms"):
        selection("WEIGHT")
    assert selection("WEIGHT_COMP").r_max > 230
    assert selection("WEIGHT", mask={"file": "completeness.fits"}).r_max > 230


def test_init_asks_for_the_randoms(tmp_path, capsys):
    galaxies, randoms = write(tmp_path / "g.fits", observed()), tiled(20_000, 3)
    status, _, error = command(capsys, "init", galaxies, "-o", tmp_path / "c.toml")
    assert status == 2 and "'NX' varies over the sky" in error
    randoms = write(tmp_path / "r.fits", randoms | {"WEIGHT": randoms["C"]})
    assert command(capsys, "init", galaxies, "--randoms", randoms, "--cells", 16, "-o", tmp_path / "c.toml")[0] == 0
    assert command(capsys, "check", tmp_path / "c.toml")[::2] == (0, "")


@pytest.mark.parametrize("count", [150, 1000, 20_000])
def test_a_steep_and_stepped_density_does_not_vary_over_the_sky(count):
    distance = np.random.default_rng(count).gamma(3, 100, count)
    assert sky_variation(distance, np.exp(-np.floor(distance / 15) / 8), 1.0) == 0
