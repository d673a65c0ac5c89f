"""The look that all figures share."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure

from ares_hpc.analysis.results import Results
from ares_hpc.model.parameters import Parameter

INK, GREY, PALE = "#1b2733", "#6b7785", "#f2f4f6"
BLUE, MID_BLUE, LIGHT_BLUE = "#174a7c", "#7fabd3", "#d0e1f1"
RED, ORANGE, GREEN, PURPLE = "#c0392b", "#e08a1e", "#2a8a6a", "#8460a8"
CHAIN_COLOURS = ("#2b6ca3", ORANGE, GREEN, RED, PURPLE, "#8c6d4f", "#d46fa8", "#4fb0c6")
CURVES: dict[str, dict[str, Any]] = {
    "reference": {"color": GREY, "linestyle": (0, (1.5, 1.5)), "linewidth": 1.2},
    "true spectrum": {"color": RED, "linewidth": 1.4},
    "power of the true field": {"color": ORANGE, "linewidth": 0.9},
    "linear theory": {"color": RED, "linestyle": (0, (4, 2)), "linewidth": 1.2},
}

K_LABEL = "$k$  [$h$/Mpc]"
POWER_UNIT = "[(Mpc/$h$)³]"
WIDTH = 9.6
"""Of every figure, in inches."""

_LONGEST_NAME = 30
_SETTINGS = {
    "font.size": 9.5,
    "axes.titlesize": 9.5,
    "axes.titlelocation": "left",
    "axes.linewidth": 0.7,
    "axes.edgecolor": GREY,
    "axes.axisbelow": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.limits": (-5, 6),
    "axes.formatter.useoffset": False,
    **dict.fromkeys(("text.color", "axes.labelcolor", "xtick.labelcolor", "ytick.labelcolor"), INK),
    **dict.fromkeys(("xtick.color", "ytick.color"), GREY),
    **dict.fromkeys(("xtick.labelsize", "ytick.labelsize", "legend.fontsize"), 8.5),
    "legend.frameon": False,
    "lines.linewidth": 1.3,
    "lines.markersize": 3.5,
    "figure.constrained_layout.wspace": 0.06,
    "image.origin": "lower",
    "pdf.fonttype": 42,
    "savefig.dpi": 180,
}


@contextmanager
def house_style() -> Iterator[None]:
    """Draw and save figures inside this. A user's own matplotlib settings are neither used nor changed."""
    with matplotlib.style.context(["default", _SETTINGS]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the page's tables spell such a name in full
        yield


class ReportFigure(Figure):
    """A figure that a notebook shows without pyplot, which would keep it alive and choose a back end."""

    def _repr_png_(self) -> bytes:
        return file_of(self, "png", dpi=100)


def file_of(figure: Figure, kind: str, dpi: float | None = None) -> bytes:
    """The contents of a "png" or "pdf" file."""
    stream = io.BytesIO()
    with house_style():
        figure.savefig(stream, format=kind, dpi=dpi)
    return stream.getvalue()


def panels(rows: int, columns: int, height: float, **options: Any) -> tuple[Figure, np.ndarray]:
    """A figure of the usual width, and its axes as (row, column)."""
    figure = ReportFigure(figsize=(WIDTH, height), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options)


def wrapped_panels(count: int, columns: int, row_height: float, **options: Any) -> tuple[Figure, list[Axes]]:
    """So many axes, in rows of at most `columns`."""
    columns = min(columns, count)
    rows = -(-count // columns)
    figure, grid = panels(rows, columns, 0.4 + rows * row_height, **options)
    for spare in grid.flat[count:]:
        spare.remove()
    return figure, list(grid.flat[:count])


def literal(name: str) -> str:
    """A user's text as a label: short enough to fit, and never read as mathematics."""
    if len(name) > _LONGEST_NAME:
        name = f"{name[: _LONGEST_NAME // 2 - 1]}…{name[-_LONGEST_NAME // 2 :]}"
    return name.replace("$", r"\$")


def heading(parameter: Parameter, separator: str = "  ") -> str:
    """A parameter's label and unit, for an axis."""
    unit = parameter.unit.replace("^3", "³").replace("^2", "²")
    return (parameter.label + f"{separator}[{unit}]" * bool(unit)).replace("$", r"\$")


def power_label(results: Results) -> str:
    return f"{results.run.spectrum_name} $P(k)$  {POWER_UNIT}"


def at_k(k: float) -> str:
    return f"$k$ = {k:.3g} $h$/Mpc"


def plain_log_ticks(axis: Axis, crowded: bool = False) -> None:
    """Label a logarithmic axis, whose limits are set, with ordinary numbers where they are short."""
    low, high = sorted(axis.get_view_interval())
    decades = np.log10(high / low)
    if decades < 0.7:
        axis.set_major_locator(ticker.MaxNLocator(3 if crowded else 5, steps=[1, 2, 5, 10]))
    elif (density := decades * (1.6 if crowded else 1)) < 3.5:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if density < 2.4 else (1, 3)))
    if decades < 2.2 or (low > 1e-4 and high < 1e6):
        axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_formatter(ticker.NullFormatter())


def k_axis(axes: Axes, results: Results, label: bool = True) -> None:
    """Make x the logarithmic axis of all bins, and shade what lies beyond the Nyquist wavenumber."""
    margin = 1.15 if len(results.k) > 2 else 2.0
    low, high = results.k[0] / margin, results.k[-1] * margin
    axes.set(xscale="log", xlim=(low, high), xlabel=K_LABEL if label else "")
    plain_log_ticks(axes.xaxis)
    shade_beyond_nyquist(axes, results)


def shade_beyond_nyquist(axes: Axes, results: Results) -> None:
    if results.box.k_nyquist < (end := axes.get_xlim()[1]):
        axes.axvspan(results.box.k_nyquist, end, color=PALE, linewidth=0, zorder=0)


def guide(axes: Axes, level: float) -> None:
    """A horizontal line to judge values by."""
    axes.axhline(level, color=GREY, linewidth=0.8, linestyle=(0, (4, 3)), zorder=1.9)


def dots(count: int) -> dict[str, Any]:
    """How to plot one value for each of so many bins."""
    return {"marker": "o", "linestyle": "", "markersize": 3.8 if count < 150 else 1.8, "markeredgewidth": 0}


def chain_colour(chain: int) -> str:
    return CHAIN_COLOURS[chain % len(CHAIN_COLOURS)]


def spread(count: int, most: int) -> np.ndarray:
    """At most `most` of the indices below `count`, evenly spaced, with both ends."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def colour_bar(scale: ScalarMappable, axes: Axes, label: str, width: float = 0.045) -> Axes:
    """A bar as high as the axes that it stands beside, and `width` times as wide."""
    bar = axes.figure.colorbar(scale, cax=axes.inset_axes((1 + width, 0, width, 1)), label=label)
    bar.outline.set_visible(False)
    return bar.ax


def label_bins(axis: Axis, k: np.ndarray) -> None:
    """Label an axis that counts bins with their wavenumbers."""
    ticks = np.arange(0, len(k), max(round(len(k) / 5.5), 1))
    axis.set_ticks(ticks, [f"{value:.2g}" for value in k[ticks]])
    axis.set_label_text(K_LABEL)


def whole_numbers(axis: Axis) -> None:
    axis.set_major_locator(ticker.MaxNLocator(6, integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:,.0f}"))
