"""Reading an archive, finished or live."""

import json
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ares_hpc.atomic import replacing, require_new
from ares_hpc.config import Config
from ares_hpc.config.stored import FIRST_REVISION
from ares_hpc.errors import InputError
from ares_hpc.hdf5 import copy_group, new_file
from ares_hpc.mesh.box import Box
from ares_hpc.model.parameters import Parameter
from ares_hpc.store.columns import POSTERIOR, STATS, TIMING, dataset_path
from ares_hpc.store.folder import StateFolder
from ares_hpc.store.released import released_parameters
from ares_hpc.survey.projected import ProjectedSurvey

FORMAT = "ares-hpc archive"
FORMAT_VERSION = 3
IN_MEMORY = Path("<memory>")


class Unreadable(InputError):
    """A file that is no archive, or no longer whole."""


class Archive:
    """The contents of an archive as they were when it was opened. Use it as a context manager.

    `status` is "running" (also after a kill), "stopped" or "finished". `chains` holds the chains' labels.
    `draws_done` and `warmup_done` count each chain's whole draws. `field_count` is the number of draws in
    `fields/mean` and `fields/variance`: it trails the draws on a live run, and at 0 the fields are NaN.
    `file` is the h5py file. In place of a path, give such a file that is held in memory.
    """

    def __init__(self, path: str | Path | h5py.File) -> None:
        self.path = IN_MEMORY if isinstance(path, h5py.File) else Path(path)
        self.file = path if isinstance(path, h5py.File) else _open(self.path)
        try:
            self._check_format()
            # The writer advances the status after the counts, and the counts after the draws.
            self.status: str = self.file.attrs["status"].decode()
            self.field_count = int(self.file["fields"].attrs["count"])
            self.draws_done: np.ndarray = self.file["chains/draws_done"][:]
            self.warmup_done: np.ndarray = self.file["chains/warmup_done"][:]
            self.chains: np.ndarray = self.file["chains/chain"][:]
        except (KeyError, OSError, RuntimeError) as error:
            self.close()
            raise _unreadable(self.path, error) from error
        except InputError:
            self.close()
            raise

    def __enter__(self) -> "Archive":
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        self.file.close()

    def save(self, path: str | Path, overwrite: bool = False) -> None:
        """Write a copy, whole or not at all. It can be opened and merged, but has no checkpoints to resume from."""
        path = Path(path)
        if self.status == "running":
            raise InputError(f"{self.path} is still being written, or its run was killed: let `ares-hpc run` end first")
        require_new_archive(path, [], overwrite)
        with replacing(path) as temporary, new_file(temporary) as file:
            copy_group(self.file, file)

    def attribute(self, name: str) -> Any:
        """A root attribute that holds JSON, decoded."""
        return json.loads(self.file.attrs[name])

    @property
    def program_version(self) -> str:
        return str(self.file.attrs["program_version"])

    @property
    def input_checksums(self) -> dict[str, str]:
        """The SHA-256 of each input file, by its key in the config."""
        return self.attribute("input_checksums")

    @property
    def run(self) -> dict[str, Any] | None:
        """The copy of its run's manifest. A merged archive has none."""
        return self.attribute("run") if "run" in self.file.attrs else None

    @property
    def amendments(self) -> list[dict[str, Any]]:
        """Each `key` that a resume changed from `old` to `new`, and by chain number the `steps` taken before."""
        return self.attribute("amendments") if "amendments" in self.file.attrs else []

    @property
    def tuning(self) -> dict[str, np.ndarray]:
        """What the first chain learnt in warm-up. Empty until then."""
        return {name: np.asarray(self.file["tuning"][name][()]) for name in self._variables("tuning")}

    @cached_property
    def config(self) -> Config:
        return Config.from_stored(self.attribute("config"), int(self.file.attrs.get("revision", FIRST_REVISION)))

    @cached_property
    def box(self) -> Box:
        return Box.of(self.config.box)

    @cached_property
    def spectrum(self) -> dict[str, np.ndarray]:
        """The arrays over bins: k, n_modes, reference and the like."""
        return {name: self.file["spectrum"][name][:] for name in self._variables("spectrum")}

    @cached_property
    def survey(self) -> ProjectedSurvey | None:
        return ProjectedSurvey(self.file["survey"]) if "survey" in self.file else None

    @cached_property
    def parameters(self) -> dict[str, Parameter]:
        """What each draw holds, by name and in the sampler's order."""
        if "parameters" in self.file.attrs:
            described = tuple(map(Parameter.from_dict, self.attribute("parameters")))
        else:
            described = released_parameters(self.config, len(self.spectrum["k"]))
        return {each.name: each for each in described}

    @cached_property
    def names(self) -> tuple[str, ...]:
        """What `draws` offers: the parameters' names, in alphabetical order."""
        return self._variables(POSTERIOR)

    @cached_property
    def stat_names(self) -> tuple[str, ...]:
        """What `stats` offers."""
        return self._variables(STATS)

    @cached_property
    def activities(self) -> tuple[str, ...]:
        """What `timing` offers."""
        return self._variables(TIMING)

    def draws(self, name: str, warmup: bool = False) -> np.ndarray:
        """A parameter as (chain, draw, ...), up to the furthest chain; NaN where a chain has not got that far."""
        return self.table(f"{POSTERIOR}/{name}", warmup)

    def stats(self, name: str, warmup: bool = False) -> np.ndarray:
        """A statistic of each step as (chain, draw), padded like `draws`."""
        return self.table(f"{STATS}/{name}", warmup)

    def timing(self, name: str, warmup: bool = False) -> np.ndarray:
        """The seconds spent on an activity in each step as (chain, draw), padded like `draws`."""
        return self.table(f"{TIMING}/{name}", warmup)

    def table(self, name: str, warmup: bool = False) -> np.ndarray:
        """Any dataset over chains and draws, such as "timing/fft", padded like `draws`."""
        done = self.warmup_done if warmup else self.draws_done
        values = self.file[dataset_path(name, warmup)][:, : done.max()]
        values[np.arange(values.shape[1]) >= done[:, None]] = np.nan
        return values

    def values(self, chain: int, draw: int) -> dict[str, np.ndarray]:
        """Every parameter of one draw. `chain` is an index along the chain axis."""
        return {name: self.file[POSTERIOR][name][chain, draw] for name in self.parameters}

    def rows(self, columns: Iterable[str], chain: int, draws: slice, warmup: bool = False) -> dict[str, np.ndarray]:
        """Some draws of one chain, in those of these columns that the archive has."""
        paths = {column: dataset_path(column, warmup) for column in columns}
        return {column: self.file[path][chain, draws] for column, path in paths.items() if path in self.file}

    @property
    def streams(self) -> list[tuple[int, int]]:
        """The seed and the number of each chain, which decide its random numbers."""
        return list(zip(self.file["chains/seed"][:].tolist(), self.file["chains/number"][:].tolist(), strict=True))

    @property
    def last_launch(self) -> dict[str, float]:
        """The ranks and threads of the last launch, and the seconds of its first rank. NaN until it has ended."""
        return {name: float(dataset[()]) for name, dataset in self.file["last_launch"].items()}

    def field(self, name: str, where: Any = ()) -> np.ndarray:
        """The "mean" or the "variance" of the field as (x, y, z), or the part that the index `where` picks."""
        return self.file["fields"][name][where]

    @cached_property
    def samples(self) -> np.ndarray:
        """The slots that hold a field sample. An unfinished run has room for more."""
        if "field_samples" not in self.file:
            return np.empty(0, dtype=np.int64)
        chains, draws = self._sample_labels
        # A live run may have stored more samples since `draws_done` was read.
        done = dict(zip(self.chains, self.draws_done, strict=True))
        return np.flatnonzero((draws >= 0) & (draws < [done.get(chain, 0) for chain in chains]))

    def sample(self, slot: int, where: Any = ()) -> np.ndarray:
        """The field sample in one of the slots `samples`, or the part of it that the index `where` picks."""
        return self.file["field_samples/density"][(slot, *np.index_exp[where])]

    def sample_origin(self, slot: int) -> tuple[int, int]:
        """A field sample's indices along the chain and draw axes."""
        labels, draws = self._sample_labels
        return int(np.flatnonzero(self.chains == labels[slot])[0]), int(draws[slot])

    @cached_property
    def _sample_labels(self) -> tuple[np.ndarray, np.ndarray]:
        draws = self.file["field_samples/draw"][:]  # Read first, since it is written last.
        return self.file["field_samples/chain"][:], draws

    def _variables(self, group: str) -> tuple[str, ...]:
        return tuple(name for name, dataset in self.file.get(group, {}).items() if not dataset.is_scale)

    def _check_format(self) -> None:
        if (kind := str(self.file.attrs.get("format"))) != FORMAT:
            cure = ". Read a measurement with `ares-hpc export`" if kind.startswith("ares-hpc measurement") else ""
            raise Unreadable(f"{self.path} is an HDF5 file, but not the archive of an ares-hpc run{cure}")
        if (version := self.file.attrs["format_version"]) > FORMAT_VERSION:
            raise InputError(
                f"{self.path} has format version {version}, and this program reads up to {FORMAT_VERSION}: "
                "upgrade ares-hpc"
            )


def require_new_archive(path: Path, inputs: Iterable[Path], overwrite: bool) -> None:
    """Refuse a name for a copied or merged archive, if it cannot be written or its file must be kept."""
    owned = StateFolder(path).path.exists()
    require_new(path, inputs, overwrite or owned)
    if owned:
        raise InputError(f"{path} belongs to a run, as {StateFolder(path).path} shows: choose another name")
    if not path.parent.is_dir():
        raise InputError(f"cannot write {path}: there is no folder {path.parent}")


def _open(path: Path) -> h5py.File:
    if not path.is_file():
        raise InputError(f"{path}: no such archive")
    try:
        # HDF5 opens a file twice in one process only with the same flags, so try those that everyone else uses.
        return h5py.File(path, "r")
    except OSError:
        pass
    try:
        return h5py.File(path, "r", locking=False)
    except PermissionError as error:
        raise InputError(f"{path}: permission denied") from error
    except OSError as error:
        raise _unreadable(path, error) from error


def _unreadable(path: Path, error: Exception) -> Unreadable:
    if path.suffix == ".toml":
        return Unreadable(f"{path} is a config: give the archive of its run, by default {path.with_suffix('.h5')}")
    return Unreadable(
        f"{path} is damaged, or is not an archive ({error}). "
        "`ares-hpc run` rebuilds a damaged archive from its checkpoints."
    )
