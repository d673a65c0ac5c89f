"""The bias of the measured multipoles, and the truth of their covariance, over mocks of the cap in `cap.py`.

    python -m bench.multipoles.mocks MOCK.fits... --truth TABLE

TABLE has the columns k, P0, P2 and P4. Each mock gets shuffled randoms of its own. The first mock is also measured with
wrong reference spectra.
"""

import argparse
import tempfile
import tomllib
from pathlib import Path

import numpy as np

from ares_hpc import load_config, measure
from ares_hpc.inputs.spectrum_tables import reference_spectrum
from bench.common import write_result
from bench.multipoles import cap

WRONG = {"twice": lambda k: 2.0, "half": lambda k: 0.5, "tilted": lambda k: np.clip(k / 0.03, 0.25, 4) ** 0.5}


def judge(measurement, truth):
    """Each multipole's amplitude over the truth's is a joint fit to all bins, and its error is the mocks' own."""
    expected = measurement.expected(np.array([np.interp(measurement.k_theory, truth[0], row) for row in truth[1:]]))
    poles, (sets, _, bins) = measurement.poles.reshape(len(measurement.data), -1), measurement.poles.shape
    precision, design = np.linalg.inv(measurement.covariance), np.kron(np.eye(3), np.ones(bins)) * expected.ravel()
    fitted = np.linalg.inv(design @ precision @ design.T)
    amplitudes = poles @ precision @ design.T @ fitted

    def chi2(residuals):
        return np.sum(residuals @ precision * residuals) / (3 * bins)

    return {
        "k": measurement.k,
        "amplitude": amplitudes.mean(axis=0),
        "amplitude_error": amplitudes.std(axis=0, ddof=1) / np.sqrt(sets),
        "amplitude_scatter_over_stated": amplitudes.std(axis=0, ddof=1) / np.sqrt(np.diag(fitted)),
        "chi2_about_truth": chi2(poles - expected.ravel()) / sets,
        "chi2_about_mean": chi2(poles - poles.mean(axis=0)) / (sets - 1),
        "mean_over_truth": (measurement.mean / expected)[:2].round(3),
        "bias_in_standard_errors": ((measurement.mean - expected) / measurement.scatter * np.sqrt(sets)).round(1),
        "scatter_over_stated": np.mean(measurement.scatter / measurement.errors, axis=1),
    }


def shifts(config):
    """The largest move of any bin, in units of its error, under each wrong reference."""
    sections, right, found = tomllib.loads(config.read_text()), measure(config), {}
    for key in ("file", "randoms"):
        sections["catalog"][0][key] = str(config.parent / sections["catalog"][0][key])
    k = np.geomspace(1e-4, 20, 600)
    for name, factor in WRONG.items():
        sections["spectrum"]["reference"] = {"k": k, "power": reference_spectrum(load_config(config))(k) * factor(k)}
        wrong = measure(sections)
        bins = min(len(wrong.k), len(right.k))
        found[name] = np.abs((wrong.poles[0, :, :bins] - right.poles[0, :, :bins]) / right.errors[:, :bins]).max()
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("mocks", type=Path, nargs="+")
    parser.add_argument("--truth", type=Path, required=True)
    parser.add_argument("--cells", type=int, default=64)
    parser.add_argument("--keep", type=Path, help="save the measurement here, or resume it")
    parser.add_argument("--references", action="store_true", help="try the wrong reference spectra too")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        config = cap.write_config(options.mocks[0].resolve(), Path(folder), options.cells)
        randoms = (cap.shuffled_randoms(path, seed) for seed, path in enumerate(options.mocks))
        measurement = measure(config, iter(options.mocks), randoms, options.keep, probes=2 * len(options.mocks))
        figures = {"mocks": len(options.mocks), "cells": options.cells}
        figures |= judge(measurement, np.loadtxt(options.truth).T)
        if options.references:
            figures["largest_shift_in_sigma"] = shifts(config)
    write_result(f"multipoles_mocks_{options.cells}", figures)


if __name__ == "__main__":
    main()
