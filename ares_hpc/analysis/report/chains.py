"""Figures of how the chains move: traces, burn-in, autocorrelation, R-hat and effective sample sizes."""

import textwrap

import numpy as np
from matplotlib import cm, colors
from matplotlib.axes import Axes

from ares_hpc.analysis.convergence import DECORRELATED
from ares_hpc.analysis.report import style
from ares_hpc.analysis.report.subject import NothingToShow, Plot, Subject
from ares_hpc.analysis.traces import Traces
from ares_hpc.config.sampling import TRUSTED_ESS, TRUSTED_RHAT
from ares_hpc.model.parameters import BIN_AXIS

MOST_CHAINS = 32
_MOST_POINTS = 1000
_MOST_ROWS = 300
_MOST_LINES = 60


def traces(subject: Subject) -> Plot:
    results = subject.results
    if not subject.draws:
        raise NothingToShow("No chain has finished its warm-up yet.")
    slowest = _slowest(subject, "power")
    bins = sorted({*subject.typical_bins(3), slowest})
    rows = len(bins) + len(results.parameters)
    figure, grid = style.panels(rows, 1, 0.5 + 1.3 * rows, sharex=True)
    for axes, index in zip(grid[: len(bins), 0], bins, strict=True):
        _draw_trace(axes, results.traces(), index)
        note = ", the slowest bin" if index == slowest and results.diagnostics["power"].length else ""
        axes.set(yscale="log", ylabel=f"$P$  {style.POWER_UNIT}", title=style.at_k(results.k[index]) + note)
        if subject.truth is not None:
            axes.axhline(subject.truth[index], color=style.INK, linewidth=0.9, linestyle=(0, (4, 3)))
        style.plain_log_ticks(axes.yaxis, crowded=True)
    for axes, (kind, samples) in zip(grid[len(bins) :, 0], results.parameters.items(), strict=True):
        index = _slowest(subject, kind)
        _draw_trace(axes, results.traces(kind), index)
        parameter = results.described[kind]
        axes.set_ylabel(textwrap.fill(style.heading(parameter, " "), 16))
        place = parameter.sampled[index]
        axes.set_title(
            style.at_k(results.k[place]) if parameter.axis == BIN_AXIS else style.literal(samples.names[index])
        )
    grid[-1, 0].set_xlabel("draw")
    figure.align_ylabels()
    caption = (
        "Each colour is a chain. Well-mixed chains overlap in one level band; "
        "a drift or a chain apart from the others means that the run has not converged."
    )
    caption += " The dashed line is the truth." * (subject.truth is not None)
    caption += " Of each other parameter, the slowest is shown." * bool(results.parameters)
    return Plot(figure, caption + _chains_shown(results.draws_done))


def burn_in(subject: Subject) -> Plot:
    subject.require_steps()
    results = subject.results
    lengths = results.archive.warmup_done + results.draws_done
    ratio = 1 + results.drift()
    steps = np.arange(1, ratio.shape[1] + 1)
    against = "the truth" if subject.truth is not None else "the posterior median" if subject.draws else "the reference"

    figure, ((left, right),) = style.panels(1, 2, 3.5, width_ratios=(1.15, 1))
    furthest = int(lengths.argmax())
    _draw_drift(left, ratio[furthest], results.k)
    left.set_title(f"Every bin of chain {results.archive.chains[furthest]}")
    for chain in shown_chains(lengths):
        right.plot(steps, np.median(ratio[chain], axis=1), color=style.chain_colour(chain), linewidth=1)
    right.set(title="Every chain, over all bins", yscale="log", ylabel=r"median of $1 + \xi$")
    right.axvspan(1, max(results.config.sampler.warmup, 1), color=style.PALE, linewidth=0, zorder=0)
    style.guide(right, 1)
    style.plain_log_ticks(right.yaxis)
    for axes in (left, right):
        axes.set(xscale="log", xlim=(1, max(len(steps) + 1, 5)), xlabel="step")
        style.plain_log_ticks(axes.xaxis)
    caption = (
        f"The first steps: 1 + ξ is the power divided by {against}. "
        "The drift from the starting point should be over well within the warm-up, which is shaded."
    )
    return Plot(figure, caption + _chains_shown(lengths))


def autocorrelation(subject: Subject) -> Plot:
    subject.require_diagnostics()
    results = subject.results
    correlation, length = results.autocorrelation, results.correlation_length
    lags = int(min(len(correlation), max(2 * length.max(), 10) + 1))
    figure, ((left, right),) = style.panels(1, 2, 3.5, width_ratios=(1.15, 1))
    scale = cm.ScalarMappable(colors.Normalize(0, results.k[-1]), "viridis")
    for index in style.spread(len(results.k), _MOST_LINES):
        left.plot(correlation[:lags, index], color=scale.to_rgba(results.k[index]), linewidth=0.8, alpha=0.85)
    style.colour_bar(scale, left, style.K_LABEL)
    style.guide(left, DECORRELATED)
    left.set(xlim=(0, lags - 1), xlabel="lag $n$  [steps]", ylabel="$C(n)$")
    style.whole_numbers(left.xaxis)

    known = np.isfinite(length)
    right.plot(results.k[known], length[known], color=style.BLUE, **style.dots(len(length)))
    right.plot(results.k[~known], np.full((~known).sum(), len(correlation)), "^", color=style.RED)
    top = min(length.max(), len(correlation))
    right.set(yscale="log", ylim=(0.8, max(1.4 * top, 6)), ylabel="correlation length  [steps]")
    style.k_axis(right, results)
    style.plain_log_ticks(right.yaxis)
    caption = (
        f"How soon a chain forgets. A bin's correlation length is the lag at which C(n) falls below {DECORRELATED}, "
        "the dashed line. "
    )
    if known.all():
        caption += f"Here its median is {np.median(length):,.0f} and its largest value {length.max():,.0f}."
    else:
        caption += f"Red triangles are bins that stay correlated for all {len(correlation):,} lags measured."
    return Plot(figure, caption)


def convergence(subject: Subject) -> Plot:
    subject.require_diagnostics()
    results = subject.results
    found, dots = results.diagnostics["power"], style.dots(len(results.k))
    figure, ((left, right),) = style.panels(1, 2, 3.2)
    limit = found.rhat_limit(TRUSTED_RHAT)
    ceiling = max(np.max(found.rhat, where=np.isfinite(found.rhat), initial=1), limit + 0.01)
    for chosen, colour in ((found.rhat <= limit, style.BLUE), (found.rhat > limit, style.RED)):
        left.plot(results.k[chosen], np.minimum(found.rhat[chosen], ceiling), color=colour, **dots)
    left.set_ylabel(r"$\hat R$")
    style.guide(left, limit)
    right.plot(results.k, found.ess_bulk, color=style.BLUE, label="bulk", **dots)
    right.plot(results.k, found.ess_tail, color=style.MID_BLUE, label="tails", **dots)
    limits = min(found.ess.min(), TRUSTED_ESS) / 1.5, 1.5 * max(*found.ess_bulk, *found.ess_tail, TRUSTED_ESS)
    right.set(yscale="log", ylim=limits, ylabel="effective sample size")
    right.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, handletextpad=0, borderaxespad=0)
    style.guide(right, TRUSTED_ESS)
    style.plain_log_ticks(right.yaxis)
    for axes in (left, right):
        style.k_axis(axes, results)
    compared = (
        f"{found.superchains} groups of these short chains" if found.superchains else "the chains and their halves"
    )
    caption = (
        f"R-hat compares {compared}, and should lie below {limit:.4g}. The effective sample size "
        f"is the number of independent draws that they are worth, and should lie above {TRUSTED_ESS}."
    )
    return Plot(figure, caption)


def shown_chains(lengths: np.ndarray) -> np.ndarray:
    """The chains to draw, of those that have begun."""
    begun = np.flatnonzero(lengths)
    return begun[style.spread(len(begun), MOST_CHAINS)]


def _chains_shown(lengths: np.ndarray) -> str:
    begun = np.count_nonzero(lengths)
    return f" {MOST_CHAINS} of the {begun:,} chains are drawn." if begun > MOST_CHAINS else ""


def _slowest(subject: Subject, kind: str) -> int:
    return int(np.nan_to_num(subject.results.diagnostics[kind].ess_bulk).argmin())


def _draw_drift(axes: Axes, ratio: np.ndarray, k: np.ndarray) -> None:
    """`ratio` is 1 + ξ as (step, bin)."""
    bins = style.spread(len(k), _MOST_ROWS)
    edges = np.arange(len(ratio) + 1) + 1, np.arange(len(bins) + 1) - 0.5
    image = axes.pcolormesh(*edges, ratio[:, bins].T, cmap="RdBu_r", norm=colors.LogNorm(0.2, 5), rasterized=True)
    style.label_bins(axes.yaxis, k[bins])
    style.plain_log_ticks(style.colour_bar(image, axes, r"$1 + \xi$").yaxis)


def _draw_trace(axes: Axes, draws: Traces, parameter: int) -> None:
    longest, chains = int(draws.lengths.max()), shown_chains(draws.lengths)
    stride = -(-longest // _MOST_POINTS)
    form, alpha = ".-" if longest < 50 else "-", 0.8 if len(chains) < 6 else 0.45
    for chain in chains:
        values = draws[chain][::stride, parameter]
        axes.plot(stride * np.arange(len(values)), values, form, color=style.chain_colour(chain), lw=0.6, alpha=alpha)
    axes.margins(x=0.005)
    style.whole_numbers(axes.xaxis)
