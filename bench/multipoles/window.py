"""Our multipoles as an estimator with a window sees them."""

import numpy as np


def through_window(measurement, window, edges, reference):
    """The matrix that takes our bins to those of a `window`, whose columns are the fine bins in `edges`.

    The spectrum has the reference's shape within our bins, and beyond the first and the last.
    """
    k = (edges[1:] + edges[:-1]) / 2
    place, power = np.searchsorted(measurement.k_edges[:-1, 1], k), reference(k)
    own = measurement.expected(np.outer([1, 0, 0], reference(measurement.k_theory)))[0]
    return window @ np.kron(np.eye(3), np.eye(len(own))[place] * (power / own[place])[:, None])
