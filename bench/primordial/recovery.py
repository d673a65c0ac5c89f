"""f_NL from 40 mocks like DESI's quasars, half with f_NL = 0 and half with 50, in the model that `init --f-nl` writes.

    python -m bench.primordial.recovery FOLDER [--backend cuda] [--processes N] [--cells N] [--draws N] [--cases ...]

Each mock is run clean, and then contaminated: with 100 maps, and with the angular modes marginalised. Ten are also run
with neither. The chains are short, and take their tuning from a pilot. The folder keeps each result, for a resume.
"""

import argparse
import multiprocessing
import pickle
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import numpy as np

from ares_hpc.analysis.fit.checks import FEWEST_DRAWS
from ares_hpc.config import load_config
from ares_hpc.mesh.team import Team
from ares_hpc.model.primordial import F_NL_UNIT, Amplitude
from ares_hpc.sampling.model import Model
from ares_hpc.sampling.state import State
from bench.common import write_result
from bench.primordial import contamination, files, fit, fkp, quasars
from bench.primordial.bound import fisher_error

SEEDS, PILOT_SEED = {0: range(601, 621), 50: range(621, 641)}, 100
TREATED, SETTLING = ("clean", "maps", "angular_modes"), 3
CHECKED = 3
"""So many mocks of each f_NL get the checks of fit, and the 20 draws that those need."""
UNTREATED, UNTREATED_CELLS = 5, 64
"""So many are also run with neither treatment. Each needs a warm-up of its own, so their grid is coarser."""
KEPT = ("f_nl", "bias", "stochastic_power", "damping")


def truth(model: Model, f_nl: float) -> np.ndarray:
    """θ with the linear spectrum."""
    theta = np.zeros(model.spectrum.size)
    theta[model.spectrum.block(Amplitude)[1].start] = f_nl / F_NL_UNIT
    return theta


@dataclass(frozen=True)
class Batch:
    """`options` go to `init`."""

    folder: Path
    backend: str
    options: tuple[str, ...]
    cases: tuple[str, ...] = (*TREATED, "neither")
    draws: int = 14

    @property
    def treated(self) -> list[str]:
        return [case for case in self.cases if case in TREATED]

    def kept(self, work: Callable, *arguments: object):
        """What `work` gives, from a file if it has been done before."""
        path = self.folder / "-".join(map(str, (work.__name__, *arguments)))
        if not path.exists():
            path.write_bytes(pickle.dumps(work(*arguments)))
        return pickle.loads(path.read_bytes())

    @contextmanager
    def drafted(self, seed: int, f_nl: int, case: str) -> Iterator[Path]:
        """A mock's config. Its files last until the end of the block."""
        options = {
            "maps": ("--systematics", self.folder / files.MAP_FILE),
            "angular_modes": (f"--set=systematics.angle={contamination.ANGLE}",),
            "neither": ("--cells", UNTREATED_CELLS),
        }
        with tempfile.TemporaryDirectory() as name:
            found = quasars.galaxies(seed, f_nl, None if case == "clean" else contamination.keep)
            files.write_quasars(Path(name), found, seed)
            yield files.drafted(Path(name), *self.options, *options.get(case, ()))

    def pilot_model(self, f_nl: int, case: str) -> Model:
        """Of a mock that is not among the 40."""
        with self.drafted(PILOT_SEED, f_nl, case) as path:
            return fit.build(path, f"sampler.backend={self.backend}")

    def pilot(self) -> State:
        """Its f_NL lies between those of the mocks."""
        return fit.tuned(self.pilot_model(sum(SEEDS) // 2, self.treated[0]))

    def fisher(self, f_nl: int, case: str) -> float:
        model = self.pilot_model(f_nl, case)
        return fisher_error(model, truth(model, f_nl))

    def fkp_fit(self, f_nl: int, case: str) -> fkp.Fit:
        model = self.pilot_model(f_nl, case)
        return fkp.fkp_fit(model, truth(model, f_nl))

    def two_tracers(self) -> float:
        """The Fisher error at f_NL = 0, with emission-line galaxies in the quasars' nearer part."""
        second = quasars.EMISSION_LINE
        with self.drafted(PILOT_SEED, 0, "clean") as path:
            table = files.table_of(path) | {"sampler": {"backend": self.backend}}
            table["catalog"].append(quasars.catalog(quasars.galaxies(PILOT_SEED, 0, sample=second), PILOT_SEED, second))
            model = fit.build(table)
        return fisher_error(model, truth(model, 0))

    def run(self, seed: int, f_nl: int, case: str) -> dict:
        checked = case == "neither" or seed in SEEDS[f_nl][:CHECKED]
        steps = SETTLING, max(self.draws, checked * FEWEST_DRAWS)
        with self.drafted(seed, f_nl, case) as path:
            config = load_config(path, [f"sampler.backend={self.backend}"])
            survey = fit.projected(config)
        pilot = self.kept(self.pilot) if case in TREATED else fit.tuned(Model.of_survey(config, survey, Team()))
        results, model = fit.run(config, survey, pilot, steps, seed)
        found = {key: results.parameters[key].values[:, 0] for key in KEPT} | {
            "true_bias": model.counts.survey.tracers[0].bias,
            "multipoles": fkp.Multipoles(model)(model.forward(model.counts.start).d),
            "stats": {key: results.stats(key).mean() for key in results.archive.stat_names},
        }
        if checked:
            found |= {"fits": results.verdict.fits, "checks": {each.name: each.level for each in results.fit.checks}}
        print(seed, case, f"{found['f_nl'].mean():.0f} ± {found['f_nl'].std():.0f}", found.get("fits", ""), flush=True)
        return found

    def runs(self, seed: int, f_nl: int) -> dict[str, dict]:
        cases = self.cases if seed in SEEDS[f_nl][:UNTREATED] else self.treated
        return {case: self.kept(self.run, seed, f_nl, case) for case in cases}


def autocorrelation_time(chains: np.ndarray) -> float:
    """For short chains (chain, draw) with different means: that of the AR(1) process with their lag-1 correlation."""
    offsets = chains - chains.mean(axis=1, keepdims=True)
    offsets /= offsets.std(axis=1, keepdims=True)
    found = np.mean(offsets[:, 1:] * offsets[:, :-1])
    correlation = found + (1 + 3 * found) / chains.shape[1]  # Kendall's correction
    return (1 + correlation) / (1 - correlation)


def with_error(values) -> list[float]:
    return [np.mean(values), np.std(values, ddof=1) / np.sqrt(len(values))]


def figures(runs: list[dict]) -> dict:
    """A short chain's spread is too small by the variance of its mean, which is put back."""
    chains = np.array(list(zip(*(run["f_nl"] for run in runs), strict=False))).T
    tau, means = autocorrelation_time(chains), chains.mean(axis=1)
    errors = chains.std(axis=1) / np.sqrt(1 - tau / chains.shape[1])
    return {
        "mean": with_error(means),
        "mean_of_medians": with_error(np.median(chains, axis=1)),
        "scatter": means.std(ddof=1),
        "stated_error": np.sqrt(np.mean(errors**2)),
        "monte_carlo_error": np.sqrt(np.mean(errors**2) * tau / chains.shape[1]),
        "tau": tau,
        "fits": [run["fits"] for run in runs if "fits" in run],
        "diverging_share": np.mean([run["stats"]["diverging"] + run["stats"]["nuisance_diverging"] for run in runs]),
        "bias_over_truth": with_error([run["bias"].mean() / run["true_bias"] for run in runs]),
        **{key: with_error([run[key].mean() for run in runs]) for key in KEPT[2:]},
        "means": means.round(1),
        "errors": errors.round(1),
    }


def summary(batch: Batch) -> dict:
    found: dict = {"draws": batch.draws} | {case: {} for case in batch.cases}
    for f_nl, seeds in SEEDS.items():
        mocks = [batch.runs(seed, f_nl) for seed in seeds]
        for case in batch.cases:
            runs = [each[case] for each in mocks if case in each]
            found[case][f"f_nl={f_nl}"] = own = figures(runs)
            if case in TREATED:
                own["fisher_error"], fitted = (batch.kept(work, f_nl, case) for work in (batch.fisher, batch.fkp_fit))
                theirs = fitted(np.array([run["multipoles"] for run in runs]))
                own |= {"fkp_error": fitted.error, "fkp_mean": with_error(theirs), "fkp_scatter": theirs.std(ddof=1)}
    for case in batch.treated:
        halves = [found[case][f"f_nl={f_nl}"] for f_nl in SEEDS]
        for key in "scatter", "fisher_error", "fkp_error":
            found[case][f"stated_over_{key}"] = (
                np.mean([(each[key] / each["stated_error"]) ** 2 for each in halves]) ** -0.5
            )
    return found | ({"fisher_error_of_two_tracers": batch.kept(batch.two_tracers)} if "clean" in batch.cases else {})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--backend", default="cpu")
    parser.add_argument("--processes", type=int, default=1, help="each needs 4 GB")
    parser.add_argument("--cells", help="for a coarser grid than the default")
    parser.add_argument("--draws", type=int, default=Batch.draws)
    parser.add_argument("--cases", nargs="+", choices=Batch.cases, default=Batch.cases)
    options = parser.parse_args()
    grid = ("--cells", options.cells) if options.cells else ()
    batch = Batch(options.folder.resolve(), options.backend, grid, tuple(options.cases), options.draws)
    batch.folder.mkdir(exist_ok=True)
    files.write_maps(batch.folder)
    with ProcessPoolExecutor(options.processes, multiprocessing.get_context("spawn")) as pool:
        pilot = pool.submit(batch.kept, batch.pilot)
        tasks = [
            pool.submit(batch.kept, *each) for each in product((batch.fisher, batch.fkp_fit), SEEDS, batch.treated)
        ]
        pilot.result()
        for seeds in zip(*SEEDS.values(), strict=True):
            tasks += [pool.submit(batch.runs, *pair) for pair in zip(seeds, SEEDS, strict=True)]
        for task in tasks:
            task.result()
    write_result("_".join(["primordial_recovery", *grid[1:]]), summary(batch))


if __name__ == "__main__":
    main()
