"""Time and peak memory to read and grid one and ten million galaxies, from FITS and from HDF5.

Each case runs in a process of its own. Its time includes the imports, an empirical selection and writing the file.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np
import tomli_w
from astropy.io import fits

from ares_hpc.mock import paper
from bench.common import write_result

CHILD = """
import json, re, sys, time
from pathlib import Path
from ares_hpc.config import load_config
from ares_hpc.mesh.team import Team
from ares_hpc.survey.prepare import prepare_survey
config = Path(sys.argv[1])
prepare_survey(load_config(config), Team(), config.with_name("projected.h5"))
peak = int(re.search(r"VmHWM:\\s*(\\d+)", Path("/proc/self/status").read_text())[1])
print(json.dumps({"cpu_seconds": time.process_time(), "peak_mb": peak / 1024}))
"""


def write_galaxies(folder, count):
    """Points in the paper's cap, most of them near z = 0.13."""
    random = np.random.default_rng(1)
    columns = {
        "ra": random.uniform(*paper.MASK.lon, count),
        "dec": np.degrees(np.arcsin(random.uniform(*np.sin(np.radians(paper.MASK.lat)), count))),
        "z": 0.25 * random.beta(3.5, 3, count),
    }
    with h5py.File(folder / "galaxies.h5", "w") as file:
        file.update(columns)
    table = fits.BinTableHDU.from_columns([fits.Column(name, "D", array=values) for name, values in columns.items()])
    table.writeto(folder / "galaxies.fits", overwrite=True)


def project(folder, name, cells, gridding):
    config = folder / "survey.toml"
    catalog = {"file": name, "mask": {"lon": paper.MASK.lon, "lat": paper.MASK.lat}}
    box = {"cells": cells, "length": paper.LENGTH, "gridding": gridding}
    config.write_text(tomli_w.dumps({"box": box, "catalog": [catalog]}))
    began = time.perf_counter()
    child = subprocess.run([sys.executable, "-c", CHILD, config], stdout=subprocess.PIPE, check=True)
    case = {"file": name, "cells": cells, "gridding": gridding, "seconds": time.perf_counter() - began}
    return case | json.loads(child.stdout)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--galaxies", type=int, nargs="+", default=[1_000_000, 3_000_000, 10_000_000])
    parser.add_argument("--cells", type=int, default=128)
    parser.add_argument("--large", type=int, default=512, help="the largest catalogue is gridded on this too")
    args = parser.parse_args()
    cases = []
    with tempfile.TemporaryDirectory() as scratch:
        for count in args.galaxies:
            write_galaxies(Path(scratch), count)
            plans = [(name, args.cells, "counts") for name in ("galaxies.fits", "galaxies.h5")]
            if count == max(args.galaxies):
                plans += [("galaxies.h5", args.cells, "supersampled"), ("galaxies.h5", args.large, "counts")]
            for plan in plans:
                cases.append({"galaxies": count} | project(Path(scratch), *plan))
                print(cases[-1], flush=True)
    write_result("projection", {"cases": cases})


if __name__ == "__main__":
    main()
