"""Slices through the density field. No cube is ever read."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from matplotlib import colors, patheffects
from matplotlib.figure import Figure

from ares_hpc.analysis.fields import AXES
from ares_hpc.analysis.report import style
from ares_hpc.analysis.report.subject import NothingToShow, Plot, Subject
from ares_hpc.analysis.report.survey import middle

_NORMALS = (2, 1, 0)
_MOST_ELONGATED = 4.0


@dataclass(frozen=True)
class _Row:
    label: str
    planes: list[np.ndarray]
    palette: str
    norm: colors.Normalize


def density(subject: Subject) -> Plot:
    voxel, archive = _voxel(subject), subject.results.archive
    maps = {"posterior mean of δ": _planes(partial(subject.results.fields.slice, "mean"), voxel)}
    caption = (
        f"Three slices, one voxel thick, through the density contrast δ. The mean of {subject.results.fields.count:,} "
        "draws fades to zero where the data say nothing."
    )
    if len(archive.samples):
        read = partial(_plane_of, partial(archive.sample, int(archive.samples[-1])))
        maps["one draw of δ"] = _planes(read, voxel)
        caption += " A single draw fills those regions with structure of the right spectrum."
    if subject.survey is not None and subject.survey.truth_field is not None:
        maps["true δ"] = _planes(partial(_plane_of, subject.survey.truth_field.__getitem__), voxel)
    norm = _about_zero([plane for planes in maps.values() for plane in planes])
    rows = [_Row(label, planes, "RdBu_r", norm) for label, planes in maps.items()]
    if not subject.results.run.periodic:
        caption += " The cross is the observer, projected onto each slice."
    return Plot(_draw(subject, voxel, rows), caption)


def uncertainty(subject: Subject) -> Plot:
    voxel, fields = _voxel(subject), subject.results.fields
    subject.require_draws()
    if fields.count < 2:
        raise NothingToShow("The maps hold a single draw so far.")
    width, ratio = (_planes(partial(fields.slice, name), voxel) for name in ("std", "signal_to_noise"))
    rows = [
        _Row("standard deviation of δ", width, "cividis", colors.Normalize(0, _reach(width))),
        _Row("mean / standard deviation", ratio, "PuOr_r", colors.CenteredNorm(0, _reach(ratio))),
    ]
    caption = (
        "The same slices. The standard deviation is small where galaxies are dense, and rises to that of the prior "
        "outside the survey. Below is the signal-to-noise ratio of each voxel: structure beyond ±3 is significant."
    )
    return Plot(_draw(subject, voxel, rows), caption)


def _voxel(subject: Subject) -> list[int]:
    """The voxel at which the three slices meet."""
    if not subject.results.fields.available:
        raise NothingToShow("The archive holds no maps yet: a run writes them at each checkpoint after warm-up.")
    box = subject.results.box
    point = middle(subject) if subject.through is None else np.array(subject.through)
    return np.clip(np.round((point - box.corner) / box.spacing, 6), 0, np.subtract(box.cells, 1)).astype(int).tolist()


def _planes(read: Callable[[int, int], np.ndarray], voxel: list[int]) -> list[np.ndarray]:
    return [read(normal, voxel[normal]) for normal in _NORMALS]


def _plane_of(read: Callable[[tuple], np.ndarray], axis: int, index: int) -> np.ndarray:
    return read((*(np.s_[:],) * axis, index))


def _reach(planes: list[np.ndarray]) -> float:
    """A size that nearly all values stay below."""
    sizes = np.abs(np.concatenate([plane[np.isfinite(plane)] for plane in planes]))
    return float(np.quantile(sizes, 0.998) or 1) if sizes.size else 1.0


def _about_zero(planes: list[np.ndarray]) -> colors.Normalize:
    """Evolved fields have peaks far higher than their voids are deep, so each sign gets half of the colours."""
    above, below = (_reach([np.maximum(sign * plane, 0) for plane in planes]) for sign in (1, -1))
    if above < 1.5 * below:
        return colors.CenteredNorm(0, max(above, below))
    return colors.TwoSlopeNorm(0, -below, above)


def _draw(subject: Subject, voxel: list[int], rows: list[_Row]) -> Figure:
    box = subject.results.box
    sides = [[axis for axis in range(3) if axis != normal] for normal in _NORMALS]
    shapes = np.clip([box.length[x] / box.length[y] for x, y in sides], 1 / _MOST_ELONGATED, _MOST_ELONGATED)
    height = float(np.clip((style.WIDTH - 2.9) / shapes.sum(), 1.3, 3.4))
    figure, grid = style.panels(len(rows), 3, 0.55 + (height + 0.25) * len(rows), width_ratios=shapes, sharex="col")
    for row, panels in zip(rows, grid, strict=True):
        for axes, plane, (x, y), shape in zip(panels, row.planes, sides, shapes, strict=True):
            extent = [box.corner[axis] + end * box.length[axis] for axis in (x, y) for end in (0, 1)]
            image = axes.imshow(plane.T, row.palette, row.norm, extent=extent, aspect="auto")
            if not subject.results.run.periodic:
                halo = [patheffects.withStroke(linewidth=2, foreground="white")]
                axes.plot(0, 0, "+", color=style.INK, ms=7, mew=0.9, path_effects=halo, scalex=False, scaley=False)
            axes.set(box_aspect=1 / shape, ylabel=f"${AXES[y]}$  [Mpc/$h$]")
            axes.locator_params(axis="x", nbins=max(min(int(2 * height * shape), 5), 1), min_n_ticks=1)
            axes.locator_params(axis="y", nbins=4)
            axes.spines[:].set_visible(True)
        style.colour_bar(image, panels[-1], row.label, 0.05 / shapes[-1]).set_yscale("linear")
    for top, bottom, normal, (x, _) in zip(grid[0], grid[-1], _NORMALS, sides, strict=True):
        top.set_title(f"${AXES[normal]}$ = {box.centres(normal)[voxel[normal]]:.4g} Mpc/$h$".replace("-", "−"))
        bottom.set_xlabel(f"${AXES[x]}$  [Mpc/$h$]")
    return figure
