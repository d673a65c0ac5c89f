"""Figures of the shape of the spectrum's posterior: correlations, and marginals of one and two bins."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from ares_hpc.analysis.blackwell_rao import BlackwellRao
from ares_hpc.analysis.report import style
from ares_hpc.analysis.report.subject import NotApplicable, NothingToShow, Plot, Subject
from ares_hpc.analysis.samples import ONE_SIGMA, TWO_SIGMA, Samples, thinned
from ares_hpc.errors import AresError

_MOST_CORRELATED_BINS = 2000
_HISTOGRAM_DRAWS = 200_000


def correlation(subject: Subject) -> Plot:
    bins, matrix = _off_diagonal(subject)
    k, largest = subject.results.k[bins], np.nanmax(np.abs(matrix))
    figure, ((left, right),) = style.panels(1, 2, 4.3, width_ratios=(1.25, 1))
    palette, limit = colormaps["RdBu_r"].with_extremes(bad=style.INK), max(largest, 0.1)
    image = left.imshow(matrix, cmap=palette, vmin=-limit, vmax=limit, interpolation_stage="data")
    style.colour_bar(image, left, "correlation")
    style.label_bins(left.xaxis, k)
    style.label_bins(left.yaxis, k)

    neighbours = np.diagonal(matrix, 1)
    right.plot(np.sqrt(k[1:] * k[:-1]), neighbours, color=style.BLUE, **style.dots(len(k)))
    right.set(ylim=(-1.1 * limit, 1.1 * limit), ylabel="correlation with the next bin")
    style.k_axis(right, subject.results)
    style.guide(right, 0)
    caption = (
        "The correlation of the power between bins, with the diagonal in black. The mask couples nearby modes, so "
        "bins finer than the survey resolves are anticorrelated with their neighbours; an uncertain bias or mean "
        f"density moves all bins together. The largest value here is {largest:.2f} in size."
    )
    ess = subject.results.diagnostics["power"].ess_bulk
    if np.isfinite(ess).all():
        caption += f" Monte Carlo noise is about ±{min(np.median(ess) ** -0.5, 1):.1g} in each entry."
    if len(bins) < len(subject.results.k):
        caption += f" Only {len(bins):,} evenly spaced bins are shown."
    return Plot(figure, caption)


def marginals(subject: Subject) -> Plot:
    subject.require_draws()
    bins = subject.typical_bins(6)
    try:
        mixture = subject.results.blackwell_rao
    except AresError:
        mixture = None
    figure, panels = style.wrapped_panels(len(bins), 3, 2.35)
    for axes, index in zip(panels, bins, strict=True):
        _draw_marginal(axes, subject, index, mixture if mixture and mixture.prior.free[index] else None)
    for axes in panels[::3]:
        axes.set_ylabel("density / peak")
    figure.legend(*panels[-1].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    caption = "The posterior of single bins, which is skewed where modes are few."
    if mixture is not None:
        caption += (
            " The Blackwell-Rao curve averages the exact conditional density over the sampled fields; "
            "it is ragged until there are enough of them."
        )
    return Plot(figure, caption)


def pairs(subject: Subject) -> Plot:
    bins, matrix = _off_diagonal(subject)
    chosen: dict[tuple[int, ...], str] = {}
    for title, place in (("Lowest correlation", np.nanargmin(matrix)), ("Highest correlation", np.nanargmax(matrix))):
        chosen.setdefault(tuple(sorted(divmod(int(place), len(bins)))), title)
    if np.isfinite(matrix[0, 1]):
        chosen.setdefault((0, 1), "Largest scales")
    figure, panels = style.wrapped_panels(len(chosen), 3, 2.9)
    for axes, ((first, second), title) in zip(panels, chosen.items(), strict=True):
        _draw_pair(axes, subject, bins[first], bins[second])
        axes.set_title(f"{title}: {matrix[first, second]:+.2f}".replace("-", "−"))
    caption = "The joint posterior of pairs of bins. The contours hold 68% and 95%."
    return Plot(figure, caption + " The cross is the truth." * (subject.truth is not None))


def contour_levels(x: np.ndarray, y: np.ndarray, density: np.ndarray) -> np.ndarray:
    """The heights above which a density on the grid [x, y] holds 95% and 68% of its mass."""
    order = np.argsort(density, axis=None)[::-1]
    mass = np.cumsum((density * np.outer(np.gradient(x), np.gradient(y))).flat[order])
    return density.flat[order[np.searchsorted(mass, np.multiply([TWO_SIGMA, ONE_SIGMA], mass[-1]))]]


def fill_contours(axes: Axes, x: np.ndarray, y: np.ndarray, density: np.ndarray) -> float:
    """Shade the regions of 95% and 68%. Returns the height of the outer one."""
    outer, inner = contour_levels(x, y, density)
    for level, colour in ((outer, style.LIGHT_BLUE), (inner, style.MID_BLUE)):
        axes.contourf(x, y, density.T, [level, 2 * density.max()], colors=[colour])
    return float(outer)


def _off_diagonal(subject: Subject) -> tuple[np.ndarray, np.ndarray]:
    """The indices of the bins to show, and their correlation matrix with NaN on its diagonal."""
    count = len(subject.results.k)
    if count < 2:
        raise NotApplicable("It needs two bins.")
    subject.require_draws()
    bins = style.spread(count, _MOST_CORRELATED_BINS)
    samples: Samples = subject.results.spectrum
    if len(bins) < count:
        names = tuple(samples.names[index] for index in bins)
        samples = Samples(samples.values[:, bins], names, tail=np.broadcast_to(samples.tail, count)[bins])
    matrix = np.where(np.eye(len(bins), dtype=bool), np.nan, samples.correlation)
    stuck = np.ptp(thinned(samples.values, 1000), axis=0) == 0
    matrix[stuck] = matrix[:, stuck] = np.nan
    if not np.isfinite(matrix).any():
        raise NothingToShow("No two bins have a variance that is finite and above zero.")
    return bins, matrix


def _draw_marginal(axes: Axes, subject: Subject, index: int, mixture: BlackwellRao | None) -> None:
    results = subject.results
    draws = thinned(results.spectrum.values[:, index], _HISTOGRAM_DRAWS)
    marks = {"reference": results.bins["reference"][index]}
    if subject.truth is not None:
        marks["true spectrum"] = subject.truth[index]
    low, lower, upper, high = np.quantile(draws, [0.0005, 0.25, 0.75, 0.9995])
    low, high = 0.99 * low, 1.01 * min(high, upper + 4 * (upper - lower))
    counts, edges = np.histogram(draws, int(np.clip(np.sqrt(len(draws)) / 1.5, 6, 50)), (low, high))
    power = np.linspace(low, high, 150)
    density = np.zeros(1) if mixture is None else mixture.density(index, power)
    heights = counts / (len(draws) * np.diff(edges))
    peak = max(density.max(), heights.max())
    axes.stairs(heights / peak, edges, fill=True, color=style.LIGHT_BLUE, label="draws")
    if mixture is not None:
        axes.plot(power, density / peak, color=style.BLUE, label="Blackwell-Rao")
    margin = 0.05 * (high - low)
    axes.set(xlim=(max(low - margin, 0), high + margin), ylim=(0, 1.05), yticks=(0, 0.5, 1))
    for name, value in marks.items():
        axes.axvline(value, label=name, **style.CURVES[name])
    axes.set(title=style.at_k(results.k[index]), xlabel=f"$P$  {style.POWER_UNIT}")
    axes.locator_params(axis="x", nbins=4)


def _draw_pair(axes: Axes, subject: Subject, first: int, second: int) -> None:
    x, y, density = subject.results.spectrum.joint(first, second)
    outer = fill_contours(axes, x, y, density)
    if subject.truth is not None:
        axes.plot(subject.truth[first], subject.truth[second], "+", color=style.RED, markersize=10, markeredgewidth=1.5)
    inside = density >= outer
    for axis, index, values in (
        (axes.xaxis, first, x[inside.any(axis=1)]),
        (axes.yaxis, second, y[inside.any(axis=0)]),
    ):
        values = values if subject.truth is None else np.append(values, subject.truth[index])
        margin = 0.15 * np.ptp(values) or 0.01 * values[0]
        axes.set(**{f"{axis.axis_name}lim": (max(values.min() - margin, 0), values.max() + margin)})
        axis.set_label_text(f"$P$({subject.results.k[index]:.3g} $h$/Mpc)  {style.POWER_UNIT}")
    axes.locator_params(nbins=4)
    axes.set_box_aspect(1)
