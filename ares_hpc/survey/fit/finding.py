"""How badly a tracer's galaxies contradict its response, and the likely cause."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, Literal

import numpy as np

from ares_hpc.config import Config
from ares_hpc.config.catalog import CatalogSettings
from ares_hpc.errors import InputError
from ares_hpc.survey.fit.cells import PATCHES, SHELLS, Cells
from ares_hpc.survey.fit.comparison import BY_DISTANCE, DIVISIONS, MARGIN, Clustering, Comparison, excess, scores
from ares_hpc.survey.fit.points import Points
from ares_hpc.survey.fit.templates import modulated
from ares_hpc.survey.gridding.voxels import SkyFunction

GROSS_EXCESS, GROSS_ERROR = 3.0, 0.1
"""A mismatch is gross if its χ² is this many times the limit, and the response is wrong by this much, rms."""
MARGINALISED_ERROR = 0.3
"""Up to this rms error over the sky, a catalogue with `systematics` is judged only after they have been removed."""
LUMINOSITY_ERROR = 0.12
"""A fitted luminosity function gives a local survey's selection to about a third of this, rms over its galaxies."""

_DECISIVE = 9.0
"""The fall in χ² by distance at which undoing a usual mistake counts. Chance needs 3σ or more to reach it."""
_LEAST_GAP = 0.005
"""A smaller share of the response beyond the last galaxy may come from rounded redshifts."""
_CURED = 0.25
"""An explanation is accepted if it leaves at most this share of the excess."""


@dataclass(frozen=True)
class Finding:
    """`excess` is the worst χ² over its limit, for clustering of `strength` times the reference's power.

    `error` is the rms error of the response. `message` says what is wrong and why, and is empty if nothing is.
    It is `absorbed` if it is slight and lies in radial modes that the posterior marginalises.
    """

    level: Literal["fits", "mild", "gross"] = "fits"
    excess: float = 0.0
    error: float = 0.0
    strength: float = 1.0
    message: str = ""
    absorbed: bool = False

    def with_uneven_randoms(self, share: float) -> "Finding":
        """Randoms do not cluster, so they show two regions of different depth that the galaxies are too few to show."""
        message = (
            f"the randoms are not a mask times a selection: their n(z) varies over the sky, by {share:.0%} rms. Give "
            'them as the whole response, with randoms = "..." in place of mask and selection, or give each region its '
            "own [[catalog]]"
        )
        return self._at_least_mild(share, message) if share else self

    def with_magnitudes(self, error: float) -> "Finding":
        """A luminosity function has little cosmic variance, so it shows a wrong selection that counts would hide."""
        message = (
            f"the selection differs by {error:.0%} rms from what the galaxies' magnitudes imply. Check its parameters "
            "and k_correction, or remove selection from this [[catalog]] to have it fitted"
        )
        return self if error < LUMINOSITY_ERROR else self._at_least_mild(error, message)

    def _at_least_mild(self, error: float, message: str) -> "Finding":
        if self.level == "gross":
            return self
        return replace(self, level="mild", error=max(self.error, error), message=message, absorbed=False)

    def as_dict(self) -> dict[str, Any]:
        return asdict(self)


def check_response(
    config: Config,
    settings: CatalogSettings,
    reference: Callable[[np.ndarray], np.ndarray],
    galaxies: Points,
    response: Points,
    templates: Sequence[SkyFunction] = (),
    refuse: bool = True,
) -> Finding:
    """Examine a tracer before sampling, and refuse a gross mismatch unless its config says otherwise."""
    if not len(response) or not galaxies.weights.sum() > 0:
        return Finding()
    foregrounds = {foreground.name: foreground for foreground in config.foregrounds}
    response = modulated(response, galaxies, [foregrounds[name] for name in settings.foregrounds], templates)
    finding = examine(settings, reference, galaxies, response)
    if finding.level == "gross" and refuse and settings.check_response:
        raise InputError(
            f"catalogue {settings.name} ({settings.grid or settings.label}): {finding.message}. The run would take the "
            "difference for large-scale power. To sample all the same, set check_response = false in this [[catalog]]"
        )
    return finding


def examine(
    settings: CatalogSettings, reference: Callable[[np.ndarray], np.ndarray], galaxies: Points, response: Points
) -> Finding:
    """Compare galaxies with a response that includes its foregrounds."""
    if not len(response) or not galaxies.weights.sum() > 0:
        return Finding()
    cells = Cells(response)
    comparison = Comparison.of_points(cells, galaxies, response, Clustering(reference))
    strength = comparison.strength
    gap = max(_gaps(comparison, galaxies, response), key=lambda gap: gap.excess)
    # A test for one known mistake is far sharper than one for any mismatch.
    undone = [
        (Comparison.of_points(cells, other_galaxies, other_response, comparison.clustering), words)
        for other_galaxies, other_response, words in _usual_mistakes(settings, galaxies, response)
    ]
    gains = [(_radial_chi2(comparison, strength) - _radial_chi2(other, strength)) / _DECISIVE for other, _ in undone]
    later = settings.systematics and comparison.error(strength) < MARGINALISED_ERROR
    worst = max(
        comparison.excess(strength, BY_DISTANCE if later else DIVISIONS),
        gap.excess,
        min(max(gains, default=0), GROSS_EXCESS),
    )
    error = max(comparison.error(strength), np.sqrt(gap.share) if gap.excess > 1 else 0)
    if worst <= 1:
        return Finding("fits", worst, float(error), strength)
    gross = worst > GROSS_EXCESS and error > GROSS_ERROR
    cause = _wider(settings, gap) if gap.excess > 1 else _cause(comparison, cells, undone, gains)
    verb = "contradict" if gross else "stray from"
    message = f"the galaxies {verb} the response, by {error:.0%} rms, which clustering does not explain. {cause}"
    slight = settings.marginalises_radial_modes and error <= GROSS_ERROR
    absorbed = bool(slight and comparison.fitted(SHELLS, 1).excess(strength) <= 1)
    return Finding("gross" if gross else "mild", worst, float(error), strength, message, absorbed)


@dataclass(frozen=True)
class _Gap:
    """The `share` of the response that lies on one `side` of all galaxies, which end at `distance`."""

    side: str
    distance: float
    share: float
    excess: float


def _gaps(comparison: Comparison, galaxies: Points, response: Points) -> list[_Gap]:
    reached = galaxies.distance[galaxies.weights != 0]
    near, far, distance = reached.min(), reached.max(), response.distance
    total = comparison.found.sum()
    scale, density = total / response.weights.sum(), response.density()
    gaps = []
    for side, end, beyond, shell in (("nearer than", near, distance < near, 0), ("beyond", far, distance > far, -1)):
        weight = scale * response.weights[beyond].astype(float)
        expected, square = weight.sum(keepdims=True), scale * (weight * density[beyond]).sum(keepdims=True)
        shot = comparison.noise.flat[shell] * expected + response.random * np.square(weight).sum()
        variance = shot + MARGIN * comparison.strength * comparison.clustering.variance(expected, square)
        share = float(expected[0] / total)
        gaps.append(_Gap(side, end, share, excess(scores(0 * expected, expected, variance)) * (share > _LEAST_GAP)))
    return gaps


def _wider(settings: CatalogSettings, gap: _Gap) -> str:
    cure = "Set the response to 0 there" if settings.grid else "Set z_range to the range that the catalogue covers"
    return (
        f"No galaxy lies {gap.side} {gap.distance:.4g} Mpc/h, where the response expects {gap.share:.1%} of them: "
        f"the selection is wider than the catalogue. {cure}"
    )


def _usual_mistakes(
    settings: CatalogSettings, galaxies: Points, response: Points
) -> Iterator[tuple[Points, Points, str]]:
    """The galaxies and the response with each mistake undone that the config allows, and what to say if that helps."""
    if galaxies.volume is None and np.ptp(galaxies.weights) > 0:
        advice = "Weights must only make up for missing galaxies: leave out FKP weights, which the model has no use for"
        yield Points(galaxies.position), response, f"They fit without their weights. {advice}"
    if response.random and np.ptp(response.weights) > 0:
        advice = "Give both the same kind of weights, and leave out FKP weights"
        yield galaxies, replace(response, weight=None), f"They fit the randoms without the randoms' weights. {advice}"
    if settings.selection.kind == "table":
        power, other = (-2, "counts") if settings.selection.quantity == "density" else (2, "density")
        held = "counts of galaxies, dN/dz" if other == "counts" else "a density"
        tilted = replace(response, weight=response.weights * np.maximum(response.distance, 1e-3) ** power)
        yield galaxies, tilted, f'They fit if the selection\'s table holds {held}: set selection.quantity = "{other}"'


def _radial_chi2(comparison: Comparison, strength: float) -> float:
    return float(np.square(comparison.scores(SHELLS // 2, 1, strength)).sum())


def _cause(comparison: Comparison, cells: Cells, undone: list[tuple[Comparison, str]], gains: list[float]) -> str:
    """The first explanation that cures the mismatch, from the most specific to the least."""
    strength = comparison.strength
    worst = comparison.excess(strength)

    def cures(other: Comparison) -> bool:
        left = other.excess(strength)
        return left < _CURED * worst or left <= min(1, worst / 2)

    radial, angular = comparison.fitted(SHELLS, 1), comparison.fitted(1, PATCHES)
    by_distance = comparison.excess(strength, BY_DISTANCE) > 1 and radial.excess(strength) < angular.excess(strength)
    for gain, (other, words) in sorted(zip(gains, undone, strict=True), key=lambda pair: -pair[0]):
        if cures(other) or (gain > 1 and other.excess(strength) <= 1):
            return f"{_span(comparison, cells, gain > 1)}. {words}"
    if by_distance and cures(radial):
        return (
            f"{_span(comparison, cells, True)}, so the selection is not that of these galaxies. Check its columns, "
            "its parameters, the cuts, and that no weight follows the distance, as FKP weights do"
        )
    if cures(angular):
        return (
            f"{_span(comparison, cells, False)}. Check the mask, its frame and its completeness. Regions of different "
            "density each need a [[catalog]] of their own, and imaging systematics need its `systematics`"
        )
    return (
        "Their distances differ from one part of the sky to another, as when one selection or one file of randoms "
        "serves two regions. Give each region a [[catalog]] of its own, or give randoms as the whole response"
    )


def _span(comparison: Comparison, cells: Cells, by_distance: bool) -> str:
    shells = SHELLS // 2
    division = (shells, 1) if by_distance else (1, PATCHES // 4)
    found, expected = (values.ravel() for values in comparison.counts(*division))
    ratio = np.divide(found, expected, out=np.full_like(found, np.nan), where=expected > 0)
    if not by_distance:
        return f"Patches of sky hold from {np.nanmin(ratio):.2f} to {np.nanmax(ratio):.2f} times the expected counts"
    first, last = sorted((np.nanargmin(ratio), np.nanargmax(ratio)))
    middles = cells.edges[1::2]
    return (
        f"They number {ratio[first]:.2f} times the expected counts near {middles[first]:.0f} Mpc/h, and "
        f"{ratio[last]:.2f} times near {middles[last]:.0f}"
    )
