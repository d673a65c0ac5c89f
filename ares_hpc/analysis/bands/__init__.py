"""Band powers for other people's theories: a likelihood, a Cobaya component, and tables."""

from ares_hpc.analysis.bands.likelihood import BandLikelihood, band_likelihood

__all__ = ["BandLikelihood", "band_likelihood"]
