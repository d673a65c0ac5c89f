"""A model of the spectrum: parameters θ with a prior, and the profile over thin shells that they stand for.

θ is made of blocks, such as free bins or a theory's parameters, whose profiles add up and whose priors multiply.
"""

from collections.abc import Container, Iterable, Iterator, Mapping, Sequence
from typing import TypeVar

import numpy as np

from ares_hpc.model.bins import Bins
from ares_hpc.model.block import Block
from ares_hpc.model.free_bins import FreeBins
from ares_hpc.model.parameters import BIN_AXIS, Parameter
from ares_hpc.model.prior import Prior

POWER_UNIT = "(Mpc/h)^3"
B = TypeVar("B", bound=Block)


def survey_power_name(names: Container[str]) -> str:
    """Which of a run's parameters is the spectrum of its field. Without non-Gaussian variance it is the universe's."""
    return "survey_power" if "survey_power" in names else "power"


def recorded_profile(values: Mapping[str, np.ndarray], bins: Bins, gains: Iterable[str]) -> np.ndarray:
    """A draw's profile as (row, bin), given the names of its gains."""
    theta = np.log(values[survey_power_name(values)] / bins.reference)
    return np.array(np.broadcast_arrays(theta, *(values[name] for name in gains)))


class SpectrumModel:
    """The blocks, on `shells` that subdivide the `bins` in which the power is recorded.

    `prior` is that of the bins which are free, and NaN in the others. If `flat`, P is constant within a shell, and
    otherwise it has the reference's shape. `gains` has, for each further row of the profile, the name of the parameter
    that records it, by bin or as one number, and its fixed value for the modes outside all bins.
    """

    def __init__(
        self,
        bins: Bins,
        prior: Prior,
        blocks: Sequence[Block],
        shells: Bins | None = None,
        gains: Mapping[str, float] | None = None,
        flat: bool = False,
    ) -> None:
        self.bins, self.prior, self.blocks = bins, prior, tuple(blocks)
        self.shells, self.gains, self.flat = shells or bins, dict(gains or {}), flat
        self.bin_of = bins.index(self.shells.k)
        ends = np.cumsum([block.size for block in blocks])
        self.spans = [slice(end - block.size, end) for block, end in zip(blocks, ends, strict=True)]
        self.size, self.shape = int(ends[-1]), (1 + len(self.gains), len(self.shells))
        self.low, self.high, self.held = (self._joined(name) for name in ("low", "high", "held"))
        self.joint, self.follows = (self._joined(name).astype(bool) for name in ("joint", "follows"))
        self.departs = not all(block.universal for block in blocks)
        self.level = None if any(block.level is None for block in blocks) else self._joined("level")

    @property
    def free(self) -> FreeBins | None:
        """The free bins, if θ is nothing else and the profile is θ itself."""
        first = self.blocks[0]
        return first if isinstance(first, FreeBins) and self.shape == (1, first.size) == (1, self.size) else None

    @property
    def bounded(self) -> bool:
        """Whether θ can press against a bound of its prior."""
        return any(isinstance(block, FreeBins) and block.bounded for block in self.blocks)

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """The power; the field's shell sums `sigma` and any `survey_power`, which are derived; the blocks' own."""
        count = len(self.bins)
        bins = tuple(map(str, range(count)))
        own = Parameter("survey_power", BIN_AXIS, bins, ("",) * count, "The survey's own spectrum", "P_s", POWER_UNIT)
        return (
            Parameter("power", BIN_AXIS, bins, ("see the bins",) * count, "Power spectrum", "P", POWER_UNIT),
            Parameter("sigma", BIN_AXIS, bins, ("",) * count, "Shell sums", r"\sigma", POWER_UNIT),
            *[own] * self.departs,
            *(parameter for block in self.blocks for parameter in block.parameters),
        )

    def extended(self, block: Block, gains: Mapping[str, float]) -> "SpectrumModel":
        """This model with one more block, which may fill further rows of the profile."""
        return SpectrumModel(
            self.bins, self.prior, [*self.blocks, block], self.shells, {**self.gains, **gains}, self.flat
        )

    def split(self, vector: np.ndarray) -> Iterator[tuple[Block, np.ndarray]]:
        """Each block with its entries."""
        return ((block, vector[span]) for block, span in zip(self.blocks, self.spans, strict=True))

    def block(self, kind: type[B]) -> tuple[B, slice]:
        """The first block of a kind, and its place in θ."""
        return next(
            (block, span) for block, span in zip(self.blocks, self.spans, strict=True) if isinstance(block, kind)
        )

    def start(self, factor: float | None, generator: np.random.Generator) -> np.ndarray:
        return np.concatenate([block.start(factor, generator) for block in self.blocks])

    def allows(self, theta: np.ndarray) -> bool:
        return bool(np.all((theta >= self.low) & (theta <= self.high)))

    def profile(self, theta: np.ndarray, universal: bool = False) -> np.ndarray:
        """That of the survey's field, or of the universe."""
        profile = np.zeros(self.shape)
        for block, own in self.split(theta):
            (block.add_universal if universal else block.add_profile)(own, profile)
        return profile

    def pull_back(self, theta: np.ndarray, force: np.ndarray) -> np.ndarray:
        return np.concatenate([block.pull_back(own, force) for block, own in self.split(theta)], axis=-1)

    def jacobian(self, theta: np.ndarray) -> np.ndarray:
        """The derivative of the profile, as (row, shell, entry of θ)."""
        return self.pull_back(theta, np.eye(self.shape[0] * self.shape[1]).reshape(*self.shape, *self.shape))

    def potential(self, theta: np.ndarray) -> float:
        return sum(block.potential(own) for block, own in self.split(theta))

    def gradient(self, theta: np.ndarray) -> np.ndarray:
        return np.concatenate([block.gradient(own) for block, own in self.split(theta)])

    def summand(self, theta: np.ndarray) -> np.ndarray:
        return np.concatenate([block.summand(own) for block, own in self.split(theta)])

    def centre(self, mean: np.ndarray) -> np.ndarray:
        return np.concatenate([block.centre(own) for block, own in self.split(mean)])

    def block_matrix(self, parts: Sequence[np.ndarray]) -> np.ndarray:
        """One matrix from each block's matrix or diagonal."""
        matrix = np.zeros((self.size, self.size))
        for span, part in zip(self.spans, parts, strict=True):
            matrix[span, span] = part if part.ndim == 2 else np.diag(part)
        return matrix

    def binned(self, sums: np.ndarray) -> np.ndarray:
        """Sums over shells, added up by bin."""
        return np.bincount(self.bin_of, sums, len(self.bins))

    def power(self, theta: np.ndarray, universal: bool = False) -> np.ndarray:
        """The mean of P over each bin's modes, for the survey's field or for the universe."""
        power = self.shells.reference * np.exp(self.profile(theta, universal)[0])
        if self.shells is not self.bins:
            power = self.binned(self.shells.n_modes * power) / self.bins.n_modes
        return power

    def values(self, theta: np.ndarray) -> dict[str, np.ndarray]:
        own = {name: value for block, part in self.split(theta) for name, value in block.values(part).items()}
        own |= {"survey_power": self.power(theta)} if self.departs else {}
        return {"power": np.fmin(np.fmax(self.power(theta, universal=True), self.prior.low), self.prior.high), **own}

    def recorded(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        """The profile that a draw's values give, to the resolution of the bins. No block is asked."""
        return recorded_profile(values, self.bins, self.gains)[:, self.bin_of]

    def _joined(self, name: str) -> np.ndarray:
        return np.concatenate([np.broadcast_to(getattr(block, name), block.size) for block in self.blocks])
