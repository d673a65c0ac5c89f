"""The blocks of the channels' gains: the growth rate f of each bin, a free μ⁴ term, and one gain for all bins."""

from collections.abc import Sequence

import numpy as np

from ares_hpc.config.redshift_space import RedshiftSpaceSettings
from ares_hpc.model.block import Block
from ares_hpc.model.parameters import BIN_AXIS, SCALES_AXIS, Parameter
from ares_hpc.model.spectrum import SpectrumModel

# The means and widths of normal priors. σ² is in (Mpc/h)².
RATE_PRIOR, DAMPING_PRIOR, QUARTIC_PRIOR = (0.5, 1.0), (0.0, 30.0), (0.0, 1.0)
# Where the field is the matter's, σ² carries the tracer's bias. This allows for quasars, with b = 2.5 and σ = 9 Mpc/h.
BIASED_DAMPING_WIDTH = 200.0
# A dispersed start lies within this share of the prior's width from its mean.
DISPERSION = 0.3


class Gains(Block):
    """The next row of a model's profile: by bin, `fixed + design @ (mean + width θ)`. θ has a unit normal prior."""

    def __init__(
        self, spectrum: SpectrumModel, fixed: np.ndarray, design: np.ndarray, priors: Sequence[tuple[float, float]]
    ) -> None:
        self.size, self.level = len(priors), np.zeros(len(priors))
        self._mean, self._width = np.reshape(priors, (-1, 2)).T
        self._fixed, self._design, self._row, self._bin_of = fixed, design, spectrum.shape[0], spectrum.bin_of
        self._slopes = (design * self._width)[self._bin_of]

    def natural(self, theta: np.ndarray) -> np.ndarray:
        return self._mean + self._width * theta

    def by_bin(self, theta: np.ndarray) -> np.ndarray:
        return self._fixed + self._design @ self.natural(theta)

    def start(self, factor: float | None, generator: np.random.Generator) -> np.ndarray:
        if factor is not None:
            return np.zeros(self.size)
        reach = np.maximum(np.abs(self._slopes).max(axis=0, initial=0), 1)
        return DISPERSION * generator.uniform(-1, 1, self.size) / reach

    def add_profile(self, theta: np.ndarray, profile: np.ndarray) -> None:
        profile[self._row] += self.by_bin(theta)[self._bin_of]

    def pull_back(self, theta: np.ndarray, force: np.ndarray) -> np.ndarray:
        return force[..., self._row, :] @ self._slopes

    def potential(self, theta: np.ndarray) -> float:
        return float(theta @ theta) / 2

    def gradient(self, theta: np.ndarray) -> np.ndarray:
        return theta

    def curvature(self, theta: np.ndarray) -> np.ndarray:
        return np.ones(self.size)


class GrowthRates(Gains):
    """f = f₀ − (kσ)²/2 in the `resolved` bins whose mean k is below `k_max`, and free in the others.

    The second term is the leading effect of a velocity dispersion σ. θ stands for those of f₀ and σ² that are sampled,
    and then for the free bins. `redshift` is where f holds, and `fiducial` the cosmology's f there.
    `dispersion` is the prior of σ². That of f₀ is multiplied by the normal likelihood of a `measured` value.
    """

    follows = True

    def __init__(
        self,
        spectrum: SpectrumModel,
        settings: RedshiftSpaceSettings,
        redshift: float,
        fiducial: float,
        resolved: np.ndarray | bool,
        dispersion: tuple[float, float],
        measured: tuple[float, float] | None,
    ) -> None:
        k, rate, damping = spectrum.bins.k, settings.growth_rate, settings.damping
        if damping is None:
            damping = "sample" if isinstance(rate, str) else 0.0
        rate = fiducial if rate == "cosmology" else rate
        tied, self._redshift = (k < settings.k_max) & resolved, redshift
        self._sampled = np.array([rate == "sample", damping == "sample"]) & tied.any()
        self._given = np.array([0.0 if rate == "sample" else rate, 0.0 if damping == "sample" else damping**2])
        shared = tied[:, None] * np.column_stack([np.ones_like(k), -(k**2) / 2])
        both = _product(RATE_PRIOR, measured) if measured else RATE_PRIOR, dispersion
        priors = [prior for prior, sampled in zip(both, self._sampled, strict=True) if sampled]
        design = np.hstack([shared[:, self._sampled], np.eye(len(k))[:, ~tied]])
        super().__init__(spectrum, shared @ self._given, design, priors + [RATE_PRIOR] * int(np.sum(~tied)))

        self.joint = np.arange(self.size) < self._sampled.sum()
        rate_prior, damping_prior = map(_words, both, self._sampled)
        rate_prior += ", from the magnitudes" * bool(measured and rate_prior)
        scales = SCALES_AXIS, ("large scales",)
        large_scales = (
            Parameter(
                "large_scale_growth_rate",
                *scales,
                (rate_prior,),
                f"Growth rate below k = {settings.k_max:g} h/Mpc",
                "f_0",
            ),
            Parameter("damping", *scales, (damping_prior,), "Damping of the growth rate", r"\sigma^2", "(Mpc/h)^2"),
        )
        self.parameters = (
            _by_bin("growth_rate", [_words(RATE_PRIOR, free) for free in ~tied], "Growth rate", "f"),
            Parameter("effective_redshift", "epoch", ("survey",), ("",), "Effective redshift", r"z_\mathrm{eff}"),
            *(large_scales if tied.any() else ()),
        )

    def values(self, theta: np.ndarray) -> dict[str, np.ndarray]:
        shared = self._given.copy()
        shared[self._sampled] = self.natural(theta)[: self._sampled.sum()]
        values = self.by_bin(theta), np.array([self._redshift]), shared[:1], shared[1:]
        return {parameter.name: value for parameter, value in zip(self.parameters, values, strict=False)}


class QuarticGains(Gains):
    """A free gain g in each bin, so that a distant plane wave has the amplitude b + f μ² + g μ⁴."""

    def __init__(self, spectrum: SpectrumModel) -> None:
        count = len(spectrum.bins)
        super().__init__(spectrum, np.zeros(count), np.eye(count), [QUARTIC_PRIOR] * count)
        self.parameters = (_by_bin("quartic_gain", [_words(QUARTIC_PRIOR, True)] * count, "Gain of the μ⁴ term", "g"),)

    def values(self, theta: np.ndarray) -> dict[str, np.ndarray]:
        return {"quartic_gain": self.by_bin(theta)}


class ConstantGain(Gains):
    """One gain for all bins, recorded as `parameter`, under a normal prior of mean 0."""

    def __init__(self, spectrum: SpectrumModel, parameter: Parameter, width: float) -> None:
        count = len(spectrum.bins)
        super().__init__(spectrum, np.zeros(count), np.ones((count, 1)), [(0.0, width)])
        self.parameters = (parameter,)

    def values(self, theta: np.ndarray) -> dict[str, np.ndarray]:
        return {self.parameters[0].name: self.natural(theta)}


def _product(*normals: tuple[float, float]) -> tuple[float, float]:
    means, widths = np.transpose(normals)
    return float(np.average(means, weights=widths**-2)), float(np.sum(widths**-2) ** -0.5)


def _by_bin(name: str, priors: Sequence[str], label: str, symbol: str) -> Parameter:
    return Parameter(name, BIN_AXIS, tuple(map(str, range(len(priors)))), tuple(priors), label, symbol)


def _words(prior: tuple[float, float], sampled: bool) -> str:
    return f"normal of mean {prior[0]:.3g} and width {prior[1]:.3g}" if sampled else ""
