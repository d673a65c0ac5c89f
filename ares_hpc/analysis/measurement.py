"""Measured multipoles with all that a fit of them needs, and their file."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any, Self

import h5py
import numpy as np

from ares_hpc.atomic import replacing
from ares_hpc.errors import InputError
from ares_hpc.hdf5 import new_file

ELLS = (0, 2, 4)
FORMAT = "ares-hpc measurement 1"
_FIRST = ("ells", "poles", "mean", "scatter", "covariance", "weights", "shot_noise", "effective_redshift")


@dataclass(frozen=True, eq=False)
class Measurement:
    """P0, P2 and P4 in (Mpc/h)³ of some `data` sets on one geometry, without window, prior or shot noise.

    `spectra` names each tracer, and then each pair that overlaps as "a x b". `poles`, `covariance`, `weights`,
    `shot_noise` and `effective_redshift` are those of the first, and `select` picks another. The arrays `all_*` hold
    every spectrum. `cosmology` has the keys of `[cosmology]` that turned redshifts into distances.
    """

    k: np.ndarray  # bin
    k_edges: np.ndarray  # (bin, 2)
    k_theory: np.ndarray
    all_poles: np.ndarray  # (data set, spectrum, ℓ, bin)
    all_covariance: np.ndarray  # (spectrum × ℓ × bin)²
    all_weights: np.ndarray  # (spectrum, ℓ, bin, ℓ', k_theory)
    all_shot_noise: np.ndarray  # (data set, spectrum)
    all_effective_redshift: np.ndarray  # spectrum
    spectra: tuple[str, ...] = ("galaxies",)
    data: tuple[str, ...] = ("galaxies",)
    cosmology: Mapping[str, Any] = field(default_factory=dict)

    @property
    def ells(self) -> np.ndarray:
        return np.array(ELLS)

    @property
    def poles(self) -> np.ndarray:
        """(data set, ℓ, bin)."""
        return self.all_poles[:, 0]

    @property
    def mean(self) -> np.ndarray:
        """Of `poles` over the data sets."""
        return self.poles.sum(axis=0) / (len(self.data) or np.nan)

    @property
    def scatter(self) -> np.ndarray:
        """The standard deviation of `poles` between the data sets. It is NaN for a single one."""
        return self.poles.std(axis=0, ddof=1) if len(self.data) > 1 else np.full_like(self.mean, np.nan)

    @property
    def covariance(self) -> np.ndarray:
        """Of one data set, as (ℓ × bin)² with ℓ varying slowest."""
        size = len(ELLS) * len(self.k)
        return self.all_covariance[:size, :size]

    @property
    def weights(self) -> np.ndarray:
        """(ℓ, bin, ℓ', k_theory). See `expected`."""
        return self.all_weights[0]

    @property
    def shot_noise(self) -> np.ndarray:
        """Each data set's mean Poisson noise in voxels, in (Mpc/h)³. Voxels on an edge raise it above 1 / n."""
        return self.all_shot_noise[:, 0]

    @property
    def effective_redshift(self) -> float:
        return float(self.all_effective_redshift[0])

    @property
    def errors(self) -> np.ndarray:
        """The standard deviation (ℓ, bin) of one data set."""
        return np.sqrt(np.diag(self.covariance)).reshape(len(ELLS), -1)

    def expected(self, theory: np.ndarray) -> np.ndarray:
        """The mean of `poles` (ℓ, bin) if the true P0, P2 and P4 at `k_theory` are the rows of `theory`."""
        return np.tensordot(self.weights, theory, 2)

    def select(self, spectrum: str | int) -> Self:
        """One of the `spectra` alone, by its name or its place."""
        if spectrum not in (*self.spectra, *range(len(self.spectra))):
            raise InputError(f"there is no spectrum {spectrum!r}: choose one of {', '.join(self.spectra)}")
        at, size = self.spectra.index(spectrum) if isinstance(spectrum, str) else spectrum, len(ELLS) * len(self.k)
        one, block = slice(at, at + 1), slice(at * size, (at + 1) * size)
        return replace(
            self,
            spectra=self.spectra[one],
            all_poles=self.all_poles[:, one],
            all_covariance=self.all_covariance[block, block],
            all_weights=self.all_weights[one],
            all_shot_noise=self.all_shot_noise[:, one],
            all_effective_redshift=self.all_effective_redshift[one],
        )

    def extended(self, name: str, poles: np.ndarray, shot_noise: np.ndarray) -> Self:
        """With one more data set. `shot_noise` is that of each tracer, since a cross-spectrum has none."""
        noise = np.vstack([self.all_shot_noise, np.pad(shot_noise, (0, len(self.spectra) - len(shot_noise)))])
        return replace(
            self, data=(*self.data, name), all_poles=np.vstack([self.all_poles, [poles]]), all_shot_noise=noise
        )

    def save(self, path: str | Path, resume: Mapping[str, Any] | None = None) -> None:
        """Write an HDF5 file with a dataset for each array. `resume` has what a batch needs to go on."""
        with replacing(Path(path)) as temporary, new_file(temporary) as file:
            file.attrs.update(format=FORMAT, cosmology=json.dumps(dict(self.cosmology)))
            for name in {each.name for each in fields(self)}.union(_FIRST) - {"cosmology"}:
                value = getattr(self, name)
                file[name] = np.array(value, h5py.string_dtype()) if isinstance(value, tuple) else value
            for name, value in (resume or {}).items():
                file[f"resume/{name}"] = value

    @classmethod
    def load(cls, path: str | Path) -> Self:
        """Read what `save` or `ares-hpc measure` wrote."""
        if not is_measurement(path):
            raise InputError(f"{path} is not a measurement: give a file that `ares-hpc measure` wrote")
        with h5py.File(path, "r", locking=False) as file:
            values = {each.name: file[each.name][()] for each in fields(cls) if each.name in file}
            values |= {name: tuple(file[name].asstr()) for name in ("spectra", "data")}
            return cls(**values, cosmology=json.loads(file.attrs["cosmology"]))


def is_measurement(path: str | Path) -> bool:
    try:
        with h5py.File(path, "r", locking=False) as file:
            return bool(file.attrs.get("format") == FORMAT)
    except OSError:
        return False
