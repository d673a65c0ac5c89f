"""What a run found, in a few figures: the first thing in the summary and in the report."""

import math
from typing import NamedTuple

import numpy as np

from ares_hpc.analysis.results import Results
from ares_hpc.analysis.samples import Samples

FEWEST_DRAWS = 20
"""With fewer, intervals and densities would be mere noise."""
_WAVENUMBERS = (0.05, 0.1, 0.2)


class Headline(NamedTuple):
    """`figures` go by their labels. `text` says what they are, and for which galaxies."""

    figures: dict[str, str]
    text: str


def headline(results: Results) -> Headline | None:
    """The power in up to three reported bins or else f_NL, and β and fσ8. None while there are too few draws."""
    results, run = results.trimmed, results.run
    if results.draws_done.sum() < FEWEST_DRAWS:
        return None
    nearest = sorted({int(np.argmin(np.abs(np.log(results.k / k)))) for k in _WAVENUMBERS})
    figures = {f"P at k = {results.k[index]:.3g}": _estimate(results.spectrum, index) for index in nearest}
    if "f_nl" in results.parameters:  # The power is then given, and the biases are measured.
        figures = {"f_NL": _estimate(results.parameters["f_nl"])}
    if "large_scale_growth_rate" in results.parameters:
        figures |= {"β": _estimate(results.growth["beta"]), "fσ8": _estimate(results.growth["f_sigma8"])}
    kind = f"real-space spectrum at z = {run.redshift:.2g}" if run.redshift_space else run.spectrum_name
    sentences = [f"P is the {kind}, in (Mpc/h)³ with k in h/Mpc.", *_population(results, "β" in figures)]
    if "f_NL" in figures:
        sentences = [f"f_NL is of the local type, for matter with the linear spectrum at z = {run.redshift:.2g}."]
    sentences.append("Each figure is a median with half its 68% interval.")
    if not results.verdict.trusted:
        sentences.append("Do not quote them before you have read the verdict below.")
    return Headline(figures, " ".join(sentences))


def _population(results: Results, has_beta: bool) -> list[str]:
    """Of the first tracer with a fixed bias, which sets the spectrum's scale."""
    run, survey = results.run, results.archive.survey
    if survey is None or not np.isfinite(run.biases).any():
        return []
    tracer = survey.summary["tracers"][run.anchor]
    drifts = (found := survey.departures) and found.drift and f"its galaxies at {found.distance:.0f} Mpc/h"
    galaxies = drifts or tracer.get("population", "its galaxies as a whole")
    sentences = [f"P{' and β are' if has_beta else ' is'} measured in {tracer['name']}, for {galaxies}."]
    if run.fixed_bias != 1:
        sentences.append(f"P is divided by the square of their bias, which was fixed at {run.fixed_bias:g}.")
    if "counted_density" in tracer:
        near, far = tracer["distances"]
        sentences.append(
            f"The catalogue has {tracer['galaxies']:,} galaxies from {near:.0f} to {far:.0f} Mpc/h, which is "
            f"{tracer['counted_density']:.3g} (h/Mpc)³ over that volume."
        )
    return sentences


def _estimate(samples: Samples, index: int = 0) -> str:
    """Rounded to two digits of the error."""
    low, high = (end[index] for end in samples.interval())
    median, error = float(samples.median[index]), float(high - low) / 2
    if not 0 < error < math.inf:
        return f"{median:.4g}"
    digits = 1 - math.floor(math.log10(error))
    return " ± ".join(f"{round(value, digits):,.{max(digits, 0)}f}" for value in (median, error))
