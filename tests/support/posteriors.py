"""Archives whose posterior is known in closed form, without running a sampler."""

import numpy as np
from scipy import signal, special
from support.archives import write_archive

from ares_hpc.config import Config
from ares_hpc.config.box import PAPER_COSMOLOGY
from ares_hpc.mesh.box import Box
from ares_hpc.model.bins import make_bins
from ares_hpc.model.prior import make_prior


def reference(k):
    return 2e4 / (1 + (k / 0.05) ** 2)


def problem(cells=8, length=400.0, catalogs=(), foregrounds=(), **spectrum):
    """A config, its bins, its prior and the spectrum group of a noiseless survey of the whole box.

    `k_max` lies beyond the box, which leaves the corner mode a bin of its own: the weakest bin that there can be.
    """
    binning = {} if "edges" in spectrum else {"k_max": float(2 * np.pi * np.max(cells) / np.min(length))}
    table = {
        "box": {"cells": cells, "length": length},
        "cosmology": PAPER_COSMOLOGY,
        "spectrum": {"prior": "inverse_gamma"} | binning | spectrum,
        "sampler": {"tuning": "own", "steps": 1000},
        "output": {"field_every": 0},
    }
    config = Config.from_dict(table | {"catalog": list(catalogs), "foreground": list(foregrounds)})
    bins = make_bins(Box.of(config.box), config.spectrum, reference)
    prior = make_prior(config.spectrum, bins)
    group = {name: getattr(bins, name) for name in ("k", "k_low", "k_high", "n_modes", "reference")}
    group |= {f"prior_{name}": value for name, value in vars(prior).items()}
    group |= {"effective_modes": 1.0 * bins.n_modes, "aliasing": np.zeros(len(bins)), "no_wiggle": bins.reference}
    return config, bins, prior, group


def autoregressive(shape, rho, seed):
    """Stationary standard normals (chain, draw, parameter) whose autocorrelation is rho^n."""
    noise = np.random.default_rng(seed).standard_normal(shape)
    noise[:, 1:] *= np.sqrt(1 - rho**2)
    return signal.lfilter([1], [1, -rho], noise, axis=1)


def noiseless_archive(path, lengths=(500, 500), rho=0.0, seed=1, edit=None, settings=None, **contents):
    """The field is known, with sigma = n_modes x reference, so each bin's power is an inverse gamma.

    `edit(posterior, spectrum_group)` may change the arrays before they are written; `contents` go to `write_archive`.
    """
    config, bins, prior, group = problem(**(settings or {}))
    sigma = bins.n_modes * bins.reference
    conditional = prior.given(sigma, bins.n_modes)
    shape = conditional.exponent - 1
    with np.errstate(divide="ignore"):
        first, last = (special.gammainc(shape, conditional.sigma / (2 * bound)) for bound in (prior.high, prior.low))
    levels = special.ndtr(autoregressive((len(lengths), max(*lengths, 1), len(bins)), rho, seed))
    power = conditional.sigma / (2 * special.gammaincinv(shape, first + levels * (last - first)))
    posterior = {"power": power, "sigma": np.broadcast_to(sigma, power.shape).copy()}
    if edit:
        edit(posterior, group)
    for values in posterior.values():
        for chain, length in enumerate(lengths):
            values[chain, length:] = np.nan
    return write_archive(path, config, group, posterior, **contents)
