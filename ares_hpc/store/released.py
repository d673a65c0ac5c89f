"""What an archive of format 1 does not record, derived from its config."""

from ares_hpc.config import Config
from ares_hpc.model.nuisance import describe_nuisance
from ares_hpc.model.parameters import BIN_AXIS, Parameter


def released_parameters(config: Config, bins: int) -> tuple[Parameter, ...]:
    """Such a run sampled free bins, and the nuisance parameters that its config leaves open."""
    entries = tuple(map(str, range(bins)))
    return (
        Parameter("power", BIN_AXIS, entries, ("see the bins",) * bins, "Power spectrum", "P", "(Mpc/h)^3"),
        Parameter("sigma", BIN_AXIS, entries, ("",) * bins, "Shell sums", r"\sigma", "(Mpc/h)^3"),
        *describe_nuisance(
            {catalog.name: catalog.mean_density is None for catalog in config.catalogs},
            {catalog.name: catalog.bias == "sample" for catalog in config.catalogs},
            {each.name: (each.width or 1.0) if each.coefficient == "sample" else 0.0 for each in config.foregrounds},
        ),
    )
