"""A response with its foregrounds, whose sampled coefficients are fitted to the galaxies."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ares_hpc.config.catalog import ForegroundSettings
from ares_hpc.survey.fit.points import Points
from ares_hpc.survey.foregrounds import Templates, fit_foregrounds, modulation, moments
from ares_hpc.survey.gridding.voxels import SkyFunction

_MOST_GALAXIES, _AT_A_TIME = 2**19, 2**14


def modulated(
    response: Points, galaxies: Points, foregrounds: Sequence[ForegroundSettings], templates: Sequence[SkyFunction]
) -> Points:
    """The response times what its foregrounds make of it."""
    if not templates:
        return response
    names = [each.name for each in foregrounds]

    def pieces(points: Points) -> Iterator[tuple[slice, Templates]]:
        for start in range(0, len(points), _AT_A_TIME):
            direction = points[(rows := slice(start, start + _AT_A_TIME))].direction
            yield rows, {name: template(direction) for name, template in zip(names, templates, strict=True)}

    if galaxies.volume is None:
        some = galaxies.some(_MOST_GALAXIES)
        parts = [(some, some.weights, 0 * some.weights), (response, 0 * response.weights, response.weights)]
    else:  # A grid has its counts and its response at the same points.
        parts = [(response, galaxies.weights, response.weights)]
    sums = [
        moments(foregrounds, values, counts[rows], weights[rows])
        for points, counts, weights in parts
        for rows, values in pieces(points)
    ]
    fitted = fit_foregrounds(foregrounds, [(names, np.sum(sums, axis=0))])
    factor = np.hstack([modulation(fitted, values) for _, values in pieces(response)])
    return replace(response, weight=response.weights * factor)
