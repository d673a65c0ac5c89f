"""What `ares-hpc export` writes. Each function takes that product's options, and returns the files written."""

import logging
import runpy
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ares_hpc.analysis import export
from ares_hpc.analysis.bands.likelihood import band_weights
from ares_hpc.analysis.blackwell_rao import BlackwellRao
from ares_hpc.analysis.export import UNITS, Map
from ares_hpc.analysis.fields import AXES, Estimate
from ares_hpc.analysis.growth import DEGREES, Growth
from ares_hpc.analysis.naming import entry_name
from ares_hpc.analysis.results import Results
from ares_hpc.analysis.samples import MEDIAN_WINDOW, Samples
from ares_hpc.errors import InputError
from ares_hpc.inputs.spectrum_tables import reference_spectrum
from ares_hpc.model.prior import name_bins

log = logging.getLogger(__name__)


class Products:
    """The products of one run, bound for one output name."""

    def __init__(self, results: Results, output: Path, overwrite: bool) -> None:
        self.results, self.output, self.overwrite = results, output, overwrite
        self.trimmed = results.trimmed

    def spectrum(self, running_median: float | None, **prior: Any) -> list[Path]:
        changed, notes = self._changed(**prior)
        samples = changed.sample() if changed else self.trimmed.spectrum
        if running_median is not None:
            samples = samples.running_median(running_median)
            notes.append(f"Running median over {running_median:g} in ln k.")
        return export.write_spectrum(self.trimmed, self.output, samples, *notes, UNITS, overwrite=self.overwrite)

    def bands(self) -> list[Path]:
        results = self.trimmed
        k, rows = band_weights(self.results, self.results.shown)
        use = "A theory's band power is the sum of P(k) times that bin's column. The survey's window is already undone."
        weights = {"k": k, **_by_bin("bin", rows.T)}, [use, UNITS]
        note = f"The posterior of the bands, under the run's {results.run.prior}."
        return export.write_spectrum(results, self.output, None, note, UNITS, overwrite=self.overwrite, weights=weights)

    def multipoles(self) -> list[Path]:
        """A row for each tracer, ℓ and bin."""
        results, growth = self.trimmed, Growth(self.results)
        tracer, degree, index = np.indices((len(growth.tracers), len(DEGREES), len(results.k))).reshape(3, -1)
        columns = {"tracer": tracer + 1, "ell": np.array(DEGREES)[degree]}
        columns |= {name: results.bins[name][index] for name in ("k", "k_low", "k_high")}
        notes = [
            "Posterior multipoles without window or shot noise. They are not data: they hold the prior and Kaiser's",
            "form, so their errors are too small for a fit. `ares-hpc measure` gives multipoles to fit.",
            *filter(None, [growth.caveat]),
            UNITS,
        ]
        return self._at_redshift(growth.multipoles, columns, *_numbered("Tracer", growth.tracers), *notes)

    def growth(self) -> list[Path]:
        found = Growth(self.results).required_large_scales()
        columns = {"parameter": np.arange(len(found.names)) + 1}
        return self._at_redshift(found, columns, *_numbered("Parameter", found.names))

    def systematics(self, draws: int) -> list[Path]:
        from ares_hpc.analysis.systematics import map_coefficients

        found = map_coefficients(self.results.archive, draws)
        columns = {"coefficient": np.arange(len(found.names)) + 1} | export.estimates(found)
        note = "Each is the share of galaxies lost per unit of a map."
        return self._table(columns, note, *_numbered("Coefficient", found.names))

    def wiggles(self, running_median: float | None) -> list[Path]:
        width = MEDIAN_WINDOW if running_median is None else running_median
        note = f"Power over the spectrum without wiggles, as a running median over {width:g} in ln k; k is in h/Mpc."
        return export.write_spectrum(
            self.trimmed, self.output, self.trimmed.wiggles(width), note, overwrite=self.overwrite
        )

    def correlation(self) -> list[Path]:
        export.require_draws(self.trimmed, 2)
        return self._table(self.trimmed.spectrum.correlation, "Correlation between the power of the bins.")

    def marginal(self, first: int, second: int | None) -> list[Path]:
        spectrum = self.trimmed.spectrum
        self.trimmed.choose_bins([first] if second is None else [first, second])
        if second is None:
            return self._table(dict(zip((f"P{first}", "density"), spectrum.marginal(first), strict=True)), UNITS)
        if first == second:
            raise InputError("a joint marginal needs two different bins")
        x, y, density = spectrum.joint(first, second)
        columns = {f"P{first}": np.repeat(x, len(y)), f"P{second}": np.tile(y, len(x)), "density": density.ravel()}
        return self._table(columns, UNITS)

    def blackwell_rao(self, density: int | None, **prior: Any) -> list[Path]:
        changed, notes = self._changed(**prior)
        mixture = changed or self.trimmed.blackwell_rao
        if density is None:
            columns = {"k": self.trimmed.k, "mean": mixture.mean, "variance": mixture.variance}
            if (tied := ~mixture.prior.free).any():
                notes.append(f"Under the theory, in {name_bins(mixture.bins, tied)}, these are the draws' own moments.")
        else:
            self.trimmed.choose_bins([density])
            draws = mixture.sample(1000).values[:, density]
            power = np.geomspace(draws.min(), draws.max(), 256)
            columns = {f"P{density}": power, "density": mixture.density(density, power)}
        return self._table(columns, "Blackwell-Rao estimate.", *notes, UNITS)

    def likelihood(self, theories: Sequence[Path], bins: Iterable[int] | None, **reading: Any) -> list[Path]:
        """The tables are read as a reference spectrum is, with the keys in `reading`."""
        config = self.trimmed.config
        sections = [replace(config.spectrum, reference=path, **reading) for path in theories]
        spectra = [reference_spectrum(replace(config, spectrum=section)) for section in sections]
        likelihood = self.results.likelihood(bins)
        baseline = spectra[0] if len(spectra) > 1 else None
        found = [likelihood(spectrum, baseline, check=True) for spectrum in spectra]
        columns = {
            "theory": np.arange(1, len(found) + 1),
            "log_likelihood": np.array([item.value for item in found]),
            "error": np.array([item.error for item in found]),
        }
        note = f"ln L is {'relative to theory 1' if baseline else 'up to a constant'}."
        return self._table(columns, *_numbered("Theory", [repr(str(path)) for path in theories]), note)

    def parameters(self) -> list[Path]:
        export.require_draws(self.trimmed, 2)
        if not self.trimmed.parameters:
            raise InputError(f"{self.trimmed.archive.path} samples nothing but the power: export its spectrum")
        names, rows = [], []
        for name, samples in self.trimmed.parameters.items():
            parameter, found = self.trimmed.described[name], self.trimmed.diagnostics[name]
            names += [
                entry_name(parameter, place) + f", in {parameter.unit}" * bool(parameter.unit)
                for place in parameter.sampled
            ]
            rows.append(export.estimates(samples) | {"rhat": found.rhat, "ess": found.ess})
        columns = {key: np.concatenate([row[key] for row in rows]) for key in rows[0]}
        return self._table({"parameter": np.arange(len(names)) + 1, **columns}, *_numbered("Parameter", names))

    def shells(self) -> list[Path]:
        return export.write_shells(self.trimmed, self.output, self.overwrite)

    def getdist(self) -> list[Path]:
        return export.write_getdist(self.trimmed, self.output, self.overwrite)

    def diagnostics(self) -> list[Path]:
        results, power = self.trimmed, self.trimmed.diagnostics["power"]
        columns = {"k": results.k} | {name: getattr(power, name) for name in ("rhat", "ess_bulk", "ess_tail", "mcse")}
        columns |= {"correlation_length": results.correlation_length, "untrusted": results.verdict.untrusted}
        return self._table(columns | vars(results.flags), UNITS)

    def autocorrelation(self) -> list[Path]:
        export.require_draws(self.trimmed, 2)
        correlation = self.trimmed.autocorrelation
        return self._table({"lag": np.arange(len(correlation)), **_by_bin("C", correlation)})

    def drift(self) -> list[Path]:
        drift = self.trimmed.drift()
        which, step = np.nonzero(~np.isnan(drift[..., 0]))
        target = "truth" if "truth" in self.trimmed.bins else "median" if len(self.trimmed.spectrum) else "reference"
        note = f"Power over the {target}, minus 1. Steps count from the start of warm-up."
        return self._table({"chain": which, "step": step, **_by_bin("xi", drift[which, step])}, note)

    def maps(self) -> list[Path]:
        return self._maps(
            (name, getattr(self.results.fields, name), "") for name in ("mean", "variance", "signal_to_noise")
        )

    def wiener(self, sample: int) -> list[Path]:
        mean, fluctuation = self.results.fields.wiener(sample)
        return self._maps([("wiener_mean", mean, ""), ("fluctuation", fluctuation, "")])

    def potential(self, sample: int | None, redshift: float | None) -> list[Path]:
        fields, redshift, unit = self.results.fields, redshift or 0.0, "km2 s-2"
        if sample is None:
            return self._maps(_estimate_maps("potential_", fields.potential(redshift), unit))
        return self._maps([("potential", fields.potential_of(fields.sample(sample), redshift), unit)])

    def velocity(self, sample: int | None, redshift: float | None) -> list[Path]:
        from ares_hpc.analysis.velocities.cubes import on_voxels

        field, unit = self.results.fields.velocity_field(redshift), "km s-1"
        if sample is not None:
            density = self.results.fields.sample(sample)
            return self._maps((f"v{axis}", field.of_density(density, n), unit) for n, axis in enumerate(AXES))
        found = dict(zip(("mean", "std"), on_voxels(field), strict=True))
        return self._maps((f"v{axis}_{kind}", found[kind][n], unit) for n, axis in enumerate(AXES) for kind in found)

    def cubes(self, **options: Any) -> list[Path]:
        from ares_hpc.analysis.velocities.cube_files import write_cubes

        return write_cubes(self.results, self.output, self.overwrite, **options)

    def apply(self, script: Path, function: str) -> list[Path]:
        if not script.is_file():
            raise InputError(f"{script}: no such file")
        found = runpy.run_path(str(script)).get(function)
        if not callable(found):
            raise InputError(f"{script} defines no function {function!r}")
        estimate = self.results.fields.apply(found)
        if estimate.mean.shape == self.results.box.cells:
            return self._maps(_estimate_maps("", estimate, ""))
        note = f"{function!r} over {estimate.count} field samples; shape {estimate.mean.shape}, in C order."
        return self._table({"mean": estimate.mean.ravel(), "sd": estimate.std.ravel()}, note)

    def _at_redshift(self, samples: Samples, labels: dict[str, np.ndarray], *notes: str) -> list[Path]:
        export.require_draws(self.results, 2)
        notes = f"Effective redshift: {self.results.run.redshift:.5g}", *notes
        covariance = samples.covariance, [*notes, export.COVARIANCE]
        return self._table(labels | export.estimates(samples), *notes, covariance=covariance)

    def _changed(
        self, prior: str | None, bins: Iterable[int] | None, **keys: Any
    ) -> tuple[BlackwellRao | None, list[str]]:
        """The mixture under a new prior, if the options ask for one, and a note that says so."""
        given = {key: value for key, value in keys.items() if value is not None}
        if prior is None and not given:
            if bins is not None:
                raise InputError("--bins chooses where the prior changes, so it needs --prior")
            return None, []
        mixture = self.trimmed.with_prior(prior or "inverse_gamma", bins, **given)
        settings = "".join(f", {key} = {value}" for key, value in given.items())
        every = "all bins" if mixture.prior.free.all() else "all free bins"
        where = every if bins is None else f"bins {', '.join(map(str, bins))}"
        note = (
            f"Prior changed to {prior or 'inverse_gamma'}{settings} in {where}: the weights have an effective sample "
            f"size of {mixture.effective_draws:.0f} of {len(mixture.weights)} draws."
        )
        log.info(note)
        return mixture, [note]

    def _table(self, columns: export.Columns, *notes: str, **beside: export.Text) -> list[Path]:
        return export.write_table(self.results, self.output, columns, *notes, overwrite=self.overwrite, **beside)

    def _maps(self, maps: Iterable[Map]) -> list[Path]:
        return export.write_maps(self.results, self.output, maps, self.overwrite)


def _estimate_maps(prefix: str, estimate: Estimate, unit: str) -> Iterator[Map]:
    """The variance gives way to its root, to spare a cube."""
    yield f"{prefix}mean", estimate.mean, unit
    yield f"{prefix}std", np.sqrt(estimate.variance, out=estimate.variance), unit


def _numbered(kind: str, names: Iterable[str]) -> list[str]:
    return [f"{kind} {number}: {name}" for number, name in enumerate(names, 1)]


def _by_bin(symbol: str, values: np.ndarray) -> dict[str, np.ndarray]:
    return {f"{symbol}{index}": column for index, column in enumerate(values.T)}
