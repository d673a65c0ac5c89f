"""The one description of each sampled parameter. The sampler makes it, and the archive keeps it."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

BIN_AXIS, THEORY_AXIS, SCALES_AXIS = "bin", "parameter", "scales"
SURVEY_AXES = TRACER_AXIS, TEMPLATE_AXIS = "tracer", "template"
"""Their entries are named by the user, in free text."""
SHAPE_AXES = TERM_AXIS, TRAIT_AXIS = "term", "trait"
"""Of a template's broadband and of the smooth prior."""


@dataclass(frozen=True)
class Parameter:
    """A vector that every draw holds under `name`, with one entry for each of `entries` along `axis`.

    Parameters on one axis share its entries. On the axis of the bins they are the bins' numbers. `label` is a heading
    in words, and `symbol` LaTeX without dollars. `priors` has each entry's prior in words, and is empty for an entry
    that is fixed, or that only repeats another. `low` and `high` bound each entry, and are empty if nothing does.
    """

    name: str
    axis: str
    entries: tuple[str, ...]
    priors: tuple[str, ...]
    label: str
    symbol: str = ""
    unit: str = ""
    low: tuple[float, ...] = ()
    high: tuple[float, ...] = ()

    @property
    def sampled(self) -> list[int]:
        """The places of the entries that have a posterior of their own."""
        return [place for place, prior in enumerate(self.priors) if prior]

    def bounds(self, place: int) -> tuple[float, float]:
        return self.low[place] if self.low else -math.inf, self.high[place] if self.high else math.inf

    def as_dict(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_dict(cls, table: Mapping[str, Any]) -> "Parameter":
        values: dict[str, Any] = {key: tuple(item) if isinstance(item, list) else item for key, item in table.items()}
        return cls(**values)
