"""What a mock was made from. A mock's data file names its truth file in an attribute."""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ares_hpc.hdf5 import attach, put_axis, put_table
from ares_hpc.mesh.box import Box
from ares_hpc.theory.spectra import Spectrum

ATTRIBUTE = "ares_hpc_truth"
MAX_COPIED_FIELD = 256**3
"""A larger true field stays in the mock's own file, instead of being copied into every archive."""


@dataclass(frozen=True)
class RealisedPower:
    """The mean power of one realisation's modes at each distinct |k|."""

    k: np.ndarray
    n_modes: np.ndarray
    power: np.ndarray

    def average(self, k_low: np.ndarray, k_high: np.ndarray) -> np.ndarray:
        """The mean over the modes with `k_low <= k < k_high`; NaN where there are none."""
        # A mode on an edge belongs to the bin above it, whichever way it was rounded.
        start, stop = np.searchsorted(self.k * (1 + 1e-9), [k_low, k_high])
        modes, total = (np.append(0, np.cumsum(terms)) for terms in (self.n_modes, self.n_modes * self.power))
        count = modes[stop] - modes[start]
        return (total[stop] - total[start]) / np.where(count > 0, count, np.nan)


def write_truth(group: h5py.Group, spectrum: Spectrum, realised: RealisedPower, parameters: Mapping[str, Any]) -> None:
    """`parameters` holds `bias` and `mean_density` by tracer name, and `foreground` by template name."""
    put_table(group.create_group("spectrum"), k=spectrum.k, power=spectrum.power)
    put_table(group.create_group("realised"), **vars(realised))
    group.attrs["parameters"] = json.dumps(parameters)


def create_field(group: h5py.Group, box: Box) -> h5py.Dataset:
    """The dataset of the true density contrast, to be filled by planes."""
    for axis, name in enumerate("xyz"):
        put_axis(group, name, box.centres(axis))
    field = group.create_dataset("field", shape=box.cells, dtype="f4")
    attach(field, *"xyz")
    return field


def read_spectrum(group: h5py.Group) -> Spectrum:
    return Spectrum(group["k"][:], group["power"][:])


def read_realised(group: h5py.Group) -> RealisedPower:
    return RealisedPower(*(group["realised"][name][:] for name in ("k", "n_modes", "power")))


def find_truth(data_file: object) -> Path | None:
    """The truth file that a mock's grid or catalogue names, if it is still there. A table in memory names none."""
    if not isinstance(data_file, Path) or not h5py.is_hdf5(data_file):
        return None
    with h5py.File(data_file, "r", locking=False) as file:
        name = file.attrs.get(ATTRIBUTE)
    if not isinstance(name, str):
        return None
    path = data_file.with_name(Path(name).name)
    return path if h5py.is_hdf5(path) else None


def copy_truth(path: Path, group: h5py.Group, box: Box, poll: Callable[[], None]) -> None:
    """Copy a truth file into a group. Its field comes along only if it lies on the voxels of `box`."""
    with h5py.File(path, "r", locking=False) as file:
        write_truth(group, read_spectrum(file["spectrum"]), read_realised(file), json.loads(file.attrs["parameters"]))
        same = file["field"].shape == box.cells
        same = same and all(np.allclose(file[name][:], box.centres(axis)) for axis, name in enumerate("xyz"))
        if same and box.size <= MAX_COPIED_FIELD:
            field = create_field(group, box)
            for plane in range(box.cells[0]):
                poll()
                field[plane] = file["field"][plane]
