"""From a geometry and one data set on it to the estimator that serves all data sets."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ares_hpc.analysis.measurement import Measurement
from ares_hpc.analysis.quadratic.fiducial import Covariance, Operators, auto_poles, fit_fiducial
from ares_hpc.analysis.quadratic.probes import Traces, probe
from ares_hpc.analysis.quadratic.terms import Bands, Terms
from ares_hpc.config import Config
from ares_hpc.config.redshift_space import RedshiftSpaceSettings
from ares_hpc.config.schema import plain
from ares_hpc.errors import InputError
from ares_hpc.mesh.mesh import Mesh
from ares_hpc.model.bins import Function
from ares_hpc.model.radial import distances
from ares_hpc.sampling.curvature import Deal
from ares_hpc.survey.data import Survey
from ares_hpc.survey.departures import Departures
from ares_hpc.survey.epoch import PIVOT
from ares_hpc.theory.cosmology import Cosmology

PROBES, ACCURACY = 48, 3e-3
# Two tracers have a cross-spectrum if their weights over the volume correlate by more than this.
OVERLAP = 0.2
# The fiducial is fitted to a rough estimate with this many probes, in bands that begin at these shares of Nyquist.
ROUGH_PROBES, ROUGH_BANDS = 3, (0, 0.25, 0.5, 0.75)
# The relative error of the fiducial, as a prior on each coefficient of the parabola that corrects it.
REFIT_WIDTH = 0.1


class Calibration(NamedTuple):
    """The multipoles are `gain` @ ½ xᵀQx − `noise` @ each tracer's shot noise.

    `covariance` holds for the `fiducial`, whose monopole is `smooth` (tracer, bin), and for this `shot_noise`.
    `pairs` has the two tracers of each spectrum.
    """

    gain: np.ndarray
    noise: np.ndarray
    covariance: np.ndarray
    fiducial: np.ndarray
    smooth: np.ndarray
    shot_noise: np.ndarray
    pairs: np.ndarray

    def refitted(self, measurement: Measurement) -> Measurement:
        """With the covariance scaled to a smooth fit of the mean monopole, which a batch knows better than one set."""
        sets, _, ells, bins = measurement.all_poles.shape
        design, factors = np.vander(2 * measurement.k / measurement.k[-1] - 1, 3), []
        for n, (smooth, noise) in enumerate(zip(self.smooth, self.shot_noise, strict=True)):
            own, change = slice(n * ells * bins, (n * ells + 1) * bins), smooth[:, None] * design
            weighted = sets * np.linalg.solve(self.covariance[own, own], change).T
            excess = measurement.all_poles[:, n, 0].mean(axis=0) - smooth
            step = np.linalg.solve(weighted @ change + np.eye(3) / REFIT_WIDTH**2, weighted @ excess)
            total = np.maximum(smooth + change @ step, 0) + measurement.all_shot_noise[:, n].mean()
            factors.append(total / (smooth + noise))
        scale = np.concatenate([np.tile(np.sqrt(factors[a] * factors[b]), ells) for a, b in self.pairs])
        return replace(measurement, all_covariance=self.covariance * np.outer(scale, scale))


class Estimator:
    """`survey` has this rank's planes. Call `calibrate` or `adopt` before `poles`. Every method is collective.

    `noise_weights` turn the variances of each tracer's voxels into its shot noise, in (Mpc/h)³.
    """

    def __init__(self, config: Config, mesh: Mesh, survey: Survey, reference: Function) -> None:
        self.mesh, self._config, box, periodic = mesh, config, mesh.box, config.box.periodic
        settings = config.redshift_space or RedshiftSpaceSettings()
        self.operators = Operators(mesh, survey, reference, settings, periodic)
        self.tracers, self._start = self.operators.tracers, self.operators.start()

        # A voxel tells about the power in proportion to the square of its share of signal, nP / (1 + nP).
        pivot = min(PIVOT, box.k_nyquist / 2)
        powers = auto_poles(self._start, np.array(pivot / box.k_nyquist))[:, 0] * reference(np.array(pivot))
        densities = [
            (t.mean_count * t.response) ** 2 / t.variance.astype(float) / box.voxel_volume for t in self.tracers
        ]
        self._shares = [n * power / (1 + n * power) for n, power in zip(densities, powers, strict=True)]
        count = len(self.tracers)
        sums = {pair: self._moments(*pair) for pair in itertools.combinations_with_replacement(range(count), 2)}
        pairs = [(a, a) for a in range(count)]
        pairs += [(a, b) for a, b in sums if a < b and sums[a, b][0] ** 2 > OVERLAP**2 * sums[a, a][0] * sums[b, b][0]]
        total, squares, redshift = np.array([sums[pair] for pair in pairs]).T
        self._fill, self._redshifts = float(np.min(total**2 / squares)) / box.size, redshift / total
        self.noise_weights = [
            share**2 / (n * tracer.variance * volume)
            for share, n, tracer, volume in zip(self._shares, densities, self.tracers, total, strict=False)
        ]
        self.shot_noise = mesh.team.sum([w @ t.variance for w, t in zip(self.noise_weights, self.tracers, strict=True)])

        self._window = 2 * np.pi / (self._fill * box.size * box.voxel_volume) ** (1 / 3)
        self.bands = Bands(box, config.spectrum, reference, survey.voxel_window, self._window)
        axis = "xyz".index(settings.axis) if periodic else None
        self.terms = Terms(mesh, self.bands.shells, pairs, axis, reference, survey.sub_voxel)

    def calibrate(
        self, probes: int, deal: Deal, accuracy: float = ACCURACY, departures: Departures | None = None
    ) -> Measurement:
        """Fit the fiducial to the survey's own data, and probe its covariance. The result has no data set yet.

        `departures` give the covariance its non-Gaussian part.
        """
        bands, shells, reported = self.bands.bands, self.bands.shells, self.bands.reported
        fiducial = self._fit(deal)
        self.covariance = self._at(fiducial)
        traces = probe(self.covariance, self.terms, self.bands.first, probes, self._fill, accuracy, deal)
        inverse, rough_inverse = self._inverses(traces, self.bands.first, reported)

        shape, scale = traces.signal.shape, bands.reference[reported, None]
        gain, window = (scale * each.reshape(*shape, -1)[:, :, reported] for each in (inverse, rough_inverse))
        smooth = window @ traces.signal.ravel()  # the fiducial's own multipoles, as the weights average them
        # Mend the gain so that it returns any multiple of the fiducial, whatever the noise of the Fisher matrix.
        signal, noise = np.split(traces.parts.reshape(len(inverse), -1), [1], axis=1)
        level = (inverse @ signal).ravel()
        mended = gain + (smooth[..., None] - gain @ signal) * level / (level @ signal)

        weights = np.einsum("plbt,tpms->plbms", window, traces.fisher.reshape(len(inverse), *shape[:2], -1))
        covariance = (gain.reshape(*gain.shape[:3], *shape)[..., reported] * scale[:, 0]).reshape(smooth.size, -1)
        if departures:
            together = (smooth[..., None] * departures.loadings(bands.k[reported])).reshape(smooth.size, -1)
            covariance += together @ together.T
        covariance, pairs = (covariance + covariance.T) / 2, np.array(self.terms.pairs)
        fitted = fiducial, smooth[: len(self.tracers), 0], self.shot_noise
        self.calibration = Calibration(mended, mended @ noise / self.shot_noise, covariance, *fitted, pairs)
        names = [" x ".join(self.tracers[n].name for n in dict.fromkeys(pair)) for pair in self.terms.pairs]
        return Measurement(
            k=bands.k[reported],
            k_edges=np.column_stack([bands.k_low, bands.k_high])[reported],
            k_theory=shells.k,
            all_poles=np.empty((0, *smooth.shape)),
            all_covariance=covariance,
            all_weights=weights[..., :-1] / self.operators.reference(shells.k),
            all_shot_noise=np.empty((0, len(names))),
            all_effective_redshift=self._redshifts,
            spectra=tuple(names),
            data=(),
            cosmology=plain(self._config.cosmology),
        )

    def adopt(self, calibration: Calibration) -> None:
        self.calibration, self.covariance = calibration, self._at(calibration.fiducial)

    def poles(self, residuals: Sequence[np.ndarray], shot_noise: np.ndarray, accuracy: float = ACCURACY) -> np.ndarray:
        """(spectrum, ℓ, bin) of each tracer's counts less their mean, at the geometry's mean density."""
        data = self.covariance.wiener.forward.reduce(map(self.mesh.xp.asarray, residuals))
        gain, noise, *_ = self.calibration
        power = self._power(self.covariance, data, self.bands.first, accuracy)
        return np.asarray(gain @ power - noise @ shot_noise)

    def _at(self, fiducial: np.ndarray) -> Covariance:
        """C at a fiducial, to which the terms are tied as well."""
        self.terms.tie(np.sqrt(auto_poles(fiducial, np.array(0.25))[:, 0]))
        return self.operators.covariance(fiducial)

    def _power(self, covariance: Covariance, data: np.ndarray, first: np.ndarray, accuracy: float) -> np.ndarray:
        power = self.terms.power(covariance.channels(covariance.solve(data, accuracy)))
        return np.add.reduceat(power, first, axis=-1).ravel()

    def _fit(self, deal: Deal) -> np.ndarray:
        """The smooth spectrum that fits a rough estimate in a few broad bands."""
        shells, nyquist, count = self.bands.shells, self.mesh.box.k_nyquist, len(self.tracers)
        first = self.bands.first[np.searchsorted(self.bands.bands.k, nyquist * np.array(ROUGH_BANDS))]
        first, covariance = np.union1d(first, len(shells)), self._at(self._start)
        traces = probe(covariance, self.terms, first, ROUGH_PROBES, self._fill, 3 * ACCURACY, deal)
        # With so few probes P4 is too noisy to be freed, and each band stands for its own monopole and quadrupole.
        fisher = np.add.reduceat(traces.fisher, first, axis=-1)
        own = np.einsum("plbplb->plb", fisher)[:count, :2, :-1].clip(1e-30)
        k = np.add.reduceat(shells.k * shells.n_modes, first[:-1]) / np.add.reduceat(shells.n_modes, first[:-1])
        step = self._power(covariance, covariance.wiener.forward.d, first, ACCURACY).reshape(traces.signal.shape)
        block = fisher[:, :2, :, :, :2].reshape(2 * step[:, 0].size, -1)
        inverse = np.linalg.pinv((block + block.T) / 2, hermitian=True)
        step = (inverse @ (step - traces.parts.sum(axis=-1))[:, :2].ravel()).reshape(len(step), 2, -1)[:count, :, :-1]
        poles = auto_poles(self._start, k / nyquist) + step
        return np.asarray(deal(lambda _: fit_fiducial(self._start, k, nyquist, poles, own**-0.5), [None])[0])

    def _inverses(self, traces: Traces, first: np.ndarray, reported: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of the Fisher matrix made symmetric, and of the matrix as it was probed, which normalises the weights."""
        shape = traces.signal.shape
        probed = np.add.reduceat(traces.fisher, first, axis=-1).reshape(traces.signal.size, -1)
        # A band that is not reported may have too few directions for three multipoles.
        unreported = np.broadcast_to(~np.isin(np.arange(shape[-1]), reported), shape).ravel()
        probed += np.diag(1e-6 * unreported * np.diag(probed))
        probes = np.broadcast_to(traces.probes, shape).reshape(-1, 1)
        fisher = (probes * probed + (probes * probed).T) / (probes + probes.T)
        scale = np.sqrt(np.outer(*[np.diag(fisher).clip(1e-300)] * 2))
        if not np.linalg.eigvalsh(fisher / scale)[0] > 1e-8:
            raise InputError(
                "the survey cannot tell the multipoles of neighbouring bins apart, within the noise of the probes. Its "
                f"window is {self._window:.2g} h/Mpc wide: set spectrum.bin_width to twice that, or ask for more probes"
            )
        return np.linalg.inv(fisher / scale) / scale, np.linalg.inv(probed / scale) / scale

    def _moments(self, a: int, b: int) -> np.ndarray:
        """Over the voxels that two tracers share: the sums of their weight w, of w², and of w times the redshift."""
        voxels, *places = np.intersect1d(self.tracers[a].voxels, self.tracers[b].voxels, True, return_indices=True)
        weight, config = self._shares[a][places[0]] * self._shares[b][places[1]], self._config
        if config.box.periodic:
            redshift = np.full(len(voxels), self.operators.settings.effective_redshift or 0.0)
        else:
            redshift = Cosmology(config.cosmology).redshift(distances(self.mesh.box, voxels))
        return self.mesh.team.sum([weight.sum(), weight @ weight, weight @ redshift])
