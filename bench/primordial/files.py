"""Write one contaminated mock of quasars with f_NL = 50, in files like DESI's, for the tutorial.

python -m bench.primordial.files FOLDER
"""

import contextlib
import io
import sys
import tomllib
from pathlib import Path

from astropy.table import Table

from ares_hpc.cli.main import main
from bench.primordial import contamination, quasars

SEED, F_NL, MAPS = 300, 50.0, 100
GALAXIES, RANDOMS, MAP_FILE = "QSO_clustering.dat.fits", "QSO_0_clustering.ran.fits", "QSO_maps.fits"


def write_quasars(folder: Path, found: dict, seed: int) -> None:
    for name, points in {GALAXIES: found, RANDOMS: quasars.catalog(found, seed)["randoms"]}.items():
        Table({key.upper(): values for key, values in points.items()}).write(folder / name, overwrite=True)


def write_maps(folder: Path, count: int = MAPS) -> Path:
    Table(contamination.maps(count), meta={"ORDERING": "RING", "COORDSYS": "C"}).write(
        folder / MAP_FILE, overwrite=True
    )
    return folder / MAP_FILE


def drafted(folder: Path, *options: object) -> Path:
    """The config that `init --f-nl` writes for a folder's quasars, given their p and the run of their bias."""
    path, sample = folder / "qso.toml", quasars.QUASARS
    words = ["init", folder / GALAXIES, "--randoms", folder / RANDOMS, "--f-nl", "-o", path, "--overwrite", *options]
    with contextlib.redirect_stdout(io.StringIO()):
        assert not main([*map(str, words), f"--set=png_response={sample.response}", f"--set=bias_law={sample.law}"])
    return path


def table_of(path: Path) -> dict:
    """A drafted config, to be edited."""
    table = tomllib.loads(path.read_text(encoding="utf-8"))
    table["catalog"][0] |= {"file": path.with_name(GALAXIES), "randoms": path.with_name(RANDOMS)}
    return table


if __name__ == "__main__":
    folder, found = Path(sys.argv[1]), quasars.galaxies(SEED, F_NL, contamination.keep)
    write_quasars(folder, found, SEED)
    write_maps(folder)
    print(f"Wrote {len(found['z']):,} quasars with f_NL = {F_NL:g}, their randoms and {MAPS} maps.")
