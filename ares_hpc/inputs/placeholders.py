"""Values that stand for a missing one, such as −999, or the position (0, 0).

A real value can be one of these too, so it counts as missing only if it occurs more often than any other.
"""

import numpy as np

_NINES = [sign * nines for sign in (1, -1) for nines in (9, 9.9, 9.99, 9.999, 99, 99.9, 99.99, 999, 999.9, 9999, 99999)]
_ROUND = np.array([-1, *_NINES, *np.array(_NINES, np.float32)])
_WHOLE_PARTS = np.unique(np.floor(np.abs(_ROUND)))
_IMPOSSIBLE = -999
"""No galaxy approaches this fast, in km/s."""


def without_placeholders(values: np.ndarray) -> np.ndarray:
    """Redshifts, velocities or distances, with NaN for their placeholders."""
    suspect = np.isin(np.floor(np.abs(values)), _WHOLE_PARTS)  # Six comparisons a row, in place of one for each value.
    suspect[suspect] = np.isin(values[suspect], _ROUND)
    return _blanked(values, _stand_out(values, suspect) | (values <= _IMPOSSIBLE))


def without_placeholder_angles(lon: np.ndarray, lat: np.ndarray, either: bool) -> tuple[np.ndarray, np.ndarray]:
    """NaN for a position whose two angles are one placeholder, or of which `either` is one that lies off the sky."""
    missing = lon == lat
    if missing.any():
        missing &= (lon == 0) | np.isin(lon, _ROUND)
        missing = (missing & (np.abs(lat) > 90)) | _stand_out(lon + 1j * lat, missing)
    if either:
        missing |= (np.isin(lon, _ROUND) & (np.abs(lon) > 360)) | (np.isin(lat, _ROUND) & (np.abs(lat) > 90))
    return _blanked(lon, missing), _blanked(lat, missing)


def _stand_out(values: np.ndarray, suspect: np.ndarray) -> np.ndarray:
    """The suspect rows whose value is more frequent than that of every other row."""
    found, counts = np.unique(values[suspect], return_counts=True)
    if counts.max(initial=0) < 2 or suspect.all():
        return np.zeros(len(values), bool)
    usual = np.unique(values[~suspect & np.isfinite(values) & (values != 0)], return_counts=True)[1].max(initial=1)
    return np.isin(values, found[counts > usual])


def _blanked(values: np.ndarray, missing: np.ndarray) -> np.ndarray:
    return np.where(missing, np.nan, values) if missing.any() else values
