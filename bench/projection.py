"""Time and memory of the projection. Each case runs in processes of its own, and its time includes the imports.

galaxies   one to ten million galaxies from FITS and from HDF5, with an empirical selection
randoms    10 and 100 million randoms in files of 5 million, as the response of a million galaxies
ranks      one rank against two, with a mask and with randoms; it needs two idle cores
"""

import argparse
import hashlib
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np
import tomli_w
from astropy.io import fits
from scipy.stats import beta

from ares_hpc.mock import paper
from bench.common import write_result

CHILD = """
import json, re, sys, time
from pathlib import Path
from ares_hpc.config import load_config
from ares_hpc.mesh.team import Team
from ares_hpc.survey.prepare import prepare_survey

config, comm = Path(sys.argv[1]), None
if int(sys.argv[2]) > 1:
    from mpi4py.MPI import COMM_WORLD as comm
team = Team(comm)
prepare_survey(load_config(config), team, config.with_name("projected.h5"))
peak = int(re.search(r"VmHWM:\\s*(\\d+)", Path("/proc/self/status").read_text())[1])
seconds, peak = map(max, zip(*team.gather((time.process_time(), peak / 1024))))
if team.rank == 0:
    print(json.dumps({"cpu_seconds": seconds, "peak_mb": peak}))
"""
MASK = {"mask": {"lon": paper.MASK.lon, "lat": paper.MASK.lat}}
RANDOMS = {"file": "galaxies.h5", "randoms": "randoms_*.h5"}
PER_FILE = 5_000_000


def points(count, seed):
    """Points in the paper's cap, most of them near z = 0.13."""
    random, depths = np.random.default_rng(seed), 0.25 * beta.ppf(np.linspace(0, 1, 4001), 3.5, 3)
    step, beyond = np.divmod(4000 * random.random(count), 1)
    return {
        "ra": random.uniform(*paper.MASK.lon, count),
        "dec": np.degrees(np.arcsin(random.uniform(*np.sin(np.radians(paper.MASK.lat)), count))),
        "z": depths[step.astype(int)] + beyond * np.diff(depths)[step.astype(int)],
    }


def write_galaxies(folder, count):
    columns = points(count, 0)
    with h5py.File(folder / "galaxies.h5", "w") as file:
        file.update(columns)
    table = fits.BinTableHDU.from_columns([fits.Column(name, "D", array=values) for name, values in columns.items()])
    table.writeto(folder / "galaxies.fits", overwrite=True)


def write_randoms(folder, count):
    """Add files until there are so many."""
    for number in range(count // PER_FILE):
        if not (path := folder / f"randoms_{number}.h5").exists():
            with h5py.File(path, "w") as file:
                file.update({name: values.astype("f4") for name, values in points(PER_FILE, 1 + number).items()})


def project(folder, catalog, cells, gridding="counts", ranks=1):
    """`cpu_seconds` and `peak_mb` are those of the rank with the most."""
    config = folder / "survey.toml"
    box = {"cells": cells, "length": paper.LENGTH, "gridding": gridding}
    config.write_text(tomli_w.dumps({"box": box, "catalog": [catalog]}))
    command = [*["mpiexec", "-n", str(ranks)] * (ranks > 1), sys.executable, "-c", CHILD, config, str(ranks)]
    began = time.perf_counter()
    child = subprocess.run(command, stdout=subprocess.PIPE, check=True)
    case = {"file": catalog["file"], "cells": cells, "gridding": gridding, "seconds": time.perf_counter() - began}
    case |= json.loads(child.stdout) | {"sha256": hashlib.sha256((folder / "projected.h5").read_bytes()).hexdigest()}
    print(case, flush=True)
    return case


def galaxies(folder, args):
    cases = []
    for count in args.galaxies:
        write_galaxies(folder, count)
        plans = [(name, args.cells, "counts") for name in ("galaxies.fits", "galaxies.h5")]
        if count == max(args.galaxies):
            plans += [("galaxies.h5", args.cells, "supersampled"), ("galaxies.h5", args.large, "counts")]
        cases += [{"galaxies": count} | project(folder, {"file": name} | MASK, *plan) for name, *plan in plans]
    return {"cases": cases}


def randoms(folder, args):
    write_galaxies(folder, 1_000_000)
    cases = []
    for count in sorted(args.randoms):
        write_randoms(folder, count)
        cases.append({"randoms": count} | project(folder, RANDOMS, args.cells))
    return {"cases": cases}


def ranks(folder, args):
    write_galaxies(folder, 1_000_000)
    write_randoms(folder, args.shared_randoms)
    results = {}
    for name, *plan in (("mask", {"file": "galaxies.h5"} | MASK, 256, "supersampled"), ("randoms", RANDOMS, 256)):
        runs = [[project(folder, *plan, ranks=count) for count in (1, 2)] for _ in range(args.repeats)]
        one, two = (min(same, key=lambda run: run["seconds"]) for same in zip(*runs, strict=True))
        speed_up, cpu_ratio = (one[key] / two[key] for key in ("seconds", "cpu_seconds"))
        results[name] = {"one": one, "two": two, "speed_up": speed_up, "cpu_ratio": cpu_ratio}
        results[name]["same_bytes"] = len({run["sha256"] for pair in runs for run in pair}) == 1
        results[name]["all_seconds"] = [[round(run["seconds"], 1) for run in pair] for pair in runs]
    return results | {"random_count": args.shared_randoms, "load_average": os.getloadavg()[0]}


def main():
    parts = {part.__name__: part for part in (galaxies, randoms, ranks)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", nargs="?", choices=parts, default="galaxies")
    parser.add_argument("--galaxies", type=int, nargs="+", default=[1_000_000, 3_000_000, 10_000_000])
    parser.add_argument("--randoms", type=int, nargs="+", default=[10_000_000, 100_000_000])
    parser.add_argument("--shared-randoms", type=int, default=40_000_000, help="for the part `ranks`")
    parser.add_argument("--repeats", type=int, default=2, help="for the part `ranks`; the quickest counts")
    parser.add_argument("--cells", type=int, default=128)
    parser.add_argument("--large", type=int, default=512, help="the largest catalogue is gridded on this too")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        result = parts[args.part](Path(scratch), args)
    write_result("projection" if args.part == "galaxies" else f"projection_{args.part}", result)


if __name__ == "__main__":
    main()
