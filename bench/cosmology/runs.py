"""Runs that several of these benchmarks share. One that is found in the folder is reused, or resumed."""

import argparse
import json
import time
from pathlib import Path

import numpy as np
import tomli_w

from ares_hpc import load_config, open_archive, run_chains
from ares_hpc.config.box import PAPER_COSMOLOGY
from ares_hpc.mock import write_gaussian_mock
from ares_hpc.mock.files import CONFIG

WARMUP = 60
# The paper's cosmology, and the theory that is fitted to its mock.
TRUTH = {"omega_m": 0.24, "baryon_fraction": 1 / 6, "n_s": 1.0, "sigma8": 0.74}
RANGES = {"omega_m": [0.1, 0.5], "baryon_fraction": [0.02, 0.4], "n_s": [0.6, 1.4], "sigma8": [0.5, 1.0]}
# It ends at the edge of a bin, so that a likelihood of whole bins covers the same modes.
THEORY = {"model": "eisenstein_hu", "parameters": RANGES, "k_max": 35.5 * 2 * np.pi / 1500, "redshift": 0.0}


def arguments(description, steps):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("folder", type=Path, help="the archives are kept here")
    parser.add_argument("--steps", type=int, default=steps)
    options = parser.parse_args()
    options.folder = options.folder.resolve()
    options.folder.mkdir(parents=True, exist_ok=True)
    return options


def sample(folder, name, steps, **sections):
    """The archive of one chain with at least so many draws, and the CPU seconds that one took, if known."""
    config, archive, timing = (folder / f"{name}{suffix}" for suffix in (".toml", ".h5", ".json"))
    config.write_text(
        tomli_w.dumps(sections | {"sampler": {"tuning": "own", "warmup": WARMUP, "steps": steps, "chains": 1}})
    )
    if not archive.exists():
        run_chains(load_config(config, ["sampler.steps=1"]))
    with open_archive(archive) as results:
        done = int(results.draws_done.sum())
    if done < steps:
        began = time.process_time()
        run_chains(config)
        timing.write_text(json.dumps((time.process_time() - began) / (steps - done)))
    return archive, json.loads(timing.read_text()) if timing.exists() else None


def sample_paper(folder, name, steps, **sections):
    """A run on the paper's mock at 64³, by default with its free bins."""
    if not (folder / "paper" / CONFIG).exists():
        write_gaussian_mock(folder / "paper")
    mock = load_config(folder / "paper" / CONFIG)
    catalog = {"grid": str(mock.catalogs[0].grid), "mean_density": mock.catalogs[0].mean_density}
    box = {"cells": mock.box.cells, "length": mock.box.length}
    paper = {"box": box, "catalog": [catalog], "cosmology": PAPER_COSMOLOGY, "spectrum": {"prior": "inverse_gamma"}}
    return sample(folder, f"paper-{name}", steps, **paper | sections)


def draws(results, name):
    return results.traces(name).values.T


def taus(results):
    """The steps for one effective sample of each entry of each parameter."""
    return {name: found.tau for name, found in results.diagnostics.items()}


def worst_tau(results):
    return float(np.max(np.concatenate(list(taus(results).values()))))
