"""Figures of the power spectrum: its posterior, its running median and its baryon wiggles."""

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ares_hpc.analysis.report import style
from ares_hpc.analysis.report.subject import FEWEST_DRAWS, NotApplicable, Plot, Subject
from ares_hpc.analysis.samples import MEDIAN_WINDOW, ONE_SIGMA, TWO_SIGMA, SpectrumSamples

WIGGLE_RANGE = (0.03, 0.35)
"""Where baryon wiggles can be seen, in h/Mpc."""

_FEW_BINS = 12
_MANY_BINS = 100

Curves = dict[str, np.ndarray]


def spectrum(subject: Subject) -> Plot:
    curves = _comparisons(subject)
    if subject.draws < FEWEST_DRAWS:
        return _early_spectrum(subject, curves)
    flags = _flagged(subject)
    figure = _spectrum_and_ratio(subject, subject.results.spectrum, curves, flags)
    caption = (
        f"The {subject.results.run.spectrum_name}: the posterior median of each bin, with "
        "the bands that hold 68% (1σ) and 95% (2σ) of its draws. "
        f"Below, the same divided by the {'true spectrum' if subject.truth is not None else 'reference'}."
    )
    if subject.realised is not None:
        caption += " The power of the true field differs from the spectrum that it was drawn from by cosmic variance."
    if subject.results.k[-1] > subject.results.box.k_nyquist:
        caption += " The grey area is beyond the Nyquist wavenumber, where only the corners of the grid hold modes."
    return Plot(figure, caption + " Ticks at the bottom mark the bins to treat with care." * bool(flags))


def running_median(subject: Subject) -> Plot:
    if len(subject.results.k) < _MANY_BINS:
        raise NotApplicable(f"It is drawn for {_MANY_BINS} bins or more.")
    subject.require_draws()
    curves = {name: _smoothed(subject, curve) for name, curve in _comparisons(subject).items()}
    caption = (
        f"Each draw is replaced by its median over a window {MEDIAN_WINDOW} wide in ln k, and so is every curve. "
        "That gives up resolution for narrower bands; neighbouring points are no longer independent."
    )
    return Plot(_spectrum_and_ratio(subject, subject.results.spectrum.running_median(), curves, {}), caption)


def wiggles(subject: Subject) -> Plot:
    results = subject.results
    shown = (results.k > WIGGLE_RANGE[0]) & (results.k < WIGGLE_RANGE[1])
    if shown.sum() < 4:
        raise NotApplicable(f"Fewer than four bins lie between {WIGGLE_RANGE[0]} and {WIGGLE_RANGE[1]} h/Mpc.")
    subject.require_draws()
    smooth = results.bins["no_wiggle"]
    curves = {name: curve / smooth for name, curve in _comparisons(subject).items() if name != "reference"}
    if not curves:
        curves = {"linear theory": results.run.linear()(results.k) / results.run.linear(wiggles=False)(results.k)}
    curves = {name: _smoothed(subject, curve) for name, curve in curves.items()}
    samples = results.wiggles()

    figure, ((axes,),) = style.panels(1, 1, 3.9)
    _draw_bands(axes, subject, samples, 1.0)
    _draw_curves(axes, results.k, curves, 1.0)
    style.guide(axes, 1)
    ends = np.concatenate([values[shown] for values in (*samples.interval(), *curves.values())])
    low, high = np.nanquantile(ends, [0.05, 0.95])
    low, high = min(low, 0.9), max(high, 1.1)
    axes.set_ylim(max(low - 0.3 * (high - low), 0), high + 0.3 * (high - low))
    axes.set_xlim(results.bins["k_low"][shown][0], min(results.bins["k_high"][shown][-1], 1.02 * results.k[-1]))
    axes.set(xlabel=style.K_LABEL, ylabel=r"$P\,/\,P_\mathrm{no\ wiggle}$")
    style.shade_beyond_nyquist(axes, results)
    _name_nyquist(axes, subject)
    figure.legend(loc="outside upper center", ncols=5)
    caption = (
        "The power divided by the Eisenstein-Hu spectrum without baryon wiggles. Every draw and every curve has passed "
        f"through a running median {MEDIAN_WINDOW} wide in ln k. Bias and non-linear growth lift the whole ratio."
    )
    return Plot(figure, caption)


def _comparisons(subject: Subject) -> Curves:
    curves = {
        "reference": subject.results.bins["reference"],
        "power of the true field": subject.realised,
        "true spectrum": subject.truth,
    }
    return {name: curve for name, curve in curves.items() if curve is not None}


def _smoothed(subject: Subject, curve: np.ndarray) -> np.ndarray:
    return replace(subject.results.spectrum, values=curve[None]).running_median().values[0]


def _spectrum_and_ratio(subject: Subject, samples: SpectrumSamples, curves: Curves, flags: Curves) -> Figure:
    heights = [3.4, 1.6] + [0.17 * len(flags)] * bool(flags)
    figure, grid = style.panels(len(heights), 1, 0.9 + sum(heights), sharex=True, height_ratios=heights)
    top, ratio = grid[:2, 0]
    name = "true spectrum" if "true spectrum" in curves else "reference"
    for axes, divisor in ((top, np.ones(1)), (ratio, curves[name])):
        _draw_bands(axes, subject, samples, divisor)
        _draw_curves(axes, samples.k, curves, divisor)
        # Neither the grid's corners nor a bin that sinks under Jeffreys' prior may squeeze the rest into a line.
        centre = np.append(np.median(samples.median / divisor), curves[name] / divisor)
        ends = np.where(samples.k < subject.results.box.k_nyquist, samples.interval(TWO_SIGMA), samples.interval())
        low, high = (np.append(end / divisor, centre) for end in ends)
        limits = max(low.min(), centre.min() / 10) / 1.1, min(high.max(), centre.max() * 30) * 1.1
        axes.set(yscale="log", ylim=limits)
        style.plain_log_ticks(axes.yaxis, crowded=axes is ratio)
    for axes in grid.flat:
        style.k_axis(axes, subject.results, label=axes is grid[-1, 0])
    if flags:
        _draw_flags(grid[-1, 0], samples.k, flags)
    _name_nyquist(top, subject)
    top.set_ylabel(style.power_label(subject.results))
    ratio.set_ylabel(f"$P$ / {name}")
    figure.legend(*top.get_legend_handles_labels(), loc="outside upper center", ncols=6, columnspacing=1.4)
    figure.align_ylabels([top, ratio])
    return figure


def _name_nyquist(axes: Axes, subject: Subject) -> None:
    low, high = axes.get_xlim()
    if low < (nyquist := subject.results.box.k_nyquist) < high:
        axes.annotate(
            "Nyquist",
            (nyquist, 1),
            (3, -4),
            axes.get_xaxis_transform(),
            "offset points",
            rotation=90,
            va="top",
            color=style.GREY,
            size=8,
        )


def _draw_bands(axes: Axes, subject: Subject, samples: SpectrumSamples, divisor: float | np.ndarray) -> None:
    """A few wide bins are drawn as boxes, since a line between them would suggest values that nobody measured."""
    k, bins = samples.k, subject.results.bins
    few = len(k) < _FEW_BINS
    width = 1.3 if len(k) < 2 * _MANY_BINS else 0.6
    axes.plot(
        k, samples.median / divisor, "o" if few else "-", lw=width, color=style.BLUE, label="posterior median", zorder=4
    )
    for level, colour, label in ((ONE_SIGMA, style.MID_BLUE, "1σ"), (TWO_SIGMA, style.LIGHT_BLUE, "2σ")):
        low, high = (end / divisor for end in samples.interval(level))
        look: dict[str, Any] = {"color": colour, "label": label, "zorder": 2 - level}
        if few:
            axes.bar(bins["k_low"], high - low, bins["k_high"] - bins["k_low"], low, align="edge", ec="white", **look)
        else:
            axes.fill_between(k, low, high, linewidth=0, **look)


def _draw_curves(axes: Axes, k: np.ndarray, curves: Curves, divisor: float | np.ndarray) -> None:
    marker = "D" if len(k) < _FEW_BINS else ""
    for name, curve in curves.items():
        axes.plot(k, curve / divisor, marker=marker, label=name, zorder=3, **style.CURVES[name])


def _flagged(subject: Subject) -> Curves:
    """Booleans over bins, for each flag that some bin has."""
    results = subject.results
    kinds = {
        "not trusted": results.verdict.untrusted,
        "prior rules": results.flags.prior_dominated,
        "at a bound": results.flags.at_bound,
    }
    return {label: chosen for label, chosen in kinds.items() if chosen.any()}


def _draw_flags(axes: Axes, k: np.ndarray, flags: Curves) -> None:
    for row, (label, chosen) in enumerate(flags.items()):
        axes.vlines(k[chosen], row - 0.3, row + 0.3, color=style.RED if label == "not trusted" else style.GREY)
    axes.set_yticks(range(len(flags)), flags, size=8)
    axes.set_ylim(len(flags) - 0.4, -0.6)
    axes.tick_params(axis="y", length=0)
    axes.spines.left.set_visible(False)


def _early_spectrum(subject: Subject, curves: Curves) -> Plot:
    results = subject.results
    if subject.draws:
        draws, label = results.spectrum.values, "draws"
        caption = f"Too few draws for credible bands: each blue line is one of the {subject.draws} so far."
    else:
        warmup = results.traces(warmup=True)
        draws = np.array([warmup[chain][-1] for chain in np.flatnonzero(warmup.lengths)[:FEWEST_DRAWS]])
        label = "latest warm-up step"
        caption = "There are no draws yet." + " Each blue line is where a chain stands in its warm-up." * bool(
            len(draws)
        )
    figure, ((axes,),) = style.panels(1, 1, 4.4)
    for number, draw in enumerate(draws):
        axes.plot(results.k, draw, ".-", color=style.MID_BLUE, linewidth=0.9, label=None if number else label)
    _draw_curves(axes, results.k, curves, 1.0)
    axes.set(yscale="log", ylabel=style.power_label(results))
    style.k_axis(axes, results)
    style.plain_log_ticks(axes.yaxis)
    figure.legend(loc="outside upper center", ncols=4)
    return Plot(figure, caption)
