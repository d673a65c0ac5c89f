"""Checks that need no replicas: results that no universe gives, and runs that cannot give a right one."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

from ares_hpc.analysis.convergence import ROUGH_RHAT
from ares_hpc.config import Config
from ares_hpc.model.aliases import ALIASED_SHARE

if TYPE_CHECKING:
    from ares_hpc.analysis.results import Results

MISFIT = "the model does not fit the data"
SIGMAS = 2.33
"""A value exactly on a limit fails once in 100 runs. With a true f of 0.3 or more, under one run in 1,000 does."""
TENSION = 3.3
"""In standard deviations. Two right measures differ by more once in 1,000 runs."""
MOST_F_SIGMA8 = 1.0
"""Gravity gives f ≤ 1, and matter has σ8 < 1. In ΛCDM fσ8 peaks below 0.5."""
GALAXY_MAGNITUDES = (-27.0, -10.0)
"""A cut in absolute magnitude outside this range removes no galaxy from a redshift survey."""


@dataclass(frozen=True)
class Check:
    """A check that passed has no `message`. If it failed, the verdict's headline gives its `fault`."""

    name: str
    level: Literal["passed", "caution", "failed"] = "passed"
    message: str = ""
    fault: str = MISFIT


def check_validity(results: "Results") -> Iterator[Check]:
    if not results.resolved.any():
        message = (
            f"The grid does not resolve even the first bin: over {ALIASED_SHARE:.0%} of its counted power comes from "
            "smaller scales. Use more cells, or narrower bins."
        )
        yield Check("resolution", "failed", message, "the grid resolves none of its bins")
    if names := _wrong_selection_term(results.config):
        message = (
            f"An earlier version began this run, with a selection term that is wrong for a sample cut in absolute "
            f"magnitude, as is {', '.join(names)}. The growth rate comes out far too low, and the multipoles and "
            "velocities follow it. Run the config again into a new archive, which gets the right term."
        )
        yield Check("selection term", "failed", message, "it was sampled with a wrong selection term")
    rate = results.diagnostics.get("large_scale_growth_rate")
    if rate is not None and rate.meets(None, ROUGH_RHAT).all():
        yield _growth(results)
        if measured := results.archive.survey and results.archive.survey.growth_of_magnitudes:
            yield _magnitudes(results, *measured)


def _wrong_selection_term(config: Config) -> list[str]:
    """The catalogues whose slope, before revision 3, ignored that absolute magnitudes rest on observed redshifts."""
    distortions, (brightest, faintest) = config.redshift_space, GALAXY_MAGNITUDES
    if config.revision >= 3 or config.box.periodic or not (distortions and distortions.selection_term):
        return []
    return [
        catalog.name
        for catalog in config.catalogs
        if any(brightest < edge < faintest for edge in catalog.absolute_magnitude_range or ())
    ]


def _magnitudes(results: "Results", measured: float, error: float) -> Check:
    """If the counts agree with the magnitudes, they move the mean by about as much as they narrow the variance."""
    rate = results.samples("large_scale_growth_rate")
    spread = max(error**2 - rate.std[0] ** 2, 0.1 * error**2) ** 0.5
    if abs(rate.mean[0] - measured) <= TENSION * spread:
        return Check("magnitudes")
    message = (
        f"The magnitudes give a growth rate of {measured:.2f} +- {error:.2f}, which the anisotropy of the counts "
        "contradicts. The likely causes are fingers of God, a zero point or an extinction that varies over the sky, "
        "and a mock whose magnitudes come from observed redshifts. To use the counts alone, leave the magnitude out "
        "of columns."
    )
    return Check("magnitudes", "failed", message, "its two measures of the growth rate disagree")


def _growth(results: "Results") -> Check:
    beta, f_sigma8 = results.growth["beta"], results.growth["f_sigma8"]
    if beta.mean[0] + SIGMAS * beta.std[0] < 0:
        message = (
            f"The growth rate is negative, beta = {beta.mean[0]:.2f} +- {beta.std[0]:.2f}, as if galaxies fled from "
            "dense regions. The likely causes are fingers of God or redshift errors (lower redshift_space.k_max), a "
            "selection whose slope is wrong (state any cut in absolute magnitude in the config), a wrong mask or a "
            "missing foreground, and positions that hold no peculiar velocities."
        )
    elif f_sigma8.mean[0] - SIGMAS * f_sigma8.std[0] > MOST_F_SIGMA8:
        message = (
            f"f sigma8 = {f_sigma8.mean[0]:.2f} +- {f_sigma8.std[0]:.2f} is above {MOST_F_SIGMA8:g}, which gravity "
            "cannot reach. The likely causes are a wrong radial selection, which adds power along the line of sight "
            '(set radial_modes = "marginalise"), and a [cosmology] that gives wrong distances.'
        )
    else:
        return Check("growth")
    return Check("growth", "failed", message, "its growth rate is impossible")
