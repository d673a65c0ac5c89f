"""Figures of the parameters that are sampled along with the spectrum, whatever they are."""

import numpy as np
from matplotlib.axes import Axes

from ares_hpc.analysis.report import style
from ares_hpc.analysis.report.posterior import fill_contours
from ares_hpc.analysis.report.subject import NotApplicable, NothingToShow, Plot, Subject
from ares_hpc.analysis.samples import ONE_SIGMA, TWO_SIGMA, Samples
from ares_hpc.model.parameters import (
    BIN_AXIS,
    SCALES_AXIS,
    SHAPE_AXES,
    SURVEY_AXES,
    THEORY_AXIS,
    TRACER_AXIS,
    Parameter,
)

_MOST_ROWS = 40
_MOST_CORNERED = 8
_INTERVALS = ((TWO_SIGMA, style.MID_BLUE, 1.5, "2σ"), (ONE_SIGMA, style.BLUE, 3.5, "1σ"))


def intervals(subject: Subject) -> Plot:
    kinds = _kinds(subject, over_bins=False)
    rows = [min(len(samples.names), _MOST_ROWS) for samples in kinds.values()]
    heights = [0.1 + 0.23 * count for count in rows]
    figure, grid = style.panels(len(kinds), 1, 0.35 + sum(heights) + 0.6 * len(kinds), height_ratios=heights)
    for axes, (parameter, samples), count in zip(grid.flat, kinds.items(), rows, strict=True):
        _draw_intervals(axes, samples, count, subject.true_parameters(parameter.name))
        axes.set_xlabel(style.heading(parameter))
        if samples.interval(TWO_SIGMA)[0].min() > 0 and samples.median.max() > 10 * samples.median.min():
            axes.set_xscale("log")
            style.plain_log_ticks(axes.xaxis)
    entries = {
        label: handle for axes in grid.flat for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(entries.values(), entries.keys(), loc="outside upper center", ncols=4)
    caption = "The parameters sampled along with the spectrum, whose bands include their uncertainty."
    if any(len(samples.names) > _MOST_ROWS for samples in kinds.values()):
        caption += f" The first {_MOST_ROWS} of each kind are drawn; the tables have them all."
    return Plot(figure, caption)


def corner_entries(subject: Subject) -> list[tuple[Parameter, Samples, int]]:
    """The last are the first to be left out: the survey's own, and before them those that only shape the spectrum."""
    kinds = _kinds(subject, over_bins=False)
    ordered = sorted(kinds, key=lambda each: (each.axis in SURVEY_AXES, each.axis in SHAPE_AXES))
    return [(each, kinds[each], place) for each in ordered for place in range(len(kinds[each].names))]


def corner(subject: Subject) -> Plot:
    entries = corner_entries(subject)
    if len(entries) < 2 and entries[0][0].axis in SURVEY_AXES:
        raise NotApplicable("It needs two parameters.")
    shown = [entry for entry in entries if entry[1].varies(entry[2])][:_MOST_CORNERED]
    if not shown:
        raise NothingToShow("No parameter has moved.")
    low, high = np.transpose([each.bounds(each.sampled[place]) for each, _, place in shown])
    names = tuple(_corner_label(each, samples.names[place]) for each, samples, place in shown)
    joined = Samples(np.transpose([samples.values[:, place] for _, samples, place in shown]), names, low=low, high=high)
    truth = [subject.true_parameters(each.name).get(samples.names[place], np.nan) for each, samples, place in shown]
    count = len(shown)
    figure, grid = style.panels(count, count, min(style.WIDTH, 1.2 + 2.2 * count))
    marginals = [joined.marginal(index) for index in range(count)]
    for (row, column), axes in np.ndenumerate(grid):
        if column > row:
            axes.remove()
            continue
        x, density = marginals[column]
        if column == row:
            axes.fill_between(x, density, facecolor=style.LIGHT_BLUE, edgecolor=style.BLUE)
            axes.axvline(truth[column], color=style.RED)
            axes.set(yticks=[], ylim=(0, None))
        else:
            fill_contours(axes, *joined.joint(column, row))
            axes.plot(truth[column], truth[row], "+", color=style.RED, markersize=9, markeredgewidth=1.5)
            axes.set(ylim=marginals[row][0][[0, -1]], ylabel=names[row] * (column == 0))
        axes.set(xlim=x[[0, -1]], xlabel=names[column] * (row == count - 1))
        axes.locator_params(nbins=3)
        axes.ticklabel_format(scilimits=(-3, 4))
        axes.tick_params(labelbottom=row == count - 1, labelleft=column == 0, labelsize=7.5)
    caption = "Each parameter's posterior, and each pair's, whose contours hold 68% and 95%."
    caption += " Red marks the truth." * bool(np.isfinite(truth).any())
    return Plot(figure, caption + f" {count} of the {len(entries)} parameters are drawn." * (count < len(entries)))


def over_bins(subject: Subject) -> Plot:
    kinds, results = _kinds(subject, over_bins=True), subject.results
    figure, grid = style.panels(len(kinds), 1, 0.6 + 2.8 * len(kinds), sharex=True)
    for axes, parameter in zip(grid.flat, kinds, strict=True):
        _draw_against(axes, results.k, results.samples(parameter.name), parameter)
        style.k_axis(axes, results, label=axes is grid[-1, 0])
    caption = (
        "Parameters with a value in each bin: medians, with 1σ and 2σ intervals. A square is fixed, or repeats another."
    )
    return Plot(figure, caption)


def luminosity(subject: Subject) -> Plot:
    results = subject.results
    ranges = {
        catalog.name: np.array(catalog.absolute_magnitude_range)
        for catalog in results.config.catalogs
        if catalog.absolute_magnitude_range and np.isfinite(catalog.absolute_magnitude_range).all()
    }
    kinds = [
        results.described[name]
        for name, samples in results.parameters.items()
        if results.described[name].axis == TRACER_AXIS and ranges.keys() & set(samples.names)
    ]
    if len(ranges) < 2 or not kinds:
        raise NotApplicable("It needs luminosity classes with sampled parameters.")
    subject.require_draws()
    figure, grid = style.panels(len(kinds), 1, 0.6 + 3 * len(kinds), sharex=True)
    for axes, parameter in zip(grid.flat, kinds, strict=True):
        ends = np.transpose([ranges.get(entry, (np.nan, np.nan)) for entry in parameter.entries])
        samples = results.samples(parameter.name)
        axes.hlines(samples.median, *ends, color=style.GREY, linewidth=0.7)
        _draw_against(axes, ends.mean(axis=0), samples, parameter)
    grid[-1, 0].set_xlabel("absolute magnitude  [mag]")
    grid[-1, 0].invert_xaxis()
    caption = (
        "The parameters of each luminosity class, brighter to the right, with their 1σ and 2σ intervals. "
        "A square is a value that was held fixed, and so sets the scale of the others."
    )
    return Plot(figure, caption)


def _kinds(subject: Subject, over_bins: bool) -> dict[Parameter, Samples]:
    described = subject.results.described
    kinds = {described[name]: samples for name, samples in subject.results.parameters.items()}
    kinds = {each: samples for each, samples in kinds.items() if (each.axis == BIN_AXIS) == over_bins}
    if not kinds:
        raise NotApplicable("The run samples no such parameter.")
    subject.require_draws()
    return kinds


def _corner_label(parameter: Parameter, entry: str) -> str:
    """A panel is too narrow for the parameter's heading."""
    if parameter.axis == SCALES_AXIS:
        return f"${parameter.symbol}$"
    words = [parameter.name.replace("_", " ")] * (parameter.axis != THEORY_AXIS) + [entry]
    return "\n".join(map(style.literal, words))


def _draw_against(axes: Axes, x: np.ndarray, samples: Samples, parameter: Parameter) -> None:
    """`samples` has all entries of the parameter."""
    for level, colour, width, _ in _INTERVALS:
        axes.vlines(x, *samples.interval(level), color=colour, linewidth=width * min(1, 60 / len(x)))
    sampled = np.isin(np.arange(len(x)), parameter.sampled)
    for chosen, marker in ((sampled, "o"), (~sampled, "s")):
        size = 5 if len(x) < 60 else 2
        axes.plot(x[chosen], samples.median[chosen], marker, color=style.BLUE, markerfacecolor="white", markersize=size)
    axes.set_ylabel(style.heading(parameter))


def _draw_intervals(axes: Axes, samples: Samples, count: int, truth: dict[str, float]) -> None:
    rows, names = np.arange(count), samples.names[:count]
    axes.plot(
        samples.median[:count], rows, "o", color=style.BLUE, markerfacecolor="white", ms=5, label="median", zorder=3
    )
    for level, colour, width, label in _INTERVALS:
        low, high = samples.interval(level)
        axes.hlines(rows, low[:count], high[:count], color=colour, linewidth=width, label=label)
    if truth.keys() & set(names):
        values = [truth.get(name, np.nan) for name in names]
        axes.plot(values, rows, "|", color=style.RED, markersize=11, markeredgewidth=1.6, label="truth", zorder=4)
    axes.set_yticks(rows, [style.literal(name) for name in names])
    axes.set_ylim(count - 0.4, -0.6)
    axes.tick_params(axis="y", length=0)
    axes.grid(axis="y", color=style.PALE, linewidth=1.2)
