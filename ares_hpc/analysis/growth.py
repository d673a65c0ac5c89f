"""What a run in redshift space measures: each tracer's multipoles, β and fσ8.

They are functions of the draws of the bins that the grid resolves, so their errors and covariances are the
posterior's own. They belong to a distant observer with no window, at the effective redshift.
"""

from functools import cached_property

import numpy as np
from numpy.polynomial import legendre

from ares_hpc.analysis.results import Results
from ares_hpc.analysis.samples import Samples, thinned
from ares_hpc.analysis.tables import Column, Listing, estimates
from ares_hpc.errors import InputError

DEGREES = (0, 2, 4)
LINEAR_K = 0.15
"""The field's amplitude is measured up to this wavenumber, in h/Mpc."""
_MOST_DRAWS = 20_000


def sigma8(results: Results, power: np.ndarray) -> np.ndarray:
    """σ8 of the cosmology's linear spectrum, once it is scaled to each draw (..., bin) of the power on large scales."""
    results = results.trimmed
    k, run = results.k, results.run
    weights = results.bins["effective_modes"] * (k <= max(LINEAR_K, k[min(2, len(k) - 1)]))
    ratio = power[..., : len(k)] / results.binning.average(run.linear())
    return run.cosmology.settings.sigma8 * np.sqrt(ratio @ weights / weights.sum())


class Growth:
    """Up to 20,000 evenly spaced draws of a run with `[redshift_space]`. `redshift` is the effective one."""

    def __init__(self, results: Results) -> None:
        if not results.run.redshift_space:
            raise InputError(
                f"{results.archive.path} took redshifts for distances, so it has no multipoles and no growth rate: "
                "add a [redshift_space] section to its config, and run it into a new archive"
            )
        if not results.draws_done.any():
            raise InputError(f"{results.archive.path} has no draws after warm-up yet")
        self._results, self._names = results.trimmed, results.archive.names
        self.tracers, self.redshift = results.run.tracers, results.run.redshift

    @cached_property
    def multipoles(self) -> Samples:
        """P_ℓ in (Mpc/h)³, in the order (tracer, ℓ = 0, 2, 4, bin), of P(k, μ) = P (b + f μ² + g μ⁴)²."""
        power, survey = self._draws("power"), self._results.archive.survey
        scale = self._results.binning.average(survey.scale_bias) if survey and survey.scale_bias else 1.0
        quartic = self._draws("quartic_gain") if "quartic_gain" in self._names else 0.0
        cosines, weights = legendre.leggauss(7)
        projector = legendre.legvander(cosines, 4)[:, DEGREES].T * weights * (np.array(DEGREES)[:, None] + 0.5)
        values = np.zeros((len(power), len(self.tracers), len(DEGREES), power.shape[1]))
        rate = self._draws("growth_rate")
        for cosine, shares in zip(cosines, projector.T, strict=True):
            amplitude = self._biases[:, :, None] * scale + (rate * cosine**2 + quartic * cosine**4)[:, None]
            values += (power[:, None] * amplitude**2)[:, :, None] * shares[:, None]
        bins = range(power.shape[1])
        names = tuple(f"P{ell} of {name} in bin {n}" for name in self.tracers for ell in DEGREES for n in bins)
        return Samples(values.reshape(len(power), -1), names)

    @cached_property
    def large_scales(self) -> Samples | None:
        """fσ8, and β = f / b of each tracer. None if no bins share a growth rate."""
        if "large_scale_growth_rate" not in self._names:
            return None
        rate = self._draws("large_scale_growth_rate")
        values = np.column_stack([rate[:, 0] * sigma8(self._results, self._draws("power")), rate / self._biases])
        return Samples(values, ("f sigma8", *(f"beta of {name}" for name in self.tracers)))

    def required_large_scales(self) -> Samples:
        if self.large_scales is None:
            raise InputError(
                f"no bin of {self._results.archive.path} lies below redshift_space.k_max, so it has no one growth "
                "rate: its parameters hold each bin's"
            )
        return self.large_scales

    def by_name(self) -> dict[str, Samples]:
        """fσ8, and β of the first tracer with a fixed bias."""
        found = self.required_large_scales()
        places = {"f_sigma8": 0, "beta": 1 + self._results.run.anchor}
        return {name: Samples(found.values[:, [place]], (found.names[place],)) for name, place in places.items()}

    def by_tracer(self) -> dict[str, dict[int, Samples]]:
        """`multipoles`, by the tracer's name and by ℓ."""
        values, names = self.multipoles.values, np.array(self.multipoles.names)
        return {
            tracer: {
                ell: Samples(values[:, own], tuple(names[own].tolist())) for ell, own in zip(DEGREES, rows, strict=True)
            }
            for tracer, rows in zip(self.tracers, self.shaped(np.arange(len(names))), strict=True)
        }

    def shaped(self, values: np.ndarray) -> np.ndarray:
        """A summary of `multipoles`, as (tracer, ℓ, bin)."""
        return values.reshape(len(self.tracers), len(DEGREES), -1)

    @property
    def caveat(self) -> str:
        if "quartic_gain" in self._names:
            return ""
        return "P4 follows from P0 and P2 by Kaiser's formula; redshift_space.hexadecapole measures it."

    @cached_property
    def _biases(self) -> np.ndarray:
        """As (draw, tracer), with one row if none is sampled."""
        return self._draws("bias") if "bias" in self._names else self._results.run.biases[None]

    def _draws(self, name: str) -> np.ndarray:
        return thinned(self._results.samples(name).values, _MOST_DRAWS)


def growth_tables(results: Results) -> list[Listing]:
    """fσ8 and β, and each tracer's multipoles."""
    if not results.run.redshift_space:
        return []
    growth, k, tables = Growth(results), results.trimmed.k, []
    epoch = f"at z = {growth.redshift:.3g}"
    if found := growth.large_scales:
        given = "The growth rate was given, not measured, so both hold only if it and any fixed bias are true."
        note = given * ("large_scale_growth_rate" not in results.parameters)
        tables.append(Listing(f"Growth {epoch}", {"name": list(found.names), **estimates(found)}, note))
    means, widths = growth.shaped(growth.multipoles.mean), growth.shaped(growth.multipoles.std)
    for name, mean, width in zip(growth.tracers, means, widths, strict=True):
        columns: dict[str, Column] = {"bin": [str(n) for n in range(len(k))], "k": (k, "#.4g")}
        for row, ell in enumerate(DEGREES):
            columns |= {f"P{ell}": (mean[row], ""), f"sd of P{ell}": (width[row], "")}
        tables.append(Listing(f"Multipoles of {name} {epoch}, in (Mpc/h)^3", columns, growth.caveat))
    return tables
