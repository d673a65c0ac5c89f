"""Sorting files of galaxies and of randoms into regions, by where their points lie."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from ares_hpc.config.in_memory import Source
from ares_hpc.config.schema import name_files
from ares_hpc.config.sky import MaskSettings
from ares_hpc.errors import InputError
from ares_hpc.inputs.cuts import Positions
from ares_hpc.inputs.frames import from_equatorial, lon_lat
from ares_hpc.inputs.masks import geometric_mask
from ares_hpc.tools.draft.sample import pool, thinned

_TREE, _PROBES = 10_000, 1000
_GAP = 5.0  # degrees of empty longitude or latitude that part two regions
_LEAST_SHARE, _MOST_FILES = 0.05, 4


@dataclass(frozen=True, eq=False)
class Subset:
    """A sample of one file's rows: those with the text `label` in its `column`, or all if these are None."""

    path: Source
    column: str | None
    label: str | None
    points: Positions
    sampled: float

    @property
    def rows(self) -> float:
        return len(self.points.distance) / self.sampled

    @cached_property
    def directions(self) -> np.ndarray:
        return thinned(self.points.position / self.points.distance[:, None], _TREE)

    @cached_property
    def _reach(self) -> tuple[KDTree, float]:
        tree = KDTree(self.directions)
        return tree, 1.5 * float(
            np.quantile(tree.query(thinned(self.directions, _PROBES), [5])[0], 0.9, method="lower")
        )

    def covers(self, other: "Subset") -> float:
        """The share of the other's points that lie in this footprint."""
        tree, reach = self._reach
        return float(np.mean(tree.query(thinned(other.directions, _PROBES), distance_upper_bound=reach)[0] < np.inf))

    def meets(self, other: "Subset") -> bool:
        """Whether one lies mostly in the other's footprint."""
        return max(self.covers(other), other.covers(self)) > 0.6

    def touches(self, other: "Subset") -> bool:
        """Whether the two footprints come within a few degrees of each other."""
        tree = self._reach[0]
        return bool(np.isfinite(tree.query(other.directions, distance_upper_bound=np.radians(_GAP))[0]).any())

    def shares_volume(self, other: "Subset") -> bool:
        (near, far), (low, high) = (np.quantile(each.points.distance, [0.02, 0.98]) for each in (self, other))
        return bool(max(near, low) <= min(far, high)) and self.meets(other)

    def depth_difference(self, other: "Subset") -> float:
        """The largest difference between the two cumulative distributions of distance."""
        own, others = (np.sort(thinned(each.points.distance, _TREE)) for each in (self, other))
        return float(np.abs(np.searchsorted(own, own) / len(own) - np.searchsorted(others, own) / len(others)).max())

    def resembles(self, other: "Subset") -> bool:
        noise = 2 * np.sqrt(1 / len(self.directions) + 1 / len(other.directions))
        return min(self.covers(other), other.covers(self)) > 0.8 and self.depth_difference(other) < 0.02 + noise


@dataclass(frozen=True)
class Region:
    """What becomes one catalogue. `cut` holds the keys of a mask that parts it from the rest of its files."""

    galaxies: list[Subset]
    randoms: list[Subset] = field(default_factory=list)
    cut: dict[str, Any] = field(default_factory=dict)

    @property
    def is_mixed(self) -> bool:
        """Whether it pools files that differ in footprint or depth, since nothing could part them."""
        for subsets in (self.galaxies, self.randoms):
            rows = sum(subset.rows for subset in subsets)
            if len(_groups([subset for subset in subsets if subset.rows > 0.002 * rows], Subset.resembles)) > 1:
                return True
        return False


def find_regions(galaxies: list[Subset], randoms: list[Subset]) -> list[Region]:
    """Regions that can each be read on their own. Randoms that belong to no galaxies are left out."""
    if not randoms:
        return [part for group in _groups(galaxies, Subset.resembles) for part in _split(Region(group))]
    groups = _groups(randoms, Subset.resembles)
    links = np.zeros((len(galaxies) + len(groups),) * 2, dtype=bool)
    for index, subset in enumerate(galaxies):
        taken: list[Subset] = []
        for number, group in sorted(enumerate(groups), key=lambda item: subset.depth_difference(item[1][0])):
            if _belongs(subset, group[0]) and not any(map(group[0].shares_volume, taken)):
                taken.append(group[0])
                links[index, len(galaxies) + number] = True
        if not taken:
            raise _uncovered([subset])
    labels = connected_components(links, directed=False)[1]
    regions = []
    for label in dict.fromkeys(labels[: len(galaxies)]):
        own = [subset for subset, each in zip(galaxies, labels, strict=False) if each == label]
        others = [
            s for group, each in zip(groups, labels[len(galaxies) :], strict=True) if each == label for s in group
        ]
        regions += _split(Region(own, others))
    return regions


def find_caps(regions: list[Region]) -> dict[str, list[int]]:
    """The numbers of the regions in each separate part of the sky, under the name of its Galactic cap or a number."""
    touching = [[any(a.touches(b) for a in one.galaxies for b in two.galaxies) for one in regions] for two in regions]
    count, labels = connected_components(np.array(touching), directed=False)
    caps = [np.flatnonzero(labels == label).tolist() for label in range(count)]
    heights = [from_equatorial(regions[cap[0]].galaxies[0].directions, "galactic")[:, 2].mean() for cap in caps]
    names = ["NGC" if height > 0 else "SGC" for height in heights]
    return dict(zip(names if len(set(names)) == count else map(str, range(1, count + 1)), caps, strict=True))


def _belongs(galaxies: Subset, randoms: Subset) -> bool:
    if galaxies.column == randoms.column and galaxies.label != randoms.label:
        return False
    has_depth = np.ptp(randoms.points.distance) > 0
    return galaxies.shares_volume(randoms) if has_depth else galaxies.meets(randoms)


def _groups(subsets: list[Subset], alike: Callable[[Subset, Subset], bool]) -> list[list[Subset]]:
    groups: list[list[Subset]] = []
    for subset in subsets:
        if group := next((g for g in groups if g[0].label == subset.label and alike(g[0], subset)), None):
            group.append(subset)
        else:
            groups.append([subset])
    return groups


def _uncovered(galaxies: list[Subset]) -> InputError:
    return InputError(
        f"{name_files(tuple(dict.fromkeys(subset.path for subset in galaxies)))}: none of the randoms cover these "
        "galaxies, on the sky and in redshift. Give the randoms of every region, in the galaxies' frame."
    )


def _split(region: Region) -> list[Region]:
    """The parts that a cut on the sky can separate: the Galactic caps, or ranges of right ascension or declination."""
    for cuts in _cuts(region):
        parts = [Region(_within(region.galaxies, cut), _within(region.randoms, cut), cut) for cut in cuts]
        shares = [max(_share(p.galaxies, region.galaxies), _share(p.randoms, region.randoms)) for p in parts]
        if len(parts) > 1 and min(shares) >= _LEAST_SHARE:
            parts = [part for part in parts if _share(part.galaxies, region.galaxies) > 0.001]
            for part in parts:
                if region.randoms and _share(part.randoms, region.randoms) < 0.001:
                    raise _uncovered(part.galaxies)
            return parts
    return [region]


def _share(part: list[Subset], whole: list[Subset]) -> float:
    return sum(subset.rows for subset in part) / (sum(subset.rows for subset in whole) or 1)


def _within(subsets: list[Subset], cut: dict[str, Any]) -> list[Subset]:
    mask = geometric_mask(MaskSettings(**cut))
    kept = [(s, np.flatnonzero(mask(s.points.position / s.points.distance[:, None]))) for s in subsets]
    return [replace(subset, points=subset.points.take(rows)) for subset, rows in kept if len(rows)]


def _cuts(region: Region) -> Iterator[list[dict[str, Any]]]:
    both = pool([subset.points for subset in region.galaxies + region.randoms])
    if len(both.distance) < 1000:
        return
    height = np.abs(from_equatorial(both.position, "galactic")[:, 2] / both.distance)
    lon, lat = lon_lat(both.position)
    filled = np.histogram2d(lon, np.sin(lat), (12, 8), [[0, 2 * np.pi], [-1, 1]])[0] > 0
    if np.mean(height < np.sin(np.radians(_GAP))) < 1e-4 and filled.mean() < 0.8:
        yield [{"lat": half, "box_frame": "galactic"} for half in ((0.0, 90.0), (-90.0, 0.0))]
    # First where the sky is empty, and then where one file ends and the next begins.
    kinds = [_groups(subsets, Subset.resembles) for subsets in (region.galaxies, region.randoms)]
    few = [[pool([s.points for s in group]) for group in groups] for groups in kinds if 1 < len(groups) <= _MOST_FILES]
    for sets in [[both], *few]:
        lons, lats = zip(*(np.degrees(lon_lat(points.position)) for points in sets), strict=True)
        edges = _boundaries([np.concatenate([each - 360, each, each + 360]) for each in lons])
        edges = [edge for edge in edges if 0 <= edge < 360]
        if len(edges) > 1:
            yield [{"lon": pair, "box_frame": "equatorial"} for pair in pairwise([*edges, edges[0]])]
        yield [{"lat": pair, "box_frame": "equatorial"} for pair in pairwise([-90.0, *_boundaries(lats), 90.0])]


def _boundaries(sets: Sequence[np.ndarray]) -> list[float]:
    """The middles of the gaps between the stretches that each set of angles fills."""
    stretches = []
    for angles in map(np.sort, sets):
        stretches += [(run[0], run[-1]) for run in np.split(angles, np.flatnonzero(np.diff(angles) > _GAP) + 1)]
    starts, ends = np.array(sorted(stretches)).T
    reached = np.maximum.accumulate(ends)[:-1]
    return [
        round(float(a + b) / 2, 0 if b - a > _GAP else 4) for a, b in zip(reached, starts[1:], strict=True) if b > a
    ]
