"""Programs that follow the manual of release 0.1. Adapt one only as CHANGELOG.md tells users to.

`make.py` runs them under that release and records what they return. The tests run them again, in a copy of its files.
"""

import contextlib
import inspect
import io
import json
import re
import shlex
from dataclasses import fields, is_dataclass
from pathlib import Path

import h5py
import numpy as np

import ares_hpc
from ares_hpc.cli.main import main  # the console script

RUN = "galaxies/run.h5"
COMMANDS = ("demo", "check", "run", "summary", "report", "export", "merge", "mock", "import-ares3")
FIGURES = (
    "spectrum sky radial density uncertainty correlation marginals pairs nuisance traces burn-in autocorrelation "
    "convergence cost"
)
# An export is an estimate if a better method may change its numbers. Then only its form is pinned.
EXPORTS = {
    "spectrum.txt": "spectrum",
    "smooth.txt": "spectrum --running-median 0.3",
    "wiggles.txt": "wiggles",
    "correlation.txt": "correlation",
    "moments.txt": "blackwell-rao",
    "autocorrelation.txt": "autocorrelation",
    "drift.txt": "drift",
    "shells.txt": "shells",
    "maps.fits": "maps",
    "wiener.fits": "wiener --sample 0",
    "potential.fits": "potential",
    "one_potential.fits": "potential --sample 1",
    "voids.fits": "apply voids.py in_void",
    "estimate_prior.txt": "spectrum --prior inverse_gamma --prior-modes 6 --bins 1-2",
    "estimate_marginal.txt": "marginal 2",
    "estimate_joint.txt": "marginal 1 2",
    "estimate_density.txt": "blackwell-rao --density 2",
    "estimate_likelihood.txt": "likelihood theory1.txt theory2.txt --bins 2",
    "estimate_diagnostics.txt": "diagnostics",
}


def command(line, status=0):
    """What `ares-hpc LINE` prints on both streams."""
    text = io.StringIO()
    with contextlib.redirect_stdout(text), contextlib.redirect_stderr(text):
        try:
            found = main(shlex.split(line))
        except SystemExit as end:
            found = end.code
    assert found == status, f"ares-hpc {line} ended with {found}:\n{text.getvalue()}"
    return text.getvalue()


def flags():
    """The flags, and the choices in braces, that the help of each command and product offers."""
    products = sorted({line.split()[0] for line in EXPORTS.values()} | {"getdist", "velocity"})
    found = {}
    for name in ("", *COMMANDS, *(f"export run.h5 {product}" for product in products)):
        text = command(f"{name} --help")
        found[name] = dict.fromkeys(re.findall(r"(?:^  |, )(--?[a-z][\w-]*)", text, re.MULTILINE), True)
        for flag, choices in re.findall(r"(--[\w-]+) \{(.*?)\}", text):
            found[name][flag] = dict.fromkeys(choices.split(","), True)
    return found


def settings():
    """Every attribute of the configs in `keys/`: a minimal one for the defaults, and others that set each key."""

    def attributes(value):
        if is_dataclass(value):
            return {field.name: attributes(getattr(value, field.name)) for field in fields(value)}
        if isinstance(value, tuple):
            return [attributes(item) for item in value]
        return f"path {value.relative_to(Path.cwd())}" if isinstance(value, Path) else value

    found = {path.stem: attributes(ares_hpc.load_config(path)) for path in sorted(Path("keys").glob("*.toml"))}
    return found | {"overridden": attributes(ares_hpc.load_config("keys/minimal.toml", ["catalog.1.bias=2"]))}


def signatures():
    """The arguments of each documented function and method, with their places and defaults."""
    from ares_hpc.analysis import export, report

    with ares_hpc.open_archive(RUN) as results:
        owners = {
            "ares_hpc": (ares_hpc, "load_config open_archive run_chains"),
            "export": (export, "write_spectrum write_getdist write_shells write_maps"),
            "report": (report, "write_report save_figure save_figures"),
            "results": (results, "traces wiggles drift with_prior likelihood close"),
            "spectrum": (results.spectrum, "interval marginal joint running_median"),
            "mixture": (results.blackwell_rao, "density log_density sample"),
            "likelihood": (results.likelihood([1, 2]), "__call__"),
            "fields": (
                results.fields,
                "slice sample samples wiener wiener_mean potential potential_of velocity velocity_of apply",
            ),
        }
        return {
            f"{owner}.{name}": _arguments(getattr(thing, name))
            for owner, (thing, names) in owners.items()
            for name in names.split()
        }


def _arguments(function):
    parameters = inspect.signature(function).parameters.values()
    required = [each.name for each in parameters if each.default is each.empty and "VAR" not in each.kind.name]
    return {"required": required} | {
        each.name: {
            "place": place if each.kind is each.POSITIONAL_OR_KEYWORD else None,
            "default": None if each.default is each.empty else repr(each.default),
        }
        for place, each in enumerate(parameters)
    }


def analysis():
    """What the examples of the manual compute."""
    found, estimates = {}, {}

    def keep(into, name, thing, attributes):
        into.update({f"{name}.{attribute}": getattr(thing, attribute) for attribute in attributes.split()})

    with ares_hpc.open_archive(RUN) as results:
        verdict, spectrum, mixture, maps = results.verdict, results.spectrum, results.blackwell_rao, results.fields
        assert verdict.trusted is False and str(verdict) and verdict.more_steps > 0
        keep(estimates, "verdict", verdict, "untrusted")
        keep(found, "flags", results.flags, "improper prior_dominated at_bound")
        keep(estimates, "flags", results.flags, "aliased")
        keep(estimates, "diagnostics", results.diagnostics["power"], "rhat ess_bulk ess_tail mcse")
        keep(found, "results", results, "k autocorrelation correlation_length")
        found |= {"drift": results.drift(), "trace": results.traces("power")[0]}

        derived = {"spectrum": spectrum, "smooth": spectrum.running_median(0.3), "wiggles": results.wiggles()}
        for name, samples in (derived | dict(results.nuisance)).items():
            keep(found, name, samples, "values mean std median covariance correlation")
            found[f"{name}.interval"] = [samples.interval(), samples.interval(0.95)]
            estimates |= {f"{name}.mode": samples.mode, f"{name}.marginal": samples.marginal(0)}
        found["names"] = {name: list(samples.names) for name, samples in results.nuisance.items()}
        estimates |= dict(zip(("p1", "p2", "joint"), spectrum.joint(1, 2), strict=True))

        keep(found, "mixture", mixture, "mean variance covariance")
        power = np.linspace(*(end[2] for end in spectrum.interval()), 5)
        found |= {"density": mixture.density(2, power), "log_density": mixture.log_density(2, power)}
        changed = results.with_prior("inverse_gamma", prior_modes=6.0, bins=[1, 2])
        keep(found, "changed", changed, "effective_draws mean variance")
        estimates["changed.interval"] = changed.sample().interval()

        likelihood = results.likelihood(bins=[1, 2])
        ratio = likelihood(1.1 * spectrum.mean, relative_to=spectrum.mean, check=False)
        keep(estimates, "gaussianised", ratio, "value error converged")
        assert bool(ratio.problem) != ratio.converged
        assert not likelihood(lambda k: 1e9 + 0 * k, check=False).converged

        keep(found, "fields", maps, "mean variance signal_to_noise")
        found |= {"slice": maps.slice("std", axis=2, index=3), "peaks": [delta.max() for delta in maps.samples()]}
        found |= {"wiener": maps.wiener(0), "wiener_mean": maps.wiener_mean(chain=0, draw=5)}
        found |= {"phi": maps.potential_of(maps.sample(0), redshift=0.1)}
        keep(found, "potential", maps.potential(), "mean std count")
        keep(found, "void", maps.apply(lambda delta: delta < -0.01), "mean")
    assert issubclass(ares_hpc.InputError, ares_hpc.AresError) and isinstance(ares_hpc.__version__, str)
    return found | {name: list(np.shape(value)) for name, value in estimates.items()}


def exports():
    """The columns and images of every export."""
    from astropy.io import fits

    from ares_hpc.analysis import export

    for name, line in EXPORTS.items():
        command(f"export {RUN} {line} -o {name}")
    command(f"export {RUN} getdist -o chains")
    with ares_hpc.open_archive(RUN) as results:
        export.write_spectrum(results, "own.txt", overwrite=True)
        export.write_getdist(results, "own_chains", overwrite=True)
        export.write_shells(results, "own_shells.txt", overwrite=True)
        export.write_maps(results, "own.fits", [("void_probability", results.fields.mean, "")])
    found = {}
    for name in (*EXPORTS, "spectrum_covariance.txt", "chains_1.txt", "own.txt", "own_shells.txt", "own.fits"):
        if name.endswith(".fits"):
            with fits.open(name, memmap=False) as images:
                found[name] = {image.name: image.data[::3, ::2] for image in images if image.data is not None}
        else:
            columns = np.loadtxt(name, ndmin=2).T
            found[name] = {str(n): len(each) if "estimate" in name else each for n, each in enumerate(columns)}
    for root in ("chains", "own_chains"):
        found[root] = [line.split()[0] for line in Path(f"{root}.paramnames").read_text().splitlines()]
    return found


def reports():
    """The first bytes of each figure."""
    from ares_hpc.analysis.report import save_figure, save_figures

    command(f"report {RUN} -o spectrum.png")
    command(f"report {RUN} --figure density --through -60 -16 33 -o density.pdf")
    with ares_hpc.open_archive(RUN) as results:
        save_figure(results, "spectrum", "own.pdf", through=(0, 0, 0))
        save_figures(results, "plots")
    names = ("spectrum.png", "density.pdf", "own.pdf", *(f"plots/{name}.pdf" for name in FIGURES.split()))
    return {name: Path(name).read_bytes()[:4].hex() for name in names}


def mocks():
    """The paper's mock from its default seed, and an imported ares3 file."""
    command("mock paper --cells 8")
    assert command("check paper/mock.toml --cores 8 --node-cores 4 --node-memory 16")
    command("import-ares3 old.ini -o imported.toml")
    config = ares_hpc.load_config("imported.toml")
    with h5py.File("paper/survey.h5") as grid, h5py.File("paper/truth.h5") as truth:
        return {
            **{name: grid[name][:] for name in ("counts", "response")},
            **{name: truth[name][:] for name in ("field", "realised/k", "realised/n_modes", "realised/power")},
            "parameters": json.loads(truth.attrs["parameters"]),
            "imported": [*config.box.cells, *config.box.corner, config.sampler.seed, config.cosmology.omega_m],
        }


def stored_names(path):
    """The attributes of an archive, and the type and axes of each dataset. `survey/` has a version of its own."""
    with h5py.File(path) as file:
        found = {"attributes": dict.fromkeys(file.attrs, True), "fields": dict.fromkeys(file["fields"].attrs, True)}

        def note(name, item):
            if isinstance(item, h5py.Dataset) and not name.startswith("survey/"):
                axes = [axis[0].name.rpartition("/")[2] for axis in item.dims if len(axis)]
                found[name] = " ".join([item.dtype.kind, *axes])

        file.visititems(note)
    return found


PROGRAMS = (flags, settings, signatures, analysis, exports, reports, mocks)
