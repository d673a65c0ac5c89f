"""The nuisance parameters φ of a survey: mean densities, biases, foregrounds, noise and any further blocks."""

from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from ares_hpc.mesh.box import Box
from ares_hpc.model.nuisance_block import Factors, NuisanceBlock, PerVoxel, Slope
from ares_hpc.model.parameters import TEMPLATE_AXIS, TRACER_AXIS, Parameter
from ares_hpc.model.radial import distances
from ares_hpc.model.shot_noise import NoiseAmplitudes
from ares_hpc.survey.data import Survey, Tracer
from ares_hpc.survey.foregrounds import factors

BlockMaker = Callable[[Box, Survey], NuisanceBlock]
Values = Mapping[str, np.ndarray]

# The prior on ln λ and on ln b is normal, with this width, around the starting value.
LOG_WIDTH = 1.0


class MeanDensities(NuisanceBlock):
    """In (h/Mpc)³. Times the volume of a voxel, each is a tracer's λ."""

    def __init__(self, box: Box, survey: Survey) -> None:
        self._volume, tracers = box.voxel_volume, survey.tracers
        parameter = self.describe({tracer.name: tracer.sample_density for tracer in tracers})
        super().__init__(parameter, [each.mean_count / self._volume for each in tracers], LOG_WIDTH, logarithmic=True)

    @staticmethod
    def describe(sampled: Mapping[str, bool]) -> Parameter:
        return _of_tracers("mean_density", sampled, "the density counted", "Mean density", r"\bar n", "(h/Mpc)^3")

    def factors(self, number: int, tracer: Tracer, values: np.ndarray) -> Factors:
        return Factors(mean=values[number] * self._volume)

    def slopes(self, number: int, tracer: Tracer, values: np.ndarray) -> Iterator[Slope]:
        if tracer.sample_density:
            yield Slope(number, mean=1.0)


class Biases(NuisanceBlock):
    def __init__(self, box: Box, survey: Survey) -> None:
        self._box, self._profiles = box, dict[int, tuple[np.ndarray, np.ndarray]]()
        parameter = self.describe({tracer.name: tracer.sample_bias for tracer in survey.tracers})
        super().__init__(parameter, [tracer.bias for tracer in survey.tracers], LOG_WIDTH, logarithmic=True)

    @staticmethod
    def describe(sampled: Mapping[str, bool]) -> Parameter:
        return _of_tracers("bias", sampled, "its starting value", "Bias", "b", "")

    def factors(self, number: int, tracer: Tracer, values: np.ndarray) -> Factors:
        if not tracer.bias_profile:
            return Factors(bias=values[number])
        if number not in self._profiles or self._profiles[number][0] is not tracer.voxels:
            self._profiles[number] = tracer.voxels, tracer.bias_profile(distances(self._box, tracer.voxels))
        return Factors(bias=values[number] * self._profiles[number][1])

    def slopes(self, number: int, tracer: Tracer, values: np.ndarray) -> Iterator[Slope]:
        if tracer.sample_bias:
            yield Slope(number, bias=1.0)


class Foregrounds(NuisanceBlock):
    """The coefficients α of the templates that modulate the response."""

    def __init__(self, box: Box, survey: Survey) -> None:
        self._foregrounds, widths = survey.foregrounds, {each.name: each.width for each in survey.foregrounds}
        parameter = self.describe(widths, {each.name: each.pivot for each in survey.foregrounds if each.pivot})
        super().__init__(parameter, [each.start for each in survey.foregrounds], list(widths.values()))

    @staticmethod
    def describe(widths: Mapping[str, float], pivots: Mapping[str, float]) -> Parameter:
        """A width of 0 fixes a coefficient. `pivots` are the templates' values that leave the mean density as it is."""
        origins = {name: f", for the template less {pivot:.6g}" for name, pivot in pivots.items()}
        priors = [f"normal of width {w:g} about 0{origins.get(name, '')}" if w else "" for name, w in widths.items()]
        return Parameter("foreground", TEMPLATE_AXIS, tuple(widths), tuple(priors), "Foreground coefficient", r"\alpha")

    def factors(self, number: int, tracer: Tracer, values: np.ndarray) -> Factors:
        own, shared = self._own_and_shared(tracer, values)
        return Factors(mean=own * shared)

    def slopes(self, number: int, tracer: Tracer, values: np.ndarray) -> Iterator[Slope]:
        shared = self._own_and_shared(tracer, values)[1]
        for entry, each in enumerate(self._foregrounds):
            if each.width and each.name in tracer.templates:
                template = np.subtract(tracer.templates[each.name], each.pivot or 0.0, dtype=float)
                factor = 1 - values[entry] * template if each.pivot is None else shared
                yield Slope(entry, mean=-template / np.where(factor == 0, 1, factor))

    def _own_and_shared(self, tracer: Tracer, values: np.ndarray) -> tuple[PerVoxel, PerVoxel]:
        return factors(self._foregrounds, dict(zip(self.parameter.entries, values, strict=True)), tracer.templates)


class Nuisance:
    """The blocks of a survey, whose factors multiply. φ is their sampled entries in turn, as checkpoints hold it.

    `parameters` describe the blocks that have any, and `names` are those of all. `lone_density` says that φ is the
    density of a survey's only catalogue, and no more.
    """

    def __init__(self, box: Box, survey: Survey, extra: Sequence[BlockMaker] = ()) -> None:
        makers: list[BlockMaker] = [MeanDensities, Biases, Foregrounds, NoiseAmplitudes, *extra]
        self._blocks = blocks = [make(box, survey) for make in makers]
        ends = np.cumsum([len(block.sampled) for block in blocks])
        self._places = [
            (block, {entry: int(end) - len(block.sampled) + place for place, entry in enumerate(block.sampled)})
            for block, end in zip(blocks, ends, strict=True)
            if block.sampled
        ]
        self.parameters = tuple(block.parameter for block, _ in self._places)
        self.names = [block.parameter.name for block in blocks]
        self.start = self.phi({})
        self.prior_width = np.concatenate([block.width[block.sampled] for block in blocks])
        self.lone_density = len(survey.tracers) == 1 and self.parameters == (blocks[0].parameter,)

    def values(self, phi: np.ndarray) -> dict[str, np.ndarray]:
        """What a draw records, as `parameters` describes it."""
        return {block.parameter.name: block.values(phi[list(places.values())]) for block, places in self._places}

    def phi(self, values: Values) -> np.ndarray:
        """The φ that gives these `values`. Here and below, a parameter that they lack is at its start."""
        return np.concatenate([block.phi(_own(block, values)) for block in self._blocks])

    def factors(self, number: int, tracer: Tracer, values: Values) -> Factors:
        """A tracer's μ over its response, its b, and the factor on its noise variance."""
        total = Factors(np.float64(1))  # so that single-precision arrays give a mean in double precision
        for block in self._blocks:
            own = block.factors(number, tracer, _own(block, values))
            total = Factors(total.mean * own.mean, total.bias * own.bias, total.noise * own.noise)
        return total

    def slopes(self, number: int, tracer: Tracer, values: Values) -> Iterator[tuple[int, Slope]]:
        """Each with its place in φ."""
        for block, places in self._places:
            for slope in block.slopes(number, tracer, _own(block, values)):
                if slope.entry in places:
                    yield places[slope.entry], slope


def describe_nuisance(
    densities: Mapping[str, bool], biases: Mapping[str, bool], widths: Mapping[str, float]
) -> tuple[Parameter, ...]:
    """The sampled kinds without a survey, given which tracers' are sampled and the templates' prior widths."""
    kinds = MeanDensities.describe(densities), Biases.describe(biases), Foregrounds.describe(widths, {})
    return tuple(kind for kind in kinds if kind.sampled)


def _own(block: NuisanceBlock, values: Values) -> np.ndarray:
    return values.get(block.parameter.name, block.start)


def _of_tracers(name: str, sampled: Mapping[str, bool], centre: str, label: str, symbol: str, unit: str) -> Parameter:
    priors = tuple(f"lognormal of width {LOG_WIDTH:g} about {centre}" if free else "" for free in sampled.values())
    return Parameter(name, TRACER_AXIS, tuple(sampled), priors, label, symbol, unit, low=(0.0,) * len(sampled))
