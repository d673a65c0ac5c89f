"""A selection counted from a catalogue of random points."""

import numpy as np

from ares_hpc.errors import InputError
from ares_hpc.inputs.selection.curve import Selection

_FINE_SHELLS = 256
_PER_SHELL = 400


def randoms_selection(source: str, distances: np.ndarray, weights: np.ndarray | None) -> Selection:
    """The density of the randoms in shells, scaled to a peak of 1.

    Randoms do not cluster, so all their radial features belong to the selection and none is smoothed away. Shells are
    only widened until they hold `_PER_SHELL` points.
    """
    if len(distances) < 2 * _PER_SHELL or not np.ptp(distances) > 0:
        raise InputError(
            f"{source} leaves {len(distances)} randoms after the cuts: a selection needs at least {2 * _PER_SHELL}, "
            "spread in distance"
        )
    edges = _edges(distances)
    density = np.histogram(distances, edges, weights=weights)[0] / np.diff(edges**3)
    centres = 0.75 * np.diff(edges**4) / np.diff(edges**3)
    r = np.concatenate([edges[:1], centres, edges[-1:]])
    return Selection.tabulated(f"{len(distances):,} randoms of {source}", r, np.pad(density / density.max(), 1, "edge"))


def _edges(distances: np.ndarray) -> np.ndarray:
    counts, fine = np.histogram(distances, _FINE_SHELLS)
    below = np.append(0, np.cumsum(counts))
    kept = [0]
    for edge in range(1, _FINE_SHELLS):
        if min(below[edge] - below[kept[-1]], below[-1] - below[edge]) >= _PER_SHELL:
            kept.append(edge)
    return fine[[*kept, _FINE_SHELLS]]
