"""The figure of what each step cost."""

import numpy as np
from matplotlib.axes import Axes

from ares_hpc.analysis.report import style
from ares_hpc.analysis.report.chains import shown_chains
from ares_hpc.analysis.report.subject import Plot, Subject

_LABELS = {"seconds": "time per step  [s]", "ffts": "FFTs per step", "acceptance_rate": "acceptance probability"}
_MOST_POINTS = 100


def cost(subject: Subject) -> Plot:
    subject.require_steps()
    names = [name for name in _LABELS if name in subject.results.archive.stat_names]
    figure, panels = style.wrapped_panels(len(names), 3, 2.5)
    for axes, name in zip(panels, names, strict=True):
        _draw_statistic(axes, subject, name)
    caption = (
        "The effort of each chain along the run, averaged over short stretches, with the warm-up shaded. "
        "It should be level after the warm-up; a chain that takes longer for the same FFTs has a slower processor."
    )
    return Plot(figure, caption)


def _draw_statistic(axes: Axes, subject: Subject, name: str) -> None:
    results = subject.results
    warmup, kept = results.stats(name, warmup=True), results.stats(name)
    early, late = results.archive.warmup_done, results.draws_done
    stretch = -(-int((early + late).max()) // _MOST_POINTS)
    for chain in shown_chains(early + late):
        values = np.concatenate([warmup[chain, : early[chain]], kept[chain, : late[chain]]])
        starts = np.arange(0, len(values), stretch)
        sizes = np.diff(starts, append=len(values))
        means = np.add.reduceat(values, starts) / sizes
        form = ".-" if len(values) < 30 else "-"
        axes.plot(starts + (sizes + 1) / 2, means, form, color=style.chain_colour(chain), linewidth=0.9)
    axes.axvspan(0, early.max(), color=style.PALE, linewidth=0, zorder=0)
    axes.set(xlabel="step", ylabel=_LABELS[name], xlim=(0, None), ylim=(0, 1.02 if name == "acceptance_rate" else None))
    style.whole_numbers(axes.xaxis)
    axes.locator_params(axis="x", nbins=4)
