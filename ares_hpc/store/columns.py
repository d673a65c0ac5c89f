"""What is recorded of each step. A column's name is the path of its dataset, such as "posterior/power"."""

from collections.abc import Iterable, Mapping
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ares_hpc.model.parameters import Parameter

T = TypeVar("T")

POSTERIOR, STATS, TIMING = GROUPS = ("posterior", "sample_stats", "timing")
ACTIVITIES = ("fft", "transpose", "reductions", "io", "collector")
ROW_TYPE = np.dtype("<f8")

Columns = Mapping[str, tuple[str | None, int]]
"""Each column's axis, or None for a number, and its width."""


def by_column(values: Mapping[str, T], stats: Mapping[str, T], timing: Mapping[str, T]) -> dict[str, T]:
    """The parameters' values, the statistics and the times of a step, under their columns' names."""
    groups = zip(GROUPS, (values, stats, timing), strict=True)
    return {f"{group}/{name}": item for group, items in groups for name, item in items.items()}


def describe_columns(
    parameters: Iterable[Parameter], stat_names: Iterable[str], activities: Iterable[str] = ACTIVITIES
) -> Columns:
    vectors: Columns = {each.name: (each.axis, len(each.entries)) for each in parameters}
    return by_column(vectors, dict.fromkeys(stat_names, (None, 1)), dict.fromkeys(activities, (None, 1)))


def dataset_path(column: str, warmup: bool) -> str:
    return f"warmup_{column}" if warmup else column


class Row:
    """The columns of one step, side by side."""

    def __init__(self, columns: Columns) -> None:
        self.columns = columns
        self._places: dict[str, int | slice] = {}
        self.width = 0
        for name, (axis, width) in columns.items():
            self._places[name] = slice(self.width, self.width + width) if axis else self.width
            self.width += width
        self.nbytes = self.width * ROW_TYPE.itemsize

    def names(self, group: str) -> tuple[str, ...]:
        return tuple(column.removeprefix(f"{group}/") for column in self.columns if column.startswith(f"{group}/"))

    def pack(self, values: Mapping[str, ArrayLike], leading: tuple[int, ...] = ()) -> np.ndarray:
        """One row, or rows of the shape `leading`. A column without a value is NaN."""
        rows = np.empty((*leading, self.width), ROW_TYPE)
        for name, place in self._places.items():
            rows[..., place] = values.get(name, np.nan)
        return rows

    def parameter(self, rows: np.ndarray, name: str) -> np.ndarray:
        return rows[..., self._places[f"{POSTERIOR}/{name}"]]

    def unpack(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        return {name: rows[..., place] for name, place in self._places.items()}
