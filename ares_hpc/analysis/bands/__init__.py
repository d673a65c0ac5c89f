"""Band powers for other people's theories: the likelihoods of a run and of measured multipoles, and their exports."""

from ares_hpc.analysis.bands.bao import BaoFit, fit_bao
from ares_hpc.analysis.bands.likelihood import BandLikelihood, band_likelihood
from ares_hpc.analysis.bands.lsstypes_export import to_lsstypes
from ares_hpc.analysis.bands.multipoles import MultipoleLikelihood

__all__ = ["BandLikelihood", "BaoFit", "MultipoleLikelihood", "band_likelihood", "fit_bao", "to_lsstypes"]
