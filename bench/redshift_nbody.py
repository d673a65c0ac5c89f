"""Redshift space in an N-body box, whose true growth rate is known.

`surveys` compares the real-space spectrum that eight observers find from redshifts with the one that they find from
true distances. `multipoles` compares a periodic run with a direct FFT of the same particles. `growth` takes the three
axes in turn as the line of sight, and fits one growth rate below each k_max to the free rates of the bins.
"""

import argparse
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from scipy import fft, special

from ares_hpc import open_archive
from ares_hpc.analysis.growth import DEGREES, Growth
from ares_hpc.model.growth import DAMPING_PRIOR, RATE_PRIOR
from bench import nbody
from bench.models import update_result

COMPARED = (0.06, 0.25)
SHARE, CELLS, FINE = 0.5, 40, 128
"""The random share of the particles in a periodic run, its cells, and those of the direct measurement."""


def surveys(folder: Path) -> dict[str, Any]:
    powers, rates = [], []
    for observer in nbody.OBSERVERS:
        with (
            open_archive(nbody.run(observer, folder)) as distorted,
            open_archive(nbody.run(observer, folder, redshift_space=False)) as real,
        ):
            powers.append([distorted.spectrum.mean, real.spectrum.mean])
            found = distorted.parameters["large_scale_growth_rate"]
            rates.append([found.mean[0], found.std[0]])
            k = real.k
    distorted_power, real_power = np.mean(powers, axis=0)
    compared = (k > COMPARED[0]) & (k < COMPARED[1])
    each = np.mean([first[compared] / second[compared] for first, second in powers], axis=1)
    return {
        "k": k,
        "ratio": distorted_power / real_power,
        "mean_ratio": np.mean((distorted_power / real_power)[compared]),
        "mean_ratio_by_observer": each,
        "growth_rate_and_sd_by_observer": rates,
        "mean_growth_rate": np.mean(rates, axis=0)[0],
    }


def distorted_box(axis: int) -> np.ndarray:
    position, velocity = nbody.snapshot()
    kept = np.random.default_rng(1).random(len(position)) < SHARE
    return ((position + velocity * np.eye(3)[axis] / 100) % nbody.SIDE)[kept]


def periodic_run(folder: Path, axis: int, hexadecapole: bool) -> Path:
    position = distorted_box(axis)
    return nbody.sample(
        folder,
        f"periodic-{'xyz'[axis]}{'-hexadecapole' * hexadecapole}",
        dict(zip("xyz", position.T, strict=True)),
        {"columns": {name: name for name in "xyz"}, "mean_density": len(position) / nbody.SIDE**3},
        box={"cells": CELLS, "length": nbody.SIDE, "periodic": True},
        spectrum={"edges": [*nbody.EDGES[:-1], 0.6]},
        redshift_space={"k_max": 0, "axis": "xyz"[axis], "hexadecapole": hexadecapole},
        sampler={"warmup": 30, "steps": 100},
    )


def direct(position: np.ndarray, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The multipoles (ℓ, bin) about z, from counts in fine cells, less shot noise and over the cells' window.

    A bin's few directions mix the true multipoles, by the matrix (ℓ, bin, true ℓ) that comes second.
    """
    counts = np.histogramdd(position, FINE, [(0, nbody.SIDE)] * 3)[0]
    x, y, z = np.ix_(*[2 * np.pi * fft.fftfreq(FINE, nbody.SIDE / FINE)] * 3)
    k = np.sqrt(x**2 + y**2 + z**2)
    used = (k > 0) & (k < edges[-1])
    window = np.prod(
        np.broadcast_arrays(*(np.sinc(part * nbody.SIDE / FINE / 2 / np.pi) for part in (x, y, z))), axis=0
    )
    power = (
        nbody.SIDE**3 * (np.abs(fft.fftn(counts)[used] / len(position)) ** 2 - 1 / len(position)) / window[used] ** 2
    )
    k, cosine = k[used], np.broadcast_to(z, k.shape)[used] / k[used]
    basis = np.array([special.eval_legendre(ell, cosine) for ell in DEGREES])
    members = np.digitize(k, edges) == np.arange(1, len(edges))[:, None]
    estimator = (2 * np.array(DEGREES)[:, None, None] + 1) * basis[:, None] * members / members.sum(axis=1)[:, None]
    return estimator @ power, estimator @ basis.T


def multipoles(folder: Path) -> dict[str, Any]:
    with open_archive(periodic_run(folder, 2, hexadecapole=True)) as results:
        count = min(sum(edge <= COMPARED[1] for edge in nbody.EDGES[1:]), len(results.trimmed.k))
        k, values = results.k[:count], Growth(results).multipoles.values
    theirs, mixing = direct(distorted_box(2), np.array(nbody.EDGES[: count + 1]))
    draws = np.einsum("aib,nbi->nai", mixing, values.reshape(len(values), len(DEGREES), -1)[:, :, :count])
    mean, std = draws.mean(axis=0), draws.std(axis=0)
    deviation = (mean - theirs) / std
    figures = {"k": k, "direct": theirs, "mean": mean, "sd": std, "largest_deviation_sigma": np.abs(deviation).max(1)}
    return figures | {"rms_deviation_sigma": np.sqrt(np.mean(deviation**2, axis=1))}


def growth(folder: Path) -> dict[str, Any]:
    means, widths = [], []
    for axis in range(3):
        with open_archive(periodic_run(folder, axis, hexadecapole=False)) as results:
            means.append(results.parameters["growth_rate"].mean)
            widths.append(results.parameters["growth_rate"].std)
            k, edges = results.k, results.bins["k_high"]
    rate, width, fits = np.mean(means, axis=0), np.mean(widths, axis=0), {}
    # The bins are independent in a periodic box. Each one's own prior is divided out.
    precision = np.maximum(width**-2 - RATE_PRIOR[1] ** -2, 1e-3)
    pull = rate / width**2 - RATE_PRIOR[0] / RATE_PRIOR[1] ** 2
    for k_max in edges[(edges > 0.07) & (edges < 0.3)]:
        design = np.array([np.ones_like(k), -(k**2) / 2]) * (k < k_max)
        fits[f"{k_max:g}"] = {}
        for name, spread in (("damped", DAMPING_PRIOR[1]), ("undamped", 1e-6)):
            covariance = np.linalg.inv(design * precision @ design.T + np.diag([0, spread**-2]))
            fits[f"{k_max:g}"][name] = {"f": (covariance @ design @ pull)[0], "sd_of_one_axis": covariance[0, 0] ** 0.5}
    return {"true_f": nbody.GROWTH_RATE, "k": k, "f_by_axis": means, "sd_of_one_axis": width, "by_k_max": fits}


def main() -> None:
    parts = {part.__name__: part for part in (surveys, multipoles, growth)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"default: all of {', '.join(parts)}")
    parser.add_argument("--folder", type=Path, help="keep the archives here; a run found there is resumed")
    options = parser.parse_args()
    with TemporaryDirectory() as scratch:
        for name in options.parts or parts:
            update_result("redshift_nbody", name, parts[name](options.folder or Path(scratch)))


if __name__ == "__main__":
    main()
