"""What the figures are drawn from, and what each of them returns."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from matplotlib.figure import Figure

from ares_hpc.analysis.headline import FEWEST_DRAWS
from ares_hpc.analysis.results import Results
from ares_hpc.errors import InputError
from ares_hpc.survey.projected import Overview, ProjectedSurvey

Point = tuple[float, float, float]


class NothingToShow(Exception):
    """The run has no such figure. The message is a sentence that says why."""


class NotApplicable(NothingToShow):
    """More draws would not bring the figure, so the page leaves it out in silence."""


@dataclass(frozen=True)
class Plot:
    figure: Figure
    caption: str


@dataclass(frozen=True)
class Subject:
    """A run's results. `through` is where the slices of the maps meet, in Mpc/h; None is the survey's middle.

    `rendered` keeps each figure's file and caption, by its name and kind.
    """

    whole: Results
    through: Point | None = None
    rendered: dict[tuple[str, str], tuple[bytes, str]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        box = self.whole.box
        for axis, value, low, side in zip("xyz", self.through or (), box.corner, box.length, strict=False):
            if not low <= value <= low + side:
                raise InputError(
                    f"the slices cannot pass through {axis} = {value:g}: "
                    f"the box of {self.whole.archive.path} runs from {low:g} to {low + side:g} Mpc/h on that axis"
                )

    @property
    def results(self) -> Results:
        """Without the bins that the grid does not resolve."""
        return self.whole.trimmed

    @property
    def survey(self) -> ProjectedSurvey | None:
        return self.results.archive.survey

    @cached_property
    def overviews(self) -> dict[str, Overview]:
        """By tracer name. A periodic box has none."""
        if self.survey is None:
            return {}
        found = {name: self.survey.overview(number) for number, name in enumerate(self.survey.tracer_names)}
        return {name: overview for name, overview in found.items() if overview is not None}

    @cached_property
    def realised(self) -> np.ndarray | None:
        """For a mock, the binned power of the true field's own modes."""
        bins = self.results.bins
        return None if self.survey is None else self.survey.truth_realised(bins["k_low"], bins["k_high"])

    @property
    def truth(self) -> np.ndarray | None:
        return self.results.bins.get("truth")

    def true_parameters(self, kind: str) -> dict[str, float]:
        """For a mock, the true values of a parameter, by entry."""
        return {} if self.survey is None else self.survey.truth_parameters.get(kind, {})

    @property
    def draws(self) -> int:
        return int(self.results.draws_done.sum())

    def require_draws(self) -> None:
        if self.draws < FEWEST_DRAWS:
            raise NothingToShow(f"It needs {FEWEST_DRAWS} draws, and the run has {self.draws}.")

    def require_diagnostics(self) -> None:
        self.require_draws()
        if not self.results.diagnostics["power"].length:
            raise NothingToShow("Every chain is still too short for it.")

    def require_steps(self) -> None:
        if not self.draws and not self.results.archive.warmup_done.any():
            raise NothingToShow("No chain has finished a step yet.")

    def typical_bins(self, count: int) -> list[int]:
        """Up to so many bins, from the largest scale to the smallest, evenly spaced in ln k where the bins allow."""
        k = self.results.k
        last = max(int(np.searchsorted(k, self.results.box.k_nyquist)), min(count, len(k))) - 1
        count = min(count, last + 1)
        nearest = np.searchsorted(k, np.geomspace(k[0], k[last], count) * (1 - 1e-9))
        places = np.arange(count)
        return (np.minimum(np.maximum.accumulate(nearest - places), last + 1 - count) + places).tolist()
