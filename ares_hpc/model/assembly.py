"""A model of the spectrum and a forward operator that belong together, from a config."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ares_hpc.config import Config
from ares_hpc.config.redshift_space import RedshiftSpaceSettings
from ares_hpc.errors import InputError
from ares_hpc.mesh.box import Box
from ares_hpc.model.aliases import may_share
from ares_hpc.model.bins import Bins, Function
from ares_hpc.model.choice import choose_spectrum
from ares_hpc.model.counts import Counts
from ares_hpc.model.departure import Departure
from ares_hpc.model.diagonal import Diagonal
from ares_hpc.model.distortion import box_operator, survey_operator, with_scale_bias
from ares_hpc.model.extensions import ExtraChannel, chosen_extension
from ares_hpc.model.forward import Forward
from ares_hpc.model.growth import BIASED_DAMPING_WIDTH, DAMPING_PRIOR, ConstantGain, GrowthRates, QuarticGains
from ares_hpc.model.nuisance import Nuisance
from ares_hpc.model.primordial import Primordial
from ares_hpc.model.spectrum import SpectrumModel
from ares_hpc.model.stacked import Stacked
from ares_hpc.survey.epoch import run_redshift
from ares_hpc.survey.projected import ProjectedSurvey
from ares_hpc.theory.cosmology import Cosmology
from ares_hpc.theory.light_cone import LightCone
from ares_hpc.theory.spectra import eisenstein_hu


def assemble(config: Config, box: Box, survey: ProjectedSurvey) -> tuple[SpectrumModel, Callable[[Counts], Forward]]:
    settings, extension = config.redshift_space, chosen_extension(config)
    redshift = run_redshift(config, box, survey) if settings or config.theory or config.primordial else 0.0
    found = survey.departures
    poisson = found.poisson if found else 0.0
    spectrum = choose_spectrum(config, box, survey.reference, survey.prior_shells, redshift, poisson)
    if settings:
        resolved, rate = may_share(config, survey.reference, spectrum.bins), _growth_rate(config, redshift)
        moved = config.revision >= 3 and any(catalog.file for catalog in config.catalogs)
        width = BIASED_DAMPING_WIDTH if config.primordial else DAMPING_PRIOR[1]
        priors = (_dispersion(config, redshift) if moved else 0.0, width), survey.growth_of_magnitudes
        spectrum = with_growth(spectrum, settings, redshift, rate, resolved, *priors)
        has_slopes = all(tracer.selection_slope for tracer in survey.read(range(0)).tracers)
        if settings.selection_term and not has_slopes and not config.box.periodic:
            raise InputError(
                "[redshift_space] needs the slope of each selection, which an earlier version did not keep with this "
                "projected survey: choose a new output.archive, so that the survey is projected again"
            )
    if primordial := primordial_term(config, spectrum.bins, survey, redshift):
        spectrum = primordial.extend(spectrum)
    if found and (loadings := found.loadings(spectrum.shells.k)).size:
        spectrum = spectrum.extended(Departure(loadings), {})
    if extension.nuisance or extension.channels:
        spectrum = with_channels(spectrum, extension.channels)
        _require_extensible(config, spectrum, Nuisance(box, survey.read(range(0)), extension.nuisance))
    operator = partial(forward_operator, config=config, redshift=redshift, scale_bias=survey.scale_bias)
    return spectrum, partial(operator, primordial=primordial)


def primordial_term(config: Config, bins: Bins, survey: ProjectedSurvey, redshift: float) -> Primordial | None:
    return Primordial(config, bins, survey.reference, redshift) if config.primordial else None


def forward_operator(
    counts: Counts, config: Config, redshift: float, scale_bias: Function | None, primordial: Primordial | None = None
) -> Forward:
    """A config's operator, on any grid. The growth rate holds at `redshift`."""
    settings, others = config.redshift_space, [each.make(counts) for each in chosen_extension(config).channels]
    others = [*primordial.channels(counts), *others] if primordial else others
    if settings is None:
        return Stacked(counts, None, others) if others else plain_operator(counts)
    if config.box.periodic:
        forward = box_operator(counts, settings, others)
    else:
        cone = LightCone(Cosmology(config.cosmology), redshift) if settings.light_cone else None
        forward = survey_operator(counts, settings, cone, others)
    return with_scale_bias(forward, scale_bias) if scale_bias else forward


def channel_gains(config: Config, redshift: float, primordial: Primordial | None = None) -> dict[str, float]:
    """`SpectrumModel.gains` of a config, without the model."""
    settings = config.redshift_space
    flows = _flow_gains(settings, _growth_rate(config, redshift)) if settings else {}
    flows |= primordial.gains if primordial else {}
    return flows | {channel.gain.name: 0.0 for channel in chosen_extension(config).channels}


def plain_operator(counts: Counts) -> Forward:
    """The operator of catalogues that see the field as it is."""
    return Stacked(counts) if any(counts.templates) else Diagonal(counts)


def with_growth(
    spectrum: SpectrumModel,
    settings: RedshiftSpaceSettings,
    redshift: float,
    fiducial: float,
    resolved: np.ndarray | bool = True,
    dispersion: tuple[float, float] = DAMPING_PRIOR,
    measured: tuple[float, float] | None = None,
) -> SpectrumModel:
    """The model with the blocks of redshift space. Modes in no bin have the given growth rate, or else `fiducial`."""
    rate, *quartic = ({name: outside} for name, outside in _flow_gains(settings, fiducial).items())
    block = GrowthRates(spectrum, settings, redshift, fiducial, resolved, dispersion, measured)
    spectrum = spectrum.extended(block, rate)
    return spectrum.extended(QuarticGains(spectrum), *quartic) if quartic else spectrum


def with_channels(spectrum: SpectrumModel, channels: Sequence[ExtraChannel]) -> SpectrumModel:
    """The model with the gains of further channels. Modes in no bin do not enter them."""
    for _, gain, width in channels:
        spectrum = spectrum.extended(ConstantGain(spectrum, gain, width), {gain.name: 0.0})
    return spectrum


def _growth_rate(config: Config, redshift: float) -> float:
    return float(Cosmology(config.cosmology).growth_rate(redshift))


def _dispersion(config: Config, redshift: float) -> float:
    """The variance of the displacement along the line of sight in linear theory, in (Mpc/h)²."""
    cosmology, linear = Cosmology(config.cosmology), eisenstein_hu(config.cosmology, wiggles=False)
    flow = cosmology.growth_rate(redshift) * cosmology.growth(redshift) / cosmology.growth(0.0)
    return float(flow**2 * np.trapezoid(linear.power, linear.k) / (6 * np.pi**2))


def _flow_gains(settings: RedshiftSpaceSettings, fiducial: float) -> dict[str, float]:
    rate = {"growth_rate": fiducial if isinstance(settings.growth_rate, str) else settings.growth_rate}
    return rate | {"quartic_gain": 0.0} if settings.hexadecapole else rate


def _require_extensible(config: Config, spectrum: SpectrumModel, nuisance: Nuisance) -> None:
    names = [each.name for each in spectrum.parameters] + nuisance.names
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"model.extensions: two parameters have the name {twice[0]!r}. Rename the extension's")
    if config.sampler.method == "gibbs" and (spectrum.gains or config.sampler.fluctuation == "poisson"):
        raise InputError(
            'model.extensions: Gibbs takes no further channel, and no extension at all with fluctuation = "poisson". '
            'Use sampler.method = "collapsed"'
        )
