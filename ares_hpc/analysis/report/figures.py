"""The list of figures, and their rendering."""

import io
from collections.abc import Callable
from typing import NamedTuple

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
from ares_hpc.analysis.report.subject import Plot, Subject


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
        stream = io.BytesIO()
        with style.house_style():
            plot = FIGURES[name].draw(subject)
            plot.figure.savefig(stream, format=kind)
        subject.rendered[name, kind] = stream.getvalue(), plot.caption
    return subject.rendered[name, kind]
