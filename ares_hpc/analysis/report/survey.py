"""Figures of the survey: its footprint on the sky, and its galaxies along the line of sight."""

import numpy as np
from matplotlib import colors, patheffects
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh

from ares_hpc.analysis.report import style
from ares_hpc.analysis.report.subject import NotApplicable, Plot, Subject
from ares_hpc.survey.projected import Overview

_MOST_MASKS = 6
_MOST_PROFILES = 16


def sky(subject: Subject) -> Plot:
    groups: dict[bytes, list[str]] = {}
    for name, overview in _overviews(subject).items():
        groups.setdefault(overview.mask.tobytes(), []).append(name)
    shown = list(groups.values())[:_MOST_MASKS]
    figure, panels = style.wrapped_panels(
        len(shown), 2, 3.3 if len(shown) == 1 else 2.2, subplot_kw={"projection": "mollweide"}
    )
    for axes, names in zip(panels, shown, strict=True):
        image = _draw_mask(axes, subject.overviews[names[0]])
        axes.set_title(style.literal(names[0]) + f" and {len(names) - 1} more" * (len(names) > 1))
        style.colour_bar(image, axes, "completeness", 0.025)
    caption = "The observed sky, in Mollweide's equal-area projection with east to the left."
    if any(catalog.grid for catalog in subject.results.config.catalogs):
        caption += " A ready grid has no mask: it shows its largest response along each line of sight."
    if len(groups) > len(shown):
        caption += f" These are the first {len(shown)} of {len(groups)} masks."
    return Plot(figure, caption)


def radial(subject: Subject) -> Plot:
    overviews = _overviews(subject)
    shown = list(overviews.items())[:_MOST_PROFILES]
    figure, panels = style.wrapped_panels(len(shown), 4 if len(shown) > 6 else 3, 2.9 if len(shown) < 4 else 1.9)
    for axes, (name, overview) in zip(panels, shown, strict=True):
        shell = overview.r[1] - overview.r[0] if len(overview.r) > 1 else subject.results.box.spacing.max()
        edges = np.append(overview.r - shell / 2, overview.r[-1] + shell / 2)
        found, expected = overview.galaxies / shell, overview.expected / shell
        axes.stairs(found, edges, fill=True, color=style.MID_BLUE)
        axes.stairs(expected, edges, baseline=None, color=style.RED, linewidth=1.2)
        axes.set(title=style.literal(name), xlim=(max(edges[0], 0), edges[-1]))
        axes.set_ylim(bottom=0)
        twin = axes.twinx()
        twin.plot(overview.r, overview.selection, color=style.INK, linewidth=1, linestyle=(0, (4, 2)))
        twin.set_ylim(bottom=0)
        twin.spines.right.set_visible(True)
    figure.supxlabel("comoving distance  [Mpc/$h$]", fontsize="medium")
    figure.supylabel("galaxies per unit distance  [$h$/Mpc]", fontsize="medium")
    handles = [*axes.patches, *twin.lines]
    labels = ["found", "expected without clustering", "selection (right axis)"]
    figure.legend(handles, labels, loc="outside upper center", ncols=3)
    caption = (
        "Galaxies in shells about the observer. They should scatter about the expected counts: "
        "a trend between the two means a wrong selection, which the run takes for large-scale power."
    )
    if len(overviews) > len(shown):
        caption += f" These are the first {len(shown)} of {len(overviews)} tracers."
    return Plot(figure, caption)


def middle(subject: Subject) -> np.ndarray:
    """The mean position of the expected galaxies, or without a sky that of the box, in Mpc/h."""
    total, moment = 0.0, np.zeros(3)
    for overview in subject.overviews.values():
        total += overview.expected.sum()
        moment += overview.expected @ overview.r * _mean_direction(overview)
    box = subject.results.box
    return moment / total if total > 0 else np.add(box.corner, np.divide(box.length, 2))


def _mean_direction(overview: Overview) -> np.ndarray:
    lon, lat = np.meshgrid(np.radians(overview.lon), np.radians(overview.lat))
    area = overview.mask * np.cos(lat)
    directions = np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    return (directions * area).sum(axis=(1, 2)) / (area.sum() or 1)


def _overviews(subject: Subject) -> dict[str, Overview]:
    if not subject.overviews:
        raise NotApplicable("The archive holds no survey seen by an observer.")
    return subject.overviews


def _draw_mask(axes: Axes, overview: Overview) -> QuadMesh:
    rows, columns = overview.mask.shape
    lon, lat = np.linspace(np.pi, -np.pi, columns + 1), np.linspace(-np.pi / 2, np.pi / 2, rows + 1)
    palette = colors.LinearSegmentedColormap.from_list("sky", [style.PALE, style.MID_BLUE, style.BLUE])
    image = axes.pcolormesh(lon, lat, overview.mask, cmap=palette, vmin=0, vmax=1, rasterized=True)
    meridians, halo = np.arange(60, 360, 60), [patheffects.withStroke(linewidth=2, foreground="white")]
    axes.set_xticks(np.radians(180 - meridians), [f"{value}°" for value in meridians], path_effects=halo)
    axes.set(yticks=np.radians(np.arange(-60, 61, 30)), xlabel="right ascension", ylabel="declination", axisbelow=False)
    axes.grid(color=style.GREY, alpha=0.4, linewidth=0.5)
    return image
