"""What the attributes of an HDF5 file state: units, also as Gadget, Arepo and SWIFT write them, and the box."""

import math
import re
from collections.abc import Mapping
from typing import Any

import h5py
import numpy as np

from ares_hpc.inputs.table.values import to_text

_PARSEC_CM = 3.0856776e18
_LENGTHS = {"pc": 1.0, "kpc": 1e3, "Mpc": 1e6, "Gpc": 1e9}
_TO_CGS = ("conversionfactortocgsnotincludingcosmologicalcorrections", "tocgs", "cgsconversionfactor")
_POSITIONS = re.compile(r"coordinates|\w*pos(itions?)?|(group|subhalo)cm", re.IGNORECASE)


def dataset_units(dataset: h5py.Dataset, columns: int = 1) -> tuple[str, ...]:
    """The unit of each of a dataset's columns. One unit serves for all of them only if they are x, y and z."""
    own = _attributes(dataset)
    stated = tuple(map(str, to_text(own.get("unit", own.get("units", np.array([]))))))
    if not stated and not dataset.dtype.names:
        stated = (_length_unit(dataset, own),)
    if len(stated) == 1 and columns == 3 and not dataset.dtype.names and "pc" in stated[0].lower():
        return stated * 3
    return stated if len(stated) == columns else ("",) * columns


def box_size(file: h5py.File) -> tuple[float, ...] | None:
    """The three sides of a simulation's box, in the unit of its positions."""
    sides = _header(file).get("boxsize", np.array([]))
    if sides.dtype.kind not in "fiu" or sides.size not in (1, 3) or not (sides > 0).all():
        return None
    return tuple(map(float, np.broadcast_to(sides, 3)))


def _length_unit(dataset: h5py.Dataset, own: Mapping[str, np.ndarray]) -> str:
    """From the factor to centimetres and the powers of h and a. Without them, Gadget's lengths are comoving, in 1/h."""
    centimetres, h_power = _number(own, *_TO_CGS), _number(own, "hscaleexponent", "hscaling")
    if centimetres is None and _POSITIONS.fullmatch(dataset.name.rpartition("/")[2]):
        centimetres, h_power = _number(_header(dataset.file), "unitlengthincm"), -1
    for name, parsecs in _LENGTHS.items():
        if math.isclose(centimetres or 0, parsecs * _PARSEC_CM, rel_tol=1e-3) and h_power in (0, -1):
            physical = _number(own, "ascaleexponent", "aexpscaleexponent", "ascaling") == 0
            return f"{'physical ' * physical}{name}{'/h' if h_power else ''}"
    return ""


def _header(file: h5py.File) -> dict[str, np.ndarray]:
    groups = [file[name] for name in ("/", "Parameters", "header", "Header") if name in file]
    return {key: value for group in groups for key, value in _attributes(group).items()}


def _attributes(item: Any) -> dict[str, np.ndarray]:
    """Under their names' letters alone, in lower case, since each code punctuates them in its own way."""
    return {re.sub("[^a-z]", "", key.lower()): np.ravel(value) for key, value in item.attrs.items()}


def _number(attributes: Mapping[str, np.ndarray], *keys: str) -> float | None:
    stated = (attributes[key] for key in keys if key in attributes)
    return next((float(value[0]) for value in stated if value.size == 1 and value.dtype.kind in "fiu"), None)
