"""A config that is given as a Python mapping, with arrays in place of files."""

import hashlib
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ares_hpc.config.limits import MAX_NESTING
from ares_hpc.errors import InputError

CHECKSUM_PREFIX = "arrays:sha256:"
_DATA_KEYS = ("file", "grid", "randoms", "veto", "k_correction", "reference", "prior_file", "scale_bias", "bias_table")


class Array(NamedTuple):
    """A column, or with no `name` a whole matrix or map. `values` are read-only, and masked where they are null."""

    name: str
    values: np.ndarray
    unit: str = ""
    description: str = ""


class InMemory:
    """A copy of arrays that stand in for a file. Two are equal if their contents are, whatever held them.

    Messages call it by its `name`. A stored config records only the `checksum`, and so has no arrays.
    """

    def __init__(self, key: str, checksum: str, arrays: tuple[Array, ...] | None = None) -> None:
        self.name, self.checksum, self._arrays = f"<{key}>", checksum, arrays

    @classmethod
    def of(cls, key: str, data: Any) -> "InMemory":
        """From a mapping of columns, a structured or plain array, an astropy table or a pandas frame."""
        arrays, digest = tuple(_arrays(key, data)), hashlib.sha256()
        for name, values, unit, description in arrays:
            digest.update(repr((name, values.dtype.str, values.shape, unit, description)).encode())
            digest.update(np.ma.getdata(values).reshape(-1).view(np.uint8).data)
            digest.update(np.ma.getmask(values).tobytes())
        return cls(key, CHECKSUM_PREFIX + digest.hexdigest(), arrays)

    @property
    def arrays(self) -> tuple[Array, ...]:
        if self._arrays is None:
            raise InputError(f"{self} was given as arrays, of which a run keeps only a checksum: give them again")
        return self._arrays

    @property
    def whole(self) -> np.ndarray | None:
        """The one array, if it has no named columns."""
        return self.arrays[0].values if len(self.arrays) == 1 and not self.arrays[0].name else None

    def columns(self) -> dict[str, np.ndarray]:
        """The arrays by name, with NaN for nulls."""
        return {
            each.name: np.ma.filled(each.values.astype(float), np.nan) if np.ma.is_masked(each.values) else each.values
            for each in self.arrays
        }

    def __repr__(self) -> str:
        return self.name

    def __eq__(self, other: object) -> bool:
        return isinstance(other, InMemory) and other.checksum == self.checksum

    def __hash__(self) -> int:
        return hash(self.checksum)


Source = Path | InMemory


def from_python(value: Any, place: tuple[str, ...] = ()) -> Any:
    """A copy of a config's mapping with the types that TOML has, and an `InMemory` for the arrays under a data key."""
    key = ".".join(place)
    if len(place) > MAX_NESTING:
        raise ValueError(f"{key[:60]} is nested over {MAX_NESTING} deep, the limit. Flatten it.")
    if _holds_data(place, value):
        return InMemory.of(key, value)
    if isinstance(value, np.ndarray | np.generic):
        if unit := getattr(value, "unit", None):
            raise ValueError(f"{key} has the unit {unit}: give plain numbers, in the unit of that key")
        return from_python(value.tolist(), place) if value.dtype.kind == "O" else value.tolist()
    if isinstance(value, Mapping):
        return {str(name): from_python(item, (*place, str(name))) for name, item in value.items() if item is not None}
    if isinstance(value, list | tuple | range):
        return [from_python(item, (*place, str(number))) for number, item in enumerate(value, 1)]
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _holds_data(place: tuple[str, ...], value: Any) -> bool:
    names = [name for name in place if not name.isdecimal()]
    if len(names) < 2 or names[0] == "theory" or names[-1] not in _DATA_KEYS:
        return False
    if isinstance(value, np.ndarray) and not value.dtype.names and value.ndim < 2:
        return value.ndim == 1 and value.dtype.kind in "biuf" and names[-1] != "k_correction"  # else a list
    return isinstance(value, np.ndarray) or hasattr(value, "items")


def _arrays(key: str, data: Any) -> Iterable[Array]:
    if isinstance(data, np.ndarray) and data.dtype.names:
        units = getattr(getattr(data, "columns", None), "units", None) or [""] * len(data.dtype.names)  # FITS records
        named = zip(data.dtype.names, units, strict=True)
        return (_copy(key, name, data[name])._replace(unit=unit) for name, unit in named)
    if isinstance(data, np.ndarray) or getattr(data, "ndim", None) == 1:
        return [_copy(key, "", data)]
    return (_copy(key, str(name), column) for name, column in data.items())


def _copy(key: str, name: str, column: Any) -> Array:
    """Contiguous, in this machine's byte order, and with objects as text, so that equal contents have equal bytes."""
    problem = f"{key}: the column {name!r} must be an array with a value for each row"
    if not (hasattr(column, "dtype") or isinstance(column, list | tuple | range)):
        raise ValueError(f"{problem}, not a {type(column).__name__}")
    unit, description = (str(getattr(column, fact, None) or "") for fact in ("unit", "description"))
    null = np.asarray(column.isna() if hasattr(column, "isna") else getattr(column, "mask", False))
    if hasattr(column, "isna") and hasattr(column.dtype, "numpy_dtype"):  # or pandas turns long integers into floats
        column = column.fillna(column.dtype.type()).to_numpy(column.dtype.numpy_dtype)
    try:
        values = np.asarray(column)
        if values.dtype.kind == "O" and values.size and isinstance(values.flat[0], np.ndarray):
            values = np.stack(list(values))  # how a frame holds a column of vectors
    except ValueError:
        raise ValueError(f"{problem}, but its rows differ in length") from None
    if not values.ndim:
        raise ValueError(f"{problem}, not a single value")
    if values.dtype.kind in "OT":
        words = [each.decode("latin-1") if isinstance(each, bytes) else str(each) for each in values.flat]
        values = np.array(words, str).reshape(values.shape)
    values = np.array(values, values.dtype.newbyteorder("="), order="C")
    if null.any():
        values[null] = np.nan if values.dtype.kind == "f" else np.zeros((), values.dtype)
    values.flags.writeable = False
    masked = null.any() and values.dtype.kind != "f"
    return Array(name, np.ma.MaskedArray(values, null.copy()) if masked else values, unit, description)
