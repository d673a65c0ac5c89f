"""Directions on the sky, as unit vectors of shape (n, 3), and the rotations between coordinate frames.

Equatorial is ICRS; ecliptic is the mean ecliptic and equinox of J2000. B1950 is FK4 without its terms of
aberration, which are 0.3″. The matrices are constants so that no rank imports astropy for them; the tests hold them
against astropy.
"""

from typing import Literal

import numpy as np

from ares_hpc.config.sky import Frame

Axes = Frame | Literal["B1950"]
FRAMES: tuple[Frame, ...] = ("equatorial", "galactic", "ecliptic")
SQUARE_DEGREES = (180 / np.pi) ** 2
"""Square degrees in a steradian."""

_FROM_EQUATORIAL = {
    "galactic": np.array(
        [
            [-0.05487565771259163, -0.8734370519556159, -0.48383507361671546],
            [0.4941094371927268, -0.44482972122329517, 0.7469821839866676],
            [-0.8676661375596576, -0.19807633727300059, 0.45598381368730156],
        ]
    ),
    "ecliptic": np.array(
        [
            [0.9999999999999941, -7.078368954848322e-08, 8.05621398373642e-08],
            [3.2897004077419646e-08, 0.9174821299149584, 0.39777699944404793],
            [-1.0207044725484355e-07, -0.39777699944404304, 0.9174821299149556],
        ]
    ),
    "B1950": np.array(
        [
            [0.9999256809514492, 0.011181371753884856, 0.004858960740738888],
            [-0.011181372203849871, 0.9999374861373449, -2.7073328535967243e-05],
            [-0.0048589597052854224, -2.725853209429852e-05, 0.9999881948140961],
        ]
    ),
}


def unit_vectors(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """Directions from longitudes and latitudes in radians."""
    lon, lat = np.broadcast_arrays(np.asarray(lon, dtype=float), np.asarray(lat, dtype=float))
    vectors, across = np.empty((*lon.shape, 3)), np.cos(lat)
    np.multiply(across, np.cos(lon), out=vectors[..., 0])
    np.multiply(across, np.sin(lon), out=vectors[..., 1])
    np.sin(lat, out=vectors[..., 2])
    return vectors


def lon_lat(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Longitudes in [0, 2π] and latitudes, in radians, of vectors of any length."""
    x, y, z = vectors[..., 0], vectors[..., 1], vectors[..., 2]
    return np.arctan2(y, x) % (2 * np.pi), np.arctan2(z, np.hypot(x, y))


def from_equatorial(vectors: np.ndarray, frame: Axes) -> np.ndarray:
    """The components in `frame` of equatorial vectors."""
    return vectors if frame == "equatorial" else _rotate(vectors, _FROM_EQUATORIAL[frame])


def to_equatorial(vectors: np.ndarray, frame: Axes) -> np.ndarray:
    """The equatorial components of vectors given in `frame`."""
    return vectors if frame == "equatorial" else _rotate(vectors, _FROM_EQUATORIAL[frame].T)


def component(vectors: np.ndarray, axis: np.ndarray) -> np.ndarray:
    """The projection of vectors on an axis.

    Not a matrix product, whose rounding in BLAS depends on the length of the array, and so on the number of ranks.
    """
    return vectors[..., 0] * axis[0] + vectors[..., 1] * axis[1] + vectors[..., 2] * axis[2]


def _rotate(vectors: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    return np.stack([component(vectors, axis) for axis in matrix], axis=-1)
