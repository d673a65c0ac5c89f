"""f_NL from short chains on 40 mocks like DESI's quasars, half with f_NL = 0 and half with 50.

    python -m bench.primordial.recovery FOLDER

Each mock is run clean, and then contaminated: with 100 maps, and with the angular modes marginalised. Ten are also run
with neither. It takes 15 minutes.
The folder keeps each run's draws and residual counts, for a resume and for `bench.primordial.fkp`.
"""

import pickle
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from ares_hpc.mesh.team import Team
from ares_hpc.model.primordial import F_NL_UNIT
from ares_hpc.sampling.model import Model
from bench.common import write_result
from bench.primordial import contamination, fit, quasars

SEEDS, PILOT_SEED, PROBES = {0: range(401, 421), 50: range(421, 441)}, 100, 400
DRAWS = {"clean": 24, "maps": 24, "angular_modes": 24, "neither": 20}
GROWTH_RATE = float(quasars.COSMOLOGY.growth_rate(1.64))
KEPT = ("f_nl", "bias", "large_scale_growth_rate")
UNTREATED = 5
"""So many mocks of each f_NL are also run with neither."""
KEYS = {"sample_noise": False}
"""A grid so coarse can hardly tell the noise from the bias, as one that reaches k = 0.08 does. So it is Poisson's."""


def cases(seed: int, f_nl: float) -> Iterator[tuple]:
    """The name, the config and the projected survey of each run of a mock."""
    yield "clean", *next(fit.variants(quasars.config(quasars.galaxies(seed, f_nl), seed, **KEYS), [None]))
    table = quasars.config(quasars.galaxies(seed, f_nl, contamination.keep), seed, **KEYS)
    systematics = [contamination.systematics(), {"angle": contamination.ANGLE}, None]
    for name, own in zip(list(DRAWS)[1:], fit.variants(table, systematics), strict=True):
        yield name, *own


def kept(path: Path, work: Callable):
    """What `work` gives, from a file if it has been done before."""
    if not path.exists():
        path.write_bytes(pickle.dumps(work()))
    return pickle.loads(path.read_bytes())


def fisher_error(model: Model, f_nl: float, probes: int = PROBES) -> float:
    """At the truth, with every other parameter marginalised."""
    return F_NL_UNIT * fit.score(model, fit.at_truth(model, f_nl, GROWTH_RATE), probes, 0)[1][-1, -1] ** 0.5


def pilot_models(f_nl: float) -> dict[str, Model]:
    """Of a mock that is not among the 40."""
    return {name: Model.of_survey(config, survey, Team()) for name, config, survey in cases(PILOT_SEED, f_nl)}


def fisher_bounds(folder: Path, f_nl: float) -> dict[str, float]:
    def work() -> dict[str, float]:
        return {name: fisher_error(model, f_nl) for name, model in pilot_models(f_nl).items() if name != "neither"}

    return kept(folder / f"fisher-{f_nl}", work)


def runs_of(folder: Path, seed: int, f_nl: int) -> dict[str, dict]:
    def work() -> dict[str, dict]:
        pilots = kept(folder / f"pilots-{f_nl}", lambda: {n: fit.tuned(m) for n, m in pilot_models(f_nl).items()})
        found = {}
        for name, config, survey in cases(seed, f_nl):
            if name == "neither" and seed not in SEEDS[f_nl][:UNTREATED]:
                continue
            results = fit.run(config, survey, pilots[name], DRAWS[name], seed)
            (tracer,), cube = survey.read(survey.planes).tracers, np.zeros(np.prod(config.box.cells), np.float32)
            cube[tracer.voxels] = tracer.counts - tracer.mean_count * tracer.response
            found[name] = {key: results.parameters[key].values[:, 0] for key in KEPT} | {
                "true_bias": tracer.bias,
                "residuals": cube,
                "fits": results.verdict.fits,
                "angular_power": results.fit.angular[tracer.name].power,
                "failed": [check.name for check in results.fit.checks if check.level == "failed"],
                "stats": {key: results.stats(key).mean() for key in results.archive.stat_names},
            }
        print(seed, *(f"{n} {r['f_nl'].mean():.0f} ± {r['f_nl'].std():.0f} {r['failed']}" for n, r in found.items()))
        return found

    return kept(folder / str(seed), work)


def autocorrelation_time(chains: np.ndarray) -> float:
    """For short chains (chain, draw) with different means: that of the AR(1) process with their lag-1 correlation."""
    offsets = chains - chains.mean(axis=1, keepdims=True)
    offsets /= offsets.std(axis=1, keepdims=True)
    found = np.mean(offsets[:, 1:] * offsets[:, :-1])
    correlation = found + (1 + 3 * found) / chains.shape[1]  # Kendall's correction
    return (1 + correlation) / (1 - correlation)


def with_error(values) -> list[float]:
    return [np.mean(values), np.std(values, ddof=1) / np.sqrt(len(values))]


def figures(runs: list[dict], clean: list[dict]) -> dict:
    """A short chain's spread is too small by the variance of its mean, which is put back."""
    chains = np.array([run["f_nl"] for run in runs])
    tau, means = autocorrelation_time(chains), chains.mean(axis=1)
    errors = chains.std(axis=1) / np.sqrt(1 - tau / chains.shape[1])
    return {
        "mean": with_error(means),
        "mean_of_medians": with_error(np.median(chains, axis=1)),
        "shift_from_clean": with_error(means - [run["f_nl"].mean() for run in clean]),
        "scatter": means.std(ddof=1),
        "stated_error": np.sqrt(np.mean(errors**2)),
        "tau": tau,
        "failed_verdicts": sum(not run["fits"] for run in runs),
        "diverging_share": np.mean([run["stats"]["diverging"] + run["stats"]["nuisance_diverging"] for run in runs]),
        "bias_over_truth": with_error([run["bias"].mean() / run["true_bias"] for run in runs]),
        "growth_rate_over_truth": with_error([run["large_scale_growth_rate"].mean() / GROWTH_RATE for run in runs]),
        "means": means.round(1),
        "errors": errors.round(1),
    }


def main(folder: Path) -> None:
    folder.mkdir(exist_ok=True)
    for seeds in zip(*SEEDS.values(), strict=True):
        for f_nl, seed in zip(SEEDS, seeds, strict=True):
            runs_of(folder, seed, f_nl)
    found: dict = {name: {"draws": draws} for name, draws in DRAWS.items()}
    for f_nl, seeds in SEEDS.items():
        runs, fisher = [runs_of(folder, seed, f_nl) for seed in seeds], fisher_bounds(folder, f_nl)
        for name in DRAWS:
            own = figures(*([each[key] for each in runs if name in each] for key in (name, "clean")))
            found[name][f"f_nl={f_nl}"] = own | {"fisher_error": fisher.get(name)}
    for name in list(DRAWS)[:-1]:
        halves = [found[name][f"f_nl={f_nl}"] for f_nl in SEEDS]
        for key in "scatter", "fisher_error":
            ratios = [each["stated_error"] / each[key] for each in halves]
            found[name][f"stated_over_{key}"] = np.mean(np.power(ratios, -2.0)) ** -0.5
    write_result("primordial_recovery", found)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
