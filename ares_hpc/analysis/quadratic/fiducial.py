"""The covariance C at a smooth fiducial spectrum. It weights the data and sets the errors, but biases nothing."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ares_hpc.config.redshift_space import RedshiftSpaceSettings
from ares_hpc.config.spectrum import SpectrumSettings
from ares_hpc.mesh.mesh import Mesh
from ares_hpc.model.bins import Function, make_bins
from ares_hpc.model.counts import Counts
from ares_hpc.model.distortion import box_operator, survey_operator
from ares_hpc.model.forward import Forward
from ares_hpc.model.signal import Signal
from ares_hpc.model.stacked import Stacked
from ares_hpc.model.templates import Columns, Marginalisation
from ares_hpc.sampling.preconditioners import Preconditioners
from ares_hpc.sampling.wiener import Wiener
from ares_hpc.survey.data import Survey, Tracer
from ares_hpc.survey.foregrounds import factors

# The fiducial is Kaiser's form for the power exp(t x + c x²) × reference and the growth rate mean(b) (β + s x²), where
# x = k / k_Nyquist − ½. Its parameters are t, c, β, s and each tracer's ln b. Normal priors hold a fit to weak data.
START, WIDTHS, BIAS_WIDTH = (0.0, 0.0, 0.4, 0.0), (0.5, 0.5), 1.0
# The residual of a solve counts at most this many voxels, since all of it might lie in one band.
MOST_VOXELS = 100_000


def kaiser(parameters: np.ndarray, k_over_nyquist: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """ln(P / reference), f and the biases."""
    (tilt, bend, beta, damping), bias = parameters[:4], np.exp(parameters[4:])
    x = np.minimum(k_over_nyquist, 1) - 0.5
    return tilt * x + bend * x**2, bias.mean() * (beta + damping * (x + 0.5) ** 2), bias


def auto_poles(parameters: np.ndarray, k_over_nyquist: np.ndarray) -> np.ndarray:
    """P0 and P2 over the reference, as (tracer, ℓ, k)."""
    level, f, bias = kaiser(parameters, k_over_nyquist)
    return np.exp(level) * np.array([[b**2 + 2 / 3 * b * f + f**2 / 5, 4 / 3 * b * f + 4 / 7 * f**2] for b in bias])


def fit_fiducial(start: np.ndarray, k: np.ndarray, nyquist: float, poles: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """The parameters that fit measured `auto_poles`."""
    from scipy.optimize import least_squares

    # Galaxies depart from a linear reference the more, the smaller the scales.
    widths = np.r_[[0.3 + 3 * nyquist] * 2, WIDTHS, [BIAS_WIDTH] * len(poles)]

    def residuals(step: np.ndarray) -> np.ndarray:
        return np.append((auto_poles(start + step * widths, k / nyquist) - poles) / errors, step)

    return start + least_squares(residuals, np.zeros(len(start))).x * widths


class Operators:
    """Each tracer's own operator, without bias or evolution, and the covariance of all of them at any fiducial.

    `tracers` are the survey's, with the foregrounds taken into their `response`, and with no parameter left to sample.
    """

    def __init__(
        self, mesh: Mesh, survey: Survey, reference: Function, settings: RedshiftSpaceSettings, periodic: bool
    ) -> None:
        self.mesh, self.survey, self.reference = mesh, survey, reference
        self.settings, self.periodic = replace(settings, hexadecapole=False), periodic
        self.tracers, self._constraints, self._own = list[Tracer](), list[Marginalisation | None](), list[Forward]()
        for tracer in survey.tracers:
            own, shared = factors(survey.foregrounds, {f.name: f.start for f in survey.foregrounds}, tracer.templates)
            fixed: dict[str, Any] = {
                "sample_density": False,
                "sample_bias": False,
                "templates": {},
                "bias_profile": None,
            }
            self.tracers.append(plain := replace(tracer, response=tracer.response * own * shared, bias=1.0, **fixed))
            maps = tracer.templates
            fitted = [maps[f.name] - (f.pivot or 0.0) for f in survey.foregrounds if f.width and f.name in maps]
            gain = tracer.response * own / np.sqrt(tracer.variance, dtype=float)
            columns = [gain * each for each in [shared] * tracer.sample_density + fitted]
            counts = Counts(mesh, Survey((plain,), survey.planes))
            # All that was fitted to the counts is removed, the mean density and the sampled foregrounds too.
            kinds = [*(counts.templates[0].kinds if counts.templates[0] else ())]
            kinds += [Columns(mesh, np.array(columns))] if columns else []
            self._constraints.append(Marginalisation(mesh.team, kinds, len(gain)) if kinds else None)
            counts.templates = self._constraints[-1:]
            self._own.append((Stacked(counts) if periodic else survey_operator(counts, self.settings)).at(counts.start))
        bins = make_bins(mesh.box, SpectrumSettings(bins=64), reference)
        self.signal = Signal(mesh, bins, reference, False, survey.voxel_window, None, survey.sub_voxel)

    def start(self) -> np.ndarray:
        """The fiducial whose variance in voxels is the data's. It does not depend on the reference's amplitude."""
        modes, biases = self.signal.n_modes, []
        variance = modes @ self.signal.mean_variance(np.zeros(len(modes) - 1)) / self.mesh.box.size
        variance *= auto_poles(np.append(START, 0), np.array(0.5))[0, 0]
        for own in self._own:
            excess = max(own.space.dot(own.d, own.d) - own.space.total, np.sqrt(2 * own.space.total))
            biases.append(np.log(excess / (variance * own.space.dot(own.a, own.a))) / 2)
        return np.append(START, biases)

    def covariance(self, fiducial: np.ndarray) -> "Covariance":
        return Covariance(self, fiducial, self._own, self._constraints)

    @cached_property
    def double(self) -> "Operators":
        return Operators(self.mesh.in_double(), self.survey, self.reference, self.settings, self.periodic)


class Covariance:
    """C of all tracers' data, and the channels A_c of the terms."""

    def __init__(
        self,
        operators: Operators,
        fiducial: np.ndarray,
        own: Sequence[Forward],
        constraints: Sequence[Marginalisation | None],
    ) -> None:
        self.mesh, self._own, signal = operators.mesh, own, operators.signal
        *profile, biases = kaiser(fiducial, signal.bins.k / self.mesh.box.k_nyquist)
        tracers = [replace(each.plain(), bias=b) for each, b in zip(operators.tracers, biases, strict=True)]
        counts = Counts(self.mesh, Survey(tuple(tracers), operators.survey.planes))
        counts.templates = list(constraints)
        forward = (box_operator if operators.periodic else survey_operator)(counts, operators.settings).at(counts.start)
        preconditioners = Preconditioners(signal, counts.observed)
        make = partial(preconditioners.make, tilt=preconditioners.first_tilt)
        in_double = None if self.mesh.real == np.float64 else lambda: operators.double.covariance(fiducial).wiener
        self.wiener: Wiener = Wiener(signal, forward, np.array(profile), np.zeros(2), make, Counter(), in_double)
        places = self.mesh.xp.arange(forward.space.size)
        self.rows = [rows for rows, _ in forward.contrasts(self.mesh.xp.stack([places, places]))]

    def solve(self, right: np.ndarray, accuracy: float) -> np.ndarray:
        """C⁻¹ of data, with a residual of at most `accuracy` times their noise."""
        space = self.wiener.space
        return self.wiener.solve(right, accuracy**2 * min(space.dot(right, right), space.total, MOST_VOXELS))

    def channels(self, vector: np.ndarray) -> list[np.ndarray]:
        """A_cᵀ vector for every channel of every tracer."""
        return [
            modes for own, rows in zip(self._own, self.rows, strict=True) for modes in own.to_channels(vector[rows])
        ]

    def mocks(self, white: np.ndarray) -> Iterator[np.ndarray]:
        """The data that white modes give as the fiducial's signal, and then as each tracer's noise."""
        wiener, xp = self.wiener, self.mesh.xp
        yield wiener.forward.observe(wiener.view(wiener.coloured(white)))
        for own, rows in zip(self._own, self.rows, strict=True):
            noise = xp.zeros(wiener.space.size, self.mesh.real)
            noise[rows] = own.observed.from_modes(white, xp.ones_like(own.a))
            yield noise

    def responses(self, modes: np.ndarray, accuracy: float) -> list[np.ndarray]:
        """C⁻¹ A_c modes for every channel of every tracer."""
        wiener, solutions, none = self.wiener, [], self.mesh.xp.zeros_like(modes)
        # C shrinks these modes by their ratio of signal to noise, but may leave the residual as it is.
        signal, total = (wiener.signal.shells.products(modes, modes, each).sum() for each in (wiener.variance, None))
        share = accuracy**2 / (1 + wiener.forward.typical_weight * signal / (total or 1))
        for own, rows in zip(self._own, self.rows, strict=True):
            for channel in range(count := own.responses.shape[1]):
                right = self.mesh.xp.zeros(wiener.space.size, self.mesh.real)
                right[rows] = own.from_channels([modes if each == channel else none for each in range(count)])
                solutions.append(wiener.solve(right, share * wiener.space.dot(right, right)))
        return solutions
