"""Fingers of God: groups of galaxies that their own motions stretch along the line of sight.

Friends of friends with a link that is long along the line of sight finds them, but it also finds chance alignments and
filaments, and to squash those would pass for infall. So the search is repeated with the link turned across the line of
sight, where it finds only false fingers. A group loses the share of its elongation that this control does not explain.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy
from ducc0.healpix import Healpix_Base

LINK, ASPECT, WIDEST = 0.13, 10.0, 2.0
"""A link's width over the mean separation, its length over its width, and its largest width in Mpc/h."""
RICHNESS = (2, 3, 5, 10)
"""The fewest members in each class of groups. A class has its own share of false fingers."""
SIGNIFICANCE = 3.0
"""In standard deviations, by which the fingers must exceed the control for any galaxy to be moved."""
LOCAL = 600.0
"""The median distance in Mpc/h, about z = 0.2, up to which a catalogue is searched unasked."""
_SCREENED = 40_000
"""A catalogue of over twice this size is searched only if a patch of sky with so many galaxies has fingers."""
_FEWEST, _SHELLS, _AT_A_TIME, _PER_PIXEL, _FINEST = 100, 16, 500, 16, 10

Axis = Callable[[np.ndarray], np.ndarray]


class Groups(NamedTuple):
    """Each galaxy's `label`, and each group's `size` and sums of squares `along` an axis and, halved, `across` it."""

    label: np.ndarray
    size: np.ndarray
    along: np.ndarray
    across: np.ndarray

    @property
    def elongation(self) -> np.ndarray:
        return np.maximum(self.along - self.across, 0)

    @property
    def richness(self) -> np.ndarray:
        return np.searchsorted(RICHNESS, self.size, side="right")


def collapse_fingers(position: np.ndarray, poll: Callable[[], None] = lambda: None) -> np.ndarray | None:
    """The galaxies' distances once their fingers are collapsed, or None if they have no significant fingers.

    `position` (n, 3) is in redshift space, in Mpc/h from the observer. `poll` is called often, and raises to stop.
    """
    distance = np.linalg.norm(position, axis=1)
    if len(distance) < _FEWEST or not np.ptp(distance) > WIDEST:
        return None
    if len(distance) > 2 * _SCREENED:
        patch = np.argpartition(-position @ position[len(position) // 2] / distance, _SCREENED)[:_SCREENED]
        if collapse_fingers(position[patch], poll) is None:
            return None
    width = np.minimum(LINK / np.cbrt(_mean_density(position, distance)), WIDEST)
    fingers, control = _find_groups(position, width, (_unit, _east), poll)
    # Lengths weigh the many small groups against the few large ones more evenly than their squares do.
    lengths = [np.sqrt(groups.elongation) for groups in (fingers, control)]
    if lengths[0].sum() - lengths[1].sum() <= SIGNIFICANCE * math.hypot(*map(np.linalg.norm, lengths)):
        return None
    found, false = (np.bincount(each.richness, each.elongation, len(RICHNESS) + 1) for each in (fingers, control))
    real = np.maximum(found - false, 0) / np.maximum(found, 1e-30)
    shrink = np.sqrt(1 - real[fingers.richness] * fingers.elongation / np.maximum(fingers.along, 1e-30))
    centre = np.bincount(fingers.label, distance) / fingers.size
    return distance - (1 - shrink[fingers.label]) * (distance - centre[fingers.label])


def _mean_density(position: np.ndarray, distance: np.ndarray) -> np.ndarray:
    """Roughly, the survey's mean density at each galaxy's distance. The area is that of the pixels that hold any."""
    pixels, order = np.unique(Healpix_Base(2**_FINEST, "NEST").vec2pix(position)), _FINEST
    while order and len(pixels) * _PER_PIXEL > len(distance):
        pixels, order = np.unique(pixels // 4), order - 1
    edges = np.unique(np.quantile(distance, np.linspace(0, 1, _SHELLS + 1) ** 1.5))
    volumes = len(pixels) * math.pi / (3 * 4**order) * np.diff(edges**3) / 3
    densities = np.histogram(distance, edges)[0].clip(1) / volumes
    return np.exp(np.interp(distance, (edges[1:] + edges[:-1]) / 2, np.log(densities)))


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-30)


def _east(position: np.ndarray) -> np.ndarray:
    return _unit(np.cross([0.0, 0.0, 1.0], position))


def _split(offset: np.ndarray, axis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The squares of vectors along unit vectors, and across them."""
    along = np.einsum("ij,ij->i", offset, axis) ** 2
    return along, np.maximum(np.einsum("ij,ij->i", offset, offset) - along, 0)


def _find_groups(
    position: np.ndarray, width: np.ndarray, axes: tuple[Axis, ...], poll: Callable[[], None]
) -> list[Groups]:
    """Friends of friends for each axis. A link is a spheroid with the semi-axes `width` and `ASPECT` times that."""
    tree, rank = scipy.spatial.KDTree(position), np.argsort(np.argsort(width))
    links: list[list[np.ndarray]] = [[] for _ in axes]
    for rows in np.array_split(tree.indices, len(position) // _AT_A_TIME + 1):  # Neighbours in the tree's order.
        poll()
        reach = ASPECT * width[rows].max()
        pairs = scipy.spatial.KDTree(position[rows]).sparse_distance_matrix(tree, reach, output_type="ndarray")
        ends = np.array([rows[pairs["i"]], pairs["j"]])
        # Each pair is kept once, from the galaxy with the wider link, whose reach is sure to hold it.
        first, second = ends = ends[:, rank[ends[0]] > rank[ends[1]]]
        offset, middle = position[first] - position[second], position[first] + position[second]
        for found, axis in zip(links, axes, strict=True):
            along, across = _split(offset, axis(middle))
            found.append(ends[:, along / ASPECT**2 + across < width[first] * width[second]])
    return [_measure(position, np.hstack(found), axis) for found, axis in zip(links, axes, strict=True)]


def _measure(position: np.ndarray, links: np.ndarray, axis: Axis) -> Groups:
    graph = scipy.sparse.coo_array((np.ones(links.shape[1], bool), tuple(links)), shape=(len(position),) * 2)
    label = scipy.sparse.csgraph.connected_components(graph, directed=False)[1]
    size = np.bincount(label)
    centre = np.column_stack([np.bincount(label, column) / size for column in position.T])
    along, across = _split(position - centre[label], axis(centre)[label])
    return Groups(label, size, np.bincount(label, along), np.bincount(label, across) / 2)
