"""What an unfinished archive holds, so that the next launch goes on from there."""

import json
import zlib
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from ares_hpc.store.bundle import Bundle, write_arrays
from ares_hpc.store.files import Damaged
from ares_hpc.store.layout import ArchiveLayout
from ares_hpc.store.pooling import Pool
from ares_hpc.version import __version__


@dataclass
class AssemblyState:
    """It is on disk only while no launch writes to the archive, so after a kill the archive is made anew.

    `key` stands for the layout, whose axes `warmup` and `draws` have room for `room` steps of each chain. `slots` has
    the draw and the chain's index for each field sample, and `sample_crcs` the checksums of those that are in.
    `prepared` counts the pieces of `ArchiveWriter.prepare` that are done. `steps` and `log_crcs` say what has been
    taken from each log. `pool` is the pooling of the checkpoints at `pool_steps`, and None once that is complete.
    A `draft` has not taken the archive's place yet. `stamp` is that of the file.
    """

    key: int
    warmup: int
    draws: int
    room: int
    slots: list[tuple[int, int]]
    sample_crcs: list[int | None]
    steps: list[int]
    log_crcs: list[int]
    prepared: int = 0
    pool_steps: list[int] = field(default_factory=list)
    pool: Pool | None = None
    draft: bool = True
    stamp: list[int] = field(default_factory=list)

    def write(self, path: Path) -> None:
        pool = self.pool
        moments = dict(zip(("mean", "m2"), pool.moments, strict=True)) if pool and pool.moments else {}
        write_arrays(path, vars(self) | {"pool": pool and [pool.plane, pool.added]}, moments)

    @classmethod
    def read(cls, path: Path) -> "AssemblyState | None":
        """None if there is none, or it is damaged, or another release's."""
        with suppress(FileNotFoundError, Damaged, TypeError, KeyError):
            bundle = Bundle(path)
            arrays, place = bundle.arrays(), bundle.facts["pool"]
            pool = place and Pool(place[0], place[1], (arrays["mean"], arrays["m2"]) if arrays else None)
            return cls(**bundle.facts | {"pool": pool})
        return None


def layout_key(layout: ArchiveLayout) -> int:
    """A checksum of all that an archive says of its run. But each allocation may have its own wall time."""
    table = layout.config.as_dict()
    table["output"].pop("wall_time", None)
    parameters = [each.as_dict() for each in layout.parameters]
    facts = [__version__, table, list(layout.chains), parameters, dict(layout.attributes), sorted(layout.tuning)]
    return zlib.crc32(json.dumps(facts).encode())
