"""The coefficients of the maps that a run marginalised, drawn afterwards from their exact conditional distribution."""

from collections.abc import Iterator

import numpy as np

from ares_hpc.analysis.samples import Samples
from ares_hpc.errors import InputError
from ares_hpc.mesh.random import Streams
from ares_hpc.mesh.team import Team, to_host
from ares_hpc.sampling.model import Model
from ares_hpc.sampling.wiener import Wiener
from ares_hpc.store.archive import Archive


def map_coefficients(archive: Archive, count: int) -> Samples:
    """`count` draws of α, the share of galaxies lost per unit of a map, for each catalogue, group and map in turn."""
    survey, done = archive.survey, archive.draws_done
    tracers = survey.read(range(0)).tracers if survey else ()
    names = [
        f"{t.name}; {group}; {name}" for t in tracers if t.maps for group in t.maps.groups for name in t.maps.names
    ]
    if not (survey and names):
        raise InputError(f"{archive.path} has no marginalised maps: give a catalogue systematics = {{ file = ... }}")
    if count < 2 or not done.any():
        raise InputError(f"the coefficients need 2 or more draws, from a run that is past its warm-up: {archive.path}")
    model, rows = Model.of_survey(archive.config, survey, Team()), []
    places = [(chain, draw) for chain, length in enumerate(done) for draw in range(length)]
    for number in range(count):
        values = archive.values(*places[number * len(places) // count])
        profile, phi = model.spectrum.recorded(values), model.counts.phi(values)
        wiener = model.wiener_at(profile, phi, model.preconditioners.first_tilt)
        rows.append(np.concatenate(list(draw_coefficients(wiener, Streams(0, 0, number, "coefficients/")))))
    return Samples(np.array(rows), tuple(names))


def draw_coefficients(wiener: Wiener, streams: Streams) -> Iterator[np.ndarray]:
    """For each catalogue with maps. One solve draws the field, and given that they are a linear fit's."""
    forward, (white, mock) = wiener.forward, wiener.mock(streams)
    wiener.constrain(white, wiener.modes(wiener.solve(forward.d - mock, 1e-6 * wiener.space.total)))
    fields, generator = forward.contrasts(wiener.view(wiener.coloured(white))), streams.generator("maps")
    for each, field in zip(forward.counts.predictions(forward.phi), fields, strict=True):
        if (maps := each.tracer.maps) and (templates := each.templates):
            residual = each.tracer.counts - each.mean * (1 + each.contrast(field)[0])
            products, own = (
                templates.products(residual / np.sqrt(each.tracer.variance, dtype=float)),
                templates.spans[0],
            )
            mean, covariance = to_host([templates.inverse[own] @ products, templates.inverse[own, own]])
            drawn = generator.multivariate_normal(mean, each.noise * covariance, check_valid="ignore", method="eigh")
            yield -np.einsum("gmc,gc->gm", maps.mixing, drawn.reshape(maps.strength.shape)).ravel()
