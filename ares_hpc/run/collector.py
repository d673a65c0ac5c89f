"""The collector: it follows the chains' files and keeps the archive up to date.

Chains send it nothing, so none ever waits for it, and nothing queues up in memory. It runs on rank 0 between that
rank's own steps, and looks less often the longer a look takes.
"""

import math
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace

from ares_hpc.mesh.team import Interrupted
from ares_hpc.run import rate_limit
from ares_hpc.run.field_samples import FieldSchedule
from ares_hpc.run.storage import Figures
from ares_hpc.store.assembly import Assembly
from ares_hpc.store.assembly_state import AssemblyState, layout_key
from ares_hpc.store.chain import ChainFiles
from ares_hpc.store.files import UNMETERED, Damaged, Meter, pieces, stamp
from ares_hpc.store.folder import StateFolder
from ares_hpc.store.layout import ArchiveLayout, sample_type
from ares_hpc.store.spread import Spread
from ares_hpc.store.tuning import read_kept

TABLE_ROOM = 1 << 26
SAMPLE_ROOM = 1 << 31
"""Bytes set aside at the start for draws and for field samples. A longer run doubles its room when that is full."""
DUTY = 0.01
"""The share of rank 0's time that may go into looking for draws, and again into pooling fields."""
_LOOK_SECONDS = (0.5, 30.0)
_CALLS_PER_LOOK = 6
_POOLING_RATE = 200e6
"""Bytes of moments per second, assumed until pooling has been timed."""


class Collector:
    """`chains` are those of `layout`, whose axes the collector sizes itself, and `saved` the steps that they start at.

    `goals` are the numbers of draws that the chains may reach. `fence` raises if this run no longer owns the archive.
    Whatever takes a meter is cut short if that raises `Interrupted`, and goes on from there, also in the next launch.
    """

    def __init__(
        self,
        layout: ArchiveLayout,
        chains: Sequence[ChainFiles],
        saved: Sequence[int],
        goals: Sequence[int],
        fence: Callable[[], None],
        fields: FieldSchedule,
    ) -> None:
        self._layout, self._chains, self._goals, self._fence, self._fields = layout, chains, goals, fence, fields
        self._output = layout.config.output
        self._folder = StateFolder(self._output.archive)
        self.pooling_seconds = guess_pooling_seconds(layout)
        self._next_look = 0.0
        self._plan_pooling()
        self._look_for_tuning()
        self._assembly = self._take_up(saved) or self._begin()

    @property
    def steps(self) -> list[int]:
        """What it has of each chain."""
        return self._assembly.state.steps

    @property
    def samples(self) -> tuple[tuple[int, int], list[int]]:
        """Where the field samples lie in the archive, and their checksums."""
        return self._assembly.writer.sample_span, [crc or 0 for crc in self._assembly.state.sample_crcs]

    def poll(self, meter: Meter = UNMETERED) -> bool:
        """Collect if it is time to. Says whether it was."""
        began, assembly, drafting = time.monotonic(), self._assembly, self._assembly.state.draft
        if began < self._next_look:
            return False
        try:
            self.collect(meter)
        finally:
            now = time.monotonic()
            rebuilt = drafting or assembly is not self._assembly  # which says nothing of how long a look takes
            pause = min(max(0 if rebuilt else (now - began) / DUTY, _LOOK_SECONDS[0]), _LOOK_SECONDS[1])
            self._next_look = now + rate_limit.interval(_CALLS_PER_LOOK * len(self._chains), pause)
        if now >= self._next_pooling:
            self._pool_newest(meter)
        return True

    def collect(self, meter: Meter = UNMETERED) -> None:
        """Take in every whole draw that the chains have logged."""
        if self._take(meter).state.draft:
            if not self._pool_newest(meter):
                self._assembly.pool([0] * len(self._chains), meter)
            self._publish()

    def finish(self, saved: Sequence[int], figures: Figures, meter: Meter = UNMETERED) -> None:
        """Make the archive agree with the chains' last checkpoints, and leave no room in it."""
        while True:
            state = self._assembly.state
            kept = [(draw, index) for draw, index in state.slots if self._layout.warmup + draw < saved[index]]
            if state.draws > max(saved) - self._layout.warmup or len(kept) < len(state.slots):
                self._begin_again(tight=True)
            state = self._take(meter, tight=True).state
            if None not in state.sample_crcs and self._is_sound(saved):
                break
            if state.draft and None not in state.sample_crcs:
                raise Damaged(f"the logs in {self._folder.path} do not match the checkpoints. Run again to mend them.")
            self._begin_again(tight=True)
        self._pool(saved, meter)
        self._publish()
        self._thin()
        self._close("finished", figures)

    def pause(self, saved: Sequence[int], with_fields: bool, figures: Figures, meter: Meter = UNMETERED) -> None:
        """Take in as much as the meter allows, and leave the rest to the next launch."""
        with suppress(Interrupted):
            if not self._is_sound(saved, self._take(meter).state.steps):
                self._begin_again()
                self._take(meter)
            if with_fields or self._assembly.state.draft:
                self._pool(saved, meter)
            self._publish()
        self._fence()
        if all(taken <= step for taken, step in zip(self.steps, saved, strict=True)):  # else as after a kill
            self._close("stopped", figures)
            self._assembly.leave()

    def close(self) -> None:
        self._assembly.writer.close()

    def _close(self, status: str, figures: Figures) -> None:
        self._assembly.writer.put_launch(figures())
        self._assembly.writer.set_status(status)

    def _take(self, meter: Meter, tight: bool = False) -> Assembly:
        meter(0)
        logged, state = [chain.steps_logged() for chain in self._chains], self._assembly.state
        lost = not (state.draft or self._assembly.writer.is_at_path())
        if self._look_for_tuning() or max(logged) > state.room or lost:
            logged = self._begin_again(tight)
        self._assembly.take(logged, meter)
        return self._assembly

    def _is_sound(self, saved: Sequence[int], taken: Sequence[int] | None = None) -> bool:
        """Whether it took the rows that the checkpoints vouch for. A network file system may show rows too early."""
        return all(
            crc == (Spread(chain.checkpoint_path(step)).facts["log_crc"] if step else 0)
            for chain, step, rows, crc in zip(
                self._chains, saved, taken or saved, self._assembly.state.log_crcs, strict=True
            )
            if rows == step
        )

    def _publish(self) -> None:
        if self._assembly.state.draft:
            self._fence()
            self._assembly.publish()
            self._thin()

    def _thin(self) -> None:
        """Delete the field samples that the archive has left out."""
        state = self._assembly.state
        slots, length = set(map(tuple, state.slots)), max(state.steps) - self._layout.warmup
        for index, (chain, files) in enumerate(zip(self._layout.chains, self._chains, strict=True)):
            for draw in self._fields.dropped(chain.number, files, length):
                if (draw, index) not in slots:
                    files.drop_sample(draw)

    def _look_for_tuning(self) -> bool:
        """Whether warm-up's tuning has just appeared, for which the archive needs a new layout."""
        if self._layout.tuning or not (tuning := read_kept([self._folder.tuning])):
            return False
        self._layout = replace(self._layout, tuning=tuning)
        return True

    def _take_up(self, saved: Sequence[int]) -> Assembly | None:
        """The file that the last launch left, if it is untouched and still fits."""
        self._fence()
        state = AssemblyState.read(self._folder.assembly_state)
        self._folder.assembly_state.unlink(missing_ok=True)
        if state is None or state.key != layout_key(self._layout):
            return None
        untouched = state.stamp == stamp(self._folder.draft if state.draft else self._folder.archive)
        if not untouched or any(taken > step for taken, step in zip(state.steps, saved, strict=True)):
            return None
        return Assembly(self._folder, self._layout, self._chains, state)

    def _begin_again(self, tight: bool = False) -> list[int]:
        """Drop the file in hand for a new draft. Returns the logged steps, for which that has room."""
        self.close()
        logged = [chain.steps_logged() for chain in self._chains]
        self._assembly = self._begin(logged, tight)
        return logged

    def _begin(self, logged: list[int] | None = None, tight: bool = False) -> Assembly:
        """Size the axes of a new draft, and give each field sample its slot."""
        self._fence()
        layout, count = self._layout, len(self._chains)
        logged = logged or [chain.steps_logged() for chain in self._chains]
        done = [max(steps - layout.warmup, 0) for steps in logged]
        goals = done if tight else self._goals
        rows = TABLE_ROOM / (count * self._chains[0].row.nbytes)
        warmup = _room(max(logged), layout.warmup, rows)
        draws = reach = _room(max(done), max(*done, *goals), rows)
        fields, length, slots = self._fields, max(done), []
        if every := fields.stride(length):
            cube = layout.box.size * sample_type(layout.config).itemsize
            reach = int(min(_room(length, draws, every * SAMPLE_ROOM / (count * cube)), fields.longest(length)))
        for index, (chain, files) in enumerate(zip(layout.chains, self._chains, strict=True)):
            stored = set(files.sample_draws()) - fields.dropped(chain.number, files, length) if done[index] else ()
            coming = fields.draws(chain.number, done[index], min(goals[index], reach), length)
            slots += [(draw, index) for draw in (*(draw for draw in stored if draw < done[index]), *coming)]
        room = warmup if warmup < layout.warmup else warmup + reach
        state = AssemblyState(
            layout_key(layout), warmup, draws, room, sorted(slots), [None] * len(slots), [0] * count, [0] * count
        )
        return Assembly(self._folder, layout, self._chains, state)

    def _pool_newest(self, meter: Meter) -> bool:
        """False if a chain replaced its checkpoint meanwhile. A later try mends it."""
        try:
            self._pool([max(chain.checkpoint_steps(), default=0) for chain in self._chains], meter)
        except (FileNotFoundError, Damaged):
            return False
        finally:
            self._plan_pooling()
        return True

    def _pool(self, steps: Sequence[int], meter: Meter) -> None:
        began = time.monotonic()
        if self._assembly.pool(list(steps), meter):
            self.pooling_seconds = time.monotonic() - began

    def _plan_pooling(self) -> None:
        box = self._layout.box
        reads = 2 * len(list(pieces(box.cells[0], 16 * box.plane_size))) + 2
        pause = max(self.pooling_seconds / DUTY, self._output.checkpoint_seconds / 2)
        self._next_pooling = time.monotonic() + rate_limit.interval(2 * 3 * reads * len(self._chains), pause)


def guess_pooling_seconds(layout: ArchiveLayout) -> float:
    return (len(layout.chains) + 1) * 16 * layout.box.size / _POOLING_RATE


def _room(furthest: int, goal: int, affordable: float) -> int:
    """Room for the whole run if that is cheap. Otherwise for twice what there is, so that growing costs O(1) a draw."""
    return min(goal, max(2 * furthest, math.ceil(affordable)))
