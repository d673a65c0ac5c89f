"""Shot noise that is not Poisson's. To one catalogue it looks like a constant added to the spectrum.

Another catalogue in the same volume tells the two apart, since their cross power has no noise. So does a theory, which
fixes the spectrum's shape.
"""

from collections.abc import Iterator, Mapping

import numpy as np

from ares_hpc.mesh.box import Box
from ares_hpc.model.block import Block
from ares_hpc.model.nuisance_block import Factors, NuisanceBlock, Slope
from ares_hpc.model.parameters import TRACER_AXIS, Parameter
from ares_hpc.survey.data import Survey, Tracer

# The prior on the logarithm of the noise over Poisson's is normal about 0, with this width.
WIDTH = 0.5
# Less noise than Poisson's leaves at least this share of a theory's power.
FLOOR = 1e-3


def _describe(name: str, axis: str, sampled: Mapping[str, bool]) -> Parameter:
    priors = tuple(f"lognormal of width {WIDTH:g} about 1" * free for free in sampled.values())
    return Parameter(name, axis, tuple(sampled), priors, "Noise over Poisson's", "A", low=(0.0,) * len(sampled))


class NoiseAmplitudes(NuisanceBlock):
    """A factor on each tracer's noise variance."""

    def __init__(self, box: Box, survey: Survey) -> None:
        parameter = _describe(
            "noise_amplitude", TRACER_AXIS, {tracer.name: tracer.sample_noise for tracer in survey.tracers}
        )
        super().__init__(parameter, 1.0, WIDTH, logarithmic=True)

    def factors(self, number: int, tracer: Tracer, values: np.ndarray) -> Factors:
        return Factors(noise=float(values[number]))

    def slopes(self, number: int, tracer: Tracer, values: np.ndarray) -> Iterator[Slope]:
        if tracer.sample_noise:
            yield Slope(number, noise=1.0)


class NoisyTheory(Block):
    """A theory in the first shells, to whose power the survey adds (A − 1) times Poisson's noise.

    `poisson` is that noise over each shell's reference. θ is the theory's, followed by ln A in widths of its prior.
    As a nuisance parameter A would be pinned by the free bins beyond the theory, and would hardly move.
    """

    universal = False

    def __init__(self, theory: Block, poisson: np.ndarray) -> None:
        self._theory, self._poisson, self._shells = theory, poisson, slice(0, len(poisson))
        self.size, self.parameters = (
            theory.size + 1,
            (*theory.parameters, _describe("theory_noise", "catalogues", {"all": True})),
        )

    def start(self, factor: float | None, generator: np.random.Generator) -> np.ndarray:
        return np.append(self._theory.start(factor, generator), generator.uniform(0, 1) * (factor is None))

    def add_profile(self, theta: np.ndarray, profile: np.ndarray) -> None:
        profile[0, self._shells] += np.log(self._powers(theta)[1])

    def add_universal(self, theta: np.ndarray, profile: np.ndarray) -> None:
        self._theory.add_profile(theta[:-1], profile)

    def pull_back(self, theta: np.ndarray, force: np.ndarray) -> np.ndarray:
        own, total = self._powers(theta)
        above, force = total > FLOOR * own, force[..., :1, self._shells]
        by_noise = force @ np.where(above, WIDTH * np.exp(WIDTH * theta[-1]) * self._poisson / total, 0)
        return np.concatenate(
            [self._theory.pull_back(theta[:-1], force * np.where(above, own / total, 1)), by_noise], -1
        )

    def potential(self, theta: np.ndarray) -> float:
        return self._theory.potential(theta[:-1]) + float(theta[-1]) ** 2 / 2

    def gradient(self, theta: np.ndarray) -> np.ndarray:
        return np.append(self._theory.gradient(theta[:-1]), theta[-1])

    def curvature(self, theta: np.ndarray) -> np.ndarray:
        return np.append(self._theory.curvature(theta[:-1]), 1.0)

    def values(self, theta: np.ndarray) -> dict[str, np.ndarray]:
        return self._theory.values(theta[:-1]) | {"theory_noise": np.exp(WIDTH * theta[-1:])}

    def _powers(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Over the reference, without the excess noise and with it."""
        self.add_universal(theta, profile := np.zeros((1, len(self._poisson))))
        own = np.exp(profile[0])
        return own, np.maximum(own + np.expm1(WIDTH * theta[-1]) * self._poisson, FLOOR * own)
