"""From a config and its projected survey to a sampler, and to the layout of its archive."""

import json
import logging
import time
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ares_hpc.config import Config
from ares_hpc.mesh.team import Team
from ares_hpc.model.parameters import TRACER_AXIS, Parameter
from ares_hpc.run.earlier import Earlier
from ares_hpc.run.resources import SurveySize
from ares_hpc.sampling.fisher import marginalising_costs
from ares_hpc.sampling.jackknife import measure_departures
from ares_hpc.sampling.local_power import rough_fit
from ares_hpc.sampling.magnitudes import growth_of_magnitudes
from ares_hpc.sampling.model import Model
from ares_hpc.sampling.noise import measurable_noise, poisson_power
from ares_hpc.sampling.sampler import Sampler
from ares_hpc.store.columns import ACTIVITIES
from ares_hpc.store.layout import ArchiveLayout, ChainId
from ares_hpc.survey.departures import with_noise
from ares_hpc.survey.epoch import PIVOT, run_redshift
from ares_hpc.survey.projected import ProjectedSurvey
from ares_hpc.theory.cosmology import Cosmology

logger = logging.getLogger(__name__)

STEEP_FALL = 8.0
"""A selection is steep if it falls by this factor between the nearest and the farthest tenth of the galaxies."""


class Description(NamedTuple):
    """What all ranks need to know of the sampler, idle ones too."""

    parameters: list[Parameter]
    stat_names: tuple[str, ...]
    spectrum: dict[str, np.ndarray]
    pooling_steps: tuple[int, ...]

    def layout(self, config: Config, chains: Iterable[int], attributes: Mapping[str, Any]) -> ArchiveLayout:
        settings = config.sampler
        ids = [ChainId(settings.seed, number) for number in chains]
        tables = self.parameters, self.spectrum, self.stat_names, ACTIVITIES
        return ArchiveLayout(config, ids, settings.warmup, settings.steps, *tables, attributes=attributes)


def calibrate(config: Config, survey: ProjectedSurvey, team: Team) -> dict[str, Any]:
    """What is measured with solves before sampling, as attributes to add to the survey's file. Collective.

    Kept there, it is the same for every chain and every job of a run.
    """
    distortions, attributes = config.redshift_space, dict[str, Any]()
    if survey.departures or survey.growth_of_magnitudes:
        return attributes
    non_gaussian = config.spectrum.variance == "measured"
    flowing = distortions and distortions.selection_term and distortions.growth_rate == "sample"
    flux_limited = [n for n in range(len(config.catalogs)) if flowing and survey.scores(n, range(0))]
    began, cosmology, model = time.monotonic(), Cosmology(config.cosmology), None
    if non_gaussian or flux_limited or config.primordial:
        # A theory that does not fit would pass for variance, so the bins are left free.
        model = Model.of_survey(replace(config, theory=None), survey, team, config.sampler.threads)
    if model and config.primordial and config.primordial.f_nl == "sample":
        attributes["f_nl_errors"] = json.dumps(marginalising_costs(model))
    noisy = [number for number, each in enumerate(config.catalogs) if each.sample_noise]
    undecided = np.array([bool(each.file) and each.sample_noise is None for each in config.catalogs])
    if model and (non_gaussian or config.primordial):
        noisy += np.flatnonzero(undecided & measurable_noise(model.counts)).tolist()
    if noisy:
        attributes["sample_noise"] = noisy
    if not (model and (non_gaussian or flux_limited)):
        return attributes
    model = model.with_survey(with_noise(model.counts.survey, noisy)) if noisy else model
    redshift, (moves, state) = run_redshift(config, model.mesh.box, survey), rough_fit(model)
    if flux_limited:
        planes = model.mesh.share(survey.planes)
        scores = {number: found for number in flux_limited if (found := survey.scores(number, planes))}
        rate = growth_of_magnitudes(model, state, scores, float(cosmology.growth_rate(redshift)))
        logger.info("The magnitudes give a growth rate of %.2f +- %.2f", *rate)
        attributes["growth_of_magnitudes"] = rate
    if non_gaussian:
        distance = 0.0 if config.box.periodic else float(cosmology.distance(redshift))
        departures = measure_departures(moves, state, distance, may_drift(config, survey))
        if config.theory and undecided.all() and not noisy:
            departures = replace(departures, poisson=poisson_power(moves.wiener(state), config.theory.k_max or PIVOT))
        attributes["departures"] = team.broadcast(departures).to_json()
        logger.info("Measured the non-Gaussian variance in %.1f s", time.monotonic() - began)
    return attributes


def may_drift(config: Config, survey: ProjectedSurvey) -> bool:
    """Whether all catalogues thin out with distance as flux-limited ones do, and no magnitudes set their biases."""

    def steep(number: int) -> bool:
        shells = survey.overview(number)
        assert shells is not None
        near, far = np.searchsorted(np.cumsum(shells.expected), np.array([0.1, 0.9]) * shells.expected.sum())
        return bool(shells.selection[near] > STEEP_FALL * shells.selection[far])

    if config.box.periodic or any(tracer.bias_profile for tracer in survey.read(range(0)).tracers):
        return False
    given = config.spectrum.bias_drift
    return all(each.file and steep(number) for number, each in enumerate(config.catalogs)) if given is None else given


def build_sampler(
    config: Config, survey: ProjectedSurvey, team: Team, earlier: Earlier | None
) -> tuple[Sampler, Description]:
    """Collective."""
    model = Model.of_survey(config, survey, team, config.sampler.threads)
    spectrum = model.describe() | {"no_wiggle": model.bins.average(survey.no_wiggle)}
    if survey.truth is not None:
        spectrum["truth"] = model.bins.average(survey.truth)
    if (realised := survey.truth_realised(spectrum["k_low"], spectrum["k_high"])) is not None:
        spectrum["truth_realised"] = realised
    sampler = Sampler(model, config.sampler, earlier)
    for warning in model.warnings():
        logger.warning("%s", warning)
    # A resume may rename the catalogues, while the survey keeps the names that it was projected with.
    names = dict(zip(survey.tracer_names, (catalog.name for catalog in config.catalogs), strict=True))
    parameters = [
        replace(each, entries=tuple(names.get(entry, entry) for entry in each.entries))
        if each.axis == TRACER_AXIS
        else each
        for each in sampler.parameters
    ]
    return sampler, Description(parameters, sampler.stat_names, spectrum, sampler.pooling_steps)


def survey_size(survey: ProjectedSurvey) -> SurveySize:
    voxels = [tracer["voxels"] for tracer in survey.summary["tracers"]]
    return SurveySize(observed=max(voxels), tracer_voxels=sum(voxels))
