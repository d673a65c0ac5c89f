"""The schedule of warm-up, as data: what happens at which step."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal

# Rounds of the search for the mode, and how many of the last are averaged into the centre of the first fit.
ROUNDS, ROUNDS_AVERAGED = 8, 4
# The paper's Gibbs sampler has burnt in by this step.
GIBBS_TUNING_STEP = 40

Update = Literal["first fit", "refit", "freeze"]


@dataclass(frozen=True)
class Schedule:
    """The first steps are not moves, but `search` for the mode: each has its range of the search's `rounds`.

    The steps in `adapting` adapt their step sizes and enter the running means. Before each step in `updates`, the
    tuning is worked out anew from those.
    """

    rounds: int
    search: tuple[range, ...]
    adapting: range
    updates: Mapping[int, Update]

    @property
    def averaged(self) -> range:
        """The rounds that enter the running means."""
        return range(max(self.rounds - ROUNDS_AVERAGED, self.rounds // 2), self.rounds)


def build_schedule(steps: int, rounds: int) -> Schedule:
    """The search takes up to a third of the steps. A fit follows it, and another halfway from there to the last step.

    Stored runs name their updates by these steps. Without a search, the only update is after burn-in.
    """
    if not rounds:
        return Schedule(0, (), range(0), {min(GIBBS_TUNING_STEP, steps - 1): "first fit"} if steps else {})
    searching = min(ROUNDS, steps // 3)
    rounds = max(rounds, searching)
    if not searching:
        return Schedule(rounds, (), range(steps), {})
    search = tuple(range(*ends) for ends in pairwise(-(-rounds * step // searching) for step in range(searching + 1)))
    updates: dict[int, Update] = {(searching + steps) // 2: "refit", steps - 1: "freeze", searching: "first fit"}
    return Schedule(rounds, search, range(searching, steps - 1), dict(sorted(updates.items())))
