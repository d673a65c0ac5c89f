"""The nuisance parameters of a survey: mean densities, biases and foreground coefficients."""

from collections.abc import Mapping

from ares_hpc.model.parameters import TEMPLATE_AXIS, TRACER_AXIS, Parameter

# The prior on ln λ and on ln b is normal, with this width, around the starting value.
LOG_WIDTH = 1.0


def describe_nuisance(
    densities: Mapping[str, bool],
    biases: Mapping[str, bool],
    widths: Mapping[str, float],
    pivots: Mapping[str, float] | None = None,
) -> tuple[Parameter, ...]:
    """Each kind that has a sampled entry, given which tracers' are sampled, and the templates' prior widths or 0.

    `pivots` are the values, where they are not zero, at which templates leave the mean density as it is.
    """

    def of_tracers(name: str, sampled: Mapping[str, bool], centre: str, *words: str) -> Parameter:
        prior = f"lognormal of width {LOG_WIDTH:g} about {centre}"
        priors = tuple(prior if free else "" for free in sampled.values())
        label, symbol, unit = words
        return Parameter(name, TRACER_AXIS, tuple(sampled), priors, label, symbol, unit, low=(0.0,) * len(sampled))

    origins = {name: f", for the template less {pivot:.6g}" for name, pivot in (pivots or {}).items()}
    priors = tuple(f"normal of width {w:g} about 0{origins.get(name, '')}" if w else "" for name, w in widths.items())
    kinds = (
        of_tracers("mean_density", densities, "the density counted", "Mean density", r"\bar n", "(h/Mpc)^3"),
        of_tracers("bias", biases, "its starting value", "Bias", "b", ""),
        Parameter("foreground", TEMPLATE_AXIS, tuple(widths), priors, "Foreground coefficient", r"\alpha"),
    )
    return tuple(kind for kind in kinds if kind.sampled)
