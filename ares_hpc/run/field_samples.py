"""Which draws have their field stored."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Literal

from ares_hpc.store.chain import ChainFiles
from ares_hpc.store.files import Damaged
from ares_hpc.store.spread import Spread

MOST_SAMPLES = 140
"""Thinning halves their number, so a run ends with 70 to 140."""
_STAGGER = 0x9E3779B1
"""Odd, so that chains shorter than the stride still store their share between them."""


@dataclass(frozen=True)
class FieldSchedule:
    """A chain stores the last of `every` so many draws.

    With "auto" the stride is the least power of two that keeps all `chains` within `most` samples, once they have
    `least` draws each. The length of a run is not known ahead, so the stride doubles as it goes on, and the samples
    that the new stride skips are dropped.
    """

    every: Literal["auto"] | int
    chains: int = 1
    least: int = 1
    most: int = MOST_SAMPLES

    @property
    def thins(self) -> bool:
        return self.every == "auto"

    def stride(self, length: int) -> int:
        """For chains of this many draws. 0 stores nothing."""
        if self.every != "auto":
            return self.every
        return self.most and 1 << ((self.chains * max(length, self.least) - 1) // self.most).bit_length()

    def longest(self, length: int) -> float:
        """The length up to which chains keep the stride that they have at this one."""
        return self.stride(length) * self.most // self.chains if self.thins and self.most else float("inf")

    def draws(self, chain: int, start: int, stop: int, length: int) -> range:
        """Those from `start` to `stop` that the chain of this number keeps, at this length."""
        stride, offset = self.stride(length), chain * _STAGGER * self.thins
        return range(start + (-start - 1 - offset) % stride, stop, stride) if stride else range(0)

    def dropped(self, chain: int, files: ChainFiles, length: int) -> set[int]:
        """A chain's samples that are thinned out at this length. Those that a fixed stride stored never are."""
        if not (self.thins and self.most):
            return set()
        kept = self.draws(chain, 0, length, length)
        return {draw for draw in files.sample_draws() if draw < length and draw not in kept and _is_spare(files, draw)}


def _is_spare(files: ChainFiles, draw: int) -> bool:
    with suppress(Damaged, FileNotFoundError):
        return bool(Spread(files.sample_path(draw)).facts.get("spare"))
    return False
