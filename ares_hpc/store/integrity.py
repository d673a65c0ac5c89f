"""Telling whether a finished archive has been changed, while reading as little of it as possible.

The manifest has the file's stamp, which shows an untouched file at once. For a file that was copied, or edited, it has
the checksum of each field sample, known from copying it in, and one of all other bytes.
"""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from ares_hpc.mesh.team import Interrupted
from ares_hpc.store.files import Meter, checksum, last_stamp, stamp
from ares_hpc.store.folder import Manifest


def with_checksums(manifest: Manifest, path: Path, span: tuple[int, int], crcs: list[int], meter: Meter) -> Manifest:
    """`span` is where the first sample starts, and the bytes of each. Short of time, the checksum is left out."""
    manifest = replace(manifest, seal={"stamp": last_stamp(path), "start": span[0], "size": span[1], "crcs": crcs})
    with suppress(Interrupted):
        return replace(manifest, archive_crc=_checksum_around(path, span[0], len(crcs) * span[1], meter))
    return manifest


def is_altered(manifest: Manifest, path: Path, with_samples: bool, meter: Meter) -> bool:
    """Whether a finished archive differs from what its run wrote."""
    known = manifest.seal or {"stamp": None, "start": 0, "size": 0, "crcs": []}
    if manifest.archive_crc is None or known["stamp"] == stamp(path):
        return False
    start, size, crcs = known["start"], known["size"], known["crcs"]
    if _checksum_around(path, start, len(crcs) * size, meter) != manifest.archive_crc:
        return True
    return with_samples and any(
        checksum(path, start + (slot + 1) * size, start + slot * size, meter=meter) != crc
        for slot, crc in enumerate(crcs)
    )


def _checksum_around(path: Path, start: int, skipped: int, meter: Meter) -> int | None:
    before = checksum(path, start, meter=meter)
    return None if before is None else checksum(path, None, start + skipped, before, meter)
