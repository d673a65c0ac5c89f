"""Is f_NL biased? One Newton step from the truth, on the 20 clean mocks with f_NL = 50 and on 160 further ones.

    python -m bench.primordial.linear

It takes 2 minutes. The step is linear in the data's power, so its mean has none of the skew of a posterior, and shows
a wrong model alone. All mocks share one geometry, in the runs' box and in one with wider margins.
"""

from collections.abc import Callable

import numpy as np

from ares_hpc.mesh.box import Box
from ares_hpc.mesh.random import Streams
from ares_hpc.model.primordial import F_NL_UNIT
from bench.common import write_result
from bench.primordial import fit, quasars
from bench.primordial.recovery import GROWTH_RATE, KEYS, PILOT_SEED, PROBES, SEEDS, with_error

F_NL, FURTHER = 50, range(1001, 1161)
BOXES = {
    "usual": quasars.BOX,
    "wide": {"cells": [64, 64, 40], "length": [8320, 8320, 5200], "corner": [-4160, -4160, 410]},
}


def positions(seed: int) -> np.ndarray:
    found = quasars.galaxies(seed, F_NL)
    (ra, dec), r = np.radians([found["ra"], found["dec"]]), quasars.COSMOLOGY.distance(found["z"])
    return np.column_stack([r * np.cos(dec) * np.cos(ra), r * np.cos(dec) * np.sin(ra), r * np.sin(dec)])


def counted(box: Box, position: np.ndarray) -> np.ndarray:
    index = np.ravel_multi_index(((position - box.corner) / box.spacing).astype(int).T, box.cells)
    return np.bincount(index, minlength=box.size)


def estimator(box: dict) -> Callable[[np.ndarray], float]:
    """From the positions of a mock's quasars to f_NL."""
    model = fit.build(quasars.config(quasars.galaxies(PILOT_SEED, F_NL), PILOT_SEED, **KEYS) | {"box": box})
    (tracer,), truth = model.counts.survey.tracers, fit.at_truth(model, F_NL, GROWTH_RATE)

    def gradient() -> np.ndarray:
        model.forward(truth.phi + 0.1)  # The operator at the truth is then made anew, from the present counts.
        return fit.Scores(model, truth, Streams(0, 0, 0), fit.TARGETS, held=False).start.gradient[1:]

    (step, covariance), base = fit.score(model, truth, PROBES, 0), gradient()
    own = counted(model.mesh.box, positions(PILOT_SEED))[tracer.voxels]
    of_randoms = tracer.counts - own

    def estimate(position: np.ndarray) -> float:
        counts = counted(model.mesh.box, position)[tracer.voxels]
        tracer.counts[:] = of_randoms + counts * own.sum() / counts.sum()
        return F_NL + F_NL_UNIT * (step[-1] - covariance[-1] @ (gradient() - base))

    return estimate


def main() -> None:
    estimators, figures = [estimator(box) for box in BOXES.values()], {}
    for name, seeds in {"recovery_mocks": SEEDS[F_NL], "further_mocks": FURTHER}.items():
        found = np.transpose([[each(position) for each in estimators] for position in map(positions, seeds)])
        figures[name] = {"count": len(seeds), "wide_less_usual": with_error(found[1] - found[0])}
        for box, own in zip(BOXES, found, strict=True):
            figures[name][box] = {"f_nl": with_error(own), "scatter": own.std(ddof=1)}
    write_result("primordial_linear", figures)


if __name__ == "__main__":
    main()
