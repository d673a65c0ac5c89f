"""Do the error bars cover the truth? Many mock surveys go through `ares-hpc init`, unedited, and the real chains.

    python -m bench.coverage local --folder FOLDER --seeds 101 148

The survey is `local`, `deep` or `cap`, or `module:function` for a maker of your own (see `bench.coverage_mocks`). Each
seed's result is kept in FOLDER, so the command resumes, and several processes may share the seeds. The last to finish
writes the summary. A pull is an error over its stated value, so its rms should be 1.

The true spectrum is the mean over all the seeds' universes, averaged over each bin's range of k with the weight k².
The amplitude is the mean of ln P over the bins from k = 0.09 to 0.21 h/Mpc. σ8 scales linear theory below k = 0.1. Its
truth is the same theory fitted to the true spectrum, and for `b_sigma8` the linear bias times the matter's σ8.
"""

import argparse
import fcntl
import json
import logging
import pkgutil
import tempfile
import time
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np

import ares_hpc
from ares_hpc.analysis.velocities import Objects, velocities
from ares_hpc.cli.main import main as command
from ares_hpc.config.box import CosmologySettings
from ares_hpc.errors import AresError
from ares_hpc.theory.spectra import eisenstein_hu
from bench.common import write_result

AMPLITUDE_K, THEORY_K = (0.09, 0.21), 0.1
THEORY = ["theory.model=eisenstein_hu", "theory.parameters={sigma8=[0.2, 4.0]}"]
SHELLS, IN_A_SHELL = (0.008, 0.016, 0.026, 0.04), 400
"""The edges in redshift of the shells whose mean outflow is tested, and the most objects in each."""
LINEAR = eisenstein_hu(CosmologySettings(), wiggles=True)


def analyse(maker, seed, settings):
    """One survey's estimates, each as (mean, standard deviation), beside its truth."""
    with tempfile.TemporaryDirectory() as name:
        truth, config = maker(seed, Path(name)), Path(name, "survey.toml")
        inputs, objects = truth.pop("inputs"), truth.pop("objects", None)
        began, cells = time.process_time(), ["--cells", settings["cells"]] if settings["cells"] else []
        if command(list(map(str, ["init", *inputs, *cells, "-o", config]))):
            raise AresError("init refused the survey")
        logging.disable(logging.WARNING)
        results = ares_hpc.sample(ares_hpc.load_config(config, settings["overrides"]), progress=False)
        record = {"truth": truth, "cpu_seconds": time.process_time() - began} | estimates(results)
        if objects:
            record["velocities"] = compare_velocities(results, objects, seed)
        if settings["theory"]:
            run = ares_hpc.sample(ares_hpc.load_config(config, [*settings["overrides"], *THEORY]), progress=False)
            draws = run.parameters["theory"].values[:, 0] * run.run.cosmology.growth(run.effective_redshift)
            record["sampled_sigma8"] = moments(draws)
    return record


def moments(draws):
    return draws.mean(axis=0), draws.std(axis=0, ddof=1)


def estimates(results):
    reported, verdict = results.trimmed, results.verdict
    logs = np.log(reported.spectrum.values)
    middle = np.flatnonzero((reported.k > AMPLITUDE_K[0]) & (reported.k < AMPLITUDE_K[1]))
    large = np.flatnonzero(reported.k_edges[:, 1] <= THEORY_K)
    record = {
        "cells": results.box.cells,
        "draws": results.draws_done.sum(),
        "converged": verdict.converged,
        "verdict": verdict.level if verdict.fits else "does not fit",
        "doubts": sorted({f"{check.name}: {check.level}" for check in results.fit.checks if check.level != "passed"}),
        "edges": reported.k_edges,
        "power": reported.spectrum.mean,
        "log_power": np.transpose(moments(logs)),
        "middle_bins": middle,
        "theory_weights": reported.bins["effective_modes"][large],
        **{name: moments(draws.values[:, 0]) for name, draws in results.growth.items()},
    }
    if len(middle):
        record["amplitude"] = moments(logs[:, middle].mean(axis=1))
    try:
        likelihood = results.likelihood(large)
    except AresError as error:
        print(f"no likelihood: {error}")
        return record
    ratio = np.exp(np.mean(logs[:, large] - np.log(LINEAR(reported.k[large])), axis=0))
    scale = np.sqrt(np.average(ratio, weights=record["theory_weights"])) * np.linspace(0.5, 1.8, 521)
    log_likelihood = np.array([likelihood(each**2 * LINEAR(likelihood.k)) for each in scale])
    weights, sigma8 = np.exp(log_likelihood - log_likelihood.max()), scale * CosmologySettings().sigma8
    return record | {"sigma8": (np.average(sigma8, weights=weights), np.sqrt(np.cov(sigma8, aweights=weights, ddof=0)))}


def compare_velocities(results, objects, seed):
    """The velocities that are predicted at observed redshifts: each object's, and their mean in shells and in all."""
    random, shell = np.random.default_rng(seed), np.digitize(objects["z"], SHELLS)
    rows = np.concatenate([random.permutation(np.flatnonzero(shell == n))[:IN_A_SHELL] for n in range(1, len(SHELLS))])
    found = velocities(results, Objects.at(*(objects[name][rows] for name in ("ra", "dec", "z"))), covariance=True)
    true = objects["velocity"][rows]
    miss, members = found.velocity - true, [shell[rows] == n for n in range(1, len(SHELLS))]
    means = [each / each.sum() for each in (*members, np.ones(len(rows)))]
    return {
        "slope": np.polyfit(found.velocity, true, 1)[0],
        "true_rms": np.sqrt(np.mean(true**2)),
        "scatter": np.sqrt(np.mean(miss**2)),
        "stated": np.sqrt(np.mean(found.velocity_error**2)),
        "rms_pull": np.sqrt(np.mean((miss / found.velocity_error) ** 2)),
        "outflows": [(mean @ miss, np.sqrt(mean @ found.covariance @ mean)) for mean in means],
    }


def mean_and_error(values):
    return [np.mean(values), np.std(values, ddof=1) / np.sqrt(len(values)) if len(values) > 1 else None]


def calibration(rows):
    """From rows of an error, its stated value and maybe a ratio to the truth. A pair is a figure and its error."""
    miss, stated, *ratio = np.transpose(rows)
    square, error = mean_and_error((miss / stated) ** 2)
    figures = {
        "surveys": len(rows),
        "rms_pull": [np.sqrt(square), error and error / (2 * np.sqrt(square))],
        "mean_pull": mean_and_error(miss / stated),
        "within_2_sigma": np.mean(abs(miss) < 2 * stated),
        "stated_error": np.mean(stated),
    }
    return figures | ({"ratio": mean_and_error(ratio[0])} if ratio else {"mean_error": mean_and_error(miss)})


def band_means(spectrum, edges):
    k = np.linspace(*np.transpose(edges), 201, axis=1).clip(1e-4)
    return np.trapezoid(k**2 * spectrum(k), k) / np.trapezoid(k**2, k)


def summarise(records):
    done = [record for record in records if "failure" not in record]
    figures = {
        "surveys": len(done),
        "failures": {each["seed"]: each["failure"] for each in records if each not in done},
    }
    if not done:
        return figures
    truth = {name: np.mean([each["truth"][name] for each in done], axis=0) for name in done[0]["truth"]}
    rows, bins, centres = defaultdict(list), defaultdict(list), defaultdict(list)
    for each in done:
        true = band_means(
            lambda k: LINEAR(k) * np.interp(k, truth["k"], truth["power"] / LINEAR(truth["k"])), each["edges"]
        )
        for number, (mean, error) in enumerate(each["log_power"]):
            bins[number].append((mean - np.log(true[number]), error, each["power"][number] / true[number]))
            centres[number].append(each["edges"][number])
        if "amplitude" in each:
            miss = each["amplitude"][0] - np.log(true[each["middle_bins"]]).mean()
            rows["amplitude"].append((miss, each["amplitude"][1], np.exp(miss)))
        excess = (true / band_means(LINEAR, each["edges"]))[: len(each["theory_weights"])]
        fitted = CosmologySettings().sigma8 * np.sqrt(np.average(excess, weights=each["theory_weights"]))
        for name, value in (truth | {"sigma8": fitted, "sampled_sigma8": fitted}).items():
            if pair := each.get({"b_sigma8": "sigma8", "power": None}.get(name, name)):
                rows[name].append((pair[0] - value, pair[1], pair[0] / value))
    figures |= {
        "cells": Counter(" x ".join(map(str, each["cells"])) for each in done),
        "verdicts": Counter(each["verdict"] for each in done),
        "doubts": Counter(doubt for each in done for doubt in each["doubts"]),
        **{name: np.mean([each[name] for each in done]) for name in ("converged", "draws", "cpu_seconds")},
        **{name: calibration(found) for name, found in rows.items()},
        "bins": [{"k_edges": np.mean(centres[number], axis=0)} | calibration(found) for number, found in bins.items()],
    }
    if flows := [each["velocities"] for each in done if "velocities" in each]:
        names = [name for name in flows[0] if name != "outflows"]
        figures["velocities"] = {name: mean_and_error([each[name] for each in flows]) for name in names}
        ranges = [*zip(SHELLS, SHELLS[1:], strict=False), (SHELLS[0], SHELLS[-1])]
        figures["outflows"] = [
            {"z": z} | calibration([each["outflows"][number] for each in flows]) for number, z in enumerate(ranges)
        ]
    return figures


def show(figures):
    def pair(values):
        return f"{values[0]:7.3f} ± {values[1] or np.nan:.3f}"

    rows = {name: each for name, each in figures.items() if isinstance(each, dict) and "stated_error" in each}
    rows |= {"k {:.3f} to {:.3f}".format(*each["k_edges"]): each for each in figures.get("bins", ())}
    rows |= {"outflow, z {:g} to {:g}".format(*each["z"]): each for each in figures.get("outflows", ())}
    print(f"{'':28}surveys         rms pull   ratio, or error  stated error")
    for name, each in rows.items():
        middle = pair(each.get("ratio") or each["mean_error"])
        print(f"{name:28}{each['surveys']:7}  {pair(each['rms_pull'])}  {middle:>16}  {each['stated_error']:12.3f}")
    print(*(f"velocities, {name}: {pair(each)}" for name, each in figures.get("velocities", {}).items()), sep="\n")
    print(json.dumps({name: figures.get(name) for name in ("verdicts", "doubts", "failures", "cpu_seconds")}))


def keep(path, maker, seed, settings):
    """Analyse a seed, unless that is done or another process is at it. A failure is kept too, so that it counts."""
    with path.with_suffix(".lock").open("w") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return
        if path.exists():
            return
        try:
            record = analyse(maker, seed, settings)
        except AresError as error:
            record = {"failure": str(error)}
        text = json.dumps(record | {"seed": seed, "settings": settings}, default=lambda value: value.tolist())
        path.with_suffix(".part").write_text(text)
        path.with_suffix(".part").replace(path)
        print(f"seed {seed}: {record.get('verdict') or record['failure']}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("survey", help="local, deep, cap, or module:function")
    parser.add_argument("--folder", type=Path, required=True, help="for each seed's result")
    parser.add_argument("--seeds", type=int, nargs=2, default=(101, 148), metavar=("FIRST", "LAST"))
    parser.add_argument("--steps", type=int, help="the draws of each chain (default: until the run can be trusted)")
    parser.add_argument("--chains", type=int, help="default: the config's")
    parser.add_argument("--cells", type=int, help="passed to init")
    parser.add_argument("--theory", action="store_true", help="also sample sigma8 in a second run, with [theory]")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="a change to the config")
    parser.add_argument("--name", help="of the summary (default: coverage_ and the maker's name)")
    parser.add_argument("--summarise", action="store_true", help="run nothing, and print what the folder holds so far")
    options = parser.parse_args()
    maker = pkgutil.resolve_name(options.survey if ":" in options.survey else f"bench.coverage_mocks:{options.survey}")
    overrides = [f"sampler.{key}={value}" for key in ("steps", "chains") if (value := getattr(options, key))]
    settings = {"survey": maker.__name__, "cells": options.cells, "theory": options.theory}
    settings["overrides"] = overrides + options.set
    paths = {seed: options.folder / f"{seed}.json" for seed in range(options.seeds[0], options.seeds[1] + 1)}
    options.folder.mkdir(parents=True, exist_ok=True)

    def kept():
        return [json.loads(path.read_text()) for path in paths.values() if path.exists()]

    if not options.summarise:
        if other := next((each["settings"] for each in kept() if each["settings"] != settings), None):
            raise SystemExit(f"{options.folder} holds results with {other}: give those options, or another folder")
        for seed, path in paths.items():
            keep(path, maker, seed, settings)
    figures = summarise(records := kept())
    show(figures)
    if len(records) == len(paths):
        name = options.name or f"coverage_{maker.__name__}"
        write_result(name, {"settings": records[0]["settings"], "seeds": options.seeds} | figures)


if __name__ == "__main__":
    main()
