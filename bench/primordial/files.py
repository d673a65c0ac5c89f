"""Write one contaminated mock of quasars with f_NL = 50, in files like DESI's, for the tutorial.

python -m bench.primordial.files FOLDER
"""

import sys
from pathlib import Path

from astropy.table import Table

from bench.primordial import contamination, quasars

SEED, F_NL, MAPS = 300, 50.0, 100

if __name__ == "__main__":
    folder, found = Path(sys.argv[1]), quasars.galaxies(SEED, F_NL, contamination.keep)
    for name, points in {"clustering.dat": found, "0_clustering.ran": quasars.catalog(found, SEED)["randoms"]}.items():
        Table({key.upper(): values for key, values in points.items()}).write(folder / f"QSO_{name}.fits")
    Table(contamination.maps(MAPS), meta={"ORDERING": "RING", "COORDSYS": "C"}).write(folder / "QSO_maps.fits")
    print(f"Wrote {len(found['z']):,} quasars with f_NL = {F_NL:g}, their randoms and {MAPS} maps.")
