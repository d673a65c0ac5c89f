"""Figures of the checks of the fit: the data beside mocks, and the power beside what is plausible."""

import numpy as np
from matplotlib.axes import Axes

from ares_hpc.analysis.fit.checks import PLAUSIBLE_POWER, REPLICAS
from ares_hpc.analysis.fit.residuals import Residuals
from ares_hpc.analysis.report import style
from ares_hpc.analysis.report.subject import NotApplicable, Plot, Subject
from ares_hpc.analysis.samples import TWO_SIGMA
from ares_hpc.survey.fit.cells import SHELLS

_MOST_TRACERS = 6
_PATCHES, _JOINT = 16, (8, 8)


def residuals(subject: Subject) -> Plot:
    if subject.survey is None or subject.results.run.periodic:
        raise NotApplicable("The archive holds no survey seen by an observer.")
    subject.require_draws()
    every = subject.results.fit.residuals
    shown = sorted(every, key=lambda name: -every[name].worst()[0])[:_MOST_TRACERS]
    figure, grid = style.panels(len(shown), 3, 0.6 + 2.3 * len(shown))
    for row, name in zip(grid, sorted(shown, key=list(every).index), strict=True):
        _draw_residuals(row, every[name])
        row[0].set_title(style.literal(name))
    figure.legend(*grid[0, 1].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    caption = (
        f"The counts in shells and sky patches of equal expected counts. The bands show {REPLICAS} posterior "
        "predictive mocks, each with a drawn spectrum and a new field. On the right are both together, in the "
        "mocks' standard deviations. A trend, or many points outside the bands, means a wrong response."
    )
    if not all(every[name].radial for name in shown):
        caption += " Where radial modes are marginalised, the shells fit by construction."
    return Plot(
        figure, caption + f" These are the {len(shown)} worst of {len(every)} tracers." * (len(shown) < len(every))
    )


def plausibility(subject: Subject) -> Plot:
    subject.require_draws()
    results, fit = subject.results, subject.results.fit
    figure, ((axes,),) = style.panels(1, 1, 3.0)
    usual = fit.ceiling / PLAUSIBLE_POWER
    colours = np.where(fit.implausible, style.RED, style.BLUE)
    axes.vlines(results.k, *(end / usual for end in results.spectrum.interval(TWO_SIGMA)), colors=colours, linewidth=1)
    axes.scatter(results.k, results.spectrum.median / usual, 12, colours, linewidths=0)
    top = 3 * max(PLAUSIBLE_POWER, (results.spectrum.median / usual).max())
    axes.axhspan(PLAUSIBLE_POWER, top, color=style.RED, alpha=0.08, linewidth=0)
    axes.set(yscale="log", ylim=(0.02, top), ylabel="$P$ / usual power")
    style.k_axis(axes, results)
    style.plain_log_ticks(axes.yaxis)
    caption = (
        "The median and 95% interval of the power, over the higher of the linear spectrum and the reference, held "
        "level on non-linear scales. No galaxies reach the red area: a bin well inside it has absorbed an error."
    )
    return Plot(figure, caption)


def anisotropy(subject: Subject) -> Plot:
    if subject.survey is None:
        raise NotApplicable("The archive holds no survey.")
    subject.require_draws()
    if (found := subject.results.fit.anisotropy) is None:
        raise NotApplicable("The survey holds too few modes.")
    figure, ((axes,),) = style.panels(1, 1, 3.0)
    _draw_sets(axes, found.k, np.full(len(found.k), 0.06 * found.k[-1]), found.ratio)
    axes.set(xlabel=style.K_LABEL, ylabel="quadrupole / monopole", xlim=(0, 1.15 * found.k[-1]))
    figure.legend(loc="outside upper center", ncols=3)
    caption = (
        "The quadrupole about the line of sight over the monopole, with shot noise left in. Infall towards structures "
        "raises it, and motions within them lower it. Points outside the bands show anisotropy that the model lacks."
    )
    return Plot(figure, caption)


def _draw_residuals(row: np.ndarray, found: Residuals) -> None:
    by_shell, by_patch, joint = row
    middles = (found.edges[1:] + found.edges[:-1]) / 2
    _draw_sets(by_shell, middles, np.diff(found.edges), found.contrast(SHELLS, 1)[..., 0])
    by_shell.set(xlabel="distance  [Mpc/$h$]", ylabel="found / expected − 1")
    _draw_sets(by_patch, np.arange(_PATCHES) + 1, np.ones(_PATCHES), found.contrast(1, _PATCHES)[:, 0])
    by_patch.set_xlabel("sky patch")
    if not found.radial:
        by_shell.set_ylim(by_patch.get_ylim())
    edges = found.edges[:: SHELLS // _JOINT[0]], np.arange(_JOINT[1] + 1) + 0.5
    image = joint.pcolormesh(*edges, found.scores(*_JOINT).T, cmap="RdBu_r", vmin=-5, vmax=5)
    joint.set(xlabel="distance  [Mpc/$h$]", ylabel="pair of patches")
    style.colour_bar(image, joint, "residual  [σ]")
    style.whole_numbers(by_patch.xaxis)


def _draw_sets(axes: Axes, x: np.ndarray, width: np.ndarray, sets: np.ndarray) -> None:
    """`sets` has the data in its first row, and mocks in the others."""
    centre, spread = sets[1:].mean(axis=0), sets[1:].std(axis=0, ddof=1)
    for sigmas, colour in ((2, style.LIGHT_BLUE), (1, style.MID_BLUE)):
        axes.bar(x, 2 * sigmas * spread, width, centre - sigmas * spread, color=colour, label=f"mocks, {sigmas}σ")
    axes.plot(x, sets[0], "o", color=style.RED, label="data")
    axes.use_sticky_edges = False
    style.guide(axes, 0)
