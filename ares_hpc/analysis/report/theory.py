"""The figure of a fitted theory. It is drawn from the archive's draws, and never runs the theory."""

import numpy as np

from ares_hpc.analysis.report import style
from ares_hpc.analysis.report.subject import NotApplicable, Plot, Subject
from ares_hpc.analysis.results import Results
from ares_hpc.analysis.samples import ONE_SIGMA, TWO_SIGMA

# A bin with fewer effective modes than this has no useful estimate of its own.
FEWEST_MODES = 2.0


def band_estimates(results: Results) -> tuple[np.ndarray, np.ndarray]:
    """What the data alone say of each bin, as a factor on the fitted power, and its error.

    The fields' excess power is the gradient of ln L by ln P, so this is one step of Fisher scoring from the fit.
    """
    modes, effective = results.bins["n_modes"], np.maximum(results.bins["effective_modes"], 1e-30)
    own = results.survey_spectrum.values
    excess = np.mean(results.samples("sigma").values / own, axis=0) - modes
    factor = (1 + excess / effective) * np.median(own, axis=0) / results.spectrum.median
    return factor, np.sqrt(2 / effective + 2 * modes / effective**2 / len(results.spectrum))


def fitted_theory(subject: Subject) -> Plot:
    results, count = subject.results, subject.results.run.theory_bins
    if not count:
        raise NotApplicable("The run has no theory.")
    subject.require_draws()
    k, spectrum, tied = results.k, results.spectrum, slice(0, count)
    factor, error = band_estimates(results)
    shown = np.flatnonzero(results.bins["effective_modes"][tied] > FEWEST_MODES)

    figure, grid = style.panels(2, 1, 5.6, sharex=True, height_ratios=[3.2, 1.8])
    top, ratio = grid[:, 0]
    for axes, unit in ((top, np.ones_like(k)), (ratio, spectrum.median)):
        median = spectrum.median / unit
        for level, colour, label in ((TWO_SIGMA, style.LIGHT_BLUE, "2σ"), (ONE_SIGMA, style.MID_BLUE, "1σ")):
            low, high = (end / unit for end in spectrum.interval(level))
            axes.fill_between(k[tied], low[tied], high[tied], color=colour, linewidth=0, label=label)
        axes.plot(k[tied], median[tied], color=style.BLUE, marker="." if count < 3 else "", label="fitted theory")
        bands = (median * factor)[shown], (median * error)[shown]
        axes.errorbar(k[shown], *bands, fmt="o", color="black", markersize=3, linewidth=0.8, label="bands")
        style.k_axis(axes, results, label=axes is ratio)
    if count < len(k):
        low, high = (end[count:] for end in spectrum.interval())
        top.plot(k[count:], spectrum.median[count:], ".", color=style.GREY, label="bins above $k_\\mathrm{max}$")
        top.vlines(k[count:], low, high, color=style.GREY, linewidth=0.8)
    top.set(yscale="log", ylim=(spectrum.median.min() / 2, spectrum.median.max() * 3))
    top.set_ylabel(style.power_label(results))
    style.plain_log_ticks(top.yaxis)
    reach = min(4 * float(np.median(error[tied])), 1.5)
    ratio.set(ylim=(1 - reach, 1 + reach), ylabel="$P$ / fitted theory")
    figure.legend(*top.get_legend_handles_labels(), loc="outside upper center", ncols=5)
    figure.align_ylabels([top, ratio])
    caption = (
        "The posterior of the theory's spectrum in each bin, over the band powers that the data alone suggest. Those "
        "come from the power of the sampled fields. They are blurred by the survey's window, so neighbours agree "
        "better than their bars say, and the bars are a forecast at the reference spectrum."
    )
    return Plot(figure, caption)
