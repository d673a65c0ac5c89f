"""The figure of a run in redshift space."""

from ares_hpc.analysis.growth import DEGREES, Growth
from ares_hpc.analysis.report import style
from ares_hpc.analysis.report.subject import NotApplicable, Plot, Subject

_MOST_TRACERS = 8
_COLOURS = (style.BLUE, style.ORANGE, style.GREEN)


def multipoles(subject: Subject) -> Plot:
    results = subject.results
    if not results.run.redshift_space:
        raise NotApplicable("The run took redshifts for distances.")
    subject.require_draws()
    growth, k = Growth(results), results.k
    median, low, high = (k * growth.shaped(each) for each in (growth.multipoles.median, *growth.multipoles.interval()))
    shown = growth.tracers[:_MOST_TRACERS]
    figure, panels = style.wrapped_panels(len(shown), 2, 3.6)
    for tracer, (axes, name) in enumerate(zip(panels, shown, strict=True)):
        for row, (ell, colour) in enumerate(zip(DEGREES, _COLOURS, strict=True)):
            axes.fill_between(k, low[tracer, row], high[tracer, row], color=colour, alpha=0.2, linewidth=0)
            axes.plot(k, median[tracer, row], color=colour, label=f"$P_{ell}$", **style.dots(len(k)))
        style.guide(axes, 0)
        style.k_axis(axes, results)
        axes.set(title=style.literal(name), ylabel=r"$k\,P_\ell$  [(Mpc/$h$)²]")
    panels[0].legend()
    caption = (
        f"The multipoles at z = {growth.redshift:.3g}, free of the survey's window and of shot noise: medians, with "
        f"1σ bands. {growth.caveat}"
    )
    more = f" The first {len(shown)} tracers are drawn; the tables have them all." * (shown != growth.tracers)
    return Plot(figure, caption.strip() + more)
