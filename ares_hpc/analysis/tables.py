"""The tables of estimates, which the summary prints and the report sets."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ares_hpc.analysis.convergence import Diagnostics
from ares_hpc.analysis.results import Results
from ares_hpc.analysis.samples import Samples
from ares_hpc.model.parameters import BIN_AXIS

_LEGEND = {"!": "cannot be trusted", "p": "dominated by the prior", "b": "at a bound of the prior"}

Column = list[str] | tuple[np.ndarray, str]
"""Words, or numbers and their format. An empty format is that of estimates, which the reader of the table chooses."""


@dataclass(frozen=True)
class Listing:
    title: str
    columns: dict[str, Column]
    note: str = ""

    def cells(self, number: Callable[[float, str], str]) -> dict[str, list[str]]:
        """The columns as text, given a function of a number and its format."""
        return {
            heading: column if isinstance(column, list) else [number(value, column[1]) for value in column[0]]
            for heading, column in self.columns.items()
        }


def unresolved_words(results: Results) -> str:
    """Where the outputs end, if the grid does not resolve every bin."""
    count = len(results.trimmed.k)
    words = f"The grid resolves {count:,} of the {len(results.k):,} bins, up to k = {results.k_edges[count - 1, 1]:.3g}"
    return f"{words} h/Mpc. The others are sampled, and not shown." * (count < len(results.k))


def spectrum_tables(results: Results) -> list[Listing]:
    if results.given.all():
        return []
    flags, comparison = results.flags, "truth" if "truth" in results.bins else "reference"
    flagged = zip(results.verdict.untrusted, flags.prior_dominated, flags.at_bound, strict=True)
    marks = ["".join(mark for mark, on in zip(_LEGEND, row, strict=True) if on) for row in flagged]
    columns: dict[str, Column] = {
        "bin": [str(index) for index in range(len(results.k))],
        "k": (results.k, "#.4g"),
        "modes": (results.bins["n_modes"], ".0f"),
        **estimates(results.spectrum),
        comparison: (results.bins[comparison], ""),
        **_convergence(results.diagnostics["power"]),
        "flags": marks,
    }
    legend = "; ".join(f"{mark} {meaning}" for mark, meaning in _LEGEND.items() if any(mark in each for each in marks))
    title = f"{results.run.spectrum_name.capitalize()}: k in h/Mpc, P in (Mpc/h)^3; low to high is the 68% interval"
    notes = [f"Flags: {legend}."] * bool(legend)
    notes += _departure_notes(results)
    notes += ["A [redshift_space] section gives the real-space spectrum."] * results.run.distorted
    return [Listing(title, columns, " ".join(notes))]


def _departure_notes(results: Results) -> list[str]:
    if not (found := results.archive.survey and results.archive.survey.departures):
        return ["The errors are those of a Gaussian field."]
    widths = np.linalg.norm(found.loadings(results.k), axis=1)
    notes = [f"The errors include a non-Gaussian part of {widths.min():.1%} to {widths.max():.1%}, shared among bins."]
    if not widths.any():
        notes = ["The survey shows no non-Gaussian variance, so the errors are those of a Gaussian field."]
    drift = (
        f"The spectrum and beta are those of the galaxies at {found.distance:.0f} Mpc/h. The bias drifts with "
        f"distance, d ln b / d ln r = {found.drift:.2f} +- {found.drift_error:.2f} there."
    )
    return notes + [drift] * bool(found.drift) + _noise_notes(results)


def _noise_notes(results: Results) -> list[str]:
    noise, names = results.described.get("noise_amplitude"), results.run.tracers
    if "theory_noise" in results.described:
        return ["The theory is fitted together with the noise's amplitude."]
    fixed = [name for place, name in enumerate(names) if not (noise and place in noise.sampled)]
    return [
        f"The noise of {', '.join(fixed)} is taken to be Poisson's, and any other passes into the spectrum. It takes a "
        "theory, or a second catalogue in the same volume and few empty voxels, to tell the two apart."
    ] * bool(fixed)


def parameter_tables(results: Results) -> list[Listing]:
    """One for each of `results.parameters`."""
    tables = []
    for name, samples in results.parameters.items():
        parameter = results.described[name]
        columns: dict[str, Column] = {"name": list(samples.names)}
        if parameter.axis == BIN_AXIS:
            columns = {"bin": list(samples.names), "k": (results.k[parameter.sampled], "#.4g")}
        columns |= estimates(samples) | _convergence(results.diagnostics[name])
        title = parameter.label + f" in {parameter.unit}" * bool(parameter.unit)
        priors = {parameter.priors[place] for place in parameter.sampled}
        if len(priors) > 1:
            columns["prior"] = [parameter.priors[place] for place in parameter.sampled]
        tables.append(Listing(title, columns, f"Prior: {priors.pop()}" if len(priors) == 1 else ""))
    return tables


def estimates(samples: Samples) -> dict[str, Column]:
    low, high = samples.interval()
    columns = {"mean": samples.mean, "sd": samples.std, "median": samples.median, "low": low, "high": high}
    return {heading: (values, "") for heading, values in columns.items()}


def _convergence(found: Diagnostics) -> dict[str, Column]:
    return {"R-hat": (found.rhat, ".3f"), "ESS bulk": (found.ess_bulk, ".0f"), "ESS tail": (found.ess_tail, ".0f")}
