"""The model of the spectrum that a config chooses."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ares_hpc.config import Config
from ares_hpc.config.box import CosmologySettings
from ares_hpc.config.spectrum import MAX_TIED_SHELLS, SpectrumSettings
from ares_hpc.config.theory import TheorySettings
from ares_hpc.errors import InputError
from ares_hpc.mesh.box import Box
from ares_hpc.model.aliases import given_bins, may_share
from ares_hpc.model.bins import Bins, Function, make_bins
from ares_hpc.model.block import Block
from ares_hpc.model.free_bins import FreeBins
from ares_hpc.model.primordial import Given
from ares_hpc.model.prior import Prior, PriorShells, make_prior
from ares_hpc.model.shot_noise import NoisyTheory
from ares_hpc.model.smooth import SmoothBins
from ares_hpc.model.spectrum import SpectrumModel
from ares_hpc.model.theory import Broadband, Theory


def choose_spectrum(
    config: Config,
    box: Box,
    reference: Function,
    prior_shells: PriorShells | None,
    redshift: float = 0.0,
    poisson: float = 0.0,
) -> SpectrumModel:
    """A theory holds at `redshift`, unless it states its own. None is loaded or run here.

    Given the power of the `poisson` noise, a theory's is fitted together with an amplitude of that.
    """
    if config.sampler.method == "gibbs" and (config.theory or config.spectrum.prior == "smooth"):
        raise InputError('sampler.method = "gibbs" cannot draw a smooth prior or a theory: use method = "collapsed"')
    if config.primordial:
        return linear_spectrum(config, box, reference, prior_shells)
    if config.theory is None:
        return binned_spectrum(box, config.spectrum, reference, prior_shells)
    theory, resolved = config.theory.at(redshift), partial(may_share, config, reference)
    return theory_spectrum(box, theory, config.cosmology, config.spectrum, reference, prior_shells, resolved, poisson)


def binned_spectrum(
    box: Box, settings: SpectrumSettings, reference: Function, prior_shells: PriorShells | None = None
) -> SpectrumModel:
    """The bins and the prior of a `[spectrum]` section."""
    bins = make_bins(box, settings, reference)
    if settings.prior == "smooth":
        _require_few(bins)
    prior = make_prior(settings, bins, prior_shells)
    return SpectrumModel(bins, prior, [_bins_block(settings, bins, prior, 0, 0)], flat=settings.shape == "flat")


def theory_spectrum(
    box: Box,
    theory: TheorySettings,
    fiducial: CosmologySettings,
    settings: SpectrumSettings,
    reference: Function,
    prior_shells: PriorShells | None = None,
    resolved: Callable[[Bins], np.ndarray] | None = None,
    poisson: float = 0.0,
) -> SpectrumModel:
    """A theory on thin shells of the `resolved` bins below its `k_max`, where a bin is cut in two. Others are free."""
    bins, flat = make_bins(box, settings, reference), settings.shape == "flat"
    if theory.k_max is not None:
        bins = bins.split([theory.k_max], reference)
    tied = theory.bins_below(bins.k_high[resolved(bins)] if resolved else bins.k_high)
    if not tied:
        raise InputError(
            f"theory.k_max = {theory.k_max} h/Mpc lies below every mode in the bins, the first of which is at "
            f"k = {bins.k[0]:.3g}, or the grid resolves none of them: raise it, or use more cells."
        )
    shells = bins.thin(tied, reference)
    _require_few(shells)
    first, prior = len(shells) - (len(bins) - tied), make_prior(settings, bins, prior_shells, tied)
    k = shells.k[:first]
    unit = shells.reference[:first] if flat else reference(k)
    blocks: list[Block] = [Theory(theory, fiducial, k, unit)]
    if theory.model == "bao":
        blocks.append(Broadband(k))
    elif poisson:
        blocks = [NoisyTheory(blocks[0], poisson / unit)]
    if tied < len(bins):
        blocks.append(_bins_block(settings, bins, prior, tied, first))
    return SpectrumModel(bins, prior, blocks, shells, flat=flat)


def linear_spectrum(config: Config, box: Box, reference: Function, prior_shells: PriorShells | None) -> SpectrumModel:
    """The `given_bins` have the reference's power, and the others are free."""
    assert config.primordial
    settings, k_max = config.spectrum, config.primordial.k_max
    bins = make_bins(box, settings, reference).split([k_max], reference)
    given = int(given_bins(config, bins.k).sum())
    if not given or bins.k_low[0] > box.k_fundamental:
        raise InputError(
            f"[primordial] needs bins from the box's first mode, k = {box.k_fundamental:.3g} h/Mpc, to "
            f"primordial.k_max = {k_max:g}. Let the bins of [spectrum] start at 0, or raise that k_max."
        )
    _require_few(bins)
    prior = make_prior(settings, bins, prior_shells, given)
    return SpectrumModel(
        bins, prior, [_bins_block(settings, bins, prior, given, given) if given < len(bins) else Given()]
    )


def _bins_block(settings: SpectrumSettings, bins: Bins, prior: Prior, first_bin: int, first_shell: int) -> Block:
    if settings.prior == "smooth":
        return SmoothBins(bins.k[first_bin:], first_shell)
    own = Prior(*(array[first_bin:] for array in vars(prior).values()))
    return FreeBins(own, bins.reference[first_bin:], first_shell)


def _require_few(shells: Bins) -> None:
    if len(shells) > MAX_TIED_SHELLS:
        raise InputError(
            f"[spectrum]: a smooth prior or a theory takes at most {MAX_TIED_SHELLS:,} bins or shells, and this needs "
            f'{len(shells):,}. Ask for fewer with spectrum.bins or bin_width, or use binning = "log".'
        )
