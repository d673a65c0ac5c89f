"""The model of the spectrum that a config chooses."""

from ares_hpc.config import Config
from ares_hpc.config.spectrum import SpectrumSettings
from ares_hpc.errors import InputError
from ares_hpc.mesh.box import Box
from ares_hpc.model.bins import Bins, Function, make_bins
from ares_hpc.model.block import Block
from ares_hpc.model.free_bins import FreeBins
from ares_hpc.model.prior import PriorShells, make_prior
from ares_hpc.model.smooth import SmoothBins
from ares_hpc.model.spectrum import SpectrumModel

# A smooth prior or a theory ties shells together, through dense matrices.
MAX_TIED_SHELLS = 1000


def choose_spectrum(config: Config, box: Box, reference: Function, prior_shells: PriorShells | None) -> SpectrumModel:
    if config.sampler.method == "gibbs" and config.spectrum.prior == "smooth":
        raise InputError('sampler.method = "gibbs" cannot draw a smooth prior or a theory: use method = "collapsed"')
    return binned_spectrum(box, config.spectrum, reference, prior_shells)


def binned_spectrum(
    box: Box, settings: SpectrumSettings, reference: Function, prior_shells: PriorShells | None = None
) -> SpectrumModel:
    """The bins and the prior of a `[spectrum]` section."""
    bins = make_bins(box, settings, reference)
    prior = make_prior(settings, bins, prior_shells)
    if settings.prior == "smooth":
        _require_few(bins)
    block: Block = SmoothBins(bins.k) if settings.prior == "smooth" else FreeBins(prior, bins.reference)
    return SpectrumModel(bins, prior, [block], flat=settings.shape == "flat")


def _require_few(shells: Bins) -> None:
    if len(shells) > MAX_TIED_SHELLS:
        raise InputError(
            f"[spectrum]: a smooth prior or a theory takes at most {MAX_TIED_SHELLS:,} bins or shells, and this needs "
            f'{len(shells):,}. Ask for fewer with spectrum.bins or bin_width, or use binning = "log".'
        )
