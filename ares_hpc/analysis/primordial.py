"""f_NL: its table, and one posterior from independent runs."""

import itertools
import json
import logging
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ares_hpc.analysis.results import Results
from ares_hpc.analysis.samples import TWO_SIGMA, Samples, thinned
from ares_hpc.analysis.tables import Column, Listing, estimates
from ares_hpc.errors import InputError

logger = logging.getLogger(__name__)

FEWEST_DRAWS = 20
"""A run needs so many draws where the other runs have their weight."""
_NODES, _MOST_DRAWS = 1000, 10_000


class Combined(NamedTuple):
    """The posterior `density` at even values of `f_nl`, and its quantiles as `samples`."""

    f_nl: np.ndarray
    density: np.ndarray
    samples: Samples


def primordial_tables(results: Results) -> list[Listing]:
    if "f_nl" not in results.parameters:
        return []
    note = f"Each tracer has b_phi = 2 delta_c (b - p), with b at z = {results.run.redshift:.3g}."
    tables = [interval_table({"f_NL": results.parameters["f_nl"]}, note)]
    survey = results.archive.survey
    if errors := survey and json.loads(survey.group.attrs.get("f_nl_errors", "{}")):
        widths = np.array(list(errors.values()))
        columns: dict[str, Column] = {"name": list(errors), "error": (widths, ".3g")}
        note = "These are Fisher errors at f_NL = 0, with the biases and all else held fixed."
        tables.append(Listing("What marginalising costs f_NL", columns | {"ratio": (widths / widths[0], ".2f")}, note))
    return tables


def interval_table(rows: Mapping[str, Samples], note: str = "") -> Listing:
    found = [
        {name: column[0] for name, column in estimates(each).items()}
        | dict(zip(("low 95%", "high 95%"), each.interval(TWO_SIGMA), strict=True))
        for each in rows.values()
    ]
    columns: dict[str, Column] = {name: (np.concatenate([row[name] for row in found]), ".1f") for name in found[0]}
    return Listing("Local f_NL; low to high is the 68% interval", {"name": list(rows), **columns}, note)


def combine_f_nl(runs: Sequence[Results]) -> Combined:
    """The product of the runs' posteriors of f_NL, each of which is a likelihood, since the prior is flat."""
    for run in runs:
        if len(run.parameters.get("f_nl", ())) < FEWEST_DRAWS:
            raise InputError(
                f"{run.archive.path} has under {FEWEST_DRAWS} draws of f_NL: run a config that has "
                '[primordial] with f_nl = "sample" for longer'
            )
        if not run.verdict.trusted:
            logger.warning("%s: %s", run.archive.path, run.verdict.headline)
    for one, other in itertools.combinations(runs, 2):
        if _data(one) & _data(other):
            raise InputError(
                f"{one.archive.path} and {other.archive.path} hold the same galaxies, which would count twice: "
                "leave one out, or join chains of one config with `ares-hpc merge`"
            )
    draws = [thinned(run.parameters["f_nl"].values[:, 0], _MOST_DRAWS) for run in runs]
    narrowest = min(draws, key=np.std)
    grid = np.linspace(narrowest.min() - narrowest.std(), narrowest.max() + narrowest.std(), _NODES)
    logs = np.array([_log_density(each, grid) for each in draws])
    density = np.exp(logs.sum(axis=0) - logs.sum(axis=0).max())
    density /= np.trapezoid(density, grid)
    levels = (np.cumsum(density) - density / 2) / density.sum()
    samples = Samples(np.interp((np.arange(_MOST_DRAWS) + 0.5) / _MOST_DRAWS, levels, grid)[:, None], ("f_NL",))
    for run, own in zip(runs, draws, strict=True):
        if min(np.sum(own < samples.median), np.sum(own > samples.median)) < FEWEST_DRAWS / 2:
            raise InputError(
                f"{run.archive.path} has too few draws near the other runs' f_NL to be combined with them: it gives "
                f"{own.mean():.1f} +- {own.std():.1f}. Look for contamination in the runs, or make longer chains"
            )
    return Combined(grid, density, samples)


def _data(run: Results) -> set[bytes]:
    """A fingerprint of each tracer's counts."""
    survey = run.archive.survey
    groups = survey.group["tracers"].values() if survey else ()
    return {each["counts"][:: len(each["counts"]) // _MOST_DRAWS + 1].tobytes() for each in groups}


def _log_density(draws: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """A kernel estimate. The draws are first pulled towards their mean, so that it keeps their variance."""
    share, mean = 1.06 * len(draws) ** -0.2, draws.mean()
    centres = mean + np.sqrt(1 - share**2) * (draws - mean)
    return np.array([np.logaddexp.reduce(-(((x - centres) / (share * draws.std())) ** 2) / 2) for x in grid])
