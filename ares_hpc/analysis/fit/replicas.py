"""Posterior predictive mocks of a survey's counts: the run's own forward operator on a coarse grid, with new fields.

They need neither MPI, nor a solve, nor compiled code.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from ares_hpc.analysis.fit.coarse import coarsen
from ares_hpc.config import Config
from ares_hpc.mesh.mesh import Mesh
from ares_hpc.mesh.random import Streams
from ares_hpc.model.assembly import channel_gains, forward_operator, primordial_term
from ares_hpc.model.bins import Bins
from ares_hpc.model.counts import Counts
from ares_hpc.model.extensions import chosen_extension
from ares_hpc.model.forward import Forward
from ares_hpc.model.nuisance import Nuisance, Values
from ares_hpc.model.signal import Signal
from ares_hpc.model.spectrum import recorded_profile, survey_power_name
from ares_hpc.survey.data import SubVoxel, Survey
from ares_hpc.survey.epoch import run_redshift
from ares_hpc.survey.projected import ProjectedSurvey
from ares_hpc.theory.spectra import Spectrum


class Replicas:
    """The `tracers` on the coarse `box`. Their mean counts and noise are those of the mean of some `draws`.

    The data have fitted those, so replicas whose mean varied from draw to draw would scatter more than the data do.
    """

    def __init__(self, config: Config, survey: ProjectedSurvey, bins: Bins, draws: Sequence[Values]) -> None:
        self._config, self._survey, self._bins = config, survey, bins
        self._centre = {name: np.mean([each[name] for each in draws], axis=0) for name in (draws[0] if draws else ())}
        self._nuisance = Nuisance(bins.box, survey.read(range(0)), chosen_extension(config).nuisance)
        self.box, self.tracers = coarsen(survey, bins.box, self._nuisance, self._centre)

    def counts(self, values: Values, number: int) -> list[np.ndarray]:
        """Each tracer's counts for one draw's `values`, with the field and the noise that this `number` seeds."""
        (signal, forward, outside), streams = self._model, Streams(0, 0, number)
        theta, *rows = recorded_profile(values, self._bins, outside)
        modes = signal.mesh.backend.multiply(streams.white_modes(signal.mesh), np.sqrt(signal.variance(theta)))
        ones = np.ones_like(signal.shape)
        gains = [signal.shells.expand(np.append(*pair), ones) for pair in zip(rows, outside.values(), strict=True)]
        contrasts, counts = forward.contrasts(forward.view(forward.distribute(modes, gains))), []
        for place, (tracer, (s, u)) in enumerate(zip(self.tracers, contrasts, strict=True)):
            own, central = (self._nuisance.factors(place, tracer.model, each).bias for each in (values, self._centre))
            noise = np.sqrt(tracer.model.variance) * streams.generator("noise", place).standard_normal(len(s))
            counts.append(tracer.mean * (1 + tracer.bias * own / central * s + u) + noise)
        return counts

    @cached_property
    def _model(self) -> tuple[Signal, Forward, dict[str, float]]:
        """The field's covariance, the operator, and the channels' gains for the modes outside all bins."""
        config, survey, bins = self._config, self._survey, self._bins
        mesh, windowed, sub_voxel = Mesh(self.box, backend="reference"), survey.voxel_window, survey.sub_voxel
        if self.box.cells != bins.box.cells:
            windowed, sub_voxel = True, self._sub_voxel()
        flat, bias = config.spectrum.shape == "flat", survey.scale_bias
        signal = Signal(mesh, replace(bins, box=self.box), survey.reference, flat, windowed, bias, sub_voxel)
        tracers = tuple(tracer.model for tracer in self.tracers)
        counts = Counts(mesh, Survey(tracers, range(self.box.cells[0]), (), windowed, sub_voxel))
        redshift = run_redshift(config, bins.box, survey) if config.redshift_space or config.primordial else 0.0
        primordial = primordial_term(config, bins, survey, redshift)
        forward = forward_operator(counts, config, redshift, bias, primordial).at(counts.start)
        return signal, forward, channel_gains(config, redshift, primordial)

    def _sub_voxel(self) -> SubVoxel:
        """For coarse voxels, whose aliases have the measured power.

        A run's grid of point values lacks the window of its own voxels, and ends at its cube of modes, which is taken
        as a sphere of equal volume.
        """
        survey, bins = self._survey, self._bins
        k = np.geomspace(bins.box.k_fundamental / 2, 10 * bins.box.k_corner, 1000)
        if survey.voxel_window:
            factor = survey.sub_voxel.edges(k) if survey.sub_voxel else np.ones_like(k)
        else:
            cycles, reach = k * np.cbrt(bins.box.voxel_volume) / (2 * np.pi), np.cbrt(3 / (4 * np.pi))
            factor = np.where(cycles < reach, np.sinc(np.minimum(cycles, reach)) ** -2, 1e-9)
        amplitude = np.interp(
            k, bins.k, self._centre.get(survey_power_name(self._centre), bins.reference) / bins.reference
        )
        return SubVoxel(Spectrum(k, factor * survey.reference(k) * amplitude), Spectrum(k, factor))
