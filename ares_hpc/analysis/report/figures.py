"""The list of figures, and their rendering."""

from collections.abc import Callable
from typing import NamedTuple

from matplotlib.figure import Figure

from ares_hpc.analysis.report import (
    chains,
    cost,
    fit,
    flow,
    maps,
    multipoles,
    parameters,
    posterior,
    spectrum,
    style,
    survey,
    theory,
)
from ares_hpc.analysis.report.subject import NothingToShow, Plot, Subject
from ares_hpc.errors import InputError


class Entry(NamedTuple):
    """`section` is one of `page.SECTIONS`. `draw` raises `NotApplicable` for a run that the figure is not for."""

    section: str
    title: str
    draw: Callable[[Subject], Plot]


FIGURES = {
    "spectrum": Entry("Spectrum", "The spectrum", spectrum.spectrum),
    "theory": Entry("Spectrum", "The fitted theory", theory.fitted_theory),
    "running-median": Entry("Spectrum", "Running median", spectrum.running_median),
    "wiggles": Entry("Spectrum", "Baryon wiggles", spectrum.wiggles),
    "multipoles": Entry("Spectrum", "Multipoles", multipoles.multipoles),
    "residuals": Entry("Fit", "Residuals by shell and patch", fit.residuals),
    "plausibility": Entry("Fit", "Is the power plausible?", fit.plausibility),
    "anisotropy": Entry("Fit", "Anisotropy along the line of sight", fit.anisotropy),
    "sky": Entry("Survey", "Sky mask", survey.sky),
    "radial": Entry("Survey", "Radial selection", survey.radial),
    "density": Entry("Maps", "The density field", maps.density),
    "uncertainty": Entry("Maps", "Uncertainty of the field", maps.uncertainty),
    "flow": Entry("Maps", "The flow over the density", flow.flow),
    "correlation": Entry("Posterior", "Correlation matrix", posterior.correlation),
    "marginals": Entry("Posterior", "Marginals of one bin", posterior.marginals),
    "pairs": Entry("Posterior", "Marginals of two bins", posterior.pairs),
    "nuisance": Entry("Parameters", "Parameters", parameters.intervals),
    "corner": Entry("Parameters", "Parameters in pairs", parameters.corner),
    "over-bins": Entry("Parameters", "Parameters against wavenumber", parameters.over_bins),
    "luminosity": Entry("Parameters", "Parameters against luminosity", parameters.luminosity),
    "traces": Entry("Chains", "Traces", chains.traces),
    "burn-in": Entry("Chains", "Burn-in", chains.burn_in),
    "autocorrelation": Entry("Chains", "Autocorrelation", chains.autocorrelation),
    "convergence": Entry("Chains", "Convergence", chains.convergence),
    "cost": Entry("Cost", "Cost of a step", cost.cost),
}


def render(subject: Subject, name: str, kind: str = "png") -> tuple[bytes, str]:
    """A figure as the contents of a "png" or "pdf" file, and its caption. May raise `NothingToShow`."""
    if (name, kind) not in subject.rendered:
        with style.house_style():
            plot = FIGURES[name].draw(subject)
        subject.rendered[name, kind] = style.file_of(plot.figure, kind), plot.caption
    return subject.rendered[name, kind]


def named_figure(subject: Subject, name: str) -> Figure:
    """The figure that a user asks for. It keeps its look wherever it is then shown or saved."""
    if name not in FIGURES:
        raise InputError(f"there is no figure {name!r}: choose one of {', '.join(FIGURES)}")
    with style.house_style():
        try:
            figure = FIGURES[name].draw(subject).figure
        except NothingToShow as reason:
            raise InputError(f"{subject.results.archive.path} has no figure {name!r}. {reason}") from None
        figure.draw_without_rendering()  # Ticks take their style when first drawn.
    return figure
