"""The posterior of the velocity field: what the field samples hold, and what they leave out."""

import hashlib
import logging
import math
from collections.abc import Iterator
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from ares_hpc.analysis.results import Results
from ares_hpc.analysis.velocities.amplitude import Amplitude, amplitude_of_run, linear_sigma8
from ares_hpc.analysis.velocities.flow import Flow
from ares_hpc.analysis.velocities.grid import HUBBLE, Grid
from ares_hpc.analysis.velocities.unsampled import WAVENUMBERS, Motions
from ares_hpc.errors import InputError
from ares_hpc.theory.light_cone import LightCone

log = logging.getLogger(__name__)

# These three are fitted to an N-body box, by bench/velocities/constants.py.
DAMPING = 1.75
"""In Mpc/h. An evolved density moves matter less than linear theory says, by the factor exp(−k DAMPING)."""
CARRIER_SCALE = 7.0
"""In Mpc/h. The flow on larger scales carries structures along as wholes."""
RANDOM_MOTIONS = 30.0
"""In km/s. What the dispersion at the mean density has beyond the short waves of linear theory."""

FEW_SAMPLES = 20
# A sum over a box's modes lacks as much velocity as the waves below this share of its fundamental have.
_LONG_WAVES = 0.7
_SAID: WeakKeyDictionary[Results, set[str]] = WeakKeyDictionary()


class VelocityField:
    """A run's field samples as velocities.

    `flow` is a fit to measured distances, and `beta` an exact β instead of the run's own. `dispersion` (km/s) is that
    of the objects on small scales. `linear` leaves out all that is not linear theory, as suits a Gaussian mock.
    `most_samples` thins the samples evenly. `redshift` is the field's epoch, by default the run's.
    """

    def __init__(
        self,
        results: Results,
        flow: Flow | None = None,
        beta: float | None = None,
        dispersion: float | None = None,
        linear: bool = False,
        most_samples: int | None = None,
        redshift: float | None = None,
    ) -> None:
        if flow and beta is not None:
            raise InputError("a fitted flow has its own β: give one of the two")
        if not (beta is None or 0 < beta <= 10) or not (dispersion is None or 0 <= dispersion <= 2000):
            raise InputError("β must be above 0 and at most 10, and the dispersion from 0 to 2000 km/s")
        if results.run.distorted:
            raise InputError(
                f"{results.archive.path} took redshifts for distances, so its field is distorted by the velocities "
                "that are sought: add [redshift_space] to its config, and run it into a new archive"
            )
        self.results, self.flow, self.linear = results, flow, flow.linear if flow else linear
        self._indices, self.origins = self._choose_samples(most_samples)
        if flow and self.fingerprint != flow.fingerprint:
            raise self._other_run()
        self.cosmology, self.redshift = results.run.cosmology, results.run.redshift if redshift is None else redshift
        self.sigma8 = linear_sigma8(results, self.redshift, self.origins, not self.linear)
        self.amplitude = self._amplitude(beta)
        self.f_sigma8 = float(np.mean(self.amplitude.beta * self.sigma8))

        self.carried, self.carrier_scale = not self.linear and results.run.redshift_space, CARRIER_SCALE

        k, box, survey = WAVENUMBERS, results.box, results.archive.survey
        damped = np.exp(-k * (0 if self.linear else DAMPING))
        unaliased = 1 - np.interp(k, results.k, results.bins["aliasing"])
        self.grid = Grid(box, k, damped * unaliased, survey is not None and survey.voxel_window)
        rate = HUBBLE * self.f_sigma8 / self.cosmology.settings.sigma8
        power = rate**2 * results.run.linear()(k) * k * math.log(k[1] / k[0]) / (6 * math.pi**2)
        long = k < _LONG_WAVES * 2 * math.pi / math.prod(box.length) ** (1 / 3)
        held = ~long * unaliased * _share_on_grid(k, box.spacing)
        self.long_waves = Motions(power * long)
        self.sampled_waves = Motions(power * held * damped**2)
        short = power * ~long * (1 - held + held * (1 - damped) ** 2)
        usual = flow.dispersion if flow else math.sqrt(short.sum() + (0 if linear else RANDOM_MOTIONS**2))
        self.dispersion = usual if dispersion is None else dispersion
        self.short_waves = Motions(short * min(1, self.dispersion**2 / short.sum()))
        """The part of the dispersion that neighbours share."""

    def __len__(self) -> int:
        return len(self.origins)

    def samples(self) -> Iterator[tuple[np.ndarray, float, np.ndarray]]:
        """One at a time: the density, β, and the external flow in equatorial axes."""
        external = self.flow.external_by_sample if self.flow else np.zeros((len(self), 3))
        for index, beta, vector in zip(self._indices, self.amplitude.beta, external, strict=True):
            yield self.results.fields.sample(index), float(beta), vector

    def of_density(self, density: np.ndarray, axis: int) -> np.ndarray:
        """One component of the velocity that a density on the run's voxels causes, at the mean β."""
        x, y, z = np.ix_(*map(self.results.box.centres, range(3)))
        (velocity,) = self.grid.velocity(self.grid.modes(density), np.eye(3)[[axis]])
        velocity *= self.amplitude.beta.mean() * self.evolution(np.sqrt(x**2 + y**2 + z**2))
        return velocity

    @cached_property
    def shared_covariance(self) -> np.ndarray:
        """Of the relative error of β and of the external flow, beyond their scatter over the samples."""
        return self.flow.shared_covariance if self.flow else np.diag([self.amplitude.error**2, 0, 0, 0])

    @property
    def fingerprint(self) -> str:
        """It tells these samples from those of any other run."""
        power = self.results.archive.draws("power")[tuple(self.origins.T)]
        return hashlib.sha256(power.astype("<f4").tobytes()).hexdigest()[:16]

    @property
    def description(self) -> str:
        beta, error, source, _ = self.amplitude
        width = math.hypot(error * beta.mean(), beta.std())
        return (
            f"{len(self)} field samples; beta = {beta.mean():.3f} +- {width:.3f} and f sigma8 = {self.f_sigma8:.3f}, "
            f"from {source}; dispersion {self.dispersion:.0f} km/s at the mean density."
        )

    def warn(self) -> None:
        """Log what weakens these velocities, unless it has been said of this run already."""
        results, texts = self.results, []
        if len(self) < FEW_SAMPLES:
            texts.append(f" holds only {len(self)} field samples, so the errors are rough")
        said = _SAID.setdefault(results, set())
        for text in [*texts, *(f": {doubt}" for doubt in self.amplitude.doubts)]:
            if text not in said:
                said.add(text)
                log.warning("%s%s", results.archive.path, text)

    def evolution(self, distance: np.ndarray) -> np.ndarray:
        """The factor on the grid's velocities at a distance: aH/H0, and on the light cone the growth."""
        return np.interp(distance, *self._evolution[:2])

    def prior_evolution(self, distance: np.ndarray) -> np.ndarray:
        """The same for the motions that are not sampled, which always follow the cosmology."""
        return np.interp(distance, *self._evolution[::2])

    def stirring(self, crowding: np.ndarray) -> np.ndarray:
        """The factor on the dispersion's square where the density has this factor on its mean."""
        return np.ones_like(crowding) if self.linear else crowding

    def long_wave_variance(self, distance: np.ndarray) -> np.ndarray:
        """Of a radial velocity in the box. A fitted external flow leaves only its change with distance."""
        waves = self.long_waves
        return 2 * (waves.variance - waves.along(distance)) if self.flow else np.full_like(distance, waves.variance)

    @cached_property
    def _evolution(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        run, z = self.results.run, np.expm1(np.linspace(0, 3, 600))
        distance, expansion = self.cosmology.distance(z), self.cosmology.hubble(z) / (HUBBLE * (1 + z))
        if run.periodic:
            expansion = np.full_like(z, np.interp(self.redshift, z, expansion))
            return distance, expansion, expansion
        growing = expansion * LightCone(self.cosmology, self.redshift).flow(distance)
        return distance, growing if run.light_cone else expansion, growing

    def _choose_samples(self, most: int | None) -> tuple[list[int], np.ndarray]:
        """The index and the (chain, draw) of the samples. With a flow, they are those that it was fitted to."""
        fields = self.results.fields
        fields.origin(0)  # It names the cure if there are none.
        indices = {fields.origin(index): index for index in range(len(fields))}
        origins = list(indices)[:: math.ceil(len(indices) / max(most or len(indices), 2))]
        if self.flow:
            origins = [(chain, draw) for chain, draw in self.flow.samples]
        if not indices.keys() >= set(origins):
            raise self._other_run()
        if len(origins) < 2:
            raise InputError(
                f"{self.results.archive.path} holds one field sample, and errors need many: run more steps, or lower "
                "output.field_every"
            )
        return [indices[origin] for origin in origins], np.array(origins)

    def _other_run(self) -> InputError:
        return InputError(f"the flow was not fitted to {self.results.archive.path}: fit it again with `ares-hpc flow`")

    def _amplitude(self, beta: float | None) -> Amplitude:
        if self.flow:
            return Amplitude(self.flow.beta_by_sample, math.sqrt(self.shared_covariance[0, 0]), "measured distances")
        if beta is not None:
            return Amplitude(np.full(len(self), beta), 0.0, "the given beta")
        return amplitude_of_run(self.results, self.redshift, self.sigma8, self.origins)


def field_of(source: VelocityField | Results) -> VelocityField:
    """The field that a function was given, or a run's default one, with its warnings logged."""
    field = source if isinstance(source, VelocityField) else VelocityField(source)
    field.warn()
    return field


def _share_on_grid(k: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """The share of directions in which a wave of this k is below the Nyquist wavenumber on every axis."""
    height, turn = (np.arange(500) + 0.5) / 500, np.arange(500) * math.pi * (3 - math.sqrt(5))
    directions = np.column_stack([np.sqrt(1 - height**2) * np.cos(turn), np.sqrt(1 - height**2) * np.sin(turn), height])
    limits = np.sort(math.pi / np.abs(directions * spacing).max(axis=1))
    return 1 - np.searchsorted(limits, k) / len(limits)
