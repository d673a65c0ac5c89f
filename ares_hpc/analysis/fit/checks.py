"""The checks of a run's fit, and what each has to say."""

from dataclasses import dataclass, field, replace
from functools import cache
from typing import TYPE_CHECKING

import numpy as np

from ares_hpc.analysis.convergence import ROUGH_RHAT
from ares_hpc.analysis.fit.angular import BANDS, AngularPower, AngularSums
from ares_hpc.analysis.fit.anisotropy import Anisotropy, AnisotropySums
from ares_hpc.analysis.fit.cleaning import Cleaning
from ares_hpc.analysis.fit.replicas import Replicas
from ares_hpc.analysis.fit.residuals import Residuals, ResidualSums
from ares_hpc.analysis.fit.validity import Check, check_validity
from ares_hpc.analysis.flags import log_moments
from ares_hpc.analysis.naming import ignored_redshift_space
from ares_hpc.analysis.samples import SpectrumSamples
from ares_hpc.config import Config
from ares_hpc.model.bins import Bins
from ares_hpc.model.extensions import MissingExtension, chosen_extension
from ares_hpc.model.nuisance import Values
from ares_hpc.model.prior import name_bins
from ares_hpc.store.archive import Archive
from ares_hpc.survey.departures import Departures
from ares_hpc.survey.fit import Finding, examine
from ares_hpc.survey.fit.finding import GROSS_ERROR

if TYPE_CHECKING:
    from ares_hpc.analysis.results import Results

REPLICAS = 32
FEWEST_DRAWS = 20
FAILING_EXCESS = 3.0
"""Residuals whose χ² is above its limit draw a caution, and fail at this many times the limit."""
PLAUSIBLE_POWER = 30.0
"""The most that galaxies' power may be over the linear spectrum or the reference, whichever is higher."""
LINEAR_K = 0.1
"""Beyond this the limit stays level, which leaves room for non-linear growth and for haloes' shot noise."""

FAR_SIGMAS = 3.5, 6.0
"""A difference between near and far of so many standard deviations draws a caution, and fails."""
ANGULAR_CHANCE, LEAST_ANGULAR_RATIO = 2e-3, 1.3
"""Angular power is in excess if chance gives as much so seldom, and a band has this many times the model's."""

_LEAST_FAR_EXCESS = np.log([1.2, 2.0])
_POWER_SIGMAS = 3.0
_BAND_SIGMAS, _MEAN_SIGMAS = 4.5, 3.0
_LEAST_ANISOTROPY = 0.1


@dataclass(frozen=True)
class FitChecks:
    """The `checks` that could be made. The `implausible` bins have more power than their `ceiling`."""

    checks: tuple[Check, ...]
    ceiling: np.ndarray
    implausible: np.ndarray
    residuals: dict[str, Residuals] = field(default_factory=dict)
    anisotropy: Anisotropy | None = None
    angular: dict[str, AngularPower] = field(default_factory=dict)

    @property
    def fits(self) -> bool:
        return not self.messages("failed")

    @property
    def fault(self) -> str:
        """What the first failed check says is wrong with the run."""
        return next((check.fault for check in self.checks if check.level == "failed"), "")

    def messages(self, level: str) -> list[str]:
        return [check.message for check in self.checks if check.level == level]


def check_fit(results: "Results") -> FitChecks:
    archive, bins, spectrum, reported = results.archive, results.binning, results.spectrum, results.reported["power"]
    # The residuals can fail only once the chains have settled, since their replicas rest on the spectrum.
    settled = bool(results.diagnostics["power"].meets(None, ROUGH_RHAT)[reported].mean() > 0.5)
    survey, periodic, enough = archive.survey, archive.config.box.periodic, len(spectrum) >= FEWEST_DRAWS
    ceiling = _ceiling(archive, bins)
    centre, width = log_moments(spectrum)
    implausible = enough & reported & (centre - _POWER_SIGMAS * width > np.log(ceiling))
    power = [_power(bins, spectrum, ceiling, implausible)] * enough
    checks = list(check_validity(results))
    if survey is None:
        return FitChecks((*checks, *power), ceiling, implausible)

    draws = _some_draws(archive) if enough else []

    @cache
    def replicas() -> Replicas:
        return Replicas(archive.config, survey, bins, draws)

    for number, (settings, figures) in enumerate(zip(archive.config.catalogs, survey.summary["tracers"], strict=False)):
        if not periodic:
            stored = figures.get("fit")
            finding = (
                Finding(**stored)
                if stored
                else examine(settings, survey.reference, *replicas().tracers[number].points())
            )
            if archive.config.primordial and finding.level == "mild" and finding.error < GROSS_ERROR:
                # That comparison knew no f_NL, which may explain it. The residuals and the angular power decide.
                finding = replace(finding, absorbed=True)
            checks.append(_response(figures["name"], finding))
    try:
        chosen_extension(archive.config)
    except MissingExtension as error:
        checks.append(Check("extension", "caution", f"The counts were not compared with the model's: {error}."))
        enough = False
    found = _compare(archive.config, replicas(), draws, float(spectrum.median[0])) if enough else ({}, None, {})
    residuals, anisotropy, angular = found
    checks += [_angular(name, each, settled and "f_nl" in archive.names) for name, each in angular.items()]
    checks += [_residuals(name, each, settled) for name, each in residuals.items()]
    checks += power
    if survey.departures and survey.departures.distance:
        checks.append(_near_and_far(survey.departures))
    # A run that calls its spectrum the redshift-space monopole makes no claim of isotropy.
    if anisotropy is not None and not ignored_redshift_space(archive.config):
        checks.append(_anisotropy(anisotropy, archive.config.redshift_space is not None))
    return FitChecks(tuple(checks), ceiling, implausible, residuals, anisotropy, angular)


def _some_draws(archive: Archive) -> list[Values]:
    """Evenly spaced over the later halves of the chains."""
    done = archive.draws_done
    ends = np.cumsum(done - done // 2)
    places = ((np.arange(REPLICAS) + 0.5) * ends[-1] / REPLICAS).astype(int)
    chains = np.searchsorted(ends, places, side="right")
    return [archive.values(each, done[each] - ends[each] + place) for each, place in zip(chains, places, strict=True)]


def _compare(
    config: Config, replicas: Replicas, draws: list[Values], power: float
) -> tuple[dict[str, Residuals], Anisotropy | None, dict[str, AngularPower]]:
    periodic, axis = config.box.periodic, config.redshift_space.axis if config.redshift_space else "z"
    by_cell = [] if periodic else [ResidualSums(tracer) for tracer in replicas.tracers]
    by_band = AnisotropySums(replicas.box, replicas.tracers, axis if periodic else None)
    data = [tracer.model.counts for tracer in replicas.tracers]
    by_angle = (
        [] if periodic else [(AngularSums(t, power), Cleaning(replicas.box, t), t.whole) for t in replicas.tracers]
    )
    for replica in [None, *range(len(draws))]:
        counts = list(data) if replica is None else replicas.counts(draws[replica], replica)
        for place, (on_sky, cleaning, tracer) in enumerate(by_angle):
            on_sky.add(cleaned := cleaning(counts[place], replica))
            counts[place] = cleaned if tracer.maps or tracer.sky_angle else counts[place]
        by_band.add(counts)
        for sums, each in zip(by_cell, counts, strict=False):
            sums.add(each)
    residuals = {tracer.model.name: sums.residuals() for tracer, sums in zip(replicas.tracers, by_cell, strict=False)}
    return residuals, by_band.anisotropy(), {tracer.name: sums.power() for sums, _, tracer in by_angle}


def _angular(name: str, found: AngularPower, decisive: bool) -> Check:
    """A free spectrum is only raised a little, in its first bins. But f_NL rests on those, so it is then `decisive`."""
    bands = found.excess(ANGULAR_CHANCE, LEAST_ANGULAR_RATIO)
    if not len(bands):
        return Check("angular power")
    message = (
        f"In multipoles {BANDS[bands[0]]} to {BANDS[bands[-1] + 1] - 1}, the counts of {name} vary over the sky with "
        f"up to {found.ratio[bands].max():.1f} times the power that the model allows. That is the mark of imaging "
        "systematics or a wrong mask, and raises the largest scales' power and f_NL. Give the catalogue maps in "
        f"systematics.file, or set systematics.angle to {180 / BANDS[bands[-1] + 1]:.2g} or less."
    )
    return Check("angular power", "failed" if decisive else "caution", message, "its angular power is in excess")


def _response(name: str, finding: Finding) -> Check:
    if finding.level == "fits":
        return Check("response")
    return Check("response", "caution" if finding.absorbed else "failed", f"In {name}, {finding.message}.")


def _residuals(name: str, residuals: Residuals, settled: bool) -> Check:
    excess, (shells, patches) = residuals.worst()
    if not excess > 1:
        return Check("residuals")
    where = "with distance" if patches == 1 else "over the sky" if shells == 1 else "with distance and over the sky"
    suspect = "selection" if patches == 1 else "mask or a foreground" if shells == 1 else "response"
    scatter = np.sqrt(np.square(residuals.scores(shells, patches)).mean())
    message = (
        f"The counts of {name} vary {where} {scatter:.1f} times as much as the fitted spectrum allows. Look at the "
        f"{suspect}, at a given mean density, and at whether the bias changes with distance."
    )
    if not settled:
        return Check("residuals", "caution", f"{message} It may also be that the chains have yet to settle.")
    return Check("residuals", "failed" if excess > FAILING_EXCESS else "caution", message)


def _near_and_far(found: Departures) -> Check:
    """The errors come from the scatter of the local power, so they include the non-Gaussian variance."""
    excess, sigmas = found.far_excess, abs(found.far_excess) / max(found.far_error, 1e-9)
    if found.drift < -FAR_SIGMAS[0] * found.drift_error - _LEAST_FAR_EXCESS[0]:
        message = (
            f"The galaxies cluster less with distance, d ln b / d ln r = {found.drift:.2f} +- {found.drift_error:.2f}, "
            "although those of a flux-limited sample get brighter. Look at the selection, and at redshift errors."
        )
        return Check("near and far", "caution", message)
    caution, failed = (sigmas > np.array(FAR_SIGMAS)) & (abs(excess) > np.array(_LEAST_FAR_EXCESS))
    if not caution:
        return Check("near and far")
    message = (
        f"The power in the far half of the survey is {np.exp(excess):.2f} times that in the near half, which is "
        f"{sigmas:.1f} standard deviations from equal. The spectrum is then an average that depends on the depth. The "
        "likely causes are a bias that changes with distance (give magnitudes, set spectrum.bias_drift = true, or "
        "split the catalogue in redshift), growth along the light cone (set redshift_space.light_cone), a wrong "
        "selection, and noise or redshift errors that grow with distance."
    )
    return Check("near and far", "failed" if failed else "caution", message, "its power differs between near and far")


def _ceiling(archive: Archive, bins: Bins) -> np.ndarray:
    usual = np.maximum(bins.reference, archive.spectrum.get("no_wiggle", 0))
    return PLAUSIBLE_POWER * np.where(bins.k > LINEAR_K, np.maximum(usual, np.interp(LINEAR_K, bins.k, usual)), usual)


def _power(bins: Bins, spectrum: SpectrumSamples, ceiling: np.ndarray, implausible: np.ndarray) -> Check:
    if not implausible.any():
        return Check("power")
    ratio = PLAUSIBLE_POWER * (spectrum.median / ceiling)[implausible].max()
    message = (
        f"The power in {name_bins(bins, implausible)} is up to {ratio:,.0f} times the linear spectrum and the "
        "reference, which no galaxies reach. A wrong selection, mask, weight or mean density shows as such power. If "
        "it is real, give a spectrum.reference or a bias that says so."
    )
    return Check("power", "failed", message)


def _anisotropy(anisotropy: Anisotropy, distorted: bool) -> Check:
    """A caution only: the power is then the monopole, which is a measurement in its own right."""
    difference, error = anisotropy.differences()
    sigmas = np.abs(difference) / error
    beyond = sigmas / np.append(np.full(len(anisotropy.k), _BAND_SIGMAS), _MEAN_SIGMAS)
    beyond = np.where(np.abs(difference) > _LEAST_ANISOTROPY, beyond, 0)
    worst = int(beyond.argmax())
    if not beyond[worst] > 1:
        return Check("anisotropy")
    where = f"near k = {anisotropy.k[worst]:.2g}" if worst < len(anisotropy.k) else f"up to k = {anisotropy.k[-1]:.2g}"
    cure = (
        "Lower redshift_space.k_max, sample the growth rate, and check the cosmology and the redshifts' errors."
        if distorted
        else "Redshift-space distortions do that. The power here is then their monopole, not the real-space spectrum, "
        "and the field is in redshift space: add a [redshift_space] section to model them (docs/method.md)."
    )
    message = (
        f"The clustering is anisotropic along the line of sight: {where}, the quadrupole over the monopole differs "
        f"from the model's by {difference[worst]:+.2f}, or {sigmas[worst]:.0f} standard deviations. {cure}"
    )
    return Check("anisotropy", "caution", message)
