"""Any number of catalogues, reduced to the one data set `d = a s + n` with unit white noise.

Catalogue c has the counts N, the mean μ = λ R Π(1 − α T), the gain g = b μ and the fixed noise variance V. Then
w = a² = Σ g²/V and d = Σ g (N − μ)/V / a. The sampled ones among ln(λ/λ_start), ln(b/b_start) and α form the vector φ.

If no mean density is given, s is the contrast about the survey's own mean, as in any estimator that takes the mean
from the data: g = b μ / κ, where κ is the expected number of galaxies with a fixed bias over its starting value.
Without κ, raising every λ would lower the power in all bins at once, and the many bins' priors would set λ.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ares_hpc.errors import InputError
from ares_hpc.mesh.mesh import Mesh
from ares_hpc.mesh.observed import Observed
from ares_hpc.mesh.random import Streams
from ares_hpc.model.nuisance import LOG_WIDTH
from ares_hpc.survey.data import Survey, Tracer


@dataclass(frozen=True)
class Data:
    """a and d on this rank's observed voxels, and three numbers for the whole survey.

    `scatter` is the χ² of the catalogues about one another, which no field can fit. `typical_weight` is Σw²/Σw.
    """

    a: np.ndarray
    d: np.ndarray
    scatter: float
    typical_weight: float
    peak_weight: float


@dataclass(frozen=True)
class _Fit:
    """One catalogue at given φ. `bias` is b/κ. `slopes` holds each of its parameters' place in φ, ∂ln μ and ∂ln b."""

    tracer: Tracer
    where: np.ndarray | slice
    mean: np.ndarray
    bias: float
    slopes: list[tuple[int, np.ndarray | float, float]]


class Likelihood:
    def __init__(self, mesh: Mesh, survey: Survey) -> None:
        self.mesh = mesh
        self.survey = survey
        tracers = survey.tracers
        self._where: list[np.ndarray | slice] = [slice(None)]
        voxels = tracers[0].voxels
        if len(tracers) > 1:
            voxels = np.unique(np.concatenate([tracer.voxels for tracer in tracers]))
            self._where = [np.searchsorted(voxels, tracer.voxels) for tracer in tracers]
        self.observed = Observed(mesh, survey.planes, voxels)

        sampled = [("mean_density", t.name, 0.0, LOG_WIDTH) for t in tracers if t.sample_density]
        sampled += [("bias", t.name, 0.0, LOG_WIDTH) for t in tracers if t.sample_bias]
        sampled += [("foreground", f.name, f.start, f.width) for f in survey.foregrounds if f.width > 0]
        self._place = {(kind, name): place for place, (kind, name, _, _) in enumerate(sampled)}
        self.start = np.array([start for _, _, start, _ in sampled])
        self.prior_width = np.array([width for _, _, _, width in sampled])
        given = any(not tracer.sample_density for tracer in tracers)
        # One catalogue whose density alone is sampled: κ then cancels λ in the gain.
        self.fixed_gain = len(tracers) == 1 and list(self._place) == [("mean_density", tracers[0].name)]
        self._starting_count = None if given else self._expected_count(self.start)[0]

    def values(self, phi: np.ndarray) -> dict[str, np.ndarray]:
        """Mean densities in (h/Mpc)³, biases and coefficients, by kind, for each kind with a sampled member."""
        named = self._named(phi)
        sampled = {kind for kind, _ in self._place}
        return {kind: np.array(list(named[kind].values())) for kind in named if kind in sampled}

    def parameters(self, values: dict[str, np.ndarray]) -> np.ndarray:
        """The φ that gives these `values`."""
        start, phi = self._named(self.start), self.start.copy()
        for (kind, name), place in self._place.items():
            value = values[kind][list(start[kind]).index(name)]
            phi[place] = value if kind == "foreground" else np.log(value / start[kind][name])
        return phi

    def data(self, phi: np.ndarray) -> Data:
        w, j, chi_squared = np.zeros(self.observed.size), np.zeros(self.observed.size), 0.0
        for fit in self._fits(phi, self._normalisation(phi)[0]):
            excess, weighted_gain = fit.tracer.counts - fit.mean, fit.bias * fit.mean / fit.tracer.variance
            w[fit.where] += weighted_gain * fit.mean * fit.bias
            j[fit.where] += weighted_gain * excess
            chi_squared += np.sum(excess * excess / fit.tracer.variance)
        peak = max(self.mesh.team.gather(float(w.max(initial=0))))
        sum_w, sum_w2 = w.sum(), w @ w
        a = np.sqrt(w, out=w)
        d = np.divide(j, a, out=j, where=a > 0)
        scatter, sum_w, sum_w2 = self.mesh.team.sum([chi_squared - d @ d, sum_w, sum_w2])
        if not sum_w > 0:
            raise InputError("no voxel of the box is observed: check the box's corner, the masks and the selections")
        return Data(a.astype(self.mesh.real), d.astype(self.mesh.real), float(scatter), float(sum_w2 / sum_w), peak)

    def gradient(self, phi: np.ndarray, field: np.ndarray, fluctuation: np.ndarray) -> np.ndarray:
        """∂/∂φ of ½ χ²(field) + ½ Σ w fluctuation². Both are given on the observed voxels."""
        gradient, (kappa, kappa_slopes) = np.zeros(len(phi)), self._normalisation(phi)
        for fit in self._fits(phi, kappa):
            weighted = fit.mean / fit.tracer.variance
            contrast, spread = fit.bias * field[fit.where], fit.bias * fluctuation[fit.where]
            misfit = weighted * (fit.tracer.counts - fit.mean * (1 + contrast))
            by_bias = weighted * fit.mean * spread**2 - misfit * contrast
            by_mean = by_bias - misfit
            gradient -= by_bias.sum() * kappa_slopes
            for place, mean_slope, bias_slope in fit.slopes:
                gradient[place] += by_bias.sum() if bias_slope else np.sum(by_mean * mean_slope)
        return self.mesh.team.sum(gradient)

    def refit(self, phi: np.ndarray, field: np.ndarray) -> np.ndarray:
        """The Gauss-Newton step from φ towards its best value given a field on the observed voxels."""
        normal, (kappa, kappa_slopes) = np.zeros((len(phi), len(phi) + 1)), self._normalisation(phi)
        for fit in self._fits(phi, kappa):
            noise, contrast = np.sqrt(fit.tracer.variance), fit.bias * field[fit.where]
            slopes = {int(place): -kappa_slopes[place] * contrast for place in np.flatnonzero(kappa_slopes)}
            for place, mean, bias in fit.slopes:
                slopes[place] = slopes.get(place, 0.0) + mean * (1 + contrast) + bias * contrast
            rows = [fit.mean * slope / noise for slope in slopes.values()]
            misfit = (fit.tracer.counts - fit.mean * (1 + contrast)) / noise
            for place, row in zip(slopes, rows, strict=True):
                normal[place, [*slopes, -1]] += [row @ other for other in (*rows, misfit)]
        normal, precision = self.mesh.team.sum(normal), self.prior_width**-2.0
        return np.linalg.solve(normal[:, :-1] + np.diag(precision), normal[:, -1] - precision * phi)

    def poisson_noise(self, phi: np.ndarray, data: Data, streams: Streams) -> np.ndarray:
        """Noise n of unit variance made from Poisson counts, as the paper does. It is not Gaussian, so not exact."""
        j = np.zeros(self.observed.size)
        planes = self.mesh.share(self.survey.planes)
        for number, fit in enumerate(self._fits(phi, self._normalisation(phi)[0])):
            variance = fit.tracer.variance
            cuts = np.searchsorted(fit.tracer.voxels, np.array(planes[1:]) * self.mesh.box.plane_size)
            counts = [
                streams.generator(f"counts {number}", plane).poisson(part)
                for plane, part in zip(planes, np.split(variance, cuts), strict=False)
            ]
            j[fit.where] += fit.bias * fit.mean * (np.concatenate([[], *counts]) - variance) / variance
        return np.divide(j, data.a, out=j, where=data.a > 0).astype(self.mesh.real)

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
                for place, mean_slope, _ in fit.slopes:
                    sums[place] += np.sum(fit.mean * mean_slope)
        sums = self.mesh.team.sum(sums)
        return float(sums[-1]), sums[:-1] / sums[-1]

    def _fits(self, phi: np.ndarray, kappa: float) -> Iterator[_Fit]:
        named = self._named(phi)
        for tracer, where in zip(self.survey.tracers, self._where, strict=True):
            mean = np.float64(named["mean_density"][tracer.name] * self.mesh.box.voxel_volume) * tracer.response
            slopes: dict[tuple[str, str], tuple[np.ndarray | float, float]] = {
                ("mean_density", tracer.name): (1.0, 0.0),
                ("bias", tracer.name): (0.0, 1.0),
            }
            for name, template in tracer.templates.items():
                transmission = 1 - np.float64(named["foreground"][name]) * template
                mean *= transmission
                slopes["foreground", name] = (-template / np.where(transmission == 0, 1, transmission), 0.0)
            sampled = [(self._place[key], *slope) for key, slope in slopes.items() if key in self._place]
            yield _Fit(tracer, where, mean, named["bias"][tracer.name] / kappa, sampled)
