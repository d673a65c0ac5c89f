"""One live run per archive, without flock, which Lustre and NFS often lack.

A run creates a claim, a file whose name says who it is, and then looks for other claims. Of two runs that do so,
at least one sees the other. A claim outlives a SIGKILL, so it counts only while its owner lives: on the same machine
the process table tells, and elsewhere the owner shows it by changing the file. Clocks of two machines are never
compared: whoever doubts an owner watches its claim, by its own clock.
"""

import hashlib
import logging
import os
import random
import socket
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from ares_hpc.atomic import writing
from ares_hpc.errors import AresError, InputError
from ares_hpc.store.files import stale_as_missing

logger = logging.getLogger(__name__)

BEAT_SECONDS = 2.0
SILENCE_SECONDS = 20.0
"""An owner on another machine that is seen to leave its claim alone for this long is dead."""
PATIENCE_SECONDS = 3.0
"""How long a live owner gets to go away: ranks outlive a killed launcher by a moment."""


class Owner(NamedTuple):
    """The fields of a claim's name. Process ids mean the same where `machine` is the same."""

    host: str
    machine: str
    pid: str
    born: str
    job: str
    restarts: str
    inode: str
    token: str

    @property
    def name(self) -> str:
        return "@".join(("lock", *self))


@contextmanager
def claim(folder: Path, archive: Path, poll: Callable[[], None] = lambda: None) -> Iterator[Path]:
    """Hold the state folder of an archive, or raise InputError if a live run does. Yields the claim's file.

    `poll` is called while it waits, and may raise.
    """
    path = _acquire(folder, archive, poll)
    done = threading.Event()
    heart = threading.Thread(target=_beat, args=(path, done), daemon=True)
    heart.start()
    try:
        yield path
    finally:
        done.set()
        heart.join()
        path.unlink(missing_ok=True)
        with suppress(OSError):
            folder.rmdir()


def require_claim(path: Path) -> None:
    """Call before writing. A run that was taken for dead, say while suspended, must not disturb its successor."""
    if not path.exists():
        raise AresError(f"{path.parent} was moved, deleted or taken over by another run, so this one ends here")


def _acquire(folder: Path, archive: Path, poll: Callable[[], None]) -> Path:
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
    me, began = _identify(folder), time.monotonic()
    path = folder / me.name
    watched: dict[Owner, tuple[object, float]] = {}

    def rivals() -> dict[Owner, bool]:
        """Who else may be alive, and whether that is sure."""
        found = {}
        for owner, beat in _claims(folder).items():
            now = time.monotonic()
            first, since = watched.setdefault(owner, (beat, now))
            watched[owner] = beat, since if beat == first else now
            if owner != me and _may_live(owner, me, now - watched[owner][1]):
                found[owner] = beat != first or _is_local(owner, me)
        return found

    announced = False
    while True:
        if not (others := rivals()):
            with writing(folder):
                folder.mkdir(exist_ok=True)
                path.touch()
            if not rivals():
                for owner in watched:
                    if owner != me and not _may_live(owner, me, time.monotonic() - watched[owner][1]):
                        (folder / owner.name).unlink(missing_ok=True)
                return path
            path.unlink(missing_ok=True)
        for owner, alive in others.items():
            if not announced:
                logger.info("Waiting to see whether the run on %s is still alive", owner.host)
                announced = True
            if alive and time.monotonic() - began > PATIENCE_SECONDS:
                job = f", Slurm job {owner.job}" if owner.job else ""
                raise InputError(
                    f"{archive} is in use by another run (process {owner.pid} on {owner.host}{job}). "
                    "Wait for it, stop it, or choose another output.archive."
                )
        poll()
        time.sleep(random.uniform(0.05, 0.25))


def _may_live(owner: Owner, me: Owner, silence: float) -> bool:
    if me.machine and owner.machine == me.machine and _birth(owner.pid) != owner.born:
        return False
    if me.job and owner.job == me.job and owner.restarts != me.restarts:
        return False  # Slurm has requeued that job, as this one.
    return _is_local(owner, me) or silence < SILENCE_SECONDS


def _is_local(owner: Owner, me: Owner) -> bool:
    """On this machine and in this very folder, not in one of which this is a copy."""
    return bool(me.machine) and (owner.machine, owner.inode) == (me.machine, me.inode)


def _claims(folder: Path) -> dict[Owner, tuple[int, bytes]]:
    """Each claim's owner and last beat. Opening a file gets past the attribute cache of NFS."""
    found = {}
    for path in folder.glob("lock" + "@*" * len(Owner._fields)):
        with suppress(FileNotFoundError), stale_as_missing(), path.open("rb") as file:
            found[Owner(*path.name.split("@")[-len(Owner._fields) :])] = (
                os.fstat(file.fileno()).st_mtime_ns,
                file.read(),
            )
    return found


def _identify(folder: Path) -> Owner:
    pid = str(os.getpid())
    try:
        seed = Path("/proc/sys/kernel/random/boot_id").read_text() + str(Path("/proc/self/ns/pid").readlink())
        machine = hashlib.sha256(f"{seed}{socket.gethostname()}{os.getuid()}".encode()).hexdigest()[:12]
    except OSError:
        machine = ""
    job, restarts = os.environ.get("SLURM_JOB_ID", ""), os.environ.get("SLURM_RESTART_COUNT", "0")
    host, inode = socket.gethostname()[:64], str(folder.stat().st_ino)
    return Owner(host, machine, pid, _birth(pid), job, restarts, inode, uuid.uuid4().hex[:8])


def _birth(pid: str) -> str:
    """When a process started, which tells it from a later one with its id. Empty if it is gone or a zombie."""
    try:
        fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
        return "" if fields[0] in "ZX" else fields[19]
    except (OSError, IndexError):
        return ""


def _beat(path: Path, done: threading.Event) -> None:
    while not done.wait(BEAT_SECONDS):
        with suppress(OSError), path.open("r+b") as file:
            file.write(uuid.uuid4().hex.encode())
