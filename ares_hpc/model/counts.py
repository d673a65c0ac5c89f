"""The catalogues' counts as a function of the nuisance parameters φ and of the field.

Each catalogue has the counts

    N = μ (1 + (b s + u) / κ) + noise of variance V.

The blocks of φ set its mean μ, its bias b and V. u is the part of the contrast that no bias multiplies, such as the
redshift distortion.

If a mean density is given, κ = 1. If none is, s is the contrast about the survey's own mean, as in any estimator that
takes the mean from the data: κ is the expected number of galaxies with a fixed bias over its starting value. Without
it, raising every mean density would lower the power in all bins at once, and the many bins' priors would set it.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ares_hpc.errors import InputError
from ares_hpc.mesh.mesh import Mesh
from ares_hpc.mesh.observed import Observed
from ares_hpc.mesh.random import Streams
from ares_hpc.mesh.team import to_host
from ares_hpc.model.nuisance import BlockMaker, Nuisance
from ares_hpc.model.nuisance_block import PerVoxel, Slope
from ares_hpc.model.radial import RadialModes
from ares_hpc.model.sky import AngularModes, Maps
from ares_hpc.model.templates import Marginalisation, Templates
from ares_hpc.survey.data import Survey, Tracer

# A field as one catalogue sees it: s and u on its voxels.
Contrast = tuple[np.ndarray, PerVoxel]


@dataclass(frozen=True)
class Prediction:
    """One catalogue at given φ. `where` places its voxels among all observed ones.

    V is `noise` times the tracer's variance. `freedom` is this rank's share of the data that the marginalised
    `templates` leave. `slopes` makes those of its parameters, each with its place in φ.
    """

    tracer: Tracer
    where: np.ndarray | slice
    templates: Marginalisation | None
    freedom: float
    mean: np.ndarray
    bias: PerVoxel
    noise: float
    kappa: float
    slopes: Callable[[], Iterator[tuple[int, Slope]]]

    @property
    def variance(self) -> np.ndarray:
        return self.tracer.variance if self.noise == 1 else np.multiply(self.tracer.variance, self.noise, dtype=float)

    @property
    def log_determinant(self) -> float:
        """This rank's part of ln det V, up to a constant."""
        return self.freedom * math.log(self.noise)

    def contrast(self, field: Contrast) -> tuple[np.ndarray, np.ndarray]:
        """(b s + u) / κ, and its part with b."""
        biased = np.divide(self.bias, self.kappa) * field[0]
        return biased + field[1] / self.kappa, biased

    def whiten(self, residual: np.ndarray) -> np.ndarray:
        """A residual of the counts in units of the noise, without any marginalised templates."""
        whitened = residual / np.sqrt(self.variance, dtype=float)
        return self.templates.remove(whitened) if self.templates else whitened

    def weigh(self, residual: np.ndarray) -> np.ndarray:
        """The noise's precision times a residual. Collective."""
        if self.templates:
            noise = np.sqrt(self.variance, dtype=float)
            return self.templates.remove(residual / noise, twice=True) / noise
        return residual / self.variance


class Counts:
    """`observed` is the union of the catalogues' voxels. `extra` makes blocks of φ beyond those of the survey.

    φ has a `start`, and a normal prior of `prior_width`. `values` and `phi` lead from it to the `parameters` and back.
    With a `fixed_gain`, C does not depend on φ: it is a lone catalogue's density, which κ cancels.
    `survey` stays on the host. Predictions and the blocks of φ see its tracers with their arrays in `mesh.xp`.
    """

    def __init__(self, mesh: Mesh, survey: Survey, extra: Sequence[BlockMaker] = ()) -> None:
        self.mesh = mesh
        self.survey = survey
        tracers = survey.tracers
        for tracer in tracers:
            self._require_finite(tracer)
        self.where: list[np.ndarray | slice] = [slice(None)]
        voxels = tracers[0].voxels
        if len(tracers) > 1:
            voxels = np.unique(np.concatenate([tracer.voxels for tracer in tracers]))
            self.where = [mesh.placed(np.searchsorted(voxels, tracer.voxels)) for tracer in tracers]
        self.observed = Observed(mesh, survey.planes, voxels)
        self._tracers = [replace(tracer, **mesh.placed(vars(tracer))) for tracer in tracers]

        self._nuisance = nuisance = Nuisance(mesh.box, survey, extra)
        self.parameters, self.values, self.phi = nuisance.parameters, nuisance.values, nuisance.phi
        self.start, self.prior_width, self.fixed_gain = nuisance.start, nuisance.prior_width, nuisance.lone_density

        self.templates: list[Marginalisation | None] = [None] * len(tracers)
        self.templates = list(map(self._marginalisation, tracers, self._predictions(self.start, 1.0)))
        given = any(not tracer.sample_density for tracer in tracers)
        self._starting_count = None if given else self._expected_count(self.start)[0]

    def predictions(self, phi: np.ndarray) -> Iterator[Prediction]:
        """One catalogue at a time. Collective."""
        return self._predictions(phi, self._normalisation(phi)[0])

    def gradient(
        self, phi: np.ndarray, field: Iterable[Contrast], fluctuation: Iterable[Contrast] | None = None
    ) -> np.ndarray:
        """∂/∂φ of ½ χ²(field) + ½ |A fluctuation|² + ½ ln det V, where A is the forward operator."""
        gradient, (kappa, kappa_slopes) = np.zeros(len(phi)), self._normalisation(phi)
        spreads = [(self.mesh.xp.zeros(1), 0.0)] * len(self.where) if fluctuation is None else fluctuation
        for each, seen, seen_fluctuation in zip(self._predictions(phi, kappa), field, spreads, strict=True):
            (contrast, biased), (spread, biased_spread) = each.contrast(seen), each.contrast(seen_fluctuation)
            residual, signal = each.tracer.counts - each.mean * (1 + contrast), each.mean * spread
            weighted, weighted_signal = each.weigh(residual), signal if fluctuation is None else each.weigh(signal)
            by_noise = float(each.freedom - weighted @ residual - weighted_signal @ signal) / 2
            misfit, excess = each.mean * weighted, each.mean * weighted_signal
            del residual, signal, weighted, weighted_signal
            by_gain = excess * spread - misfit * contrast
            by_mean = by_gain - misfit
            gradient -= float(by_gain.sum()) * kappa_slopes
            for place, slope in each.slopes():
                if slope.mean is not None:
                    gradient[place] += float(np.sum(by_mean * slope.mean))
                if slope.bias is not None:
                    gradient[place] += float(np.sum((excess * biased_spread - misfit * biased) * slope.bias))
                if slope.noise is not None:
                    gradient[place] += by_noise * slope.noise
        return self.mesh.team.sum(gradient)

    def auxiliary_gradient(self, phi: np.ndarray, parts: Iterable[np.ndarray], field: Iterable[Contrast]) -> np.ndarray:
        """∂/∂φ of ½ zᵀCz − ½ Σ ln V, where z / √V is held. It takes each catalogue's part of z, and the field S Aᵀz."""
        gradient, (kappa, kappa_slopes) = np.zeros(len(phi)), self._normalisation(phi)
        for each, part, seen in zip(self._predictions(phi, kappa), parts, field, strict=True):
            (contrast, biased), part = each.contrast(seen), part.astype(float)
            weight = (
                (each.templates.remove(part.copy()) if each.templates else part) * each.mean / np.sqrt(each.variance)
            )
            gradient -= float(weight @ contrast) * kappa_slopes
            for place, slope in each.slopes():
                for factor, shape in (slope.mean, contrast), (slope.bias, biased):
                    gradient[place] += 0.0 if factor is None else float(weight @ (factor * shape))
                gradient[place] += (slope.noise or 0.0) * (float(part @ part) - len(part)) / 2
        return self.mesh.team.sum(gradient)

    def information(self, phi: np.ndarray, field: Iterable[Contrast]) -> np.ndarray:
        """The Fisher matrix of φ given a field, without the prior."""
        matrix, (kappa, kappa_slopes) = np.zeros((len(phi), len(phi))), self._normalisation(phi)
        kappa_places = self.mesh.team.broadcast(np.flatnonzero(kappa_slopes))
        for each, seen in zip(self._predictions(phi, kappa), field, strict=True):
            (contrast, biased), noise = each.contrast(seen), np.zeros(len(phi))
            changes = {int(place): -kappa_slopes[place] * contrast for place in kappa_places}
            for place, slope in each.slopes():
                noise[place] = slope.noise or 0.0
                for part, shape in (slope.mean, 1 + contrast), (slope.bias, biased):
                    if part is not None:
                        changes[place] = changes.get(place, 0.0) + part * shape
            places = list(changes)
            rows = self.mesh.xp.array([each.whiten(each.mean * changes.pop(place)) for place in places])
            matrix[np.ix_(places, places)] += to_host(rows @ rows.T)
            matrix += each.freedom / 2 * np.outer(noise, noise)
        return self.mesh.team.sum(matrix)

    def poisson_noise(self, streams: Streams) -> Iterator[np.ndarray]:
        """Each catalogue's noise, made from Poisson counts as the paper does. It is not Gaussian, so not exact."""
        planes = self.mesh.share(self.survey.planes)
        for number, tracer in enumerate(self.survey.tracers):
            cuts = np.searchsorted(tracer.voxels, np.array(planes[1:]) * self.mesh.box.plane_size)
            counts = [
                streams.generator(f"counts {number}", plane).poisson(part)
                for plane, part in zip(planes, np.split(tracer.variance, cuts), strict=False)
            ]
            yield self.mesh.placed(np.concatenate([[], *counts]) - tracer.variance)

    def _require_finite(self, tracer: Tracer) -> None:
        arrays = {"counts": tracer.counts, "response": tracer.response, "noise variance": tracer.variance}
        arrays |= {f"template {name}": template for name, template in tracer.templates.items()}
        faults = self.mesh.team.sum([np.count_nonzero(~np.isfinite(array)) for array in arrays.values()])
        for name, count in zip(arrays, faults, strict=True):
            if count:
                raise InputError(
                    f"catalogue {tracer.name}: {count:.0f} observed voxels have no finite {name}. Check its weights, "
                    "its mask, its selection and its templates for NaN or infinity"
                )

    def _marginalisation(self, tracer: Tracer, start: Prediction) -> Marginalisation | None:
        weight = start.whiten(start.mean)
        kinds: list[Templates] = [Maps(self.mesh, tracer.maps, weight)] if tracer.maps else []
        kinds += [RadialModes(self.mesh, tracer, weight)] if tracer.radial_step else []
        kinds += [AngularModes(self.mesh, tracer, weight)] if tracer.sky_angle else []
        return Marginalisation(self.mesh.team, kinds, len(weight)) if kinds else None

    def _normalisation(self, phi: np.ndarray) -> tuple[float, np.ndarray]:
        """κ and ∂ln κ/∂φ."""
        if self._starting_count is None:
            return 1.0, np.zeros(len(phi))
        count, slopes = self._expected_count(phi)
        return count / self._starting_count, slopes

    def _expected_count(self, phi: np.ndarray) -> tuple[float, np.ndarray]:
        """Σ μ over the catalogues with a fixed bias, or all if none has one, and the gradient of its logarithm."""
        sums, tracers = np.zeros(len(phi) + 1), self.survey.tracers
        fixed = [number for number, tracer in enumerate(tracers) if not tracer.sample_bias]
        for each in self._predictions(phi, 1.0, fixed or None):
            sums[-1] += float(each.mean.sum())
            for place, slope in each.slopes():
                if slope.mean is not None:
                    sums[place] += float(np.sum(each.mean * slope.mean))
        sums = self.mesh.team.sum(sums)
        return float(sums[-1]), sums[:-1] / sums[-1]

    def _predictions(self, phi: np.ndarray, kappa: float, numbers: list[int] | None = None) -> Iterator[Prediction]:
        values = self.values(phi)
        for number in range(len(self.where)) if numbers is None else numbers:
            tracer, where, templates = self._tracers[number], self.where[number], self.templates[number]
            freedom = len(tracer.voxels) - (templates.rank / self.mesh.team.size if templates else 0)
            mean, bias, noise = self._nuisance.factors(number, tracer, values)
            mean, slopes = mean * tracer.response, partial(self._nuisance.slopes, number, tracer, values)
            yield Prediction(tracer, where, templates, freedom, mean, bias, noise, kappa, slopes)
