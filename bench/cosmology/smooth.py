"""The smooth prior on 2MRS under three references, and the wiggles that it leaves in the paper's mock.

ARES_DATA=FOLDER python -m bench.cosmology.smooth RUNS
"""

import numpy as np

from ares_hpc import open_archive
from ares_hpc.config.box import PAPER_COSMOLOGY
from bench.common import data_file, write_result
from bench.cosmology.runs import arguments, draws, sample, sample_paper, taus, worst_tau

SMOOTH = {"prior": "smooth"}
WIGGLE_RANGE = (0.03, 0.2)


def twomrs(folder, factor, steps):
    """The reference is `factor` times the default."""
    catalog = {
        "file": str(data_file("2MRS_group_member_catalog.dat")),
        "columns": {"lon": 3, "lat": 2, "cz": 4, "magnitude": 5},
        "frame": "galactic",
        "redshift_frame": "heliocentric",
        "z_range": [0.002, 0.067],
        "mask": {"galactic_cut": 8},
        "selection": {"kind": "empirical"},
        "radial_modes": "keep",
    }
    cosmology = PAPER_COSMOLOGY | {"sigma8": 0.74 * factor**0.5}
    sections = {"box": {"cells": 64, "length": 500}, "cosmology": cosmology, "spectrum": SMOOTH}
    with open_archive(sample(folder, f"2mrs-{factor:g}", steps, catalog=[catalog], **sections)[0]) as results:
        logs = np.log(draws(results, "power"))
        return {
            "draws": len(logs),
            "k": results.k,
            "power": np.exp(np.median(logs, axis=0)),
            "mean_log": logs.mean(axis=0),
            "sd_log": logs.std(axis=0),
            "tau": taus(results)["power"],
            "worst_tau": worst_tau(results),
            "level_slope_roughness": draws(results, "smooth").mean(axis=0),
        }


def zigzag(power):
    """How far a bin's ln P lies from the mean of its neighbours', at most, and the largest rise to the next bin."""
    logs = np.log(power)
    return {"largest_kink": np.abs(np.diff(logs, 2)).max() / 2, "largest_rise": np.diff(logs).max()}


def wiggles(archive):
    """Fit P / P_no_wiggle = c + A (P_true / P_no_wiggle − 1) to the posterior's mean, with its covariance."""
    with open_archive(archive) as results:
        chosen = (results.k > WIGGLE_RANGE[0]) & (results.k < WIGGLE_RANGE[1])
        smooth = results.bins["no_wiggle"][chosen]
        ratio = draws(results, "power")[:, chosen] / smooth
        design = np.column_stack([np.ones(len(smooth)), results.bins["truth"][chosen] / smooth - 1])
        # The inverse of a covariance from N draws of n bins is too large by N / (N − n).
        weighted = np.linalg.solve(np.cov(ratio.T), design).T * (1 - len(smooth) / len(ratio))
        covariance = np.linalg.inv(weighted @ design)
        amplitude = (covariance @ weighted @ ratio.mean(axis=0))[1]
        figures = {"draws": len(ratio), "amplitude": amplitude, "error": covariance[1, 1] ** 0.5}
        return figures | {"worst_tau": worst_tau(results)}


def main():
    options = arguments(__doc__, steps=250)
    runs = {factor: twomrs(options.folder, factor, options.steps) for factor in (1, 10, 0.1)}
    figures = {"2mrs": runs, "zigzag": zigzag(runs[1]["power"])}
    figures["largest_shift_sigma"] = {
        factor: np.abs((runs[factor]["mean_log"] - runs[1]["mean_log"]) / runs[1]["sd_log"]).max()
        for factor in (10, 0.1)
    }
    priors = {"smooth": {"spectrum": SMOOTH}, "free": {}}
    figures["wiggles"] = {
        name: wiggles(sample_paper(options.folder, name, options.steps, **keys)[0]) for name, keys in priors.items()
    }
    write_result("cosmology_smooth", figures)


if __name__ == "__main__":
    main()
