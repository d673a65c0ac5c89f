"""The `[redshift_space]` section."""

from dataclasses import dataclass
from typing import Literal

from ares_hpc.config.box import BoxSettings
from ares_hpc.config.checks import require, unused, within
from ares_hpc.config.sampling import SamplerSettings


@dataclass(frozen=True)
class RedshiftSpaceSettings:
    """Linear redshift distortions. Bins below `k_max` (h/Mpc) have f = growth_rate − (k damping)² / 2.

    `damping` is in Mpc/h. Unless it is set, it is 0 if the growth rate is a number, and otherwise sampled.
    """

    growth_rate: Literal["sample", "cosmology"] | float = "sample"
    k_max: float = 0.1
    damping: Literal["sample"] | float | None = None
    hexadecapole: bool = False
    selection_term: bool = True
    light_cone: bool = False
    bias_evolution: Literal["constant", "inverse_growth"] = "constant"
    effective_redshift: float | None = None
    axis: Literal["x", "y", "z"] = "z"

    def __post_init__(self) -> None:
        within(self, -5, 5, "growth_rate", hint="give f = d ln D / d ln a, which is about 0.5 today")
        within(self, 0, 1_000_000, "k_max")
        within(self, 0, 50, "damping", hint="give a length in Mpc/h, which is a dispersion in km/s over 100")
        within(self, 0, 20, "effective_redshift")
        if self.k_max == 0:
            unused(self, "with k_max = 0, which frees the growth rate of every bin", "growth_rate", "damping")
        if not self.light_cone:
            unused(self, "without light_cone = true", "bias_evolution")

    def check(self, box: BoxSettings, sampler: SamplerSettings) -> None:
        """Refuse what does not go with the other sections."""
        require(
            sampler.method != "gibbs",
            '[redshift_space] needs the collapsed sampler, since the Gibbs step is isotropic: remove method = "gibbs"',
        )
        try:
            if box.periodic:
                unused(self, "in a periodic box", "light_cone", "selection_term")
            else:
                unused(self, "in a survey, where each voxel has its own line of sight", "axis")
        except ValueError as error:
            raise ValueError(f"redshift_space.{error}") from None
