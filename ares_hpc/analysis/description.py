"""What a run modelled. The outputs ask here, so that each fact is worked out from the config once."""

from functools import cached_property

import numpy as np

from ares_hpc.analysis.naming import ignored_redshift_space, prior_words
from ares_hpc.store.archive import Archive
from ares_hpc.survey.epoch import run_redshift
from ares_hpc.theory.cosmology import Cosmology
from ares_hpc.theory.spectra import Spectrum, eisenstein_hu


class Description:
    """`distorted` says that the run took redshifts for distances, so that its field is in redshift space.

    The first `theory_bins` follow the run's theory. `biases` are NaN where they are sampled, and the tracer `anchor`
    is the first with a `fixed_bias`. `growth_rate` is None unless it was given as a number.
    """

    def __init__(self, archive: Archive, k_high: np.ndarray) -> None:
        self._archive, config = archive, archive.config
        distortions = config.redshift_space
        self.periodic, self.distorted = config.box.periodic, ignored_redshift_space(config)
        self.redshift_space, self.light_cone = distortions is not None, bool(distortions and distortions.light_cone)
        rate = distortions.growth_rate if distortions else None
        self.growth_rate = None if isinstance(rate, str) else rate
        self.tracers = tuple(catalog.name for catalog in config.catalogs)
        self.biases = np.array([np.nan if each.bias == "sample" else each.bias for each in config.catalogs], float)
        fixed = ((place, float(bias)) for place, bias in enumerate(self.biases) if np.isfinite(bias))
        self.anchor, self.fixed_bias = next(fixed, (0, 1.0))
        self.theory_bins = config.theory.bins_below(k_high) if config.theory else 0
        self.spectrum_name = "redshift-space monopole" if self.distorted else "power spectrum"
        self.prior = prior_words(config, k_high)

    @cached_property
    def cosmology(self) -> Cosmology:
        return Cosmology(self._archive.config.cosmology)

    def linear(self, wiggles: bool = True) -> Spectrum:
        """The cosmology's linear spectrum today."""
        return eisenstein_hu(self._archive.config.cosmology, wiggles=wiggles)

    @cached_property
    def redshift(self) -> float:
        """That at which the spectrum and the growth rate hold. By default it is 0 in a periodic box."""
        archive = self._archive
        if "effective_redshift" in archive.names and archive.draws_done.any():
            return float(np.nanmax(archive.draws("effective_redshift")))
        return run_redshift(archive.config, archive.box, archive.survey)
