"""The depth of a survey, and the box and the bins that suit it."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.fft import next_fast_len

from ares_hpc.config.limits import MAX_CELLS
from ares_hpc.config.write import inline
from ares_hpc.errors import InputError
from ares_hpc.mesh.box import Box
from ares_hpc.tools.draft.section import Section

PADDING, LEAST_PADDING, MOST_PADDING = 100.0, 0.15, 0.3
"""The gap between periodic images, in Mpc/h, within these shares of the survey's extent."""
K_MAX = 0.25
"""In h/Mpc: the default reach. It holds the baryon wiggles, and beyond it the field is far from Gaussian."""
RESOLVED = 0.8
"""The share of the Nyquist wavenumber up to which voxels of up to 70 Mpc/h resolve the spectrum."""
LEAST_CELLS, MOST_VOXELS = 32, 128**3
"""By default, the cells along the longest side and those of the whole box."""

_THIN, _TAIL, _SHELLS = 0.01, 0.05, 200


@dataclass(frozen=True)
class Volume:
    """What a catalogue fills: its extreme coordinates, its size, and the density around its median galaxy."""

    low: np.ndarray
    high: np.ndarray
    size: float
    density: float

    @classmethod
    def of_cone(cls, directions: np.ndarray, solid_angle: float, distances: np.ndarray, rows: float) -> "Volume":
        near, far = distances.min(), distances.max()
        ends = np.concatenate([directions * near, directions * far])
        _, density = _shells(distances)
        typical = float(np.median(density)) * rows / len(distances) / solid_angle
        return cls(ends.min(axis=0), ends.max(axis=0), solid_angle / 3 * (far**3 - near**3), typical)


@dataclass(frozen=True)
class Resolution:
    """What the user asked for: the `cells` along the longest side, a `k_max` in h/Mpc, or neither."""

    cells: int | None = None
    k_max: float | None = None

    def cells_along(self, sides: np.ndarray, density: float) -> int:
        """For the longest side. By default no voxel is under half the galaxies' separation, where shot noise rules."""
        if self.cells:
            return self.cells
        voxel = RESOLVED * math.pi / (self.k_max or K_MAX)
        if not self.k_max:
            voxel = max(voxel, 0.5 / np.cbrt(density), np.cbrt(sides.prod() / MOST_VOXELS))
        if (cells := max(sides.max() / voxel, LEAST_CELLS)) > MAX_CELLS:
            raise InputError(f"--k-max {self.k_max} needs over {MAX_CELLS:,} cells a side. Give a lower one, in h/Mpc.")
        return _fast(cells)


def useful_range(distances: np.ndarray) -> tuple[float, float]:
    """The range without its thin tails, which would cost much of the box and tell little."""
    edges, density = _shells(distances)
    dense, most = np.flatnonzero(density >= _THIN * np.median(density)), math.ceil(_TAIL * len(density))
    return float(edges[min(dense[0], most)]), float(edges[max(dense[-1] + 1, len(density) - most)])


def _shells(distances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The edges of shells of equal counts, and the number in each per volume of a cone of one steradian."""
    edges = np.unique(np.quantile(distances, np.linspace(0, 1, max(min(_SHELLS, len(distances) // 20), 1) + 1)))
    return edges, np.histogram(distances, edges)[0] / (np.diff(edges**3) / 3)


def rounded(value: float, digits: int, how: Callable[[float], int] = round) -> float:
    """To significant digits."""
    if value == 0:
        return 0.0
    places = digits - 1 - math.floor(math.log10(abs(value)))
    return float(round(how(round(value * 10.0**places, 6)) / 10.0**places, places))


def padded_box(low: np.ndarray, high: np.ndarray, cells: int) -> Box:
    """The box around a survey's extreme coordinates, with cubic voxels and `cells` of them along its longest side."""
    needed = _padded(high - low)
    voxel = rounded(needed.max() / cells, 3, math.ceil)
    counts = np.array([min(_fast(side / voxel), cells) for side in needed])
    counts[needed.argmax()] = cells
    length = np.round(counts * voxel, 8)
    corner = np.round((low + high - length) / 2, 2 - min(math.floor(math.log10(voxel)), 1))
    return Box(tuple(counts.tolist()), tuple(length.tolist()), tuple(corner.tolist()))


def survey_box(volumes: list[Volume], resolution: Resolution) -> Section:
    low, high = np.min([v.low for v in volumes], axis=0), np.max([v.high for v in volumes], axis=0)
    density = max(volume.density for volume in volumes)
    box = padded_box(low, high, resolution.cells_along(_padded(high - low), density))
    spans = ", ".join(f"{axis} {start:.0f} to {end:.0f}" for axis, start, end in zip("xyz", low, high, strict=True))
    section = Section()
    section.set("cells", box.cells, f"Voxels of {box.spacing[0]:g} Mpc/h. For others, run init again with --k-max.")
    section.set(
        "length", box.length, f"In Mpc/h. The survey spans {spans}; the rest parts it from its periodic images."
    )
    section.set("corner", box.corner)
    return section


def periodic_box(sides: np.ndarray, centre: np.ndarray, rows: float, resolution: Resolution) -> Section:
    """With voxels as nearly cubic as the sides allow. Positions are wrapped, so the corner only places the grid."""
    longest = sides.max()
    cells = resolution.cells_along(sides, rows / sides.prod())
    counts = [cells if side == longest else min(_fast(cells * side / longest), cells) for side in sides]
    section, is_cube = Section(), np.all(sides == longest)
    section.set("cells", cells if is_cube else counts)
    section.set("length", float(longest) if is_cube else sides.tolist())
    if (corner := np.round(2 * centre / sides - 1) * sides / 2 + 0.0).any():
        section.set("corner", corner.tolist())
    section.set("periodic", True)
    return section


def survey_bins(volumes: list[Volume], longest: float) -> Section:
    """A survey of volume V cannot tell apart wavenumbers closer than 2π / ∛V."""
    side = min(max(volume.size for volume in volumes) ** (1 / 3), longest)
    section = Section()
    remark = (
        f"In h/Mpc: 2π over {side:.0f} Mpc/h, the cube root of the volume. Narrower bins would be strongly correlated."
    )
    section.set("bin_width", rounded(2 * math.pi / side, 2, math.ceil), remark)
    return section


def _padded(extent: np.ndarray) -> np.ndarray:
    return extent + np.clip(PADDING, LEAST_PADDING * extent, MOST_PADDING * extent)


def describe_box(box: Section) -> str:
    cells, length = box.keys["cells"], box.keys["length"]
    reach = RESOLVED * math.pi / np.max(np.divide(length, cells))
    return f"{inline(cells)} cells, {inline(length)} Mpc/h, for k up to about {reach:.2g} h/Mpc"


def _fast(cells: float) -> int:
    """The next even number with no prime factor above 5."""
    return 2 * next_fast_len(max(math.ceil(cells / 2 - 1e-9), 2), real=True)
