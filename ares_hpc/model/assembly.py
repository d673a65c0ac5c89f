"""A model of the spectrum and a forward operator that belong together, from a config."""

from collections.abc import Callable

from ares_hpc.config import Config
from ares_hpc.mesh.box import Box
from ares_hpc.model.choice import choose_spectrum
from ares_hpc.model.counts import Counts
from ares_hpc.model.diagonal import Diagonal
from ares_hpc.model.forward import Forward
from ares_hpc.model.spectrum import SpectrumModel
from ares_hpc.model.stacked import Stacked
from ares_hpc.survey.projected import ProjectedSurvey


def assemble(config: Config, box: Box, survey: ProjectedSurvey) -> tuple[SpectrumModel, Callable[[Counts], Forward]]:
    return choose_spectrum(config, box, survey.reference, survey.prior_shells), plain_operator


def plain_operator(counts: Counts) -> Forward:
    """The operator of catalogues that see the field as it is."""
    return Stacked(counts) if any(counts.radial) else Diagonal(counts)
