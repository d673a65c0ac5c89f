"""Everything that can be learnt from an archive, computed when first asked for."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ares_hpc.analysis.blackwell_rao import MOST_DRAWS, BlackwellRao, require_free, spectrum_samples
from ares_hpc.analysis.change_prior import matched_shells, other_prior, require_covered
from ares_hpc.analysis.converged import Convergence, assess, reported_entries
from ares_hpc.analysis.convergence import Diagnostics, autocorrelation, correlation_length
from ares_hpc.analysis.description import Description
from ares_hpc.analysis.fields import Fields
from ares_hpc.analysis.fit import FitChecks, check_fit
from ares_hpc.analysis.flags import Flags, flag_bins
from ares_hpc.analysis.samples import MEDIAN_WINDOW, Samples, SpectrumSamples, thinned
from ares_hpc.analysis.traces import Traces
from ares_hpc.analysis.verdict import Verdict, judge
from ares_hpc.errors import AresError, InputError
from ares_hpc.model.aliases import given_bins, resolved_bins
from ares_hpc.model.bins import Bins
from ares_hpc.model.parameters import BIN_AXIS, Parameter
from ares_hpc.model.prior import Prior
from ares_hpc.model.spectrum import survey_power_name
from ares_hpc.store.archive import Archive

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ares_hpc.analysis.bands import BandLikelihood


def open_archive(path: str | Path) -> "Results":
    """The results of a finished or live run, as far as it had got at this moment. No MPI is needed."""
    return Results(Archive(path))


class Results:
    """A run's draws and what follows from them. Close it, or use it as a context manager.

    `bins` holds the archive's arrays over bins, `k` among them. Wavenumbers are in h/Mpc and power in (Mpc/h)³.
    The bins that the grid has not `resolved` are nuisance parameters: they are kept here, and left out of `trimmed`,
    which has only the bins `shown`. `described` describes each parameter, and `reported` marks those of its sampled
    entries that are results. `run` says what was modelled, and `given` marks the bins whose power that fixes.
    """

    _BEYOND = ""

    def __init__(self, archive: Archive, count: int | None = None) -> None:
        self.archive = archive
        self.config, self.box = archive.config, archive.box
        self.status, self.draws_done = archive.status, archive.draws_done
        self.bins = {name: values[:count] for name, values in archive.spectrum.items()}
        self.k, self.k_edges = self.bins["k"], np.column_stack([self.bins["k_low"], self.bins["k_high"]])
        self.run, self.resolved = Description(archive, self.bins["k_high"]), resolved_bins(self.config, self.bins)
        self.given = given_bins(self.config, self.k)
        self.described = {name: _in_first_bins(each, count) for name, each in archive.parameters.items()}
        # With no bin resolved the verdict fails, and all are reported.
        self.reported = reported_entries(self.described.values(), self.resolved | ~self.resolved.any())
        self.shown = np.flatnonzero(self.reported["power"])
        self.fields = Fields(self)
        self.binning = Bins(self.box, *(self.bins[name] for name in ("k_low", "k_high", "k", "n_modes", "reference")))
        self.prior = Prior(*(self.bins[f"prior_{name}"] for name in ("exponent", "sigma", "low", "high")))
        axes = [each.axis for each in self.described.values()]
        ordered = sorted(self.described.values(), key=lambda each: (axes.index(each.axis), each.name))
        self._sampled = {each.name: np.array(each.sampled) for each in ordered if each.sampled and each.name != "power"}
        self._traces: dict[tuple[str, bool], Traces] = {}

    def __enter__(self) -> "Results":
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __repr__(self) -> str:
        if not self.archive.file:
            return f"<Results of {self.archive.path}, closed>"
        done, names = self.draws_done, ", ".join(["power", *self._sampled])
        return (
            f"<Results of {self.archive.path}: {self.status}; {done.sum():,} draws of {names} in {len(done)} "
            f"chain{'s' * (len(done) > 1)}; {self.resolved.sum()} of {len(self.k)} bins resolved>"
        )

    def close(self) -> None:
        self.archive.close()

    def save(self, path: str | Path, overwrite: bool = False) -> None:
        """Write these results as an archive, which `open_archive` and the commands read."""
        self.archive.save(path, overwrite)

    def figure(self, name: str = "spectrum", through: tuple[float, float, float] | None = None) -> "Figure":
        """A figure of the report. The slices of the maps meet at `through`, in Mpc/h."""
        from ares_hpc.analysis.report.figures import named_figure
        from ares_hpc.analysis.report.subject import Subject

        return named_figure(Subject(self, through), name)

    @cached_property
    def trimmed(self) -> "Results":
        """These results with only the first bins, which the grid resolves. Tables, figures and exports show these."""
        return self if len(self.shown) == len(self.k) else _Trimmed(self)

    def traces(self, name: str = "power", warmup: bool = False) -> Traces:
        """The draws of a parameter, as `traces[chain]` (draw, entry). A key of `parameters` has its sampled entries."""
        if name not in self.archive.names:
            raise InputError(f"{self.archive.path} has no draws of {name!r}, only of {', '.join(self.archive.names)}")
        if (name, warmup) not in self._traces:
            traces = self._all_entries(name, warmup)
            self._traces[name, warmup] = traces.select(self._sampled[name]) if name in self._sampled else traces
        return self._traces[name, warmup]

    def stats(self, name: str, warmup: bool = False) -> np.ndarray:
        """A statistic of each step as (chain, draw), NaN where a chain has not got that far."""
        return self.archive.stats(name, warmup)

    @cached_property
    def spectrum(self) -> SpectrumSamples:
        """The draws of the power, all chains pooled."""
        return spectrum_samples(self.traces().values.T, self.binning, self.prior)

    @cached_property
    def survey_spectrum(self) -> Samples:
        """The draws of the spectrum of the survey's own field. It differs from `spectrum` by non-Gaussian variance."""
        return self.samples(survey_power_name(self.described))

    @cached_property
    def parameters(self) -> dict[str, Samples]:
        """The draws of all that is sampled beside the power, without the entries that are fixed or repeated.

        `described` describes each.
        """
        return {name: self._samples(name, self.traces(name), places) for name, places in self._sampled.items()}

    @property
    def nuisance(self) -> dict[str, Samples]:
        """Another name for `parameters`."""
        return self.parameters

    def samples(self, name: str) -> Samples:
        """The draws of every entry of a parameter, sampled or not."""
        self.traces(name)
        return self._samples(name, self._all_entries(name), range(len(self.described[name].entries)))

    @cached_property
    def growth(self) -> dict[str, Samples]:
        """The draws of "f_sigma8", and of "beta" for the first tracer with a fixed bias."""
        from ares_hpc.analysis.growth import Growth

        return Growth(self).by_name()

    @cached_property
    def multipoles(self) -> dict[str, dict[int, Samples]]:
        """The draws of P_ℓ in the resolved bins, as `multipoles[tracer][ell]` for ℓ = 0, 2 and 4."""
        from ares_hpc.analysis.growth import Growth

        return Growth(self).by_tracer()

    @property
    def effective_redshift(self) -> float:
        return self.run.redshift

    def wiggles(self, width: float = MEDIAN_WINDOW) -> SpectrumSamples:
        """The running median of the power over the spectrum without baryon wiggles. A width of 0 leaves it raw."""
        return self.spectrum.thinned().divided_by(self.bins["no_wiggle"]).running_median(width)

    @cached_property
    def convergence(self) -> Convergence:
        traces = {name: self.traces(name) for name in ("power", *self._sampled)}
        return assess(traces, self.reported, self._superchains, self.given)

    @property
    def diagnostics(self) -> dict[str, Diagnostics]:
        """For "power" and each key of `parameters`."""
        return self.convergence.diagnostics

    @cached_property
    def flags(self) -> Flags:
        return flag_bins(self.spectrum, self.prior, self.bins["effective_modes"], self.resolved, self.given)

    @cached_property
    def fit(self) -> FitChecks:
        """The checks of whether the model fits the data."""
        return check_fit(self)

    @cached_property
    def verdict(self) -> Verdict:
        return judge(self)

    @cached_property
    def autocorrelation(self) -> np.ndarray:
        """C(n) of the power, as (lag, bin)."""
        return autocorrelation(self.traces())

    @cached_property
    def correlation_length(self) -> np.ndarray:
        """The steps after which C(n) is below 0.1; infinite if the chains are too short to show it."""
        return correlation_length(self.autocorrelation)

    def drift(self, steps: int | None = None) -> np.ndarray:
        """ξ = P / P_true − 1 as (chain, step, bin), from the first step of warm-up on, NaN past a chain's end.

        Without a mock's truth the posterior median stands in, or the reference before there are draws.
        By default it runs over the warm-up and 100 steps more.
        """
        warmup, kept = self.traces(warmup=True), self.traces()
        steps = min(steps or warmup.lengths.max() + 100, (warmup.lengths + kept.lengths).max())
        power = np.full((len(kept), steps, len(self.k)), np.nan)
        for chain, padded in enumerate(power):
            draws = np.concatenate([warmup[chain][:steps], kept[chain][:steps]])[:steps]
            padded[: len(draws)] = draws
        if "truth" in self.bins:
            return power / self.bins["truth"] - 1
        return power / (self.spectrum.median if len(self.spectrum) else self.bins["reference"]) - 1

    @property
    def cost_subject(self) -> str:
        """In words, whose effective sample `cost` prices."""
        return "f_NL" if "f_nl" in self.parameters else "the worst bin"

    def cost(self, name: str = "seconds") -> tuple[float, float]:
        """The "seconds" or "ffts" of a kept step, and of an effective sample of f_NL or the worst bin; or NaN."""
        steps = self.draws_done.sum()
        per_step = float(np.nansum(self.stats(name)) / steps) if steps else np.nan
        return per_step, float(per_step * self.diagnostics.get("f_nl", self.diagnostics["power"]).tau.max())

    @cached_property
    def blackwell_rao(self) -> BlackwellRao:
        """The mixture over the shell sums of up to 50,000 evenly spaced draws."""
        if not self.draws_done.any():
            raise AresError(f"{self.archive.path} has no draws after warm-up yet")
        free = self.prior.free
        if not free.any():
            require_free(self.binning, self.prior, np.arange(len(free)))
        power = None if free.all() else thinned(self.spectrum.values, MOST_DRAWS)
        sigma = self._all_entries("sigma").values.T
        if "survey_power" in self.described:  # The conditional is then that given the departure too.
            sigma = sigma * self.spectrum.values / self.survey_spectrum.values
        sigma = np.asfortranarray(thinned(sigma, MOST_DRAWS))
        return BlackwellRao(self.binning, self.prior, sigma, np.full(len(sigma), 1 / len(sigma)), power)

    def with_prior(self, prior: str, bins: Iterable[int] | None = None, **keys: float | str | Path) -> BlackwellRao:
        """The posterior had the run used another prior, in these or all free bins. Raises `AresError` if it cannot.

        `prior` and the other keys, such as `prior_range`, are those of the config's `[spectrum]` section.
        """
        if unknown := [key for key in keys if not key.startswith("prior_")]:
            raise InputError(f"{unknown[0]} is not one of prior_range, prior_alpha, prior_modes and prior_file")
        if prior == "smooth":
            raise InputError('a finished run cannot be given prior = "smooth": run again with it')
        chosen = self.choose_bins(self.prior.free if bins is None and self.prior.free.any() else bins)
        require_free(self.binning, self.prior, chosen)
        new = other_prior(self.prior, self.binning, chosen, {"prior": prior, **keys})
        mixture = self.blackwell_rao
        require_covered(self.prior, new, self.binning, self.spectrum, self.bins["effective_modes"])
        return mixture.reweighted(new)

    def likelihood(self, bins: Iterable[int] | None = None) -> "BandLikelihood":
        """A function that gives ln L of a theory spectrum from these bins, or from all resolved ones. Build it once."""
        from ares_hpc.analysis.bands import BandLikelihood

        return BandLikelihood(self, bins)

    def shells(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """k, sigma and n_modes of the inverse gamma that matches each bin's posterior: a prior for another run."""
        require_free(self.binning, self.prior, np.arange(len(self.k)))
        return self.k, *matched_shells(self.spectrum)

    def choose_bins(self, bins: Iterable[int] | None) -> np.ndarray:
        """Sorted indices, from indices or a boolean mask. None stands for all."""
        every = np.arange(len(self.k))
        chosen = every if bins is None else np.array(list(bins))
        if chosen.dtype == bool and chosen.shape == every.shape:
            chosen = every[chosen]
        if not chosen.size or chosen.dtype.kind not in "iu" or not np.isin(chosen, every).all():
            raise InputError(f"choose one or more of the bins 0 to {every[-1]} of {self.archive.path}{self._BEYOND}")
        return np.unique(chosen)

    @property
    def _superchains(self) -> np.ndarray | None:
        """A label for each chain's starting point, if the chains shared their warm-up."""
        sampler = self.config.sampler
        if not sampler.shared:
            return None
        starts = [(seed, sampler.superchain(number)) for seed, number in self.archive.streams]
        return np.unique(starts, axis=0, return_inverse=True)[1].ravel()

    def _all_entries(self, name: str, warmup: bool = False) -> Traces:
        return Traces.from_padded(self.archive.draws(name, warmup)[:, :, : len(self.described[name].entries)])

    def _samples(self, name: str, traces: Traces, places: Iterable[int]) -> Samples:
        parameter = self.described[name]
        names, bounds = zip(*((parameter.entries[place], parameter.bounds(place)) for place in places), strict=True)
        low, high = np.transpose(bounds)
        return Samples(traces.values.T, names, low=low, high=high)


class _Trimmed(Results):
    """The first bins of a run. The chains and the fit are still judged on the whole of it."""

    _BEYOND = ": its grid resolves no others"

    def __init__(self, whole: Results) -> None:
        super().__init__(whole.archive, len(whole.shown))
        self._whole = whole

    @cached_property
    def convergence(self) -> Convergence:
        return self._whole.convergence

    @property
    def diagnostics(self) -> dict[str, Diagnostics]:
        return {name: self._whole.diagnostics[name].first(len(each)) for name, each in self.reported.items()}

    def likelihood(self, bins: Iterable[int] | None = None) -> "BandLikelihood":
        return self._whole.likelihood(bins)

    @cached_property
    def fit(self) -> FitChecks:
        fit, count = self._whole.fit, len(self.k)
        return replace(fit, ceiling=fit.ceiling[:count], implausible=fit.implausible[:count])

    @cached_property
    def verdict(self) -> Verdict:
        return replace(self._whole.verdict, untrusted=self._whole.verdict.untrusted[: len(self.k)])


def _in_first_bins(parameter: Parameter, count: int | None) -> Parameter:
    if parameter.axis != BIN_AXIS:
        return parameter
    return replace(parameter, entries=parameter.entries[:count], priors=parameter.priors[:count])
