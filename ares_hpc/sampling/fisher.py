"""The Fisher error of f_NL, with and without what a survey marginalises."""

from dataclasses import replace
from itertools import compress

import numpy as np

from ares_hpc.mesh.random import Streams
from ares_hpc.model import terms
from ares_hpc.model.primordial import F_NL_UNIT, Amplitude
from ares_hpc.sampling.curvature import term_source
from ares_hpc.sampling.model import Model

PROBES, ACCURACY = 12, 1e-4


def marginalising_costs(model: Model) -> dict[str, float]:
    """The error as each kind of mode is marginalised in turn. Nothing is returned if none is. Collective."""
    survey, errors = model.counts.survey, {}
    if not any(model.counts.templates):
        return {}
    kept = {
        "nothing marginalised": [each.plain() for each in survey.tracers],
        "+ radial modes": [replace(each, maps=None, sky_angle=0.0) for each in survey.tracers],
        "+ maps": [replace(each, sky_angle=0.0) for each in survey.tracers],
        "+ angular modes": survey.tracers,
    }
    present = (any(getattr(each, key) for each in survey.tracers) for key in ("radial_step", "maps", "sky_angle"))
    for name, tracers in compress(kept.items(), [True, *present]):
        errors[name] = f_nl_error(model.with_survey(replace(survey, tracers=tuple(tracers))))
    return errors


def f_nl_error(model: Model, probes: int = PROBES) -> float:
    """At the parameters' starting values, which are held fixed. F = ½ tr(C⁻¹Q C⁻¹Q), with Q = ∂C/∂f_NL.

    F is the mean of ½ (Qz)ᵀC⁻¹(Qz) over z ~ N(0, C⁻¹). All models share their random numbers, which steadies ratios.
    """
    spectrum, total = model.spectrum, 0.0
    theta = spectrum.start(1.0, np.random.default_rng(0))
    place = spectrum.block(Amplitude)[1].start
    wiener = model.wiener(theta, model.counts.start, model.preconditioners.first_tilt)
    slopes = terms.jacobian(wiener.profile, wiener.profile[0])
    change = np.einsum("trm,rm->tm", slopes, spectrum.jacobian(theta)[..., place])
    for probe in range(probes):
        mock = wiener.mock(Streams(0, 0, probe, "fisher/"))[1]
        channels = wiener.forward.to_channels(wiener.solve(mock, ACCURACY * model.space.total))
        source = term_source(wiener, channels, change)
        total += model.space.dot(source, wiener.solve(source, ACCURACY * model.space.dot(source, source)))
    return F_NL_UNIT * (total / (2 * probes)) ** -0.5
