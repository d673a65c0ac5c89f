"""The `[output]` section."""

import math
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from ares_hpc.config.checks import above, within

_CLOCK = re.compile(r"(?:(\d+)-)?(\d+):([0-5]\d):([0-5]\d)")
_WITH_UNITS = re.compile(r"(?:(\d*\.?\d+)d)?(?:(\d*\.?\d+)h)?(?:(\d*\.?\d+)m(?:in)?)?(?:(\d*\.?\d+)s)?")


def _seconds(value: Any) -> Any:
    """Turn "1-12:00:00" or "1h30m" into seconds. "12:00" is refused: Slurm reads it as minutes, people as hours."""
    if isinstance(value, int | float):
        return value
    text = str(value).replace(" ", "")
    match = _CLOCK.fullmatch(text) or _WITH_UNITS.fullmatch(text)
    if not text or not match:
        raise ValueError(f'must be seconds, or a duration such as "12:00:00", "1-12:00:00" or "1h30m", not "{value}"')
    return sum(float(part or 0) * unit for part, unit in zip(match.groups(), (86400, 3600, 60, 1), strict=True))


@dataclass(frozen=True)
class OutputSettings:
    """What a run writes, and when it stops. Times are in seconds."""

    archive: Path = Path("run.h5")
    checkpoint_seconds: float = 600.0
    field_every: Literal["auto"] | int = "auto"
    wall_time: float | None = field(default=None, metadata={"read": _seconds})

    def __post_init__(self) -> None:
        within(self, 0, math.inf, "checkpoint_seconds", "field_every")
        above(self, 0, "wall_time")
