"""The `[model]` section."""

from dataclasses import dataclass

from ares_hpc.config.checks import require


@dataclass(frozen=True)
class ModelSettings:
    """`extensions` names the registered extensions whose parameters and channels the model includes."""

    extensions: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        require(len(set(self.extensions)) == len(self.extensions), "extensions has a name twice: remove one")
