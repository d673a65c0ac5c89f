"""The `[sampler]` section."""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from ares_hpc.config.checks import above, require, within
from ares_hpc.config.limits import MAX_CHAINS, MAX_STEPS

# The default lengths of a chain's own warm-up, of a shared one, and of one that starts from an earlier run's.
OWN_WARMUP, SHARED_WARMUP, CONTINUED_WARMUP = 100, 21, 12
SUPERCHAINS = 8
MAX_THREADS = 1024
# What the verdict asks of every parameter.
TRUSTED_ESS, TRUSTED_RHAT = 400, 1.01
# Without `steps`, a run has at least this many chains, and each makes at most this many draws.
LEAST_CHAINS, MOST_DRAWS = 4, 5000


@dataclass(frozen=True)
class SamplerSettings:
    """How the chains run. `defaults.py` chooses a config's tuning, warm-up, steps and targets."""

    method: Literal["collapsed", "gibbs"] = "collapsed"
    chains: int | None = None
    first_chain: int = 0
    ranks_per_chain: int = 1
    threads: int = 1
    warmup: int = OWN_WARMUP
    steps: int = 1000
    seed: int = 1
    start: Literal["dispersed"] | float = "dispersed"
    backend: Literal["cpu", "cuda", "reference"] = field(default="cpu", metadata={"defining": False})
    precision: Literal["single", "double"] = "single"
    tolerance: float = 1e-3
    fluctuation: Literal["gaussian", "poisson"] = "gaussian"
    target_ess: float | None = None
    target_rhat: float | None = None
    tuning: Literal["own", "shared"] | Path = "own"

    @property
    def shared(self) -> bool:
        """Whether the chains share one warm-up, as they also do when it starts from an earlier run's."""
        return self.tuning != "own"

    @property
    def until_trusted(self) -> bool:
        """Whether the run ends at its targets, so that `steps` is only a limit."""
        return bool(self.target_ess or self.target_rhat)

    def superchain(self, chain: int) -> int:
        """The chain whose starting point this one has."""
        return chain % SUPERCHAINS if self.shared else chain

    def __post_init__(self) -> None:
        within(self, 1, MAX_CHAINS, "chains")
        within(self, 0, 2**31 - 1, "first_chain")
        within(self, 1, math.inf, "ranks_per_chain")
        within(self, 1, MAX_THREADS, "threads", hint="give the cores that each rank has")
        within(self, 0, MAX_STEPS, "warmup")
        within(self, 1, MAX_STEPS, "steps")
        within(self, 0, 2**63 - 1, "seed")
        above(self, 0, "start", "tolerance", "target_ess")
        within(self, 0, 0.1, "tolerance")
        above(self, 1, "target_rhat")
        require(
            self.backend != "cuda" or self.ranks_per_chain == 1,
            'backend = "cuda" keeps a whole chain on one GPU, without slabs: set ranks_per_chain = 1',
        )
        require(
            self.fluctuation == "gaussian" or self.method == "gibbs",
            'fluctuation = "poisson" is not an exact draw, which the collapsed sampler needs: set method = "gibbs"',
        )
