"""A model of the spectrum and a forward operator that belong together, from a config."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ares_hpc.config import Config
from ares_hpc.config.redshift_space import RedshiftSpaceSettings
from ares_hpc.errors import InputError
from ares_hpc.mesh.box import Box
from ares_hpc.model.aliases import may_share
from ares_hpc.model.choice import choose_spectrum
from ares_hpc.model.counts import Counts
from ares_hpc.model.diagonal import Diagonal
from ares_hpc.model.distortion import box_operator, survey_operator, with_scale_bias
from ares_hpc.model.forward import Forward
from ares_hpc.model.growth import GrowthRates, QuarticGains
from ares_hpc.model.spectrum import SpectrumModel
from ares_hpc.model.stacked import Stacked
from ares_hpc.survey.projected import ProjectedSurvey
from ares_hpc.theory.cosmology import Cosmology
from ares_hpc.theory.light_cone import LightCone

# The wavenumber, in h/Mpc, whose weights define the effective redshift.
PIVOT = 0.1


def assemble(config: Config, box: Box, survey: ProjectedSurvey) -> tuple[SpectrumModel, Callable[[Counts], Forward]]:
    settings, cosmology = config.redshift_space, Cosmology(config.cosmology)
    redshift = run_redshift(config, box, survey) if settings or config.theory else 0.0
    spectrum = choose_spectrum(config, box, survey.reference, survey.prior_shells, redshift)
    if settings is None:
        return spectrum, plain_operator
    resolved = may_share(config, survey.reference, spectrum.bins)
    spectrum = with_growth(spectrum, settings, redshift, float(cosmology.growth_rate(redshift)), resolved)
    has_slopes = all(tracer.selection_slope for tracer in survey.read(range(0)).tracers)
    if settings.selection_term and not has_slopes and not config.box.periodic:
        raise InputError(
            "[redshift_space] needs the slope of each selection, which an earlier version did not keep with this "
            "projected survey: choose a new output.archive, so that the survey is projected again"
        )
    cone = LightCone(cosmology, redshift) if settings.light_cone else None
    make = box_operator if config.box.periodic else partial(survey_operator, cone=cone)
    operator = partial(make, settings=settings)
    if survey.scale_bias:
        operator = partial(with_scale_bias, operator=operator, bias=survey.scale_bias)
    return spectrum, operator


def plain_operator(counts: Counts) -> Forward:
    """The operator of catalogues that see the field as it is."""
    return Stacked(counts) if any(counts.radial) else Diagonal(counts)


def with_growth(
    spectrum: SpectrumModel,
    settings: RedshiftSpaceSettings,
    redshift: float,
    fiducial: float,
    resolved: np.ndarray | bool = True,
) -> SpectrumModel:
    """The model with the blocks of redshift space. Modes in no bin have the given growth rate, or else `fiducial`."""
    outside = fiducial if settings.growth_rate == "sample" else settings.growth_rate
    spectrum = spectrum.extended(GrowthRates(spectrum, settings, redshift, resolved), {"growth_rate": outside})
    return spectrum.extended(QuarticGains(spectrum), {"quartic_gain": 0.0}) if settings.hexadecapole else spectrum


def run_redshift(config: Config, box: Box, survey: ProjectedSurvey | None) -> float:
    """The redshift at which a run's spectrum and growth rate hold."""
    if config.redshift_space and config.redshift_space.effective_redshift is not None:
        return config.redshift_space.effective_redshift
    if config.box.periodic or survey is None:
        return 0.0
    return effective_redshift(box, survey, Cosmology(config.cosmology))


def effective_redshift(box: Box, survey: ProjectedSurvey, cosmology: Cosmology) -> float:
    """The mean over the catalogues' volumes, weighted by (nP / (1 + nP))², as their information on the power is."""
    sums = np.zeros(2)
    for number, tracer in enumerate(survey.read(range(0)).tracers):
        shells = survey.overview(number)
        assert shells is not None
        power = tracer.bias**2 * float(survey.reference(PIVOT))
        # A sample that is thinner than a voxel can lie between the distances at which its selection is recorded.
        selection = shells.selection if shells.selection @ shells.expected > 0 else 1.0
        ratio = tracer.mean_count / box.voxel_volume * selection * power
        weight = shells.expected * power * ratio / (1 + ratio) ** 2
        sums += weight @ cosmology.redshift(shells.r), weight.sum()
    return float(sums[0] / sums[1])
