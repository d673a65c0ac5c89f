"""The catalogues' counts as a function of the nuisance parameters φ and of the field.

Catalogue c has the mean μ = λ R F, with F the foregrounds' factor, the fixed noise variance V, and the counts

    N = μ (1 + (b s + u) / κ) + noise.

u is the part of the contrast that no bias multiplies, such as the redshift distortion. The sampled ones among
ln(λ/λ_start), ln(b/b_start) and α form φ.

If a mean density is given, κ = 1. If none is, s is the contrast about the survey's own mean, as in any estimator that
takes the mean from the data: κ is the expected number of galaxies with a fixed bias over its starting value. Without
it, raising every λ would lower the power in all bins at once, and the many bins' priors would set λ.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from ares_hpc.errors import InputError
from ares_hpc.mesh.mesh import Mesh
from ares_hpc.mesh.observed import Observed
from ares_hpc.mesh.random import Streams
from ares_hpc.model.nuisance import LOG_WIDTH, describe_nuisance
from ares_hpc.model.radial import RadialModes
from ares_hpc.survey.data import Survey, Tracer
from ares_hpc.survey.foregrounds import factors

# A field as one catalogue sees it: s and u on its voxels.
Contrast = tuple[np.ndarray, np.ndarray | float]
# A parameter's place in φ, ∂ln μ and ∂ln b.
Slope = tuple[int, np.ndarray | float, float]


@dataclass(frozen=True)
class Fit:
    """One catalogue at given φ. `where` places its voxels among all observed ones.

    `slopes` makes those of its parameters, one at a time, since a survey may have many templates.
    """

    tracer: Tracer
    where: np.ndarray | slice
    radial: RadialModes | None
    mean: np.ndarray
    bias: float
    kappa: float
    slopes: Callable[[], Iterator[Slope]]

    def contrast(self, field: Contrast) -> tuple[np.ndarray, np.ndarray]:
        """(b s + u) / κ, and its part with b."""
        biased = self.bias / self.kappa * field[0]
        return biased + field[1] / self.kappa, biased

    def whiten(self, residual: np.ndarray) -> np.ndarray:
        """A residual of the counts in units of the noise, without any marginalised radial modes."""
        whitened = residual / np.sqrt(self.tracer.variance, dtype=float)
        return self.radial.remove(whitened) if self.radial else whitened

    def weigh(self, residual: np.ndarray) -> np.ndarray:
        """The noise's precision times a residual."""
        if self.radial:
            return self.whiten(residual) / np.sqrt(self.tracer.variance, dtype=float)
        return residual / self.tracer.variance


class Counts:
    """`observed` is the union of the catalogues' voxels. φ has a `start`, and a normal prior of `prior_width`."""

    def __init__(self, mesh: Mesh, survey: Survey) -> None:
        self.mesh = mesh
        self.survey = survey
        tracers = survey.tracers
        for tracer in tracers:
            self._require_finite(tracer)
        self.where: list[np.ndarray | slice] = [slice(None)]
        voxels = tracers[0].voxels
        if len(tracers) > 1:
            voxels = np.unique(np.concatenate([tracer.voxels for tracer in tracers]))
            self.where = [np.searchsorted(voxels, tracer.voxels) for tracer in tracers]
        self.observed = Observed(mesh, survey.planes, voxels)

        self.parameters = describe_nuisance(
            {tracer.name: tracer.sample_density for tracer in tracers},
            {tracer.name: tracer.sample_bias for tracer in tracers},
            {foreground.name: foreground.width for foreground in survey.foregrounds},
            {foreground.name: foreground.pivot for foreground in survey.foregrounds if foreground.pivot},
        )
        sampled = [("mean_density", t.name, 0.0, LOG_WIDTH) for t in tracers if t.sample_density]
        sampled += [("bias", t.name, 0.0, LOG_WIDTH) for t in tracers if t.sample_bias]
        sampled += [("foreground", f.name, f.start, f.width) for f in survey.foregrounds if f.width > 0]
        self._place = {(kind, name): place for place, (kind, name, _, _) in enumerate(sampled)}
        self.start = np.array([start for _, _, start, _ in sampled])
        self.prior_width = np.array([width for _, _, _, width in sampled])
        # One catalogue whose density alone is sampled: κ then cancels λ in the gain, and C does not depend on φ.
        self.fixed_gain = len(tracers) == 1 and list(self._place) == [("mean_density", tracers[0].name)]

        self.radial: list[RadialModes | None] = [None] * len(tracers)
        self.radial = [self._radial_modes(fit) for fit in self._fits(self.start, 1.0)]
        given = any(not tracer.sample_density for tracer in tracers)
        self._starting_count = None if given else self._expected_count(self.start)[0]

    def values(self, phi: np.ndarray) -> dict[str, np.ndarray]:
        """Mean densities in (h/Mpc)³, biases and coefficients, as `parameters` describes them."""
        named = self._named(phi)
        return {each.name: np.array(list(named[each.name].values())) for each in self.parameters}

    def phi(self, values: dict[str, np.ndarray]) -> np.ndarray:
        """The φ that gives these `values`."""
        start, phi = self._named(self.start), self.start.copy()
        for (kind, name), place in self._place.items():
            value = values[kind][list(start[kind]).index(name)]
            phi[place] = value if kind == "foreground" else np.log(value / start[kind][name])
        return phi

    def fits(self, phi: np.ndarray) -> Iterator[Fit]:
        """One catalogue at a time. Collective."""
        return self._fits(phi, self._normalisation(phi)[0])

    def gradient(self, phi: np.ndarray, field: Iterable[Contrast], fluctuation: Iterable[Contrast]) -> np.ndarray:
        """∂/∂φ of ½ χ²(field) + ½ |A fluctuation|², where A is the forward operator."""
        gradient, (kappa, kappa_slopes) = np.zeros(len(phi)), self._normalisation(phi)
        for fit, seen, seen_fluctuation in zip(self._fits(phi, kappa), field, fluctuation, strict=True):
            (contrast, biased), (spread, biased_spread) = fit.contrast(seen), fit.contrast(seen_fluctuation)
            misfit = fit.mean * fit.weigh(fit.tracer.counts - fit.mean * (1 + contrast))
            excess = fit.mean * fit.weigh(fit.mean * spread)
            by_gain = excess * spread - misfit * contrast
            by_mean = by_gain - misfit
            gradient -= by_gain.sum() * kappa_slopes
            for place, mean_slope, bias_slope in fit.slopes():
                gradient[place] += (
                    excess @ biased_spread - misfit @ biased if bias_slope else np.sum(by_mean * mean_slope)
                )
        return self.mesh.team.sum(gradient)

    def information(self, phi: np.ndarray, field: Iterable[Contrast]) -> np.ndarray:
        """The Fisher matrix of φ given a field, without the prior."""
        matrix, (kappa, kappa_slopes) = np.zeros((len(phi), len(phi))), self._normalisation(phi)
        kappa_places = self.mesh.team.broadcast(np.flatnonzero(kappa_slopes))
        for fit, seen in zip(self._fits(phi, kappa), field, strict=True):
            contrast, biased = fit.contrast(seen)
            slopes = {int(place): -kappa_slopes[place] * contrast for place in kappa_places}
            for place, mean, bias in fit.slopes():
                slopes[place] = slopes.get(place, 0.0) + mean * (1 + contrast) + bias * biased
            places = list(slopes)
            rows = np.array([fit.whiten(fit.mean * slopes.pop(place)) for place in places])
            matrix[np.ix_(places, places)] += rows @ rows.T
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
            yield np.concatenate([[], *counts]) - tracer.variance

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

    def _radial_modes(self, fit: Fit) -> RadialModes | None:
        return RadialModes(self.mesh, fit.tracer, fit.whiten(fit.mean)) if fit.tracer.radial_step else None

    def _named(self, phi: np.ndarray) -> dict[str, dict[str, float]]:
        tracers, volume = self.survey.tracers, self.mesh.box.voxel_volume
        named = {
            "mean_density": {tracer.name: tracer.mean_count / volume for tracer in tracers},
            "bias": {tracer.name: tracer.bias for tracer in tracers},
            "foreground": {foreground.name: foreground.start for foreground in self.survey.foregrounds},
        }
        for (kind, name), place in self._place.items():
            named[kind][name] = phi[place] if kind == "foreground" else named[kind][name] * np.exp(phi[place])
        return named

    def _normalisation(self, phi: np.ndarray) -> tuple[float, np.ndarray]:
        """κ and ∂ln κ/∂φ."""
        if self._starting_count is None:
            return 1.0, np.zeros(len(phi))
        count, slopes = self._expected_count(phi)
        return count / self._starting_count, slopes

    def _expected_count(self, phi: np.ndarray) -> tuple[float, np.ndarray]:
        """Σ μ over the catalogues with a fixed bias, and the gradient of its logarithm."""
        sums = np.zeros(len(phi) + 1)
        for fit in self._fits(phi, 1.0):
            if not fit.tracer.sample_bias:
                sums[-1] += fit.mean.sum()
                for place, mean_slope, _ in fit.slopes():
                    sums[place] += np.sum(fit.mean * mean_slope)
        sums = self.mesh.team.sum(sums)
        return float(sums[-1]), sums[:-1] / sums[-1]

    def _fits(self, phi: np.ndarray, kappa: float) -> Iterator[Fit]:
        named = self._named(phi)
        for tracer, where, radial in zip(self.survey.tracers, self.where, self.radial, strict=True):
            own, shared = factors(self.survey.foregrounds, named["foreground"], tracer.templates)
            count = np.float64(named["mean_density"][tracer.name] * self.mesh.box.voxel_volume)
            mean, slopes = (
                count * own * shared * tracer.response,
                partial(self._slopes, tracer, named["foreground"], shared),
            )
            yield Fit(tracer, where, radial, mean, named["bias"][tracer.name], kappa, slopes)

    def _slopes(self, tracer: Tracer, alpha: Mapping[str, float], shared: np.ndarray | float) -> Iterator[Slope]:
        for kind, by_mean, by_bias in ("mean_density", 1.0, 0.0), ("bias", 0.0, 1.0):
            if (kind, tracer.name) in self._place:
                yield self._place[kind, tracer.name], by_mean, by_bias
        for each in self.survey.foregrounds:
            if each.width and each.name in tracer.templates:
                template = np.subtract(tracer.templates[each.name], each.pivot or 0.0, dtype=float)
                factor = 1 - alpha[each.name] * template if each.pivot is None else shared
                yield self._place["foreground", each.name], -template / np.where(factor == 0, 1, factor), 0.0
