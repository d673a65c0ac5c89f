"""f_NL from short chains on 40 mocks like DESI's quasars, half with f_NL = 0 and half with 50.

    python -m bench.primordial.recovery FOLDER

It takes 8 minutes. The folder keeps each mock's draws and residual counts, for a resume and for `bench.primordial.fkp`.
"""

import sys
from pathlib import Path

import numpy as np

from ares_hpc.model.primordial import F_NL_UNIT
from bench.common import write_result
from bench.primordial import fit, quasars

SEEDS, DRAWS, PROBES = {0: range(101, 121), 50: range(121, 141)}, 26, 400
GROWTH_RATE = float(quasars.COSMOLOGY.growth_rate(1.64))


def model_of(seed: int, f_nl: float, **keys):
    return fit.build(quasars.config(quasars.galaxies(seed, f_nl), seed, **keys))


def fisher_error(model, f_nl: float, probes: int = PROBES) -> float:
    """At the truth, with every other parameter marginalised."""
    return F_NL_UNIT * fit.score(model, fit.at_truth(model, f_nl, GROWTH_RATE), probes, 0)[1][-1, -1] ** 0.5


def autocorrelation_time(chains: np.ndarray) -> float:
    """For short chains (chain, draw) with different means: that of the AR(1) process with their lag-1 correlation."""
    offsets = chains - chains.mean(axis=1, keepdims=True)
    offsets /= offsets.std(axis=1, keepdims=True)
    found = np.mean(offsets[:, 1:] * offsets[:, :-1])
    correlation = found + (1 + 3 * found) / chains.shape[1]  # Kendall's correction
    return (1 + correlation) / (1 - correlation)


def batch(folder: Path, f_nl: int) -> dict:
    first = model_of(SEEDS[f_nl][0], f_nl)
    pilot = None
    for seed in SEEDS[f_nl]:
        if not (path := folder / f"{seed}.npz").exists():
            pilot, model = pilot or fit.tuned(first), first if seed == SEEDS[f_nl][0] else model_of(seed, f_nl)
            (tracer,), cube = model.counts.survey.tracers, np.zeros(model.mesh.box.size, np.float32)
            cube[tracer.voxels] = tracer.counts - tracer.mean_count * tracer.response
            draws = fit.chain(model, pilot, DRAWS, seed)
            np.savez(path, residuals=cube, true_bias=tracer.bias, **draws)
            print(seed, draws["f_nl"].mean().round(1), draws["f_nl"].std().round(1), flush=True)
    runs = [np.load(folder / f"{seed}.npz") for seed in SEEDS[f_nl]]
    chains = np.array([run["f_nl"][:, 0] for run in runs])
    tau, means = autocorrelation_time(chains), chains.mean(axis=1)
    errors = chains.std(axis=1) / np.sqrt(1 - tau / DRAWS)
    others = {
        "bias_over_truth": [run["bias"].mean() / run["true_bias"] for run in runs],
        "noise_amplitude": [run["noise_amplitude"].mean() for run in runs],
        "growth_rate_over_truth": [run["large_scale_growth_rate"].mean() / GROWTH_RATE for run in runs],
    }
    return {
        "mean": means.mean(),
        "standard_error": means.std(ddof=1) / np.sqrt(len(means)),
        "scatter": means.std(ddof=1),
        "stated_error": np.sqrt(np.mean(errors**2)),
        "fisher_error": fisher_error(first, f_nl),
        "tau": tau,
        **{name: [np.mean(each), np.std(each, ddof=1) / np.sqrt(len(each))] for name, each in others.items()},
        "means": means.round(2),
        "errors": errors.round(2),
    }


if __name__ == "__main__":
    (scratch := Path(sys.argv[1])).mkdir(exist_ok=True)
    write_result("primordial_recovery", {"draws": DRAWS} | {f"f_nl={each}": batch(scratch, each) for each in SEEDS})
