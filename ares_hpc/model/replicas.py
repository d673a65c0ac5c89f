"""The survey on a coarse grid, and replicas of its counts for draws of the posterior, each with a new field.

The checks of the fit look at large scales only, so they cost the same for any grid, and need neither MPI nor a solve.
The replicas do not evolve along the light cone.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from ares_hpc.config import Config
from ares_hpc.mesh.box import Box
from ares_hpc.model.bins import Bins
from ares_hpc.survey.data import Tracer
from ares_hpc.survey.fit import Points, VoxelSums
from ares_hpc.survey.foregrounds import modulation
from ares_hpc.survey.projected import ProjectedSurvey

Values = Mapping[str, np.ndarray]

PAIRS = [(i, j) for i in range(3) for j in range(i + 1)]
"""The entries of a symmetric tensor. Those off the diagonal count twice."""

_GAINS = ("growth_rate", "quartic_gain")
_VOXELS_AT_A_TIME = 2**20


@dataclass(frozen=True)
class CoarseTracer:
    """Arrays over the coarse `voxels` that a tracer observes. `mean` is its counts without clustering.

    `model` holds its settings, and `bias` is the posterior's mean.
    """

    model: Tracer
    voxels: np.ndarray
    position: np.ndarray
    volume: np.ndarray
    counts: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    bias: float

    def points(self) -> tuple[Points, Points]:
        """The galaxies and the response."""
        noise = float(self.variance.sum() / self.mean.sum())
        return Points(self.position, self.counts, self.volume, noise=noise), Points(
            self.position, self.mean, self.volume
        )


class Replicas:
    """`draws` are the values of some draws, whose mean sets the mean densities and the foregrounds.

    `k` and `unit` are the wavenumbers and directions of the coarse `box`'s modes. `sight` holds the lines of sight.
    """

    def __init__(self, config: Config, survey: ProjectedSurvey, bins: Bins, draws: Sequence[Values]) -> None:
        self._config, self._survey, self._bins = config, survey, bins
        centre = {name: np.mean([values[name] for values in draws], axis=0) for name in (draws[0] if draws else ())}
        models, sums = _coarsened(survey, bins.box, centre)
        self.box = _with_fast_transforms(sums[0].coarse, bins.box)
        self.tracers = [
            self._tracer(number, *pair, centre) for number, pair in enumerate(zip(models, sums, strict=True))
        ]
        wave = np.meshgrid(*map(self.box.wavenumbers, range(3)), indexing="ij", sparse=True)
        self.k = np.sqrt(sum(each**2 for each in wave))
        self.k[0, 0, 0] = self.box.k_fundamental
        self.unit = [(each / self.k).astype(np.float32) for each in wave]
        place = np.meshgrid(*map(self.box.centres, range(3)), indexing="ij", sparse=True)
        self.distance = np.sqrt(sum(each**2 for each in place))
        self.sight = [(each / np.maximum(self.distance, 1e-30)).astype(np.float32) for each in place]
        if config.box.periodic:
            axis = config.redshift_space.axis if config.redshift_space else "z"
            self.sight = list(np.eye(3, dtype=np.float32)["xyz".index(axis)])
        self._window = np.ones(self.k.shape)
        for each, coarse, fine in zip(wave, self.box.spacing, bins.box.spacing, strict=True):
            own = 1 if survey.voxel_window else np.sinc(each * fine / (2 * np.pi))
            self._window *= (np.sinc(each * coarse / (2 * np.pi)) / own) ** 2
        self._scale_bias = survey.scale_bias(self.k).astype(np.float32) if survey.scale_bias else 1.0
        image = np.maximum(2 * self.box.k_nyquist - self.k, self.k)
        self._places = [(bins.index(k), self._shape(k)) for k in (self.k, image)]

    def counts(self, values: Values, generator: np.random.Generator) -> list[np.ndarray]:
        """Each tracer's counts, for a new field and new noise."""
        amplitude = np.append(values["power"] / self._bins.reference, 1)
        own, aliased = (amplitude[index] * shape for index, shape in self._places)
        variance = (self._window * own + (1 - self._window) * aliased) / self.box.voxel_volume
        variance[0, 0, 0] = 0
        modes = fft.rfftn(generator.standard_normal(self.box.cells, np.float32)) * np.sqrt(variance, dtype=np.float32)
        field, (squeeze, shift) = self._field(modes * self._scale_bias).ravel(), self._distortion(modes, values)
        counts = []
        for number, tracer in enumerate(self.tracers):
            contrast = (values["bias"][number] if "bias" in values else tracer.bias) * field[tracer.voxels]
            if squeeze is not None:
                contrast += squeeze[tracer.voxels]
            if shift is not None and tracer.model.selection_slope is not None:
                r = np.maximum(self.distance.ravel()[tracer.voxels], self.box.spacing.max())
                contrast -= (2 + tracer.model.selection_slope(r)) * shift[tracer.voxels] / r
            noise = np.sqrt(tracer.variance) * generator.standard_normal(len(contrast), np.float32)
            counts.append(tracer.mean * (1 + contrast) + noise)
        return counts

    @property
    def distorted(self) -> bool:
        """Whether the model is in redshift space."""
        return self._config.redshift_space is not None

    def _distortion(self, modes: np.ndarray, values: Values) -> tuple[np.ndarray | None, np.ndarray | None]:
        """−∂u/∂r and u, for the radial shift u."""
        if (settings := self._config.redshift_space) is None:
            return None, None
        gains = {name: np.append(values[name], 0)[self._places[0][0]] for name in _GAINS if name in values}
        moved = modes * gains["growth_rate"].astype(np.float32)
        squeeze = self._along_sight(moved)
        if "quartic_gain" in gains:
            squeeze += self._along_sight(fft.rfftn(self._along_sight(modes * gains["quartic_gain"])))
        if not settings.selection_term or self._config.box.periodic:
            return squeeze.ravel(), None
        moved *= 1j / self.k
        return squeeze.ravel(), np.ravel(sum(self.sight[i] * self._field(self.unit[i] * moved) for i in range(3)))

    def _along_sight(self, modes: np.ndarray) -> np.ndarray:
        """The field of these modes times μ²."""
        field = np.zeros(self.box.cells, np.float32)
        for i, j in PAIRS:
            field += (2 - (i == j)) * self.sight[i] * self.sight[j] * self._field(self.unit[i] * self.unit[j] * modes)
        return field

    def _field(self, modes: np.ndarray) -> np.ndarray:
        return fft.irfftn(modes, self.box.cells)

    def _shape(self, k: np.ndarray) -> np.ndarray:
        shape = self._survey.reference(k)
        if self._config.spectrum.shape == "flat":
            index = self._bins.index(k)
            shape = np.where(index < len(self._bins), self._bins.reference.take(index, mode="clip"), shape)
        return shape

    def _tracer(self, number: int, model: Tracer, sums: VoxelSums, centre: Values) -> CoarseTracer:
        counts, response, variance, voxels = sums.table[:, sums.observed]
        volume = self._bins.box.voxel_volume
        mean_count = centre["mean_density"][number] * volume if "mean_density" in centre else model.mean_count
        index = np.ravel_multi_index(np.unravel_index(sums.observed, sums.coarse.cells), self.box.cells)
        bias = float(centre["bias"][number]) if "bias" in centre else model.bias
        return CoarseTracer(
            model, index, sums.centres(), voxels * volume, counts, mean_count * response, variance, bias
        )


def _coarsened(survey: ProjectedSurvey, box: Box, centre: Values) -> tuple[Sequence[Tracer], list[VoxelSums]]:
    """The tracers without their voxels, and the sums of their counts, R Π(1 − α T) and noise variance."""
    starts = [foreground.start for foreground in survey.foregrounds]
    alpha = dict(zip(survey.foreground_names, centre.get("foreground", starts), strict=True))
    models = survey.read(range(0)).tracers
    sums = [VoxelSums(box, columns=3) for _ in models]
    step = max(_VOXELS_AT_A_TIME // (box.plane_size * len(models)), 1)
    for start in survey.planes[::step]:
        part = survey.read(range(start, min(start + step, survey.planes.stop)))
        for tracer, total in zip(part.tracers, sums, strict=True):
            response = tracer.response.astype(float) * modulation(survey.foregrounds, tracer.templates, alpha)
            total.add(tracer.voxels, tracer.counts, response, tracer.variance)
    return models, sums


def _with_fast_transforms(coarse: Box, box: Box) -> Box:
    """An axis whose blocks overrun the box has lost its period anyway, and is padded to a fast size."""
    cells = [
        count if fine % count == 0 else fft.next_fast_len(count, real=True)
        for count, fine in zip(coarse.cells, box.cells, strict=True)
    ]
    return replace(coarse, cells=(cells[0], cells[1], cells[2]), length=tuple(coarse.spacing * cells))
