"""The model of the spectrum that a config chooses."""

from ares_hpc.config import Config
from ares_hpc.config.sampling import SpectrumSettings
from ares_hpc.mesh.box import Box
from ares_hpc.model.bins import Function, make_bins
from ares_hpc.model.free_bins import FreeBins
from ares_hpc.model.prior import PriorShells, make_prior
from ares_hpc.model.spectrum import SpectrumModel


def choose_spectrum(config: Config, box: Box, reference: Function, prior_shells: PriorShells | None) -> SpectrumModel:
    return binned_spectrum(box, config.spectrum, reference, prior_shells)


def binned_spectrum(
    box: Box, settings: SpectrumSettings, reference: Function, prior_shells: PriorShells | None = None
) -> SpectrumModel:
    """The bins and the prior of a `[spectrum]` section."""
    bins = make_bins(box, settings, reference)
    prior = make_prior(settings, bins, prior_shells)
    return SpectrumModel(bins, prior, [FreeBins(prior, bins.reference)], flat=settings.shape == "flat")
