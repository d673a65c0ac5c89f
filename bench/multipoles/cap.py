"""A survey like BOSS's: a cap of 3,551 deg² from z = 0.4 to 0.7. Its mocks are tables of RA, DEC and Z."""

from pathlib import Path

import numpy as np
from astropy.table import Table

from ares_hpc.cli.main import main

RA, DEC, RANDOMS_PER_GALAXY = (135, 225), (0, 45), 10


def shuffled_randoms(galaxies: Path, seed: int) -> dict[str, np.ndarray]:
    """Uniform on the cap, with the galaxies' own redshifts."""
    z, rng = np.asarray(Table.read(galaxies)["Z"], float), np.random.default_rng([seed, 1])
    count = RANDOMS_PER_GALAXY * len(z)
    ra, sine = rng.uniform(*RA, count), rng.uniform(*np.sin(np.radians(DEC)), count)
    return {"RA": ra, "DEC": np.degrees(np.arcsin(sine)), "Z": rng.choice(z, count)}


def write_randoms(galaxies: Path, folder: Path, seed: int) -> Path:
    Table(shuffled_randoms(galaxies, seed)).write(path := folder / f"{galaxies.stem}-randoms.fits", overwrite=True)
    return path


def write_config(galaxies: Path, folder: Path, cells: int) -> Path:
    """What `init` writes for the first mock."""
    path, randoms = folder / f"cap-{cells}.toml", write_randoms(galaxies, folder, 0)
    main(["init", str(galaxies), "--randoms", str(randoms), "--cells", str(cells), "-o", str(path), "--overwrite"])
    return path
