"""The words for a run's spectrum, parameters and prior, which all outputs share."""

from collections.abc import Collection

from ares_hpc.config import Config
from ares_hpc.inputs.meanings import meaning_of_name
from ares_hpc.model.parameters import BIN_AXIS, SCALES_AXIS, SHAPE_AXES, THEORY_AXIS, Parameter


def ignored_redshift_space(config: Config) -> bool:
    """Whether the run took observed redshifts for distances. A ready grid or Cartesian positions do not say."""
    on_sky = [each.columns for each in config.catalogs if not each.grid and not each.columns.cartesian]
    redshifts = [str(each.z or each.cz) for each in on_sky if not each.distance]
    return config.redshift_space is None and any(meaning_of_name(name).has_peculiar_velocity for name in redshifts)


def entry_name(parameter: Parameter, place: int) -> str:
    """Such as "mean density of bright", "growth rate in bin 3" or "theory sigma8"."""
    name, entry = parameter.name.replace("_", " "), parameter.entries[place]
    if parameter.axis == SCALES_AXIS:
        return "f_NL" if parameter.name == "f_nl" else name
    if parameter.axis in (THEORY_AXIS, *SHAPE_AXES):
        return f"{name} {entry}"
    return f"{name} {'in bin' if parameter.axis == BIN_AXIS else 'of'} {entry}"


def prior_words(config: Config, k_high: Collection[float]) -> str:
    """What is assumed of the bins with these upper edges."""
    prior, theory = f"{config.spectrum.prior} prior", config.theory
    if config.primordial:
        return f"linear spectrum below k = {config.primordial.k_max:g} and {prior} above"
    if theory is None:
        return prior
    if theory.bins_below(k_high) == len(k_high):
        return "theory in every bin"
    return f"theory below k = {theory.k_max:g} and {prior} above"
